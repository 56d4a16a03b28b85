"""Every kind of environment keeps the same conventions for resets, seeds, `info`, crowds and the count of steps."""

import copy
import pickle

import gymnasium
import numpy as np
import pytest
from gymnasium.vector import AsyncVectorEnv

import mfg_envs
from mfg_agents import FictitiousPlay, tabulate
from mfg_envs.continuous.particles import FrozenCrowd
from mfg_envs.envs.crowd_paths import CrowdPaths
from mfg_envs.envs.factory import env_factory
from mfg_envs.envs.making import env_in
from mfg_envs.envs.simulator import Simulator
from mfg_envs.finite.mdp import FrozenMDP
from mfg_envs.games import BeachBar

BEACH = BeachBar(50, 2)


def beach():
    return mfg_envs.make_env(BEACH)


def make(kind, num_envs=None, **keywords):
    if kind == "simulator":
        return env_in(Simulator(beach), None, num_envs=num_envs, **keywords)
    game = mfg_envs.make_game("Execution-v0" if kind == "continuous" else "Charging-v0", horizon=2)
    if kind == "crowd":
        return mfg_envs.make_crowd_env(game, mfg_envs.uniform_policy(game), num_envs=num_envs, **keywords)
    if num_envs is None:
        return mfg_envs.make_env(game, **keywords)
    return mfg_envs.make_vec_env(game, num_envs=num_envs, **keywords)


def step_twice(env):
    env.reset(seed=0)
    env.action_space.seed(0)
    return [env.step(env.action_space.sample())[:2] for _ in range(2)]


KINDS = pytest.mark.parametrize("kind", ["finite", "continuous", "crowd", "simulator"])
SIZES = pytest.mark.parametrize("num_envs", [None, 3])


@KINDS
@SIZES
def test_the_steps_of_copies_count_after_the_copies_are_gone(kind, num_envs):
    env = make(kind, num_envs)
    for each in (env, copy.deepcopy(env), copy.deepcopy(copy.deepcopy(env)), pickle.loads(pickle.dumps(env))):
        step_twice(each)
    del each
    assert (env.steps_taken, env.steps_in_all) == (2 * (num_envs or 1), 8 * (num_envs or 1))


def test_steps_that_a_compiled_agent_adds_count_and_none_can_be_taken_back():
    env = beach()
    copy.deepcopy(env).steps_taken += 5
    env.steps_taken += 2
    env.steps_taken = 0
    assert env.steps_in_all == 7


@pytest.mark.parametrize("context", ["fork", "spawn"])
def test_the_steps_of_copies_in_other_processes_count(context):
    env = beach()
    step_twice(env)
    assert env.steps_in_all == 2
    count = 2 if context == "fork" else 1
    envs = AsyncVectorEnv([lambda: copy.deepcopy(env)] * count, context=context)
    step_twice(envs)
    envs.close()
    assert env.steps_in_all == 2 + 2 * count


def test_a_run_counts_what_its_agent_does_on_copies():
    class Copier:
        def best_response(self, env, seed):
            for _ in range(7):
                step_twice(copy.deepcopy(env))
            return mfg_envs.uniform_policy(BEACH)

    assert list(FictitiousPlay(BEACH, Copier()).run(2).metrics["env_steps"]) == [0, 14, 28]


def test_trying_a_wrapper_out_counts_no_step():
    class Unknown(gymnasium.Wrapper):
        def step(self, action):
            return self.env.step(action)

    env = beach()
    tabulate(Unknown(env), lambda seen: np.zeros(len(seen)))
    assert env.steps_in_all == 0


@KINDS
@SIZES
def test_set_crowd_gives_the_episodes_of_an_environment_made_with_that_crowd(kind, num_envs):
    env, before = make(kind, num_envs), step_twice(make(kind, num_envs))
    if kind == "crowd":
        crowd = CrowdPaths(env.game, *env.crowd, 2, np.random.default_rng(1))
        made = env_in(env.game, crowd, "crowd", num_envs)
    else:
        if kind == "continuous":
            flow = mfg_envs.sample_flow(env.game, lambda rows: -rows[:, 1:], particles=10)
            crowd = FrozenCrowd(env.game, flow)
        else:
            flow = np.random.default_rng(0).dirichlet(np.ones(env.flow[0].size), len(env.flow)).reshape(env.flow.shape)
            crowd = flow if kind == "simulator" else FrozenMDP(env.game, flow)
        mfg_envs.set_flow(made := make(kind, num_envs), flow)
    env.set_crowd(crowd)
    for (seen, paid), (expected_seen, expected_paid) in zip(step_twice(env), step_twice(made), strict=True):
        np.testing.assert_allclose(seen, expected_seen)
        np.testing.assert_allclose(paid, expected_paid)
    assert str(step_twice(env)) != str(before)


@KINDS
def test_too_many_episodes_are_refused_before_any_is_made(kind):
    with pytest.raises(mfg_envs.InputError, match="num_envs is too large"):
        make(kind, 10**9)


@KINDS
@SIZES
def test_each_environment_has_its_own_metadata(kind, num_envs):
    first, second = make(kind, num_envs), make(kind, num_envs)
    first.metadata["render_modes"].append("ansi")
    assert "ansi" not in second.metadata["render_modes"]


@KINDS
def test_a_first_reset_starts_the_episodes_outside_its_mask_too(kind):
    masked, _ = make(kind, 8).reset(seed=0, options={"reset_mask": np.arange(8) == 0})
    assert np.array_equal(masked, make(kind, 8).reset(seed=0)[0])


@KINDS
def test_copies_of_an_unseeded_environment_that_has_played_make_their_own_draws(kind):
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
    [("finite", name) for name in ("index", "features", "crowd", "crowd-density", "no-crowd", "index-density")]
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
