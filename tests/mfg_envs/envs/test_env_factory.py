"""Environments from `env_factory` are counted wherever they run, and each has its own reproducible draws."""

import copy
import gc
import pickle
import tempfile
from contextlib import closing

import numpy as np
import pytest
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv
from helpers import EXAMPLES

from mfg_agents import FictitiousPlay, MonteCarloDensity, env_factory, tabulate
from mfg_agents.recipes.user_code import load_source
from mfg_envs import InputError, centre_rewards, make_env, make_game, make_vec_env, set_flow
from mfg_envs.envs.making import env_in
from mfg_envs.envs.simulator import Simulator

GAME = make_game("BeachBar-v0", n_states=50, horizon=3)


def simulator():
    return load_source(f"{EXAMPLES}/beach_simulator.py:BeachSimulator")(50, 3)


def starts(env):
    return tuple(int(env.reset()[0][1]) for _ in range(8))


class Sampler:
    """Takes 3 steps in each of 2 environments, seeds nothing, and leaves its workers alive or kills them."""

    def __init__(self, context, num_envs=None, kill=False):
        self.context, self.num_envs, self.kill = context, num_envs, kill
        self.seen, self.vectors = [], []

    def best_response(self, env, seed):
        makers = [env_factory(env)] * 2
        envs = AsyncVectorEnv(makers, context=self.context) if self.context else SyncVectorEnv(makers)
        self.vectors.append(envs)
        self.seen.append(np.array([envs.reset()[0][:, 1] for _ in range(8)]).T.tolist())
        for _ in range(3):
            envs.step(np.array([0, 1]))
        if self.kill:
            for process in envs.processes:
                process.kill()
                process.join()
        return tabulate(env, lambda batch: np.zeros(len(batch)))


def sample(world, agent, rounds, seed=0):
    solver = FictitiousPlay(world, agent, density=MonteCarloDensity(20), seed=seed)
    steps = solver.run(rounds).metrics["env_steps"]
    for envs in agent.vectors:
        envs.close(**({"terminate": True} if agent.context else {}))
    return list(steps)


@pytest.mark.parametrize(
    ("context", "num_envs", "kill"), [(None, None, False), ("fork", 2, False), ("fork", None, True)]
)
def test_steps_count_and_one_seed_gives_one_result(context, num_envs, kill):
    first, again, other = (Sampler(context, num_envs, kill) for _ in range(3))
    assert sample(GAME, first, 2)[-1] == 6 * len(first.seen)
    sample(GAME, again, 2)
    sample(GAME, other, 2, seed=1)
    assert first.seen == again.seen != other.seen
    assert len({tuple(draws) for round in first.seen for draws in round}) == 2 * len(first.seen)


def test_a_simulators_factory_counts_and_follows_the_seed():
    def draws(seed):
        env = env_in(Simulator(simulator), None)
        env.reset(seed=seed)
        with closing(AsyncVectorEnv([env_factory(env)] * 2, context="fork")) as envs:
            first, second = np.array([envs.reset()[0][:, 1] for _ in range(8)]).T.tolist()
            envs.step(np.array([0, 1]))
        assert first != second
        assert env.steps_in_all == 2
        return first, second

    assert draws(0) == draws(0) != draws(1)


def test_spawned_workers_count_with_a_game_from_a_file():
    agent = Sampler("spawn")
    assert sample(load_source(f"{EXAMPLES}/lockdown.py:Lockdown")(), agent, 1) == [0, 6]


def test_copies_have_their_own_draws_until_they_are_seeded():
    make = env_factory(make_env(GAME))
    pickled, used = pickle.dumps(make), make()
    used.reset()
    envs = [make(), pickle.loads(pickled)(), pickle.loads(pickled)(), copy.deepcopy(used), copy.deepcopy(used), used]
    assert len(set(map(starts, envs))) == len(envs)
    for env in [*envs, plain := make_env(GAME)]:
        env.reset(seed=3)
    assert set(map(starts, envs)) == {starts(plain)}


def test_a_pickled_environment_gives_one_result_once_its_original_is_gone():
    env = make_env(GAME)
    env.reset(seed=0)
    pickled, expected = pickle.dumps(env), starts(env_factory(env)())
    del env
    gc.collect()
    assert starts(env_factory(pickle.loads(pickled))()) == expected


def test_it_keeps_the_flow_and_the_observations():
    flow = np.random.default_rng(0).dirichlet(np.ones(50), 4)
    source = make_vec_env(GAME, flow, 3, "features")
    make = env_factory(centre_rewards(source))
    set_flow(source, flow[::-1])
    made, plain = pickle.loads(pickle.dumps(make))(), make_env(GAME, flow, "features")
    np.testing.assert_equal(made.reset(seed=0), plain.reset(seed=0))
    np.testing.assert_equal(made.step(0), plain.step(0))
    with pytest.raises(InputError, match="needs a mean field environment"):
        env_factory(GAME)


def test_no_file_outlives_the_solver(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    make = env_factory(make_env(GAME))
    pickled = pickle.dumps(make)
    assert len(list(tmp_path.glob("mfg-*"))) == 1
    sample(GAME, Sampler("fork", kill=True), 2)
    del make
    gc.collect()
    late = pickle.loads(pickled)()
    late.reset()
    late.step(0)
    assert not list(tmp_path.glob("mfg-*"))
