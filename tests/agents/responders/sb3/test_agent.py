import random

import numpy as np
import pytest
import torch
from helpers import EXAMPLES, assert_same_numbers, brief_game_of, constant_game, game_of
from sb3_contrib import QRDQN
from stable_baselines3 import DQN

import mfg_envs
from mfg_agents import ExactDensity, FictitiousPlay, SB3Agent, resume_run
from mfg_agents.recipes.user_code import load_source
from mfg_envs.games import BeachBar, CustomGame

SMALL = BeachBar(10, 4)
ActorCritic = load_source(f"{EXAMPLES}/actor_critic.py:ActorCritic")


def arena(game, agent, flow=None):
    return mfg_envs.make_vec_env(game, flow, agent.num_envs, agent.observation)


@pytest.mark.parametrize("algorithm", ["DQN", "PPO", "A2C", QRDQN, None])
def test_its_responses_gain_most_of_what_there_is_to_gain_on_the_beach_bar(algorithm):
    torch.set_num_threads(1)  # On a busy machine, the plug-in's threads would spend minutes waiting for each other.
    agent = ActorCritic(16384) if algorithm is None else SB3Agent(algorithm, steps=4096)
    env = arena(SMALL, agent)
    gaps = [env.crowd.gap(agent.best_response(env, seed)) for seed in range(3)]
    assert gaps[-1] < env.crowd.gap(mfg_envs.uniform_policy(SMALL)) / 3


def test_the_default_settings_learn_the_full_beach_bar():
    assert FictitiousPlay(game_of("BeachBar-v0"), SB3Agent()).run(20).metrics["response_score"][-1] > 0.55


def test_the_response_flips_with_the_flow():
    agent = SB3Agent("DQN", steps=8192)
    for seed, (left, best) in enumerate([(0.1, 0), (0.95, 1), (0.1, 0)]):
        env = arena(game_of("LeftRight-v0"), agent, [[1, 0, 0], [0, left, 1 - left]])
        assert agent.best_response(env, seed)[0, 0, best] == 1


def test_dqn_weighs_a_rare_large_loss_by_its_mean():
    # Action 1 saves 0.5, but one time in ten it leads to a loss of 10. The Huber loss alone would take it.
    moves = np.tile([[1.0, 0.0], [0.9, 0.1]], (2, 1, 1))
    game = CustomGame([1, 0], 1, lambda time, density: [0, -10] if time else [[-0.5, 0]], moves)
    agent = SB3Agent("DQN", steps=32768)
    assert agent.best_response(arena(game, agent), 0)[0, 0, 0] == 1


def test_values_stop_at_the_horizon():
    agent = SB3Agent("DQN", steps=16384)
    agent.best_response(env := arena(constant_game(2, 0.9), agent), 0)
    assert agent.values(env)[0, 0] == pytest.approx(2.71, abs=0.05)


def test_a_response_is_greedy_unless_ppo_is_asked_for_its_probabilities():
    agents = SB3Agent("DQN", 512), SB3Agent("PPO", 512), SB3Agent("PPO", 512, greedy=False)
    dqn, greedy, mixed = (agent.best_response(arena(SMALL, agent), 0) for agent in agents)
    assert set(np.unique(dqn)) == set(np.unique(greedy)) == {0, 1}
    assert 0 < mixed.min() < mixed.max() < 1
    np.testing.assert_array_equal(greedy.argmax(axis=2), mixed.argmax(axis=2))


