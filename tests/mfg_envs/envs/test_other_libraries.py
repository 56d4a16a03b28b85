"""Our environments as Gymnasium, Stable-Baselines3 and TorchRL use them."""

import pickle

import gymnasium
import numpy as np
import pytest
from gymnasium import spaces, wrappers
from gymnasium.vector import AutoresetMode, SyncVectorEnv

import mfg_envs
from mfg_agents import MonteCarloDensity, as_sb3_vec_env, tabulate
from mfg_envs import InputError, make_env, make_vec_env
from mfg_envs.envs.making import env_in
from mfg_envs.envs.simulator import Simulator
from mfg_envs.games import BeachBar, registry

GAME = BeachBar(50, 2)
MAKERS = {
    "single": lambda: make_env(GAME),
    "vector": lambda: make_vec_env(GAME, num_envs=3),
    "parallel": lambda: mfg_envs.parallel_env(GAME, 3),
    "planner": lambda: mfg_envs.make_planner_env(GAME),
    "simulator": lambda: env_in(Simulator(lambda: make_env(GAME)), None),
    "simulators": lambda: env_in(Simulator(lambda: make_env(GAME)), None, num_envs=3),
}


def starts(env):
    return str([env.reset()[0] for _ in range(12)])


@pytest.mark.parametrize("kind", MAKERS)
def test_a_numpy_integer_is_a_seed(kind):
    first, second = MAKERS[kind](), MAKERS[kind]()
    first.reset(seed=np.int64(3))
    second.reset(seed=3)
    assert starts(first) == starts(second)


@pytest.mark.parametrize("kind", ["single", "vector", "parallel"])
def test_copies_share_their_draws_only_if_it_was_seeded(kind):
    env = MAKERS[kind]()
    for seed, different in ((None, 3), (0, 1)):
        env.reset(seed=seed)
        assert len({starts(pickle.loads(pickle.dumps(env))) for _ in range(3)}) == different


def test_a_game_registered_at_run_time_reaches_a_spawned_worker(monkeypatch):
    monkeypatch.setattr(registry, "_ENTRIES", dict(registry._ENTRIES))
    mfg_envs.register_game("Late-v0", lambda size: BeachBar(size, 2), size=7)
    try:
        envs = gymnasium.make_vec("mfg/Late-v0", 1, "async", {"context": "spawn"})
        assert envs.call("flow")[0].shape == (3, 7)
        envs.close()
    finally:
        del gymnasium.registry["mfg/Late-v0"]


@pytest.mark.parametrize("limit", [2, 3, 4])
def test_a_time_limit_ends_episodes_as_gymnasiums_own_does(limit):
    def ends(mode):
        envs = gymnasium.make_vec("mfg/BeachBar-v0", 2, mode, horizon=2, max_episode_steps=limit)
        envs.reset(seed=0)
        return [envs.step(np.ones(2, int))[2:4] for _ in range(9)]

    np.testing.assert_array_equal(ends("vector_entry_point"), ends("sync"))


@pytest.mark.parametrize("make", [gymnasium.make, gymnasium.make_vec])
def test_an_unknown_keyword_is_an_input_error_and_a_type_error(make):
    with pytest.raises(InputError, match="Did you mean horizon") as caught:
        make("mfg/BeachBar-v0", horizn=3)
    assert isinstance(caught.value, TypeError)


def test_the_other_autoreset_modes():
    envs = make_vec_env(GAME, autoreset_mode="SameStep")
    envs.reset(seed=0)
    steps = [envs.step([1]) for _ in range(6)]
    assert [step[0][0, 0] for step in steps] == [1, 2, 0, 1, 2, 0]
    assert steps[2][4]["final_obs"][0][0] == 2
    envs = make_vec_env(BeachBar(5, 0), autoreset_mode=AutoresetMode.DISABLED)
    envs.reset(seed=0)
    envs.step([1])
    with pytest.raises(gymnasium.error.ResetNeeded):
        envs.step([1])


@pytest.mark.parametrize("mode", AutoresetMode)
def test_rollouts_find_the_flow_in_every_autoreset_mode(mode):
    game = BeachBar(5, 2)
    policy = np.broadcast_to([0.0, 0.2, 0.8], game.shape)
    flow = MonteCarloDensity(20_000, False).estimate(make_vec_env(game, num_envs=5000, autoreset_mode=mode), policy)
    np.testing.assert_allclose(flow, mfg_envs.population_flow(game, policy), atol=0.02)


@pytest.mark.parametrize("mode", [None, "SameStep", "Disabled"])
def test_torchrl_plays_whole_episodes(mode):
    import torchrl.envs as libraries

    if mode is None:
        env = libraries.GymEnv("mfg/BeachBar-v0", horizon=2, observation="features")
    else:
        env = libraries.GymWrapper(make_vec_env(GAME, num_envs=2, observation="features", autoreset_mode=mode))
    played = env.rollout(6, break_when_any_done=False)
    assert played["next", "terminated"].reshape(-1, 6)[0].tolist() == [False, False, True] * 2
    # The first feature is the time, from −1 to 1.
    assert played["observation"][..., 0].reshape(-1, 6)[0].tolist() == [-1, 0, 1] * 2
    assert played["next", "observation"][..., 0].reshape(-1, 6)[0].tolist() == [0, 1, 1] * 2


def test_a_vec_env_passes_infos_on():
    envs = as_sb3_vec_env(wrappers.vector.RecordEpisodeStatistics(make_vec_env(GAME, num_envs=2)))
    envs.reset()
    for _ in range(2):
        steps = [envs.step(np.ones(2, int)) for _ in range(3)]
        assert steps[0][3] == [{}, {}]
        episode = steps[2][3][1]["episode"]
        assert (episode["r"], episode["l"]) == (pytest.approx(sum(step[1][1] for step in steps), rel=1e-5), 3)


def test_a_vec_env_honours_each_environments_options():
    envs = as_sb3_vec_env(make_vec_env(GAME, num_envs=3))
    envs.set_options([{"node": 1, "state": 4}, {"state": 9}, {"node": 2, "state": 0}])
    assert envs.reset().tolist() == [[1, 4], [0, 9], [2, 0]]


def test_a_vec_env_honours_indices_or_refuses_them():
    envs = as_sb3_vec_env(SyncVectorEnv([MAKERS["single"]] * 2))
    envs.env_method("set_flow", np.eye(50)[:3], indices=1)
    assert [flow.max() == 1 for flow in envs.get_attr("flow")] == [False, True]
    envs.set_attr("label", "second", indices=[1])
    assert [hasattr(env, "label") for env in envs.env.envs] == [False, True]
    with pytest.raises(InputError, match="These 3 environments share"):
        as_sb3_vec_env(MAKERS["vector"]()).env_method("set_flow", np.eye(50)[:3], indices=1)


def test_dict_observations_of_a_vector_wrapper():
    space = spaces.Dict({"node": spaces.Discrete(3), "state": spaces.Discrete(50)})
    split = wrappers.vector.TransformObservation(
        make_vec_env(GAME, num_envs=4),
        lambda seen: {"node": seen[:, 0], "state": seen[:, 1]},
        single_observation_space=space,
    )
    envs = as_sb3_vec_env(split)
    envs.reset()
    seen, _, _, infos = [envs.step(np.ones(4, int)) for _ in range(3)][-1]
    assert (seen["node"][3], infos[3]["terminal_observation"]["node"]) == (0, 2)
    table = tabulate(envs, lambda seen: (seen["node"] + seen["state"]) % 3)
    np.testing.assert_array_equal(table.argmax(axis=2), np.add.outer(range(3), range(50)) % 3)
