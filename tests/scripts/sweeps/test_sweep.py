import csv
import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import IDS, ROOT, assert_same_numbers, rounds_logged, start, wait_until
from scipy.stats import quantile_test

from mfg_agents import FictitiousPlay, QLearningAgent, load_run
from mfg_agents.recipes.recipe import Recipe
from mfg_envs import make_game
from mfg_scripts.sweeps.jobs import run_job
from mfg_scripts.sweeps.leaderboard import median_interval
from mfg_scripts.sweeps.planning import make_job, plan
from mfg_scripts.sweeps.study import read_study

pytestmark = pytest.mark.usefixtures("blank_pictures")

STUDY = """
games = ["LeftRight-v0", { name = "BeachBar-v0", n_states = 10, horizon = 3, label = "=../beach, \\"x\\"" }]
agents = ["exact", { name = "q-learning", grid.steps = [500, 1e3] }]
seeds = [0, 1]
iterations = 3
"""
PLUG_INS = """
import os, pathlib, time
from mfg_agents import QLearningAgent

class Raises:
    def best_response(self, env, seed):
        raise RuntimeError("my own fault")

class Dies:
    def best_response(self, env, seed):
        os._exit(3)

class Waits(QLearningAgent):
    "The first of them to reach round 2 leaves its process id, and waits while that file is there."

    def best_response(self, env, seed):
        gate = pathlib.Path(GATE)
        if self.state_dict()["round"] == 1 and (gate / "armed").exists():
            try:
                (gate / "armed").rename(gate / f"{os.getpid()}.pid")
            except FileNotFoundError:
                pass
            for _ in range(6000):
                if (gate / f"{os.getpid()}.pid").exists():
                    time.sleep(0.01)
        return super().best_response(env, seed)
"""
WAITING = """
games = [{ name = "Maze-v0", layout = "map.txt", horizon = 3 }]
agents = [{ name = "mine.py:Waits", steps = 500 }]
seeds = [0, 1]
iterations = 3
"""


def table(path):
    with Path(path).open(newline="") as file:
        return list(csv.DictReader(file))


def numbers(out):
    return [{**row, "seconds": None} for row in table(f"{out}/results.csv")]


def test_results_leaderboard_and_reuse(mfg):
    Path("study.toml").write_bytes(STUDY.replace("\n", "\r\n").encode("utf-8-sig"))
    assert mfg("sweep", "study.toml", "--out", "two", "--dry-run")[1].count(" new") == 12
    assert not Path("two").exists()
    assert [mfg("sweep", "study.toml", "--out", out, "--workers", n)[0] for out, n in (("one", 1), ("two", 2))] == [
        0,
        0,
    ]
    assert numbers("one") == numbers("two")

    rows = [
        row for row in table("two/results.csv") if row["agent"] == "q-learning steps=500" and row["iteration"] == "3"
    ]
    expected = [
        FictitiousPlay(make_game("BeachBar-v0", n_states=10, horizon=3), QLearningAgent(500), seed=s).run(3)
        for s in (0, 1)
    ]
    assert [row["game"] for row in rows[2:]] == ['\'=../beach, "x"'] * 2
    assert [float(row["exploitability"]) for row in rows[2:]] == [each.exploitability[-1] for each in expected]
    assert_same_numbers(load_run(Path("two", rows[3]["run"])), expected[1])
    (standing,) = [row for row in table("two/leaderboard.csv")[3:] if row["agent"] == "q-learning steps=500"]
    assert float(standing["median"]) == pytest.approx(np.mean([each.exploitability[-1] for each in expected]))
    assert (standing["env_steps"], 0 < float(standing["flow_distance"]) < 0.5) == ("1500.0", True)
    assert sorted(path.name for path in Path("two/plots").glob("[!.]*")) == [
        "game-1-LeftRight-v0.png",
        "game-2-beach-x.png",
    ]

    # One more seed for all, and a new setting for one agent. Each true flow is a run as well.
    Path("study.toml").write_text(STUDY.replace("[0, 1]", "[0, 1, 2]").replace("1e3", "2e3"))
    assert "20 runs: 10 reused, 10 to do" in mfg("sweep", "study.toml", "--out", "two")[1]
    assert len(table("two/results.csv")) == 18 * 4


