"""The commands on continuous games, with a game whose numbers are known by hand."""

import csv
import re
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import assert_same_numbers
from PIL import Image

import mfg_envs
from mfg_agents import load_run
from mfg_agents.estimators.distances import axis_distance
from mfg_agents.plots.particles import _Plane
from mfg_agents.runs.storage import load_tree, save_tree
from mfg_scripts.cli import main

# Everyone drifts round a torus by (0.3, -0.1) a step. Going left pays 1 - crowd, and going right pays the crowd,
# which is the share that goes left.
CODE = """
import numpy as np
from gymnasium import spaces
import mfg_envs

class Drift(mfg_envs.ContinuousGame):
    def __init__(self, axes=3):
        super().__init__(
            spaces.Box(0.0, 1.0, (axes,)), spaces.Discrete(2), mfg_envs.ScenarioGraph.chain(2), periodic=range(axes),
            state_names=["time", "=y", "a, b"][:axes], action_names=["left", "right"],
        )
    def sample_initial(self, count, rng):
        return rng.random((count, *self.state_space.shape))
    def summarise(self, node, states, actions):
        return float((actions == 0).mean())
    def reward(self, node, states, actions, crowd):
        return np.where(actions == 0, 1.0 - crowd, crowd)
    def step(self, node, shock, states, actions, crowd, rng):
        return (states + [0.3, -0.1, 0][: states.shape[1]]) % 1
    def statistics(self, node, states, actions):
        return {"left": float((actions == 0).mean())}

class Always:
    def __init__(self, action=0):
        self.action = action
    def best_response(self, env, seed):
        env.reset()
        env.step(self.action)
        return lambda observations: np.full(len(observations), self.action)
    def state_dict(self):
        return {}
    def load_state_dict(self, state):
        pass
"""
OWN = ("--game", "mine.py:Drift", "--agent", "mine.py:Always")
TRAIN = ("train", *OWN[1:], "--density-args", "particles=200")


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("continuous")
    (folder / "mine.py").write_text(CODE)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        assert main([*TRAIN, "--iterations", "1", "--out", "run"]) == 0
    return folder


@pytest.fixture
def run(trained, mfg, tmp_path):
    """A run in which everyone has learned to go left."""
    shutil.copytree(trained, tmp_path, dirs_exist_ok=True)
    return load_run("run")


def rows_of(path):
    with Path(path).open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def test_a_run_has_format_2_and_a_bound_in_every_round(run, mfg):
    assert (run.config["format_version"], run.config["density"]["arguments"]) == (4, {"particles": 200})
    assert run.own_flow.states.shape == (3, 200, 3)
    assert run.metrics["exploitability_lower_bound"][1] == pytest.approx(3, abs=0.3)  # The agent only goes left.
    assert "exploitability" not in run.metrics
    status, out, _ = mfg(*TRAIN, "--budget", 2, "--out", "whole")
    assert (status, "nan" in out) == (0, False)
    assert re.search(r"Round 2: sampled lower bound on exploitability \S+ ± \S+ \(standard error\)", out)
    size = Path("run/checkpoint.npz").stat().st_size
    assert mfg("resume", "run", "--iterations", 2, *OWN)[0] == 0
    assert_same_numbers(load_run("run"), load_run("whole"))
    assert Path("run/checkpoint.npz").stat().st_size < size + 500


def test_mistakes_are_refused_with_their_remedy(run, refused):
    assert "--agent ppo" in refused("train", "Execution-v0")
    assert "lower bound" in refused(*TRAIN, "--target", 1)
    assert "too many particles" in refused(*TRAIN[:-1], "particles=1e9")
    assert "same kind" in refused("train", "SIS-v0", "--init-from", "run")
    assert "other nodes, states or actions" in refused(*TRAIN, "--game-args", "axes=2", "--init-from", "run")
    assert "works on tables" in refused("evaluate", "run", *OWN[:2], "--agent", "q-learning")
    assert "not the game" in refused("evaluate", "run", "--game", "SIS-v0")


def test_a_run_starts_from_another(run, mfg):
    assert mfg(*TRAIN, "--init-from", "run", "--iterations", 0, "--out", "next")[0] == 0
    np.testing.assert_equal(load_run("next").policy.to_tree(), run.policy.to_tree())


@pytest.mark.parametrize("edit", [("1.0 - crowd", "1.001 - crowd"), ("0.3, -0.1", "0.301, -0.1")])
@pytest.mark.parametrize("command", ["resume", "evaluate"])
def test_a_slightly_edited_game_is_refused(run, refused, command, edit):
    Path("mine.py").write_text(CODE.replace(*edit))
    assert "not the game" in refused(command, "run", *OWN)


