import copy
import pickle
from functools import partial

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from helpers import WindyRing, constant_game, game_of
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecMonitor

import mfg_envs
from mfg_agents import as_sb3_vec_env
from mfg_envs import make_env, make_vec_env, set_flow
from mfg_envs.games import BeachBar, CustomGame

ID, SETTINGS = "mfg_envs:mfg/BeachBar-v0", {"n_states": 2, "horizon": 3, "attraction": 0, "noise": 0}


make = partial(gymnasium.make, ID, **SETTINGS)
WRAPPED = {
    "make": make,
    "monitor": lambda: Monitor(make()),
    "native": lambda: gymnasium.wrappers.vector.RecordEpisodeStatistics(gymnasium.make_vec(ID, 2, **SETTINGS)),
    "sync": lambda: gymnasium.make_vec(ID, 2, "sync", **SETTINGS),
    "async": lambda: gymnasium.make_vec(ID, 2, "async", {"context": "fork"}, **SETTINGS),
    "dummy": lambda: DummyVecEnv([make] * 2),
    "subprocess": lambda: SubprocVecEnv([make] * 2, "fork"),
    "face": lambda: VecMonitor(as_sb3_vec_env(gymnasium.make_vec(ID, 2, **SETTINGS))),
}


@pytest.mark.parametrize("kind", WRAPPED)
def test_set_flow_reaches_the_game(kind):
    env = WRAPPED[kind]()
    started = env.reset()
    states = (started[0] if isinstance(started, tuple) else started)[..., 1]
    with pytest.raises(ValueError, match="flow must have shape"):
        set_flow(env, [[0.5, 0.5]])
    set_flow(env, [[0.9, 0.1]] * 4)
    reward = env.step(np.ones_like(states))[1]
    np.testing.assert_allclose(reward, -np.log(np.array([0.9, 0.1])[states]), rtol=1e-6)
    env.close()


def test_set_flow_refuses_other_environments():
    with pytest.raises(ValueError, match="set_flow"):
        set_flow(gymnasium.make("FrozenLake-v1"), [[1.0]])


def test_the_flow_is_copied_and_read_only():
    flow = np.full((16, 100), 0.01)
    env = gymnasium.make(ID, flow=flow).unwrapped
    flow[:] = 7
    np.testing.assert_allclose(env.flow, 0.01)
    for each in (env, copy.deepcopy(env)):
        with pytest.raises(ValueError, match="read-only"):
            each.flow[0, 0] = 1
    for name in ("flow", "game"):
        with pytest.raises(AttributeError):
            setattr(env, name, None)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize(
    "game", [game_of("BeachBarClosing-v0"), CustomGame([0.5] * 2, 30, lambda t, d: d * t, np.full((2, 1, 2), 0.5))]
)
@pytest.mark.parametrize(("maker", "action"), [(make_env, 0), (make_vec_env, [0])])
def test_a_copy_goes_on_identically_and_on_its_own(duplicate, game, maker, action):
    env = maker(game, observation="features")
    env.reset(seed=0)
    env.step(action)
    twin = duplicate(env)
    first = [env.step(action)[:4] for _ in range(25)]
    np.testing.assert_equal([twin.step(action)[:4] for _ in range(25)], first)


def test_make_env_passes_the_checker():
    check_env(make_env(WindyRing()))


def test_the_end_of_a_horizon_terminates_and_repeats_the_observation():
    env = make_env(BeachBar(horizon=2))
    env.reset(seed=0)
    steps = [env.step(2) for _ in range(3)]
    assert [step[2:4] for step in steps] == [(False, False), (False, False), (True, False)]
    np.testing.assert_array_equal(steps[2][0], steps[1][0])
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step(0)


@pytest.mark.parametrize(("discount", "length"), [(0.9, 88), (0.5, 14), (0, 1)])
def test_no_horizon_truncates(discount, length):
    env = make_env(constant_game(None, discount))
    env.reset(seed=0)
    assert [env.step(0)[1:4] for _ in range(length)] == [(1, False, False)] * (length - 1) + [(1, False, True)]


def test_a_start_elsewhere_draws_from_the_flow_there():
    envs = make_vec_env(BeachBar(3, 1), [[1, 0, 0], [0, 0.25, 0.75]], 10_000)
    nodes, states = envs.reset(seed=0, options={"node": 1})[0].T
    assert (nodes == 1).all()
    np.testing.assert_allclose(np.bincount(states) / 10_000, [0, 0.25, 0.75], atol=0.02)
    np.testing.assert_allclose(np.bincount(envs.reset()[0][:, 1]) / 10_000, 1 / 3, atol=0.02)


def test_the_step_after_the_end_only_restarts():
    envs = make_vec_env(constant_game(1))
    envs.reset(seed=0)
    assert [envs.step([0])[1][0] for _ in range(6)] == [1, 1, 0, 1, 1, 0]
    assert envs.steps_taken == 4
    assert envs.metadata["autoreset_mode"] == gymnasium.vector.AutoresetMode.NEXT_STEP


