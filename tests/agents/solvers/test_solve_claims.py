"""What `solve` and its command say that they reached."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from mfg_agents import AutoSolver, FictitiousPlay, load_run, resume_run, solve
from mfg_envs import (
    Game,
    GameWarning,
    InputError,
    ScenarioGraph,
    check_game,
    expected_return,
    exploitability,
    uniform_policy,
)
from mfg_envs.games import BeachBar, CustomGame, LeftRight
from mfg_scripts.benchmarks.solving import MixedGame

OWN_CODE = """
from mfg_agents import AutoSolver, FictitiousPlay
from mfg_envs.games import CustomGame

def offset():
    return CustomGame([1, 0, 0], 1, lambda time, density: 1e12 - density * [0, 1, 2], [[[0, 1, 0], [0, 0, 1]]] * 3)

class Logs(FictitiousPlay):
    def metrics(self):
        return {"converged": 0.0, "progress": float("nan")}

class Hasty(AutoSolver):
    def __init__(self, game, seed=0):
        super().__init__(game, max_sweeps=4, seed=seed)
"""


def test_a_users_metric_is_not_taken_for_convergence(mfg):
    class Logs(FictitiousPlay):
        def metrics(self):
            return {"converged": 0.25}

    assert Logs(LeftRight()).run(1).converged is None
    Path("mine.py").write_text(OWN_CODE)
    status, out, _ = mfg("train", "LeftRight-v0", "--solver", "mine.py:Logs", "--iterations", 2)
    assert (status, "round 2/2" in out) == (0, True)


def test_a_release_that_only_logged_convergence_still_gives_it():
    runs = ("dbe956a/auto", "ae573b3/moments", "dbe956a/regret-matching")
    assert [load_run(ROOT / "tests/support/stored-runs" / run).converged for run in runs] == [False, None, None]


def test_a_subclass_that_falls_short_fails_too(mfg):
    Path("mine.py").write_text(OWN_CODE)
    status, out, _ = mfg("train", "SIS-v0", "--solver", "mine.py:Hasty")
    assert (status, "has not converged" in out) == (1, True)


def test_the_command_names_the_certificate_and_what_stopped_it(mfg):
    status, out, _ = mfg("solve", "LeftRight-v0")
    assert (status, "has reached its tolerance of 1e-06" in out, "is the certificate" in out) == (0, True, True)
    Path("mine.py").write_text(OWN_CODE)
    status, out, error = mfg("solve", "mine.py:offset")
    assert (status, "has reached" in out, "has not converged" in out, "common part" in error) == (1, False, True, True)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("horizon", [30, None])
def test_a_game_in_which_nothing_matters_gets_no_warning(horizon):
    moves = np.random.default_rng(0).dirichlet(np.ones(5), (5, 3))
    assert solve(CustomGame(np.ones(5) / 5, horizon, lambda time, density: np.full(5, 0.1), moves, 0.99)).converged


def two_roads(extra):
    """Two thirds take the first road, unless `extra(density)` matters there."""
    moves = [[[0, 1, 0], [0, 0, 1]]] * 3
    return CustomGame([1, 0, 0], 1, lambda time, density: extra(density) - density * [0, 1, 2], moves)


def caps(density):
    return -1e9 * np.maximum(density - [1, 0.8, 0.45], 0)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("offset", [0, 1e5])
def test_caps_that_do_not_bind_leave_the_answer(offset, tmp_path):
    game = two_roads(lambda density: caps(density) - offset)
    result = solve(game)
    assert (result.converged, result.flow[1, 1]) == (True, pytest.approx(2 / 3, abs=1e-4))
    with warnings.catch_warnings(action="ignore"):
        AutoSolver(game).run(1, tmp_path)
    np.testing.assert_array_equal(resume_run(tmp_path, 1000, game=game).policy, result.policy)


@pytest.mark.parametrize("offset", [1e11, 1e14, -1e14, 1e15])
@pytest.mark.parametrize("penalty", [0, 1])
def test_an_offset_that_hides_the_differences_has_not_converged(offset, penalty):
    with pytest.warns(GameWarning, match="Subtract their common part"):
        assert solve(two_roads(lambda density: penalty * caps(density) - offset)).converged is False


@pytest.mark.filterwarnings("error")
def test_a_crowd_that_is_balanced_from_the_start_gets_no_warning():
    assert solve(BeachBar(7, 5, attraction=0)).converged


class Capped(MixedGame):
    """It fines each state for the crowd above a cap."""

    def __init__(self, seed, caps, fine):
        super().__init__(seed)
        self.caps, self.fine = caps, fine

    def reward(self, nodes, flow):
        excess = np.maximum(flow - self.caps[nodes], 0)
        return super().reward(nodes, flow) - self.unit * self.fine * excess[:, :, None]


@settings(max_examples=10)
@given(st.integers(0, 10_000), st.floats(6, 15), st.floats(0.002, 0.1))
def test_a_huge_penalty_that_does_not_bind_leaves_the_answer_as_good_or_warns(seed, exponent, room):
    with warnings.catch_warnings(action="ignore"):
        plain = solve(MixedGame(seed), max_sweeps=600)
    assume(plain.converged)
    game = Capped(seed, plain.flow + room, 10**exponent)
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = solve(game, max_sweeps=600)
    if not caught:
        plain_scale = exploitability(MixedGame(seed), uniform_policy(game))
        # A game that is not monotone may have another equilibrium, at which the penalty is really paid.
        paid = expected_return(MixedGame(seed), result.policy, result.flow) - result.metrics["return"][-1]
        assert result.converged
        assert result.exploitability[-1] <= 1e-3 * plain_scale + 0.1 * paid * (game.kind > 0)


class Queue(Game):
    def __init__(self, read):
        super().__init__([1, 0], 2, ScenarioGraph.chain(4))
        self.read = read

    def reward(self, nodes, flow):
        return -self.read(flow)

    def transition(self, node, shock, density):
        return [np.eye(2)] * 2


@pytest.mark.parametrize("use", [solve, check_game])
@pytest.mark.parametrize(
    "read",
    [
        lambda flow: flow.cumsum(axis=0),
        lambda flow: np.roll(flow, 2, axis=0),
        lambda flow: flow * flow[-1],
        lambda flow: flow - flow.mean(axis=0),
    ],
)
def test_a_reward_that_reads_other_times_is_refused(use, read):
    with pytest.raises(InputError, match="reads the crowd of another node"):
        use(Queue(read))


def test_a_reward_that_needs_the_whole_batch_is_still_solved():
    assert solve(Queue(lambda flow: flow * np.arange(5)[:, None] * [1, 2])).converged


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("unit", [1e-9, 1, 1e6])
@pytest.mark.parametrize("horizon", [0, 30, None])
@pytest.mark.parametrize("lost_by_the_last", [0, 5])
def test_actions_that_tie_but_for_rounding_get_no_warning(unit, horizon, lost_by_the_last):
    def reward(time, crowd):
        """Each action pays for the whole crowd, which it adds up in an order of its own."""
        totals = np.array([sum(np.roll(11.5 * crowd[0], shift).tolist()) for shift in range(20)])
        return [-unit * (totals + lost_by_the_last * (np.arange(20) == 19))]

    assert solve(CustomGame([1], horizon, reward, np.ones((1, 20, 1)), 0.9, crowd_actions=True)).converged
