"""Continuous games in Gymnasium, Stable-Baselines3 and PettingZoo."""

import copy
import pickle

import gymnasium
import numpy as np
import pytest
from continuous_games import Drift, constant
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import check_env
from helpers import CONTINUOUS_IDS, game_of
from pettingzoo.test import parallel_api_test, parallel_seed_test
from stable_baselines3.common.env_checker import check_env as check_for_sb3
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv

import mfg_envs
from mfg_agents import env_factory
from mfg_envs import InputError, Particles, make_env, make_vec_env, parallel_env, set_flow
from mfg_envs.continuous.scores import sample_flow
from mfg_envs.games import Execution, registry


def flow_at(game, mean):
    n_nodes = game.scenarios.n_nodes
    return Particles(np.full((n_nodes, 5, 1), mean), np.ones((n_nodes, 5), int))


# Actions keep the model's own units.
@pytest.mark.filterwarnings("ignore:.*symmetric and normalized", "ignore:.*not currently compatible")
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("observation", ["raw", "features"])
@pytest.mark.parametrize("id", CONTINUOUS_IDS)
def test_the_libraries_checkers_pass(id, observation):
    env = gymnasium.make(f"mfg/{id}", observation=observation, horizon=4)
    check_env(env.unwrapped)
    check_for_sb3(env)
    game = env.unwrapped.game
    parallel_api_test(parallel_env(game, 4, observation), 10)
    parallel_seed_test(lambda: parallel_env(game, 4, observation))


@pytest.mark.parametrize("observation", ["raw", "features"])
@pytest.mark.parametrize("id", CONTINUOUS_IDS)
def test_a_vector_of_one_is_the_single_environment(id, observation):
    single = make_env(game_of(id), observation=observation)
    vector = make_vec_env(game_of(id), single.flow, 1, observation)
    assert np.array_equal(single.reset(seed=3)[0], vector.reset(seed=3)[0][0])
    for time in range(game_of(id).horizon + 1):
        action = single.action_space.sample()
        one, batch = single.step(action), vector.step(action[None])
        assert all(np.array_equal(first, second[0]) for first, second in zip(one[:4], batch[:4], strict=True))
        assert one[2] == (time == game_of(id).horizon)


def test_episodes_at_different_nodes_follow_their_own_shocks():
    game = Drift(noise=0, wind=1.0)
    env, actions = make_vec_env(game, flow_at(game, 2.0), 4000), np.arange(4000) % 3
    env.reset(seed=0)
    for time in (1, 2, 3):
        rows = env.step(actions)[0]
        winds = np.array([sum(past) for past in game.scenarios.summary])[rows[:, 0].astype(int)]
        assert np.array_equal(rows[:, 1], winds + time * (actions - 1))
        assert winds.mean() == pytest.approx(time / 2, abs=0.12)
    assert np.array_equal(env.step(actions)[1], rows[:, 1] - 2)


@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
def test_autoreset_modes_match_gymnasiums_own(mode):
    game = Drift(noise=0)
    ours = make_vec_env(game, flow_at(game, 1.0), 3, autoreset_mode=mode)
    theirs = gymnasium.vector.SyncVectorEnv([lambda: make_env(game, flow_at(game, 1.0))] * 3, autoreset_mode=mode)
    ours.reset(seed=0), theirs.reset(seed=0)
    for step, actions in enumerate(np.random.default_rng(0).integers(3, size=(14, 3))):
        first, second = ours.step(actions), theirs.step(actions)
        assert all(map(np.array_equal, first[:4], second[:4]))
        assert first[4].keys() == second[4].keys()
        if first[4]:
            assert all(map(np.array_equal, first[4]["final_obs"], second[4]["final_obs"]))
        if mode == "Disabled" and first[2].any():
            with pytest.raises(ResetNeeded):
                ours.step(actions)
        mask = np.array([True, False, False]) if step == 1 else first[2] & (mode == "Disabled")
        if mask.any():
            assert np.array_equal(*(env.reset(options={"reset_mask": mask})[0] for env in (ours, theirs)))


def wrapped():
    return gymnasium.wrappers.RecordEpisodeStatistics(make_env(Drift(noise=0)))


@pytest.mark.parametrize(
    "make",
    [
        lambda: gymnasium.wrappers.vector.RecordEpisodeStatistics(make_vec_env(Drift(noise=0), num_envs=2)),
        lambda: gymnasium.vector.SyncVectorEnv([wrapped] * 2),
        lambda: gymnasium.vector.AsyncVectorEnv([wrapped] * 2, context="fork"),
        lambda: DummyVecEnv([wrapped] * 2),
        lambda: SubprocVecEnv([wrapped] * 2, "fork"),
    ],
)
def test_set_flow_reaches_through_and_survives_bad_flows(make):
    env, good = make(), flow_at(Drift(), 3.0)
    try:
        set_flow(env, tuple(good))
        for bad in (flow_at(Drift(), np.nan), flow_at(Drift(), 99.0), flow_at(Drift(7), 0.0), np.full(4, 0.25), None):
            with pytest.raises(InputError, match="flow"):
                set_flow(env, bad)
        env.reset()
        assert list(env.step(np.ones(2, int))[1]) == [-3, -3]
    finally:
        env.close()


