"""Every form of a policy becomes one actor."""

import numpy as np
import pytest

import mfg_agents
import mfg_envs
from mfg_envs.policy import as_actor


def test_a_table_a_result_a_function_and_a_model_give_the_same_probabilities():
    game = mfg_envs.make_game("BeachBar-v0", n_states=6, horizon=2)
    result = mfg_agents.FictitiousPlay(game, step_size=1).run(1)
    best = result.policy.argmax(axis=2)
    table, rows = np.eye(3)[best], np.argwhere(best >= 0)

    class Model:
        def predict(self, observations):
            return best[tuple(observations.T)], None

    for form in (table, lambda seen: table[tuple(seen.T)], lambda seen: best[tuple(seen.T)], Model()):
        np.testing.assert_array_equal(as_actor(form, "index").probabilities(rows, 3), table.reshape(-1, 3))
    np.testing.assert_array_equal(as_actor(result, "index").probabilities(rows, 3), result.policy.reshape(-1, 3))


def test_the_seed_alone_decides_the_sampled_score_of_a_result():
    game = mfg_envs.make_game("Execution-v0", horizon=3)
    result = mfg_agents.FictitiousPlay(game, mfg_agents.RandomAgent(), mfg_agents.ParticleDensity(50)).run(0)
    first, second = (mfg_envs.score_policy(game, result, particles=50, crowds=2, seed=1) for _ in range(2))
    assert first == second


def test_too_many_paths_are_refused_at_once():
    game = mfg_envs.make_game("Charging-v0", horizon=3)
    with pytest.raises(ValueError, match="paths must be"):
        mfg_envs.exploitability_bounds(game, mfg_envs.uniform_policy(game), paths=1e308, exact=False)