@pytest.mark.parametrize(
    ("settings", "taken"), [({"algorithm": "PPO", "steps": 5}, 8), ({"steps": 10, "num_envs": 4}, 12)]
)
def test_a_budget_below_one_rollout_trains_and_is_counted(settings, taken):
    solver = FictitiousPlay(SMALL, SB3Agent(**settings))
    assert solver.run(2).metrics["env_steps"].tolist() == [0, taken, 2 * taken]
    assert solver.agent.state_dict()["memory"]["optimiser"]["state"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"steps": 100, "learning_starts": 100}, "above learning_starts"),
        ({"learning_starts": 10**6}, "above learning_starts"),
        ({"algorithm": "DQM"}, "Did you mean DQN"),
        ({"algorithm": dict}, "must be a Stable-Baselines3 class"),
        ({"batchsize": 3}, "Did you mean batch_size"),
        ({"step": 3}, "Did you mean steps"),
        ({"learning_rate": -1}, "learning_rate"),
        ({"policy_kwargs": {"net": 1}}, "refuses"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(ValueError, match=message):
        FictitiousPlay(SMALL, SB3Agent(**settings)).run(0)


def test_global_state_is_left_alone():
    def state():
        return random.getstate(), np.random.get_state(), torch.get_rng_state().tolist(), torch.get_num_threads()  # noqa: NPY002

    before = state()
    FictitiousPlay(SMALL, SB3Agent(steps=256)).run(1)
    np.testing.assert_equal(state(), before)


@pytest.mark.parametrize("algorithm", ["DQN", "PPO", None])
def test_resuming_is_bit_for_bit(algorithm, tmp_path):
    def agent():
        return ActorCritic(512) if algorithm is None else SB3Agent(algorithm, steps=128)

    FictitiousPlay(SMALL, agent(), seed=3).run(1, tmp_path)
    resumed = resume_run(tmp_path, 2, agent=None if algorithm else agent())
    assert_same_numbers(resumed, FictitiousPlay(SMALL, agent(), seed=3).run(2))


def test_index_observations_and_a_single_environment():
    response = SB3Agent(steps=600, learning_rate=0.02).best_response(mfg_envs.make_env(game_of("LeftRight-v0")), 0)
    assert response[0, 0, 0] == 1


def test_on_a_simulator():
    simulator = load_source(f"{EXAMPLES}/beach_simulator.py:BeachSimulator")
    result = FictitiousPlay(lambda: simulator(10, 4), SB3Agent(steps=2048, num_envs=16)).run(5)
    assert mfg_envs.exploitability(SMALL, result.policy) < 0.6 * mfg_envs.exploitability(
        SMALL, mfg_envs.uniform_policy(SMALL)
    )
    assert result.metrics["env_steps"][-1] == 5 * 2048


@pytest.mark.filterwarnings("ignore::mfg_envs.GameWarning")
@pytest.mark.parametrize("id", ["BeachBarClosing-v0", "BeachBarDiscounted-v0", "Charging-v0", "PredatorPrey-v0"])
def test_a_round_responds_as_the_trained_network_does(id):
    models = []

    class Watched(DQN):
        def learn(self, *arguments, **settings):
            models.append(self)
            return super().learn(*arguments, **settings)

    game, agent = brief_game_of(id), SB3Agent(Watched, steps=128)
    result = FictitiousPlay(game, agent, ExactDensity(), step_size=1).run(1)
    assert np.isfinite(result.metrics["bellman_residual"]).all()
    (model,) = models
    assert model._n_updates > 0
    # Play the response against the flow that it was trained on. Each action must be the network's best.
    envs, twins = (mfg_envs.make_vec_env(game, num_envs=64, observation=kind) for kind in ("features", "index"))
    seen, cells = envs.reset(seed=0)[0], twins.reset(seed=0)[0]
    for _ in range(min(game.horizon or 10, 10)):
        chosen = result.policy[cells[:, 0], cells[:, 1]]
        q = model.q_net(torch.as_tensor(seen)).detach().numpy()
        # A masked action is played as the first legal one.
        legal = envs.action_masks()
        q[np.arange(64), legal.argmax(axis=1)] = np.where(
            ~legal | (np.arange(q.shape[1]) == legal.argmax(axis=1)[:, None]), q, -np.inf
        ).max(axis=1)
        np.testing.assert_allclose((chosen * q).sum(axis=1), q.max(axis=1), rtol=1e-5, atol=1e-6)
        seen, cells = (each.step(chosen.argmax(axis=1))[0] for each in (envs, twins))
