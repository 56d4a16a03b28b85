"""Sweeps on a Dask cluster of the test's own."""

import csv
import json
import subprocess
import sys
from pathlib import Path

from helpers import wait_until

PLUG_INS = """
import multiprocessing, os, time
from mfg_agents import ExactAgent

class Dies:
    def best_response(self, env, seed):
        os._exit(3)

class StartsAProcess(ExactAgent):
    def best_response(self, env, seed):
        child = multiprocessing.get_context("spawn").Process(target=time.sleep, args=(0,))
        child.start()
        child.join()
        return super().best_response(env, seed)
"""
STUDY = """
games = ["LeftRight-v0"]
agents = [
    {name = "mine.py:Dies"},
    {name = "mine.py:StartsAProcess"},
    {name = "exact"},
]
seeds = [0]
iterations = 1
"""
# One death is enough for Dask to give up on all that the worker held.
SCHEDULER_WITHOUT_THE_PACKAGE = """
import runpy, sys, dask
dask.config.set({"distributed.scheduler.allowed-failures": 0, "distributed.scheduler.worker-saturation": "inf"})
sys.modules.update(mfg_envs=None, mfg_agents=None, mfg_scripts=None)
runpy.run_module("dask", run_name="__main__")
"""
LOCAL = "--host 127.0.0.1 --dashboard-address 127.0.0.1:0 --no-dashboard --scheduler-file scheduler.json".split()


def test_a_crash_fails_no_other_run_and_agents_may_start_processes(mfg, blank_pictures):
    Path("mine.py").write_text(PLUG_INS)
    Path("study.toml").write_text(STUDY)
    processes, file = [], Path("scheduler.json")

    def start(*words):
        processes.append(subprocess.Popen([sys.executable, *words, *LOCAL], stderr=subprocess.DEVNULL))

    try:
        start("-c", SCHEDULER_WITHOUT_THE_PACKAGE, "scheduler", "--port", "0")
        wait_until(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
        start("-m", "dask", "worker", "--nthreads", "1", "--local-directory", ".")
        address = json.loads(file.read_text())["address"]
        status, _, error = mfg("sweep", "study.toml", "--out", "out", "--scheduler", address)
    finally:
        for process in reversed(processes):
            process.kill()  # A worker ends with its nanny.
            process.wait()
    assert (status, "with Dies" in error) == (1, True)
    with Path("out/leaderboard.csv").open() as table:
        assert {row["agent"] for row in csv.DictReader(table)} == {"StartsAProcess", "exact"}
