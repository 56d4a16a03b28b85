"""A sweep reuses a run only while its code and data are unchanged, and hides no failure."""

import csv
import json
import shutil
import sqlite3
import sys
from contextlib import closing
from importlib import metadata
from pathlib import Path

import pytest

from mfg_agents import AutoSolver, load_run
from mfg_agents.recipes.recipe import Recipe
from mfg_scripts.sweeps.jobs import run_job
from mfg_scripts.sweeps.planning import make_job

pytestmark = pytest.mark.usefixtures("blank_pictures")

GAME = """
import sqlite3
from contextlib import closing
from pathlib import Path
from mfg_envs.games import SIS

HERE = Path(__file__).parent
AT_IMPORT = float((HERE / "rate").read_text())

def from_text():
    return SIS(infection=AT_IMPORT)

def from_database():
    with closing(sqlite3.connect(HERE / "rate.db")) as database:
        return SIS(infection=database.execute("select * from rate").fetchone()[0])
"""
EDITS_ITSELF = """
from pathlib import Path
from mfg_agents import ExactAgent

class Agent(ExactAgent):
    def best_response(self, env, seed):
        Path(__file__).write_text(Path(__file__).read_text() + "# edited")
        return super().best_response(env, seed)
"""
IMPORTS_LATE = """
from mfg_agents import ExactAgent

class Agent(ExactAgent):
    def best_response(self, env, seed):
        from late.heat import HEAT
        return ExactAgent(HEAT + seed % 1000 / 1000).best_response(env, seed)
"""
COUNTS_THREADS = """
import json, os, pathlib
from mfg_agents import ExactAgent

class Agent(ExactAgent):
    def best_response(self, env, seed):
        import threadpoolctl
        counts = [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
        counts.append(int(os.environ["MKL_NUM_THREADS"]))
        pathlib.Path("threads.json").write_text(json.dumps(counts))
        return super().best_response(env, seed)
"""
BREAKS_SOLVE = """
from mfg_agents import AutoSolver
from mfg_envs.games import BeachBar

def game():
    AutoSolver.play_round = None
    return BeachBar(n_states=4, horizon=1)
"""


def sweep(mfg, *more, games=("LeftRight-v0",), agents=("exact",), seeds=(0,), iterations=1):
    settings = {"games": games, "agents": agents, "seeds": seeds, "iterations": iterations}
    Path("study.toml").write_text("\n".join(f"{key} = {json.dumps(value)}" for key, value in settings.items()))
    return mfg("sweep", "study.toml", "--out", "out", "--workers", 1, *more)


def scores():
    with Path("out/leaderboard.csv").open() as file:
        return [row["median"] for row in csv.DictReader(file)]


def name_of(*arguments, **settings):
    return make_job(Recipe(*arguments, **settings)).name


def test_edited_data_make_another_run_however_the_game_opens_them(mfg):
    def set_rate(rate):
        Path("rate").write_text(str(rate))
        with closing(sqlite3.connect("rate.db")) as database:
            database.executescript(f"drop table if exists rate; create table rate as select {rate}")
        return {name_of("mine.py:from_text"), name_of("mine.py:from_database")}

    Path("mine.py").write_text(GAME)
    first = set_rate(0.5)
    assert not first & set_rate(0.500001)
    assert first == set_rate(0.5)


def test_a_file_that_an_argument_names_counts(mfg):
    Path("mine.py").write_text("import mfg_agents\ndef agent(weights): return mfg_agents.ExactAgent()")
    names = set()
    for text in ("1", "2", "1"):
        Path("weights.bin").write_text(text)
        names.add(name_of("SIS-v0", agent="mine.py:agent", agent_args={"weights": "weights.bin"}))
    assert len(names) == 2


def test_no_run_plays_code_that_was_edited_after_the_start(mfg):
    Path("mine.py").write_text(EDITS_ITSELF)
    status, _, error = sweep(mfg, agents=["mine.py:Agent"], seeds=(0, 1))
    assert (status, "1 of 2 runs failed" in error, "other code" in error, len(scores())) == (1, True, True, 1)


