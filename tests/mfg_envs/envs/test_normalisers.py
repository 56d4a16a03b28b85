"""`tabulate` shows a policy exactly what a frozen normaliser shows it in play."""

import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.vector import SyncVectorEnv
from stable_baselines3.common.vec_env import DummyVecEnv, VecMonitor, VecNormalize

from mfg_agents import as_sb3_vec_env, tabulate
from mfg_envs import InputError, make_env, make_game, make_vec_env

GAME = make_game("BeachBar-v0", n_states=6, horizon=2)
START = {"node": 1, "state": 4}


def single():
    return make_env(GAME, observation="features")


def vector():
    return make_vec_env(GAME, num_envs=5, observation="features")


def shown(env):
    """The observation that `tabulate` gives for START."""
    batches = []
    tabulate(env, lambda batch: batches.append(batch) or np.zeros(len(batch)))
    return batches[0][START["node"] * GAME.n_states + START["state"]]


@pytest.mark.parametrize(
    "make", [lambda: wrappers.NormalizeObservation(single()), lambda: wrappers.vector.NormalizeObservation(vector())]
)
def test_gymnasium_normalisers(make):
    env = make()
    for seed in range(5):
        env.reset(seed=seed)
    with pytest.raises(InputError, match="update_running_mean = False"):
        shown(env)
    env.update_running_mean = False
    np.testing.assert_array_equal(shown(env), np.atleast_2d(env.reset(options=START)[0])[0])


@pytest.mark.parametrize("make", [lambda: DummyVecEnv([single, single]), lambda: as_sb3_vec_env(vector())])
def test_vec_normalize(make):
    env = VecMonitor(normaliser := VecNormalize(make(), clip_obs=2))
    env.reset()
    with pytest.raises(InputError, match="training = False"):
        shown(env)
    normaliser.training = False
    normaliser.venv.set_options(START)
    np.testing.assert_array_equal(shown(env), env.reset()[0])


def test_every_normaliser_of_a_vector_must_be_frozen_and_alike():
    env = SyncVectorEnv([lambda: wrappers.NormalizeObservation(single())] * 2)
    env.envs[0].update_running_mean = False
    with pytest.raises(InputError, match="update_running_mean = False"):
        shown(env)
    env.reset(seed=0)
    env.envs[1].update_running_mean = False
    with pytest.raises(InputError, match="round the whole vector"):
        shown(env)
