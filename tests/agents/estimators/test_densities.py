import gymnasium
import numpy as np
import pytest
from helpers import WindyRing, striped

import mfg_envs
from mfg_agents import ExactDensity, MonteCarloDensity
from mfg_envs.games import BeachBar, RandomGame

ARENAS = {
    "compiled": (mfg_envs.make_env, True, 200_000, 0.005),
    "vector": (lambda game: mfg_envs.make_vec_env(game, num_envs=3000), False, 100_000, 0.03),
    "single": (mfg_envs.make_env, False, 8000, 0.08),
}


@pytest.mark.parametrize("game", [WindyRing(horizon=2, merge=True), RandomGame(5, 2, None, discount=0.5)])
@pytest.mark.parametrize("arena", ARENAS)
def test_every_path_agrees_with_the_exact_flow(game, arena):
    make, compiled, episodes, tolerance = ARENAS[arena]
    env, policy = make(game), striped(game)
    sampled = MonteCarloDensity(episodes, compiled).estimate(env, policy, 0)
    np.testing.assert_allclose(sampled, ExactDensity().estimate(env, policy, 0), atol=tolerance)


def test_a_lattice_with_unequal_parents():
    game = WindyRing(horizon=6, merge=True)
    env, policy = mfg_envs.make_env(game), striped(game)
    exact = ExactDensity().estimate(env, policy, 0)
    np.testing.assert_allclose(MonteCarloDensity(200_000).estimate(env, policy, 0), exact, atol=0.005)


def test_the_least_likely_node_gets_all_the_players():
    game = BeachBar(5, 3, closing_steps=[1, 2, 3], closing_probability=1 - 1e-6)
    counts = 997 * MonteCarloDensity(997).estimate(mfg_envs.make_env(game), striped(game), 0)
    np.testing.assert_allclose(counts, counts.round(), atol=1e-9)


def test_a_wrapper_is_never_bypassed():
    game = BeachBar(5, 1, noise=0)
    env = gymnasium.wrappers.TransformAction(mfg_envs.make_env(game), lambda action: 1, None)
    flow = MonteCarloDensity(50).estimate(env, striped(game), 0)
    np.testing.assert_array_equal(flow[0], flow[1])
    with pytest.raises(ValueError, match="needs a game's model"):
        ExactDensity().estimate(env, striped(game), 0)
