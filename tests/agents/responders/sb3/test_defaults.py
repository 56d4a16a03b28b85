"""With its defaults the agent learns the game that it was given, and those defaults yield to the user's settings."""

import gymnasium
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium_envs import Walk
from helpers import constant_game
from sb3_contrib.common.maskable.evaluation import evaluate_policy
from stable_baselines3.common.torch_layers import FlattenExtractor
from stable_baselines3.common.vec_env import VecEnvWrapper, VecMonitor, VecNormalize

from mfg_agents import FictitiousPlay, RandomAgent, SB3Agent, SelfPlay, Task
from mfg_envs import InputError, make_env, make_vec_env
from mfg_envs.games import BeachBar, Charging, Execution, from_gymnasium

BEACH, TRADING = BeachBar(6, 2), Execution(horizon=2)


def trained(agent, game):
    agent.best_response(make_vec_env(game, num_envs=agent.num_envs, observation="features"), 0)
    return agent.model


class Patience(gymnasium.Env):
    """The first action takes 1 at once, or 2 at the last of 50 steps."""

    observation_space, action_space = spaces.Box(0.0, 1.0, (1,)), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time = self.waits = 0
        return np.zeros(1, np.float32), {}

    def step(self, action):
        self.waits, self.time = self.waits if self.time else int(action), self.time + 1
        reward = 2.0 * (self.time == 50) if self.waits else float(self.time == 1)
        return np.array([self.waits], np.float32), reward, False, False, {}


def test_ppo_waits_for_a_larger_reward_at_the_end_of_a_long_game():
    agent, env = SB3Agent("PPO"), make_vec_env(from_gymnasium(Patience, 49), num_envs=64, observation="features")
    for seed in range(4):
        response = agent.best_response(env, seed)
    assert response(env.reset()[0]).all()


@pytest.mark.parametrize("algorithm", ["DQN", "PPO"])
@pytest.mark.parametrize("num_envs", [None, 128])
def test_a_short_round_sees_the_end_of_its_episodes(algorithm, num_envs):
    settings = SB3Agent(algorithm, num_envs=num_envs).configure(Task(BeachBar(4, 200)))
    assert settings["steps"] // settings["num_envs"] >= 201


def test_each_round_of_dqn_looks_one_step_further_ahead():
    agent = SB3Agent("DQN", centre=False)
    env = make_vec_env(constant_game(9, 1.0), num_envs=128, observation="features")
    for round in (1, 2, 3):
        agent.best_response(env, round)
        assert agent.values(env)[0, 0] == pytest.approx(round, abs=0.3)


@pytest.mark.parametrize("algorithm", ["DQN", "QRDQN"])
def test_episodes_explore_apart_and_each_at_its_own_rate(algorithm):
    # At this rate the network stays as it is, and so do its greedy actions.
    model = trained(SB3Agent(algorithm, 4096, 64, learning_rate=1e-12, dueling=False), BEACH)
    buffer = model.replay_buffer
    seen, actions = buffer.observations[: buffer.size()], buffer.actions[: buffer.size(), :, 0]
    strays = actions != np.array([model.predict(row, deterministic=True)[0] for row in seen])
    assert strays[1:].any(axis=1).all()  # The library sets its rate only after the first step.
    # A random action is another than the greedy one two times in three.
    assert strays[:, :32].mean() == pytest.approx(0.25 * 2 / 3, abs=0.05)
    assert strays[:, 32:].mean() == pytest.approx(0.75 * 2 / 3, abs=0.05)


@pytest.mark.parametrize(("network", "activation"), [(None, "ReLU"), ({"net_arch": [64, 64]}, "Tanh")])
def test_a_network_that_is_described_keeps_the_librarys_activation(network, activation):
    model = trained(SB3Agent("PPO", 8, policy_kwargs=network), BEACH)
    assert model.policy.activation_fn.__name__ == activation


@pytest.mark.parametrize("algorithm", ["DQN", "PPO", "A2C", "RecurrentPPO"])
@pytest.mark.parametrize("discount", [1.0, 0.995])
def test_gamma_is_the_discount_of_a_long_game(algorithm, discount):
    assert trained(SB3Agent(algorithm, 16, 2), from_gymnasium(Patience, 49, discount=discount)).gamma == discount


def test_an_algorithm_without_a_discount_is_refused_on_a_discounted_game():
    with pytest.raises(InputError, match="ARS takes no gamma"):
        FictitiousPlay(BeachBar(6, 2, discount=0.5), SB3Agent("ARS"))


def test_self_play_solves_the_game_from_its_own_start():
    result = SelfPlay(BEACH, RandomAgent()).run(1)
    assert result.policy.shape == BEACH.shape
    assert not result.scoring.over_starts


@pytest.mark.parametrize(("game", "name"), [(BEACH, "DQN"), (TRADING, "PPO")])
def test_the_default_algorithm_suits_the_actions(game, name):
    agent = SB3Agent(steps=64)
    assert FictitiousPlay(game, agent).describe(1, None, 30)["agent"]["arguments"]["algorithm"] == name
    assert type(trained(agent, game)).__name__ == name


def test_a_setting_of_the_other_default_algorithm_is_refused():
    with pytest.raises(InputError, match="argument of DQN 'clip_range'"):
        FictitiousPlay(BEACH, SB3Agent(clip_range=0.1))


