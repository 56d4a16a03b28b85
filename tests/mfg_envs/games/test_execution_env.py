"""The example that writes Execution as a Gymnasium environment."""

import math

import numpy as np
from helpers import EXAMPLES

from mfg_envs import make_game, score_policy


def test_the_environment_pays_what_the_built_in_game_does(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    from execution_env import execution

    def policy(rows):  # It leaves some stock, so that every term of the reward counts.
        return np.clip(-0.3 * rows[:, 1:], -20, 5)

    own, built_in = (score_policy(game, policy, 100, 16) for game in (execution(), make_game("Execution-v0")))
    error = math.hypot(own.earned_error, built_in.earned_error)
    assert abs(own.earned - built_in.earned) < 4 * error < 0.1 * abs(built_in.earned)
