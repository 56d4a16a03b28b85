import numpy as np
import pytest

from mfg_agents.policies.fitting import fitted_to_particles
from mfg_agents.policies.network import PolicyNetwork
from mfg_envs import make_game
from mfg_envs.continuous.particles import Particles


def test_a_network_that_has_played_one_action_can_learn_to_mix_two():
    game, rng = make_game("SystemicRisk-v0", horizon=1), np.random.default_rng(0)
    probability = game.scenarios.probability
    shape = (len(probability), 1000, 1)
    states, network = rng.uniform(-1, 1, shape), PolicyNetwork.random(game, rng)
    for actions in (-np.ones(shape), -np.ones(shape), rng.choice([-1.0, 1.0], shape, p=[0.65, 0.35])):
        network = fitted_to_particles(network, Particles(states, actions), probability, rng)
    played = network.strategy(0, rng.uniform(-1, 1, (2000, 1)), rng)
    assert np.abs(np.abs(played) - 1).mean() < 0.1
    assert (played > 0).mean() == pytest.approx(0.35, abs=0.15)
