"""Runs as real processes that are stopped from outside."""

import random
import signal
import subprocess
import time

import pytest
from helpers import assert_same_numbers, rounds_logged, start, tensorboard, wait_until

from mfg_agents import FictitiousPlay, QLearningAgent, load_run, resume_run
from mfg_envs.games import BeachBar

TRAIN = [
    "train",
    "BeachBar-v0",
    "--game-args",
    "n_states=12",
    "horizon=4",
    "--agent",
    "q-learning",
    "--agent-args",
    "steps=3000",
]
ENDLESS = ["--iterations", 10**6]


def unbroken(rounds):
    return FictitiousPlay(BeachBar(12, 4), QLearningAgent(3000)).run(rounds)


def test_four_kills_change_no_number(tmp_path):
    rng, run = random.Random(0), tmp_path / "run"
    # A checkpoint every few rounds, so that kills land both within saves and between them.
    process = start(*TRAIN, *ENDLESS, "--out", run, "--checkpoint-seconds", 0.005)
    for kill in range(4):
        if kill == 2:  # While it reopens the folder.
            stamp = (run / "checkpoint.npz").stat().st_mtime_ns
            wait_until(lambda stamp=stamp: (run / "checkpoint.npz").stat().st_mtime_ns != stamp)
        else:
            logged = max(rounds_logged(run), 1)
            wait_until(lambda logged=logged: rounds_logged(run) > logged)
        time.sleep(rng.uniform(0, 0.05))
        process.kill()
        assert process.wait() == -signal.SIGKILL
        last = int(load_run(run).iterations[-1])
        process = start("resume", run, *(["--iterations", last + 5] if kill == 3 else []))
    assert process.wait() == 0
    assert_same_numbers(load_run(run), unbroken(last + 5))
    assert [event.step for event in tensorboard(run).Scalars("exploitability")] == list(range(last + 6))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_live_run_is_locked_and_a_signal_saves_it(tmp_path, number):
    process = start(*TRAIN, *ENDLESS, "--out", tmp_path, stderr=subprocess.PIPE, text=True)
    try:
        wait_until(lambda: rounds_logged(tmp_path) > 3)
        with pytest.raises(ValueError, match="in use by another process"):
            resume_run(tmp_path)
    finally:
        process.send_signal(number)
    error = process.communicate()[1]
    assert process.returncode == 128 + number
    assert "mfg resume" in error
    assert "Traceback" not in error
    stored = load_run(tmp_path)
    assert_same_numbers(stored, unbroken(int(stored.iterations[-1])))
