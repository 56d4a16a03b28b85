"""Figures as PNG, PDF or SVG."""

from pathlib import Path

import matplotlib as mpl
import pytest
from matplotlib.figure import Figure

from mfg_agents.plots.style import new_figure, save
from mfg_scripts.options import FIGURE_FORMATS

OPENINGS = {"png": b"\x89PNG", "pdf": b"%PDF", "svg": b"<?xml"}


def draw(path):
    figure, ((axes,),) = new_figure(1, 1)
    axes.plot([1, 2])
    return save(figure, path)


def names_in(folder):
    return sorted(path.name for path in Path(folder).glob("[!.]*"))


@pytest.mark.parametrize("format", FIGURE_FORMATS)
def test_a_figure_is_the_same_on_any_day(tmp_path, monkeypatch, format):
    contents = []
    for day in range(2):
        monkeypatch.setenv("SOURCE_DATE_EPOCH", str(86400 * (day + 1)))
        contents.append(draw(tmp_path / f"ours.{format}").read_bytes())
    assert contents[0] == contents[1]
    assert contents[0].startswith(OPENINGS[format])


def test_a_pdf_has_truetype_fonts_and_the_users_settings_stay(tmp_path):
    with mpl.rc_context({"pdf.fonttype": 3}):
        contents = draw(tmp_path / "figure.pdf").read_bytes()
        assert mpl.rcParams["pdf.fonttype"] == 3
    assert b"/FontFile2" in contents
    assert b"/Type3" not in contents


def test_plot_takes_a_format_in_any_case(mfg, refused, capsys):
    mfg(*"train LeftRight-v0 --iterations 1 --out run".split())
    with pytest.raises(SystemExit, match="2"):
        mfg("plot", "run", "--format", "jpg")
    assert "Unknown format" in capsys.readouterr().err
    Figure().savefig("flow.svg")
    assert "flow.svg" in refused("plot", "run", "--format", "svg", "--out", ".")
    assert mfg("plot", "run", "--format", "SVG")[0] == 0
    assert {path.suffix for path in Path("run/plots").glob("[!.]*")} == {".svg"}


def test_a_sweep_in_another_format_deletes_only_its_own_plots(mfg, refused):
    Path("study.toml").write_text('games = ["LeftRight-v0"]\nagents = ["exact"]\nseeds = [0]\niterations = 1')
    sweep = "sweep study.toml --out out --workers 1 --format".split()
    assert mfg(*sweep, "svg")[0] == 0
    Figure().savefig("out/plots/game-1-LeftRight-v0.png")
    assert mfg(*sweep, "pdf")[0] == 0
    assert names_in("out/plots") == ["game-1-LeftRight-v0.pdf", "game-1-LeftRight-v0.png"]
    assert "game-1-LeftRight-v0.png" in refused(*sweep, "png")


def test_the_report_shows_an_svg_and_links_to_a_pdf(mfg):
    reproduce = "reproduce --quick --only closing --out out --workers 1 --format".split()
    for format, link in (("svg", "![Flow]"), ("pdf", "[Flow]")):
        assert mfg(*reproduce, format)[0] == 0
        assert f"\n{link}(figures/closing-flow.{format})" in Path("out/report.md").read_text(encoding="utf-8")
        assert names_in("out/figures") == [f"closing-exploitability.{format}", f"closing-flow.{format}"]