def test_runs_that_were_extended_or_damaged_start_again(mfg):
    game = '{ name = "PredatorPrey-v0", side = 3, horizon = 2, label = "g" }'
    study = f'games = [{game}]\nagents = ["exact"]\nseeds = [0, 1]\niterations = 4'
    Path("study.toml").write_text(study)
    mfg("sweep", "study.toml", "--out", "out")
    before = numbers("out")
    extended, damaged = sorted({Path("out", row["run"]) for row in before})
    assert float(before[0]["exploitability_rock"]) > 0
    mfg("resume", extended, "--iterations", 9)
    (damaged / ".done").unlink()
    (damaged / "checkpoint.npz").write_text("x")
    assert mfg("sweep", "study.toml", "--out", "out")[0] == 0
    assert numbers("out") == before
    assert load_run(f"{extended}.old1").policy_round == 9
    Path("study.toml").write_text(study.replace('"g"', '"h"'))
    mfg("sweep", "study.toml", "--out", "out")
    assert [path.name for path in Path("out/plots").glob("[!.]*")] == ["game-1-h.png"]


def test_failures_are_listed_and_stop_no_other_run(mfg):
    Path("mine.py").write_text(PLUG_INS)
    Path("study.toml").write_text(
        'games = ["SIS-v0"]\nseeds = [0]\niterations = 2\n'
        'agents = ["mine.py:Dies", "mine.py:Raises", "exact", "mirror-descent"]'
    )
    status, _, error = mfg("sweep", "study.toml", "--out", "out", "--workers", 1)
    assert status == 1
    assert "SIS-v0 with Dies, seed 0: Its worker process died" in error
    assert "RuntimeError: my own fault" in error
    assert {row["agent"] for row in table("out/leaderboard.csv")} == {"exact", "mirror-descent"}
    Path("mine.py").write_text(PLUG_INS + "\n# edited")
    assert mfg("sweep", "study.toml", "--out", "out", "--dry-run")[1].count(" new") == 2


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("iterations", "iteration", "Did you mean iterations"),
        ("seeds = [0, 1]", "", "lacks seeds"),
        ("[0, 1]", "[1, 1]", "each once"),
        ('"exact"', '"exact", "exact"', "Two of the agents"),
        ('"exact"', "{ steps = 5 }", "needs the key 'name'"),
        ("1e3", "-1", "steps must be"),
        ("horizon", "horizn", "Did you mean horizon"),
        ('"exact"', '"convex"', "LeftRight-v0 with convex: The convex solver needs"),
        ("grid.steps = [500, 1e3]", ", ".join(f"grid.x{i} = [1, 2, 3, 4]" for i in range(20)), "the limit is 100,000"),
    ],
)
def test_every_entry_is_checked_before_any_starts(refused, old, new, message):
    Path("study.toml").write_text(STUDY.replace(old, new))
    assert message in refused("sweep", "study.toml", "--out", "out")


@pytest.mark.parametrize("name", ["standard", "solvers"])
def test_the_shipped_studies_are_valid_and_cover_every_finite_game(name):
    lines = read_study(ROOT / f"scripts/studies/{name}.toml")
    assert {line.recipe.game for line in lines} == set(IDS)
    plan(list({line.agent: line for line in reversed(lines)}.values()))  # Each agent on its first game.


@pytest.mark.parametrize("count", [2, 3, 5, 6, 9, 40])
def test_the_interval_covers_the_median_as_often_as_it_says(count):
    # A skewed distribution with the median 1. The share of 1,000 intervals has a standard error of 0.016 at most.
    samples = np.random.default_rng(0).lognormal(size=(1000, count))
    low, high, coverage = np.transpose([median_interval(each) for each in samples])
    assert np.mean((low < 1) & (high > 1)) == pytest.approx(coverage[0], abs=0.06)
    if count < 6:
        assert coverage[0] == pytest.approx(1 - 2 / 2**count)
    else:
        assert (low[0], high[0]) == tuple(quantile_test(samples[0]).confidence_interval(0.95))
        assert coverage[0] >= 0.95