def test_a_network_that_rounds_otherwise_still_resumes(mfg):
    train = ("train", "Execution-v0", "--game-args", "horizon=2", "--agent", "ppo", "--iterations", 0, "--out", "run")
    assert mfg(*train)[0] == 0
    checkpoint = load_tree(Path("run/checkpoint.npz"))
    checkpoint["solver"]["network"]["layers"][-1][:] += 1e-5
    save_tree(Path("run/checkpoint.npz"), checkpoint)
    assert mfg("resume", "run")[0] == 0


def test_evaluate_finds_the_gain_of_going_right(run, mfg):
    words = ("evaluate", "run", *OWN, "--agent-args", "action=1", "--episodes", 500, "--rounds", 1, "--players", 500)
    status, out, _ = mfg(*words)
    assert status == 0
    # With all but a few on the left, going right gains almost 1 at each of three times.
    assert float(re.search(r"lower bound on exploitability +(\S+) ± ", out)[1]) == pytest.approx(3, abs=0.15)
    earned, distance = map(float, re.search(r"\n  500 +(\S+) ± \S+ +(\S+) ± ", out).groups())
    assert (0 <= earned < 0.1, 0 < distance < 0.05) == (True, True)


def test_the_distance_of_samples_of_two_sizes():
    assert axis_distance(np.array([[1.0]]), np.array([[0.0], [1], [2], [7]]), np.array([4.0])) == 0.5


def test_export_gives_the_particles_under_the_games_names(run, mfg):
    assert mfg("export", "run")[::2] == (0, "")
    rows, names = rows_of("run/tables/particles.csv"), ["state_time", "'=y", "a, b"]
    assert list(rows[0]) == ["round", "node", "time", "particle", *names, "action"]
    states = [[float(row[name]) for name in names] for row in rows]
    np.testing.assert_array_equal(states, run.own_flow.states.reshape(-1, 3))
    shares = [np.mean([row["action"] == "left" for row in rows if row["time"] == time]) for time in "012"]
    assert shares == [float(row["value"]) for row in rows_of("run/tables/statistics.csv")]


def test_arrows_are_the_steps_across_a_joined_edge(run):
    plane = _Plane(run, [[0, 1, 2]], [0, 1, 2])
    for time in range(3):
        np.testing.assert_allclose(plane._steps([0, 1, 2], time), np.tile([0.3, -0.1], (200, 1)))
    merged = mfg_envs.ScenarioGraph.grow(2, 0, lambda time, total: [(0.5, step, total + step) for step in (-1, 1)])
    assert not _Plane(replace(run, scenarios=merged), [[0, 1, 2]], [0])._steps([0, 1, 2], 0).any()


@pytest.mark.parametrize(
    ("axes", "more"),
    [(1, {"policy.png"}), (2, {"policy.png", "densities.png", "flow.gif"}), (3, {"densities.png", "flow.gif"})],
)
def test_plot_draws_what_the_dimension_allows(run, mfg, axes, more):
    assert mfg(*TRAIN, "--game-args", f"axes={axes}", "--iterations", 0, "--out", "new")[0] == 0
    assert mfg("plot", "new")[::2] == (0, "")
    assert {file.name for file in Path("new/plots").glob("[!.]*")} == {
        "exploitability.png",
        "flow.png",
        "statistics.png",
    } | more
    if "flow.gif" in more:
        with Image.open("new/plots/flow.gif") as animation:
            assert animation.n_frames == 3


def test_a_sweep_names_its_bounds_and_ranks_by_none(run, mfg):
    Path("study.toml").write_text("""
        games = ["mine.py:Drift"]
        agents = [
            {name = "mine.py:Always", label = "none", iterations = 0},
            {name = "mine.py:Always", label = "left", density_args = {particles = 200}},
        ]
        seeds = [0]
        iterations = 1
    """)
    status, out, _ = mfg("sweep", "study.toml", "--out", "out", "--workers", 1)
    assert (status, "(sampled lower bound)" in out) == (0, True)
    first, second = rows_of("out/leaderboard.csv")
    assert (first["agent"], "not ranked" in out) == ("none", True)
    assert float(second["median"]) == run.metrics["exploitability_lower_bound"][1]
    assert float(second["exploitability_lower_bound_se"]) == run.metrics["exploitability_lower_bound_se"][1]
    Path("mine.py").write_text(CODE)
    assert mfg("sweep", "study.toml", "--out", "out", "--dry-run")[1].count(" finished") == 2
