import re
from pathlib import Path

import numpy as np
import pytest
from continuous_games import Drift
from gymnasium import spaces
from helpers import IDS, WindyRing, brief_game_of, game_of
from PIL import Image

from mfg_agents import FictitiousPlay, ParticleDensity, RandomAgent, load_run, plot
from mfg_agents.plots import convergence, flows
from mfg_agents.plots.results import figures_of
from mfg_agents.plots.style import save
from mfg_envs import ContinuousGame, make_game
from mfg_envs.rendering import noise_label


@pytest.mark.parametrize("id", IDS)
def test_every_game_is_drawn_with_labelled_axes(id):
    result = FictitiousPlay(brief_game_of(id)).run(2)
    figures = {name: draw() for name, draw in figures_of(result, "run").items()}
    always = {"flow", "policy", "values"}
    if result.flow.ndim == 3 and result.flow.shape[1] > 1:
        always.add("actions")
    if result.hidden is not None:
        always.add("histories")
    assert set(figures) == always | ({"statistics"} if result.statistics else set())
    for axes in (axes for figure in figures.values() for axes in figure.axes):
        assert axes.get_ylabel()
        assert axes.get_xlabel() or axes.get_label() == "<colorbar>"


def test_a_crowd_on_a_map_is_animated(mfg):
    FictitiousPlay(game_of("FourRooms-v0", horizon=3)).run(1, "run")
    assert mfg("plot", "run")[0] == 0
    assert Image.open("run/plots/flow.gif").n_frames == 4


def test_several_runs_share_a_log_log_plot_with_a_guide(mfg, figures):
    games = {"_a$^": game_of("SIS-v0"), "b$x$": game_of("PredatorPrey-v0", side=3, horizon=1)}
    results = [FictitiousPlay(game).run(5, name) for name, game in games.items()]
    assert mfg("plot", "_a$^", "b$x$", "--out", "pictures")[0] == 0
    (axes,) = figures["exploitability.png"].axes
    assert (axes.get_xscale(), axes.get_yscale(), len(axes.figure.legends[0].get_texts())) == ("log", "log", 6)
    first, *_, scissors, guide = axes.get_lines()
    np.testing.assert_array_equal(first.get_ydata(), results[0].exploitability[1:])
    np.testing.assert_array_equal(scissors.get_ydata(), results[1].metrics["exploitability_scissors"][1:])
    assert np.ptp(guide.get_xydata().prod(axis=1)) < 1e-12


def test_one_panel_for_each_chosen_path(mfg, refused, blank_pictures, figures):
    result = FictitiousPlay(game_of("BeachBarRandomClosing-v0")).run(1, "run")
    assert "closed at 15" in refused("plot", "run", "--paths", "closed at 16")
    mfg("plot", "run", "--paths", "0", "closed at 3")
    panels = [axes for axes in figures["flow.png"].axes if axes.images]
    assert [axes.get_title() for axes in panels] == ["run: open", "run: closed at 3"]
    path = flows.choose_paths(result.scenarios, ["closed at 3"])[0]
    np.testing.assert_array_equal(panels[1].images[0].get_array(), result.own_flow[path].T)


def test_long_summaries_keep_distinct_labels():
    graph = WindyRing(horizon=9).scenarios
    assert len({noise_label(graph, node) for node in np.flatnonzero(graph.time == 9)}) == 512


def test_a_run_of_no_rounds_can_be_drawn(tmp_path):
    assert save(
        convergence.plot_convergence({"a": FictitiousPlay(game_of("SIS-v0")).run(0)}), tmp_path / "a.png"
    ).exists()


def test_evaluate(mfg, refused):
    mfg(*"train BeachBar-v0 --game-args n_states=20 horizon=5 --iterations 3 --out run".split())
    assert "n_players" in refused("evaluate", "run", "--players", 0)
    status, out, _ = mfg("evaluate", "run", "--players", 10, 1000)

    def figures_after(label):
        return [float(x) for x in re.findall(r"-?\d[\d.]*(?:e-\d+)?", re.search(rf"^  {label}  (.*)", out, re.M)[1])]

    exact = load_run("run").exploitability[-1]
    assert (status, figures_after("exploitability")) == (0, [pytest.approx(exact, rel=1e-5)])
    bound, margin = figures_after("lower bound on exploitability")
    assert 0.7 * exact < bound < exact + 2 * margin
    assert re.search("lower bound on exploitability .* estimated flow, whose error the interval leaves out", out)
    assert 0 < figures_after("distance to the true flow")[0] < 0.3
    (limit, _), few, many = (figures_after(label) for label in ("limit", 10, 1000))
    assert abs(many[0] - limit) < abs(few[0] - limit) / 5
    assert many[2] < few[2] / 5


def test_evaluate_gives_the_tolls_paid_in_words(mfg):
    game = make_game("SIS-v0", horizon=3)
    FictitiousPlay(game.with_tolls(np.full(game.shape, 0.5))).run(1, "run")
    out = mfg("evaluate", "run", "--skip", "sampled", "true-flow")[1]
    assert re.search(r"^  tolls paid +2$", out, re.M)  # Half a unit at each of four times.


LOGS_ERRORS = """
import mfg_agents

class Mine(mfg_agents.FictitiousPlay):
    def metrics(self):
        return {**super().metrics(), "return_se": 0.5, "exploitability_lower_bound": 0.1}
"""


def test_a_solvers_own_metrics_do_not_make_an_exact_score_a_sampled_one(mfg):
    Path("mine.py").write_text(LOGS_ERRORS)
    own = ("--solver", "mine.py:Mine")
    trained = mfg("train", "SIS-v0", "--game-args", "horizon=3", *own, "--iterations", 1, "--out", "run")
    resumed = mfg("resume", "run", *own, "--iterations", 2)
    assert load_run("run").metrics["return_se"][-1] == 0.5
    for status, out, error in (trained, resumed, mfg("evaluate", "run", "--skip", "sampled", "true-flow")):
        assert (status, "exploitability" in out, re.findall(r"±|\bnan\b|bound", out + error)) == (0, True, [])
    figure = plot("run")
    assert figure.axes[0].get_ylabel() == "exploitability"
    assert re.fullmatch(r" run \(from [\d.]+\)", figure.legends[0].get_texts()[0].get_text())


def test_up_to_four_paths_of_the_common_noise_are_all_drawn():
    small, large = WindyRing(horizon=2).scenarios, WindyRing(horizon=3).scenarios
    assert [path[-1] for path in flows.choose_paths(small)] == [3, 4, 5, 6]
    assert [path[-1] for path in flows.choose_paths(large)] == [7, 11, 14]
    assert noise_label(small, 0) == "no shock yet"


def test_a_policy_on_a_plane_is_drawn_for_each_path():
    class Plane(Drift):
        def __init__(self):
            super().__init__(horizon=2, wind=1.0)
            ContinuousGame.__init__(self, spaces.Box(-20.0, 20.0, (2,)), self.action_space, self.scenarios)

        def sample_initial(self, count, rng):
            return rng.normal(0, 0.1, (count, 2))

    result = FictitiousPlay(Plane(), RandomAgent(), ParticleDensity(50)).run(0)
    titles = {axes.get_title() for axes in plot(result, "policy", paths=["0", "3"]).axes}
    assert {"time 1, common noise (-1,)", "time 1, common noise (1,)"} <= {" ".join(each.split()) for each in titles}
