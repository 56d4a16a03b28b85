"""The tutorial runs in a real kernel, and its page agrees with it."""

import re
import runpy

import pytest
from helpers import ROOT

MAKER = runpy.run_path(ROOT / "docs/make_tutorial.py")


@pytest.fixture(scope="module")
def cells():
    return [cell for cell in MAKER["executed"]().cells if cell.cell_type == "code"]


def shown(cell, form):
    return [output.data[form] for output in cell.outputs if form in output.get("data", {})]


def test_each_run_leaves_one_full_bar(cells):
    runs = [len(re.findall(r"\.(?:run|solve)\(", cell.source)) for cell in cells]
    texts = ["".join(output.get("text", "") for output in cell.outputs) for cell in cells]
    full = r"(?:100%|round (\d+)/\1)  exploitability \d.*\|.{10}\| \d\d:\d\d *\n"
    assert [len(re.findall(full, text)) for text in texts] == runs
    assert sum(runs) == 4


def test_each_plot_shows_one_picture_without_pyplot(cells):
    assert not any("matplotlib" in cell.source for cell in cells)
    assert [len(shown(cell, "image/png")) for cell in cells] == [cell.source.count(".plot(") for cell in cells]


def test_the_solver_and_the_learner_find_the_closed_form_with_no_warning(cells):
    streams = [output for cell in cells for output in cell.outputs if output.output_type == "stream"]
    assert {stream.name for stream in streams} == {"stdout"}
    text = "".join(stream.text for stream in streams)
    solved, learned = map(float, re.findall(r"largest error in the flow: (\S+)", text))
    assert solved < 1e-4
    assert learned < 0.02
    assert re.search(r"return: (\S+), and by hand: \1", text)


def test_the_page_is_current():
    text, pictures = MAKER["as_page"](MAKER["stored"]())
    assert text == MAKER["PAGE"].read_text(encoding="utf-8"), "Run python docs/make_tutorial.py"
    assert pictures == {name: (ROOT / "docs" / name).read_bytes() for name in pictures}
    assert all(cell.execution_count for cell in MAKER["stored"]().cells if cell.cell_type == "code")