def test_an_edit_of_a_module_that_the_agent_imports_runs_again(mfg, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("mine.py").write_text(IMPORTS_LATE)
    Path("late").mkdir()
    Path("late/heat.py").write_text("HEAT = 1.0")
    out = sweep(mfg, agents=["mine.py:Agent"], seeds=(0, 1))[1]
    before = scores()
    assert ("(50%)" in out, "95%" in out, "not used" in out) == (True, False, False)
    Path("late/heat.py").write_text("HEAT = 19.0")
    assert "kept and not used: 2" in sweep(mfg, agents=["mine.py:Agent"], seeds=(0, 1))[1]
    assert scores() != before


def test_libraries_that_load_late_get_one_thread(mfg):
    Path("mine.py").write_text(COUNTS_THREADS)
    sweep(mfg, agents=["mine.py:Agent"])
    assert set(json.loads(Path("threads.json").read_text())) == {1}


def test_a_true_flow_that_fails_is_reported(mfg, monkeypatch):
    monkeypatch.setattr(AutoSolver, "play_round", AutoSolver.play_round)  # So that it is put back.
    Path("mine.py").write_text(BREAKS_SOLVE)
    status, _, error = sweep(mfg, games=["mine.py:game"])
    assert (status, "for the true flow" in error, "TypeError" in error, len(scores())) == (1, True, True, 1)


def test_the_runs_of_an_earlier_release_are_made_again_and_kept(mfg):
    shutil.copytree(Path(__file__).parents[2] / "support/stored-sweep", "sweep")
    for name in ("results.csv", "leaderboard.csv", "leaderboard.md", "plots"):  # That release recorded no output.
        Path("sweep/out", name).rename(Path("sweep", name))
    earlier = {file: file.read_bytes() for file in Path("sweep/out/runs").glob("*/*")}
    status, out, _ = mfg("sweep", "sweep/study.toml", "--out", "sweep/out", "--workers", 1)
    assert (status, " 0 reused" in out) == (0, True)
    assert {file: file.read_bytes() for file in earlier} == earlier
    with Path("sweep/out/results.csv").open() as file:
        used = {Path("sweep/out", row["run"]) for row in csv.DictReader(file)}
    assert (len(used), used & {file.parent for file in earlier}) == (3, set())
    assert all(load_run(file.parent).policy_round for file in earlier if file.name == ".done")


@pytest.mark.parametrize(
    ("package", "recipe"),
    [
        ("mfg-envs", Recipe("SIS-v0")),
        ("stable-baselines3", Recipe("SIS-v0", agent="ppo")),
        ("gymnasium", Recipe("gym:FrozenLake-v1", {"horizon": 2})),
    ],
)
def test_an_upgrade_makes_another_job_and_a_worker_without_it_refuses(package, recipe, monkeypatch, tmp_path):
    if package == "stable-baselines3":
        pytest.importorskip("stable_baselines3")
    before, version = make_job(recipe), metadata.version
    monkeypatch.setattr(metadata, "version", lambda name: "99" if name == package else version(name))
    assert make_job(recipe).name != before.name
    assert "or versions" in run_job(before, tmp_path).error


def test_an_interrupted_run_whose_agent_stored_nothing_starts_again(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import mfg_agents, pathlib\n"
        "class Agent:\n"
        "    rounds = 0\n"
        "    def best_response(self, env, seed):\n"
        "        self.rounds += 1\n"
        "        assert self.rounds < 2 or pathlib.Path(__file__).with_name('mended').exists()\n"
        "        return mfg_agents.ExactAgent().best_response(env, seed)\n"
    )
    job = make_job(Recipe("SIS-v0", agent=f"{tmp_path / 'mine.py'}:Agent", iterations=3))
    assert "AssertionError" in run_job(job, tmp_path).error
    (tmp_path / "mended").touch()
    assert run_job(job, tmp_path).error is None
    assert [load_run(f"{job.folder(tmp_path)}{end}").policy_round for end in ("", ".old1")] == [3, 1]
