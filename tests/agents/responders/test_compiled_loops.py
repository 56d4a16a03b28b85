"""What the built-in learners assume about Numba."""

import gc
import signal
import threading
import weakref

import numpy as np
import pytest

from mfg_agents import MonteCarloDensity, QLearningAgent
from mfg_envs import make_env, uniform_policy
from mfg_envs.games import BeachBar

GAME = BeachBar(5, 2)


def learn(steps):
    QLearningAgent(steps).best_response(make_env(GAME), 0)


def count_players(players):
    MonteCarloDensity(players).estimate(make_env(GAME), uniform_policy(GAME))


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
