"""Drawing a result with one call."""

import numpy as np
import pytest
from helpers import ROOT

from mfg_agents import FictitiousPlay, load_run, plot
from mfg_envs import make_game

STORED = ROOT / "tests/support/stored-runs"


@pytest.fixture(scope="module")
def result():
    return FictitiousPlay(make_game("BeachBar-v0", n_states=10, horizon=3)).run(4)


def test_a_figure_is_returned_saved_and_ready_for_a_notebook(result, tmp_path):
    figure = plot(result, out=tmp_path / "new" / "curve.svg")
    np.testing.assert_array_equal(figure.axes[0].lines[0].get_ydata(), result.exploitability[1:])
    assert "<svg" in (tmp_path / "new" / "curve.svg").read_text(encoding="utf-8")
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_flows_on_one_game_stand_side_by_side(result):
    start = FictitiousPlay(make_game("BeachBar-v0", n_states=10, horizon=3)).run(0)
    panels = plot({"start": start, "end": result}, "flow").axes[:2]
    assert [axes.get_title() for axes in panels] == ["start", "end"]
    np.testing.assert_array_equal(panels[1].images[0].get_array(), result.own_flow.T)


@pytest.mark.parametrize(
    ("run", "what"), [("1/exact", "values"), ("2/execution", "policy"), ("2/many-starts", "policy")]
)
def test_every_kind_of_run_is_drawn_from_its_folder(run, what):
    assert plot(STORED / run, what).axes


def test_a_network_in_memory_is_drawn_as_a_table():
    assert plot(load_run(STORED / "2/many-starts"), "values").axes


def test_a_loaded_run_is_completed_as_its_folder_is():
    loaded = load_run(STORED / "1/exact")
    assert loaded.values is None
    drawn, expected = (plot(run, "values", paths=None).axes[0] for run in (loaded, STORED / "1/exact"))
    np.testing.assert_array_equal(drawn.images[0].get_array(), expected.images[0].get_array())


def test_several_crowds_on_one_state_show_their_actions():
    runs = {str(rounds): FictitiousPlay(make_game("Braess-v0")).run(rounds) for rounds in (0, 5)}
    for axes, run in zip(plot(runs, "flow").axes, runs.values(), strict=True):
        np.testing.assert_allclose([bar.get_height() for bar in axes.patches], run.own_flow[0, 0])
    with pytest.raises(ValueError, match="same finite game"):
        plot(runs | {"fewer": FictitiousPlay(make_game("Braess-v0", routes=2)).run(0)}, "flow")


def test_mistakes_are_named(result, tmp_path):
    with pytest.raises(ValueError, match=r"'starts'.*Choose from: exploitability, flow, policy, values"):
        plot(result, "starts")
    with pytest.raises(ValueError, match="one run at a time"):
        plot({"a": result, "b": result}, "policy")
    with pytest.raises(ValueError, match="same finite game"):
        plot({"a": result, "b": STORED / "2/execution"}, "flow")
    with pytest.raises(ValueError, match="dict of them by their labels; got list"):
        plot([result])
    with pytest.raises(ValueError, match=r"\.png, \.pdf, \.svg"):
        plot(result, out=tmp_path)
    (tmp_path / "taken.png").mkdir()
    with pytest.raises(ValueError, match="is a folder"):
        plot(result, out=tmp_path / "taken.png")
    with pytest.raises(ValueError, match=r"got Result\. To compare runs"):
        plot(result, result)
    with pytest.raises(ValueError, match="give it as out="):
        plot(result, "curve.png")
    with pytest.raises(ValueError, match=r"Unknown path '1\.5'"):
        plot(STORED / "1/exact", "flow", paths=1.5)