def test_a_finite_games_worker_survives_particles():
    env = gymnasium.vector.AsyncVectorEnv([lambda: make_env(game_of("LeftRight-v0"))], context="fork")
    with pytest.raises(InputError, match="finite game"):
        set_flow(env, flow_at(Drift(), 0.0))
    assert env.reset()[0].shape == (1, 2)
    env.close()


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize("observation", ["raw", "features"])
def test_copies_share_luck_only_if_seeded(clone, observation):
    env = make_env(Execution(), observation=observation)
    env.reset()
    assert not np.array_equal(clone(env).reset()[0], clone(env).reset()[0])
    env.reset(seed=0)
    other = clone(env)
    assert np.array_equal(env.step([-1.0])[0], other.step([-1.0])[0])
    assert not other.flow.states.flags.writeable


@pytest.mark.parametrize("observation", ["raw", "features"])
def test_the_factory_keeps_the_flow_and_counts_steps(observation):
    source = make_vec_env(Drift(), flow_at(Drift(), 3.0), 2, observation)
    factory = env_factory(source)
    source.set_flow(flow_at(Drift(), 0.0))
    envs = [factory(), factory(), pickle.loads(pickle.dumps(factory))()]
    assert all(env.observation_space == source.single_observation_space for env in envs)
    assert len({env.reset()[0].tobytes() for env in envs}) == 3
    assert [env.step(1)[1] for env in envs] == pytest.approx([-3] * 3, abs=0.6)
    assert source.steps_in_all == 3


@pytest.mark.parametrize("id", CONTINUOUS_IDS)
def test_frames_follow_the_crowd(id):
    game = mfg_envs.make_game(id, horizon=3)
    env = make_env(game, sample_flow(game, constant(game, -1.0), 200), render_mode="rgb_array")
    env.reset(seed=0)
    first = env.render()
    env.step(env.action_space.sample())
    crowd = parallel_env(game, 5, render_mode="rgb_array")
    crowd.reset(seed=0)
    assert first.dtype == np.uint8
    assert first.shape == env.render().shape == crowd.render().shape
    assert not np.array_equal(first, env.render())


def test_players_are_the_particles_and_share_a_shock():
    env, winds = parallel_env(Drift(noise=0, wind=5.0), 3), []
    for seed in range(400):
        env.reset(seed=seed)
        rows = env.step(dict(zip(env.agents, [0, 2, 2], strict=True)))[0]
        winds.append(rows["player_0"][1] + 1)
        assert list(env.state()[:, 0] - winds[-1]) == [-1, 1, 1]
        assert env.state() in env.state_space
        assert list(env.step(dict.fromkeys(env.agents, 1))[1].values()) == pytest.approx([-4 / 3, 2 / 3, 2 / 3])
    assert np.mean(np.array(winds) > 0) == pytest.approx(0.75, abs=0.1)


@pytest.mark.parametrize(
    ("actions", "message"),
    [
        ({"player_0": [0.0]}, "player_1"),
        ({"player_0": [0.0], "player_1": [0.0], "other": [0.0]}, "unknown player"),
        ({"player_0": [0.0], "player_1": [np.nan]}, "NaN for player 1"),
        ({"player_0": [0.0, 1.0], "player_1": [0.0, 1.0]}, "shape"),
        ([0.0, 0.0], "dict"),
    ],
)
def test_bad_actions_of_players(actions, message):
    env = parallel_env(Execution(), 2)
    env.reset()
    with pytest.raises(InputError, match=message):
        env.step(actions)


@pytest.mark.parametrize("maker", [Drift, lambda horizon=3: Drift(horizon), Drift()])
def test_register_a_class_a_function_or_an_object(maker, monkeypatch):
    monkeypatch.setattr(registry, "_ENTRIES", dict(registry._ENTRIES))
    mfg_envs.register_game("Drift-v0", maker)
    try:
        assert mfg_envs.make_game("Drift-v0").horizon == 3
        assert gymnasium.make("mfg/Drift-v0").reset()[0].shape == (2,)
        assert gymnasium.make_vec("mfg/Drift-v0", 3).reset()[0].shape == (3, 2)
    finally:
        del gymnasium.registry["mfg/Drift-v0"]
