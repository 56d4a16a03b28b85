"""Every kind of environment keeps the same conventions for resets, seeds and `info`."""

import copy

import numpy as np
import pytest

import mfg_envs
from mfg_envs.envs.factory import env_factory


def make(kind, num_envs=None, **keywords):
    if kind == "continuous":
        game = mfg_envs.make_game("Execution-v0", horizon=2)
    else:
        game = mfg_envs.make_game("Charging-v0", horizon=2)
    if kind == "crowd":
        return mfg_envs.make_crowd_env(game, mfg_envs.uniform_policy(game), num_envs=num_envs, **keywords)
    if num_envs is None:
        return mfg_envs.make_env(game, **keywords)
    return mfg_envs.make_vec_env(game, num_envs=num_envs, **keywords)


KINDS = pytest.mark.parametrize("kind", ["finite", "continuous", "crowd"])


@KINDS
def test_a_first_reset_starts_the_episodes_outside_its_mask_too(kind):
    masked, _ = make(kind, 8).reset(seed=0, options={"reset_mask": np.arange(8) == 0})
    assert np.array_equal(masked, make(kind, 8).reset(seed=0)[0])


@KINDS
def test_copies_of_an_unseeded_environment_that_has_played_draw_their_own_luck(kind):
    env = make(kind)
    env.reset()
    first, second = ([twin.reset()[0] for _ in range(20)] for twin in (copy.deepcopy(env), copy.deepcopy(env)))
    assert not np.array_equal(first, second)


@pytest.mark.parametrize("kind", ["finite", "crowd"])
def test_the_final_info_holds_the_last_mask(kind):
    envs = make(kind, 2, autoreset_mode="SameStep")
    envs.reset(seed=0)
    for _ in range(3):
        info = envs.step(np.zeros(2, dtype=int))[-1]
    assert info["final_info"]["action_mask"].tolist() == [[1, 0, 0]] * 2
    assert info["action_mask"][:, 0].all()


@pytest.mark.parametrize(
    ("kind", "observation"),
    [("finite", name) for name in ("index", "features", "crowd", "crowd-density", "no-crowd")]
    + [("continuous", "raw"), ("continuous", "features")],
)
def test_a_factory_keeps_the_kind_of_observation(kind, observation):
    env = make(kind, observation=observation)
    assert env_factory(env)().observation_space == env.observation_space


@pytest.mark.parametrize("id", ["LeftRight-v0", "Execution-v0"])
def test_a_finite_crowd_refuses_a_bad_seed_and_actions_that_are_no_dict(id):
    players = mfg_envs.parallel_env(mfg_envs.make_game(id), 2)
    with pytest.raises(mfg_envs.InputError, match="seed must be"):
        players.reset(seed=-1)
    players.reset(seed=0)
    with pytest.raises(mfg_envs.InputError, match="must be a dict"):
        players.step([0, 0])
