"""The example that writes Execution as a Gymnasium environment."""

import math

import numpy as np
from helpers import EXAMPLES

from mfg_envs import make_game, score_policy
from mfg_envs.continuous.observations import StateFeatures


def test_the_environment_pays_what_the_built_in_game_does(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    from execution_env import execution

    def policy(rows):  # It leaves some stock, so that every term of the reward counts.
        return np.clip(-0.3 * rows[:, 1:], -20, 5)

    own, built_in = (score_policy(game, policy, 100, 16) for game in (execution(), make_game("Execution-v0")))
    error = math.hypot(own.earned_error, built_in.earned_error)
    assert abs(own.earned - built_in.earned) < 4 * error < 0.1 * abs(built_in.earned)


def test_a_network_sees_the_last_of_the_stock_as_sharply_as_in_the_built_in_game(monkeypatch):
    """Random play sells far more than it holds, so the range that it reaches is a poor guide."""
    monkeypatch.syspath_prepend(EXAMPLES)
    from execution_env import execution

    stocks = np.linspace(-2, 2, 9)[:, None]
    own, built_in = (
        np.abs(np.diff(StateFeatures.of(game)(np.zeros(9, int), stocks), axis=0)).sum()
        for game in (execution(), make_game("Execution-v0"))
    )
    assert own > built_in