@pytest.fixture
def waiting_study(mfg, tmp_path):
    """Writes the study, runs it into `local`, and then arms the gate."""
    for name, text in (
        ("mine.py", f"{PLUG_INS}\nGATE = {str(tmp_path)!r}"),
        ("map.txt", "S.\n.G"),
        ("study.toml", WAITING),
    ):
        Path("client").mkdir(exist_ok=True)
        Path("client", name).write_text(text)
    assert mfg("sweep", "client/study.toml", "--out", "local")[0] == 0
    Path("armed").touch()
    return lambda: wait_until(lambda: list(tmp_path.glob("*.pid"))) or next(tmp_path.glob("*.pid"))


def test_a_killed_sweep_resumes_its_runs(mfg, waiting_study):
    from filelock import FileLock

    sweep = start("sweep", "client/study.toml", "--out", "out", "--workers", 1, stderr=subprocess.DEVNULL)
    gate = waiting_study()
    sweep.kill()
    sweep.wait()
    gate.unlink()
    (folder,) = Path("out/runs").iterdir()
    with FileLock(folder / ".lock", timeout=60):  # The orphaned worker lets go.
        assert rounds_logged(folder) >= 2
    (folder / ".done").unlink(missing_ok=True)
    assert "broken" in mfg("sweep", "client/study.toml", "--out", "out", "--dry-run")[1]
    assert mfg("sweep", "client/study.toml", "--out", "out")[0] == 0
    assert numbers("out") == numbers("local")


def test_a_dask_cluster_that_loses_a_worker(waiting_study, tmp_path):
    processes = []
    (away := tmp_path / "cluster").mkdir()

    def dask(*words):
        local = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
        command = [sys.executable, "-m", "dask", *words, *local, "--scheduler-file", "scheduler.json"]
        processes.append(subprocess.Popen(command, cwd=away, stderr=subprocess.DEVNULL))

    try:
        dask("scheduler", "--port", "0")
        file = away / "scheduler.json"
        wait_until(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
        processes.append(
            sweep := start(
                "sweep", "client/study.toml", "--out", "out", "--scheduler", json.loads(file.read_text())["address"]
            )
        )
        # The workers must do without the client's files.
        wait_until(Path("out").exists)
        shutil.rmtree("client")
        for _ in range(2):
            dask("worker", "--nthreads", "1", "--no-nanny", "--local-directory", str(away))
        victim = int(waiting_study().stem)
        next(process for process in processes if process.pid == victim).kill()
        assert sweep.wait(180) == 0
    finally:
        for process in processes:
            process.kill()
            process.wait()
    assert numbers("out") == numbers("local")


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_disk_in_a_worker_is_one_line(tmp_path):
    job = make_job(Recipe("LeftRight-v0", iterations=1))
    job.folder(tmp_path).mkdir(parents=True)
    (job.folder(tmp_path) / ".config.json.tmp").symlink_to("/dev/full")
    (line,) = run_job(job, tmp_path).error.splitlines()
    assert "config.json: No space left on device" in line


def test_a_warning_in_a_worker_is_one_line(tmp_path, capsys):
    run_job(make_job(Recipe("Charging-v0", {"horizon": 4, "capacity": 4}, iterations=3)), tmp_path)
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("mfg: warning: Under this policy, paths that merge")


def test_an_optimum_is_ranked_by_its_exploitability_without_tolls(mfg):
    games = 'games = [{ name = "SIS-v0", horizon = 10 }]\nseeds = [0]\niterations = 20\n'
    Path("study.toml").write_text(games + 'agents = [{ name = "optimum", tries = 2, label = "optimum" }, "exact"]')
    status, out, _ = mfg("sweep", "study.toml", "--out", "out", "--workers", 1)
    exact, optimum = table("out/leaderboard.csv")
    assert (status, optimum["agent"], "ranked by its exploitability in the game itself" in out) == (0, "optimum", True)
    assert float(optimum["median"]) < float(exact["median"]) < float(optimum["plain_exploitability"])