@pytest.mark.parametrize(
    ("algorithm", "settings"),
    [
        ("MaskablePPO", {"num_envs": 205, "n_steps": 5}),
        ("MaskablePPO", {"num_envs": 3, "batch_size": 47}),
        ("RecurrentPPO", {"num_envs": 1, "n_steps": 1, "steps": 4}),
    ],
)
def test_no_batch_of_one_spoils_the_weights(algorithm, settings):
    model = trained(SB3Agent(algorithm, **{"steps": 48, "n_epochs": 2, **settings}), BEACH)
    assert all(weights.isfinite().all() for weights in model.policy.parameters())


def test_our_own_rollout_leaves_no_sample_over():
    model = trained(SB3Agent("RecurrentPPO", 1025, n_epochs=1, num_envs=41), from_gymnasium(Patience, 24))
    assert model.n_steps * model.n_envs == 1025
    assert 1025 % model.batch_size != 1
    assert model.normalize_advantage


def test_settings_are_checked_on_the_games_own_spaces():
    space = make_env(BEACH, observation="features").observation_space

    class Sized(FlattenExtractor):
        def __init__(self, observation_space):
            if observation_space.shape != space.shape:
                raise AssertionError
            super().__init__(observation_space)

    agent = SB3Agent("PPO", 64, policy_kwargs={"features_extractor_class": Sized})
    FictitiousPlay(BEACH, agent).run(1)
    assert isinstance(agent.model.policy.features_extractor, Sized)
    with pytest.raises(InputError, match="PPO refuses these settings: AssertionError"):
        FictitiousPlay(TRADING, SB3Agent("PPO", policy_kwargs={"features_extractor_class": Sized}))


@pytest.mark.parametrize("settings", [{"optimize_memory_usage": True}, {"replay_buffer_class": "ReplayBuffer"}])
def test_five_step_returns_give_way_to_the_users_buffer(settings):
    agent = SB3Agent("SAC", 64, **settings)
    assert FictitiousPlay(TRADING, agent).describe(1, None, 30)["agent"]["arguments"].get("n_steps", 1) == 1
    assert trained(agent, TRADING).n_steps == 1


def test_a_batch_size_of_none_takes_the_whole_rollout():
    assert trained(SB3Agent("RecurrentPPO", 32, batch_size=None), BEACH).batch_size is None


class GlobalWalk(Walk):
    def step(self, action):
        self.wind = np.random.normal()  # noqa: NPY002
        return super().step(action)


@pytest.mark.parametrize("wrap", [VecNormalize, lambda env: VecNormalize(VecMonitor(env))])
def test_a_normaliser_serves_an_environment_with_random_numbers_of_its_own(wrap):
    model = trained(SB3Agent("PPO", 64, 4, wrap=wrap), from_gymnasium(GlobalWalk, 3))
    assert model.get_vec_normalize_env().obs_rms.count > 64


class Passes(VecEnvWrapper):
    def reset(self):
        return self.venv.reset()

    def step_wait(self):
        return self.venv.step_wait()


class Halves(Passes):
    def step_wait(self):
        observations, *rest = self.venv.step_wait()
        observations /= 2
        return observations, *rest


class Idles(Passes):
    def step_async(self, actions):
        self.venv.step_async(0 * actions)


class Repeats(Passes):
    def step_wait(self):
        self.venv.step_wait()
        return self.venv.step_wait()


@pytest.mark.parametrize("game", [BEACH, TRADING])
@pytest.mark.parametrize("wrap", [Halves, Idles, Repeats])
def test_a_wrapper_that_the_policy_would_miss_is_refused_by_its_name(game, wrap):
    trained(SB3Agent(steps=64, num_envs=4, wrap=Passes), game)
    with pytest.raises(InputError, match=f"In wrap, {wrap.__name__} changes the observations or the actions"):
        trained(SB3Agent(steps=64, num_envs=4, wrap=lambda env: VecNormalize(wrap(env))), game)


@pytest.mark.filterwarnings("ignore:.*paths that merge")
def test_a_result_takes_masks_as_a_maskable_model_does():
    result = FictitiousPlay(game := Charging(horizon=3, capacity=3)).run(3)
    returns, _ = evaluate_policy(result, make_env(game, result.flow), 400, warn=False, return_episode_rewards=True)
    assert np.mean(returns) == pytest.approx(result.welfare, abs=5 * np.std(returns) / 20)
    mixed = FictitiousPlay(BEACH).run(0)
    actions, _ = mixed.predict(np.zeros((50, 2)), action_masks=np.tile([False, True, True], (50, 1)))
    assert set(actions) == {1, 2}


def test_weights_stay_in_the_layers_that_they_were_trained_in():
    game, first, second = BeachBar(5, 2), SB3Agent("PPO", 64), SB3Agent("PPO", 64, observation="no-crowd")
    SelfPlay(game, first).run(1)
    solver = FictitiousPlay(game, second)  # Here a new network would get ReLU.
    second.load_state_dict(first.state_dict())
    with pytest.warns(UserWarning, match="already trained"):
        solver.run(1)
    assert second.rounds_trained == 2
    assert second.model.policy.activation_fn.__name__ == "Tanh"
