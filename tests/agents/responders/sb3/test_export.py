"""A network in the format that runs store acts as the library's own does."""

import numpy as np
import pytest
import torch
from continuous_games import Drift
from stable_baselines3.common.vec_env import VecNormalize

import mfg_envs
from mfg_agents import SB3Agent
from mfg_agents.policies.trained import TrainedNetwork

ON_A_BOX = ("PPO", "SAC", "TD3", "TQC")


@pytest.mark.parametrize("algorithm", [*ON_A_BOX, "DQN", "QRDQN", "MaskablePPO"])
def test_a_plain_network_is_held_exactly_with_its_scaling(algorithm):
    game = mfg_envs.games.Execution(horizon=2) if algorithm in ON_A_BOX else Drift()
    env = mfg_envs.make_vec_env(game, num_envs=4, observation="raw")
    agent = SB3Agent(algorithm, 64, 4, wrap=VecNormalize, policy_kwargs={"net_arch": [16, 8]})
    network = agent.best_response(env, 0)
    assert isinstance(network, TrainedNetwork)
    rows = np.random.default_rng(0).normal(1, 3, (200, 2)).astype(np.float32)
    theirs = agent.model.predict(agent.model.get_env().normalize_obs(rows), deterministic=True)[0]
    if algorithm in ON_A_BOX:
        low, high = game.action_space.low, game.action_space.high
        np.testing.assert_allclose(network(rows), low + (high - low) * (theirs + 1) / 2, atol=1e-4)
    else:
        assert (network(rows) == theirs).mean() > 0.98  # Rounding may break a tie.


def test_with_starts_it_gives_the_probabilities_of_the_legal_actions():
    game = mfg_envs.games.Charging(horizon=2, capacity=3)
    env = mfg_envs.make_crowd_env(game, mfg_envs.uniform_policy(game), num_envs=8)
    agent = SB3Agent("MaskablePPO", 64, 8)
    network, rows = agent.best_response(env, 0), env.reset(seed=0)[0]
    legal = np.arange(game.n_actions) <= np.arange(8)[:, None] % game.n_actions
    with torch.no_grad():
        theirs = agent.model.policy.get_distribution(torch.tensor(rows), legal).distribution.probs
    assert isinstance(network, TrainedNetwork)
    np.testing.assert_allclose(network(rows, action_masks=legal), theirs, atol=1e-5)


def test_another_activation_is_not_taken_for_a_plain_one():
    env = mfg_envs.make_vec_env(Drift(), num_envs=4, observation="raw")
    response = SB3Agent("PPO", 64, 4, policy_kwargs={"activation_fn": "ELU"}).best_response(env, 0)
    assert not isinstance(response, TrainedNetwork)
