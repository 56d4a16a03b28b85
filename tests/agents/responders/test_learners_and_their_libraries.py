"""What the built-in learners assume about Numba and Stable-Baselines3."""

import gc
import signal
import threading
import weakref

import numpy as np
import pytest
import torch

from mfg_agents import MonteCarloDensity, QLearningAgent, SB3Agent
from mfg_envs import InputError, make_env, make_vec_env, uniform_policy
from mfg_envs.games import BeachBar

GAME = BeachBar(5, 2)


def learn(steps):
    QLearningAgent(steps).best_response(make_env(GAME), 0)


def count_players(players):
    MonteCarloDensity(players).estimate(make_env(GAME), uniform_policy(GAME))


def train(agent, seed=0):
    agent.best_response(make_vec_env(GAME, num_envs=agent.num_envs, observation="features"), seed)
    return agent.state_dict()["memory"]


@pytest.mark.parametrize("work", [learn, count_players])
def test_compiled_loops_release_their_generators(work, monkeypatch):
    class Watched(np.random.Generator):
        pass

    made = []

    def default_rng(seed):
        made.append(weakref.ref(rng := Watched(np.random.PCG64(seed))))
        return rng

    monkeypatch.setattr(np.random, "default_rng", default_rng)
    work(100)
    gc.collect()
    assert {reference() for reference in made} == {None}


@pytest.mark.parametrize(("work", "size"), [(learn, 10**11), (count_players, 10**10)])
def test_ctrl_c_stops_a_compiled_loop(work, size):
    work(100)
    threads, handler = threading.active_count(), signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(0.3, signal.raise_signal, [signal.SIGINT])
    timer.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            work(size)
    finally:
        timer.cancel()
        timer.join()
        signal.signal(signal.SIGINT, handler)
    assert threading.active_count() <= threads


@pytest.mark.parametrize("make", [lambda: QLearningAgent(100), lambda: SB3Agent(steps=64)])
def test_an_agent_counts_its_rounds(make):
    agent = make()
    for rounds in range(2):
        assert agent.rounds_trained == rounds
        agent.best_response(make_env(GAME), 0)


@pytest.mark.parametrize("settings", [{"algorithm": "QRDQN"}, {"algorithm": "A2C", "use_rms_prop": True}])
def test_the_optimiser_gets_its_arguments(settings):
    agent = SB3Agent(steps=64, policy_kwargs={"optimizer_kwargs": {"weight_decay": 0.25}}, **settings)
    assert train(agent)["optimiser"]["param_groups"][0]["weight_decay"] == 0.25


def test_ars_goes_on_from_its_weights():
    agent = SB3Agent("ARS", steps=8, n_delta=2, learning_rate=1e-9)
    for weights in train(agent)["weights"].values():
        weights.fill_(0.5)
    for weights in train(agent, 1)["weights"].values():
        np.testing.assert_allclose(weights, 0.5, atol=1e-3)


def test_a_device_that_is_not_there_is_refused():
    with pytest.raises(InputError, match="is not there"):
        SB3Agent(device=f"cuda:{torch.cuda.device_count()}")


def test_training_on_the_cpu_seeds_no_gpu(monkeypatch):
    seeds = []
    monkeypatch.setattr(torch.cuda, "manual_seed_all", seeds.append)
    train(SB3Agent(steps=64))
    assert seeds == []


def test_the_log_shows_the_mean_return(capsys):
    train(SB3Agent("PPO", steps=64, verbose=1))
    assert "ep_rew_mean" in capsys.readouterr().out
