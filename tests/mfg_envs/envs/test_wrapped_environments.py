"""Behind wrappers and in subprocesses, agents find the true game or refuse."""

import gymnasium
import numpy as np
import pytest
from gymnasium import spaces, wrappers
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnvWrapper

from mfg_agents import MonteCarloDensity, QLearningAgent, SB3Agent, tabulate
from mfg_envs import InputError, make_env, uniform_policy
from mfg_envs.envs.layers import spec_of
from mfg_envs.games import BeachBar

GAME = BeachBar(5, 2)
EXPECTED = np.add.outer(range(3), range(5)) % 3


def table_of(env):
    return tabulate(env, lambda seen: seen.sum(axis=1) % 3).argmax(axis=2)


def mirrored(env):
    return wrappers.TransformObservation(env, lambda seen: np.array([seen[0], 4 - seen[1]]), env.observation_space)


class Bonus(gymnasium.Wrapper):
    def step(self, action):
        seen, reward, *rest = self.env.step(action)
        return seen, reward + 1, *rest


class Twice(gymnasium.Wrapper):
    def step(self, action):
        first = self.env.step(action)
        return first if first[2] else self.env.step(action)


class Mirror(gymnasium.Wrapper):
    def step(self, action):
        seen, *rest = self.env.step(action)
        return np.array([seen[0], 4 - seen[1]]), *rest


class Peek(gymnasium.ObservationWrapper):
    def observation(self, seen):
        return np.array([seen[0], self.unwrapped.state])


class Relay(VecEnvWrapper):
    def reset(self):
        return self.venv.reset()

    def step_wait(self):
        return self.venv.step_wait()


@pytest.mark.parametrize("wrap", [Bonus, lambda env: Relay(DummyVecEnv([lambda: env]))])
def test_an_unknown_wrapper_that_hides_nothing_is_accepted_and_left_alone(wrap):
    env = make_env(GAME)
    np.testing.assert_array_equal(table_of(wrap(env)), EXPECTED)
    assert env.steps_taken == 0


@pytest.mark.parametrize(
    "wrap", [Twice, Mirror, Peek, wrappers.AddRenderObservation, lambda env: wrappers.RepeatAction(env, 2)]
)
def test_a_wrapper_that_hides_the_policy_is_refused(wrap):
    if wrap.__name__ == "<lambda>" and not hasattr(wrappers, "RepeatAction"):
        pytest.skip("This Gymnasium has no RepeatAction")
    with pytest.raises(InputError, match="cannot see through"):
        table_of(wrap(make_env(GAME, render_mode="rgb_array")))


def test_members_that_differ_are_refused():
    with pytest.raises(InputError, match="same observations"):
        table_of(SyncVectorEnv([lambda: make_env(GAME), lambda: mirrored(make_env(GAME))]))
    with pytest.raises(InputError, match="one discount"):
        spec_of(SyncVectorEnv([lambda: make_env(GAME), lambda: make_env(BeachBar(5, 2, discount=0.5))]))


def test_a_subprocess_tells_its_discount_and_its_features():
    settings = {"n_states": 5, "observation": "features"}
    envs, seen = gymnasium.make_vec("mfg/BeachBarDiscounted-v0", 1, "async", **settings), []
    try:
        assert (spec_of(envs).shape, spec_of(envs).discount) == ((1, 5, 3), 0.9)
        for env in (envs, gymnasium.make("mfg/BeachBarDiscounted-v0", **settings)):
            tabulate(env, lambda batch: seen.append(batch) or np.zeros(5))
        np.testing.assert_array_equal(*seen)
    finally:
        envs.close()


def test_an_observation_wrapper_in_a_subprocess_is_refused():
    envs = AsyncVectorEnv([lambda: mirrored(make_env(GAME))])
    try:
        with pytest.raises(InputError, match="TransformObservation in a subprocess"):
            table_of(envs)
        with pytest.raises(InputError, match="ObservationWrapper"):
            MonteCarloDensity(10).estimate(envs, uniform_policy(GAME))
    finally:
        envs.close()


@pytest.mark.parametrize("actions", [spaces.Discrete(3, start=-1), spaces.Discrete(2)])
@pytest.mark.parametrize(
    "use",
    [
        lambda env: QLearningAgent(100).best_response(env, 0),
        lambda env: SB3Agent(steps=64).best_response(env, 0),
        lambda env: MonteCarloDensity(10).estimate(env, uniform_policy(GAME)),
    ],
)
def test_other_actions_are_refused_before_any_is_sent(use, actions):
    env = make_env(GAME)
    with pytest.raises(InputError):
        use(wrappers.TransformAction(env, abs, actions))
    assert env.steps_taken == 0