@pytest.mark.parametrize(
    ("game", "cut_short"), [(BeachBar(horizon=1), False), (BeachBar(horizon=None, discount=0.005), True)]
)
def test_the_sb3_face_restarts_on_the_same_step(game, cut_short):
    face = as_sb3_vec_env(make_vec_env(game, num_envs=2))
    face.reset()
    steps = [face.step(np.ones(2, int)) for _ in range(4)]
    assert [done.all() for _, _, done, _ in steps] == [False, True, False, True]
    assert all(rewards.all() for _, rewards, _, _ in steps)
    seen, _, _, infos = steps[1]
    assert (seen[0, 0], infos[0]["terminal_observation"][0]) == (0, game.scenarios.n_nodes - 1)
    assert infos[0]["TimeLimit.truncated"] is cut_short


def test_episodes_draw_their_own_shocks_and_see_none_early():
    game, stay = BeachBar(horizon=3, closing_steps=[2], closing_probability=0.3, noise=0), np.ones(5000, int)
    envs = make_vec_env(game, num_envs=5000, observation="features")
    start = envs.reset(seed=0, options={"state": game.bar})[0]
    before, first_reward = envs.step(stay)[:2]
    after, second_reward = envs.step(stay)[:2]
    closed = envs.nodes == 3
    assert closed.mean() == pytest.approx(0.3, abs=5 * np.sqrt(0.3 * 0.7 / 5000))
    # The players differ only in their shock, so all that they are shown before it is the same, and then it is not.
    for shown in (start, first_reward, before, second_reward):
        assert len(np.unique(shown, axis=0)) == 1
    for shown in (after, envs.step(stay)[1]):
        assert len(np.unique(shown, axis=0)) == 2
        assert len(np.unique(shown[closed], axis=0)) == len(np.unique(shown[~closed], axis=0)) == 1


def test_a_shock_and_a_players_own_noise_are_independent():
    envs = make_vec_env(BeachBar(horizon=1, closing_steps=[1], closing_probability=0.3, noise=0.5), num_envs=40_000)
    envs.reset(seed=0, options={"state": 5})
    nodes, states = envs.step(np.ones(40_000, int))[0].T
    joint = np.histogram2d(nodes, states, bins=(2, 3))[0] / 40_000
    np.testing.assert_allclose(joint, np.outer([0.7, 0.3], [0.25, 0.5, 0.25]), atol=0.01)


def test_features_do_not_grow_with_the_game():
    def size(game):
        return make_env(game, observation="features").observation_space.shape

    assert size(BeachBar(10, 3)) == size(BeachBar(1000, 50))
    assert size(mfg_envs.games.Maze(["S.", ".G"])) == size(game_of("Maze-v0"))


def test_features_tell_time_place_and_noise_and_follow_the_flow():
    env = make_env(game_of("BeachBarClosing-v0"), observation="features")
    cells = np.divmod(np.arange(4700), 100)
    before = env.observe(*cells)
    assert len(np.unique(before, axis=0)) == 4700
    set_flow(env, np.random.default_rng(0).dirichlet(np.ones(100), 47))
    assert (env.observe(*cells) != before).any(axis=1).all()


@pytest.mark.parametrize(("maker", "action"), [(make_env, 0), (lambda game: make_vec_env(game, num_envs=4), [0] * 4)])
def test_centred_rewards_have_mean_0_at_each_node_and_spread_1(maker, action):
    game = CustomGame([0.5, 0.5], 1, lambda time, density: [100 * time, 100 * time + 6], np.full((2, 1, 2), 0.5))
    env, rewards = mfg_envs.centre_rewards(maker(game)), []
    for seed in range(1500):
        env.reset(seed=seed)
        rewards.append([env.step(action)[1] for _ in range(2)])
    np.testing.assert_allclose(env.statistics.mean, [3, 103], atol=0.3)
    np.testing.assert_allclose(np.abs(rewards[500:]), 1, atol=0.15)


def test_centring_leaves_out_the_steps_that_restart():
    single = gymnasium.wrappers.Autoreset(make_env(constant_game(1)))
    for env, action in ((single, 0), (make_vec_env(constant_game(1)), [0])):
        centred = mfg_envs.centre_rewards(env)
        centred.reset(seed=0)
        assert not np.any([centred.step(action)[1] for _ in range(9)])
        np.testing.assert_array_equal(centred.statistics.mean, 1)


def test_a_registered_game_gets_every_environment():
    mfg_envs.register_game("Windy-v0", WindyRing, size=5)
    assert mfg_envs.make_game("windy-v0", horizon=2).shape == (7, 5, 2)
    assert gymnasium.make_vec("mfg/Windy-v0", 3, size=4).reset(seed=0)[0].shape == (3, 2)
    check_env(gymnasium.make("mfg/Windy-v0").unwrapped)
