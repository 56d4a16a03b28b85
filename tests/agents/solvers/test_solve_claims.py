"""What `solve` and its command say that they reached."""

from pathlib import Path

import numpy as np
import pytest

from mfg_agents import FictitiousPlay, solve
from mfg_envs.games import CustomGame, LeftRight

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


def test_a_subclass_that_falls_short_fails_too(mfg):
    Path("mine.py").write_text(OWN_CODE)
    status, out, _ = mfg("train", "SIS-v0", "--solver", "mine.py:Hasty")
    assert (status, "has not reached" in out) == (1, True)


def test_the_command_names_the_certificate_and_what_stopped_it(mfg):
    status, out, _ = mfg("solve", "LeftRight-v0")
    assert (status, "has reached its tolerance of 1e-06" in out, "is the certificate" in out) == (0, True, True)
    Path("mine.py").write_text(OWN_CODE)
    status, out, error = mfg("solve", "mine.py:offset")
    assert (status, "has reached" in out, "rounding" in out, "common part" in error) == (0, False, True, True)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("horizon", [30, None])
def test_a_game_in_which_nothing_matters_gets_no_warning(horizon):
    moves = np.random.default_rng(0).dirichlet(np.ones(5), (5, 3))
    assert solve(CustomGame(np.ones(5) / 5, horizon, lambda time, density: np.full(5, 0.1), moves, 0.99)).converged
