import gymnasium
import numpy as np
import pytest
from gymnasium import wrappers
from stable_baselines3 import DQN
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from mfg_agents import as_sb3_vec_env, tabulate
from mfg_envs import centre_rewards, make_crowd_env, make_env, make_vec_env
from mfg_envs.games import BeachBar

GAME = BeachBar(5, 2)
EXPECTED = np.eye(3)[(np.arange(3)[:, None] + 2 * np.arange(5)) % 3]


def doubled(env):
    return wrappers.TransformObservation(env, lambda seen: seen * [1, 2], gymnasium.spaces.MultiDiscrete([3, 10]))


@pytest.mark.parametrize(
    "make",
    [
        lambda: centre_rewards(doubled(make_env(GAME))),
        lambda: gymnasium.vector.SyncVectorEnv([lambda: doubled(make_env(GAME))]),
        lambda: DummyVecEnv([lambda: doubled(make_env(GAME))]),
        lambda: wrappers.vector.TransformObservation(make_vec_env(GAME, num_envs=4), lambda seen: seen * [1, 2]),
        lambda: as_sb3_vec_env(wrappers.vector.TransformObservation(make_vec_env(GAME), lambda seen: seen * [1, 2])),
    ],
)
def test_through_stateless_wrappers(make):
    np.testing.assert_array_equal(tabulate(make(), lambda seen: seen.sum(axis=1) % 3), EXPECTED)


def test_predict_sees_what_the_agent_saw():
    env, batches = wrappers.RescaleObservation(make_env(GAME, observation="features"), 0.0, 2.0), []
    tabulate(env, lambda seen: batches.append(seen) or np.zeros(len(seen), int))
    np.testing.assert_array_equal(batches[0][1 * 5 + 3], env.reset(options={"node": 1, "state": 3})[0])


@pytest.mark.parametrize(
    "wrap",
    [
        wrappers.NormalizeObservation,
        lambda env: wrappers.FrameStackObservation(env, 2),
        lambda env: VecNormalize(DummyVecEnv([lambda: env])),
    ],
)
def test_stateful_wrappers_are_refused(wrap):
    with pytest.raises(ValueError, match="cannot see through"):
        tabulate(wrap(make_env(GAME, observation="features")), len)


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (np.full(15, 7), "from 0 to 2; got 7"),
        (np.full(15, -1), "from 0 to 2; got -1"),
        (np.ones((15, 3)), "must sum to 1"),
        (np.ones(3), "got shape"),
        ((np.zeros(15), None), "deterministic=True"),
    ],
)
def test_bad_answers(answer, message):
    with pytest.raises(ValueError, match=message):
        tabulate(make_env(GAME), lambda seen: answer)


def test_a_stock_dqn_gives_one_table():
    env = make_env(GAME, observation="features")
    model = DQN("MlpPolicy", env, exploration_final_eps=0.9, seed=0).learn(200)
    first, second = (tabulate(env, lambda seen: model.predict(seen, deterministic=True)[0]) for _ in range(2))
    np.testing.assert_array_equal(first, second)


@pytest.mark.parametrize("chance", [1.0, 0.02])
@pytest.mark.parametrize("kind", ["single", "vector", "listed", "crowd"])
def test_noisy_observations_are_refused(kind, chance):
    rng = np.random.default_rng(0)

    def noisy(seen):
        return seen + (rng.random((*seen.shape[:-1], 1)) < chance) * rng.random(seen.shape)

    if kind == "vector":
        env = wrappers.vector.TransformObservation(make_vec_env(GAME, num_envs=4, observation="features"), noisy)
    else:
        bare = make_crowd_env(GAME, EXPECTED) if kind == "crowd" else make_env(GAME, observation="features")
        single = wrappers.TransformObservation(bare, noisy, bare.observation_space)
        env = DummyVecEnv([lambda: single]) if kind == "listed" else single
    with pytest.raises(ValueError, match=r"TransformObservation: .* as noise does"):
        policy = tabulate(env, lambda seen: np.zeros(len(seen)))
        policy(bare.reset(seed=0)[0][None])  # A policy that sees the crowd meets its observations only now.
