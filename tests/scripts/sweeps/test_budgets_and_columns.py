"""Studies that compare agents: budgets, grades, and a column for each thing that differs."""

import csv
from pathlib import Path

import numpy as np
import pytest

from mfg_agents import FictitiousPlay, QLearningAgent, load_run
from mfg_agents.recipes.recipe import Recipe
from mfg_agents.scoring import Scoring
from mfg_envs.games import SIS
from mfg_envs.paths.bounds import Bounds
from mfg_envs.score import Score
from mfg_scripts.sweeps.leaderboard import Columns, Leaderboard, Run
from mfg_scripts.sweeps.planning import Entry, make_job

pytestmark = pytest.mark.usefixtures("blank_pictures")

PLUG_IN = """
from mfg_agents import QLearningAgent

class Mine(QLearningAgent):
    uses_resets = True

    def metrics(self):
        return {"=loss": 1 / self.rounds_trained, "run": 7}
"""
STUDY = """
games = [{ name = "SIS-v0", horizon = 3, grid.recovery = [0.3, 0.5] }]
agents = [
    "exact",
    { name = "q-learning", epsilon = 0.4, grid.steps = [100, 300] },
    { name = "mine.py:Mine", steps = 250 },
]
seeds = [0]
iterations = 6
"""


def table(path):
    with Path(path).open(newline="") as file:
        return list(csv.DictReader(file))


def test_a_study_with_and_without_a_budget(mfg):
    Path("mine.py").write_text(PLUG_IN)
    Path("study.toml").write_text(STUDY)
    out = mfg("sweep", "study.toml", "--out", "out", "--workers", 1)[1]
    assert "the agents' steps differ, from 600 to 1,800" in out
    Path("study.toml").write_text(STUDY + "budget = 5e2")
    status, out, _ = mfg("sweep", "study.toml", "--out", "out", "--workers", 1)
    assert (status, "steps differ" in out, "within the budget of 500" in out) == (0, False, True)

    board = {row["steps"]: row for row in table("out/leaderboard.csv") if row["recovery"] == "0.5"}
    assert {steps: (row["rounds"], row["uses"]) for steps, row in board.items()} == {
        "": ("6.0", "model"),
        "100": ("5.0", ""),
        "300": ("1.0", ""),
        "250": ("2.0", "resets"),
    }
    expected = FictitiousPlay(SIS(3, recovery=0.5), QLearningAgent(300, epsilon=0.4)).run(1).metrics
    assert float(board["300"]["median"]) == expected["exploitability"][1]
    assert float(board["300"]["response_score"]) == pytest.approx(expected["response_score"][1])
    assert (board["250"]["'=loss"], board["250"]["agent_run"], board[""]["response_score"]) == ("0.5", "7.0", "1.0")
    assert not {"epsilon", "horizon"} & board[""].keys()
    rows = [row for row in table("out/results.csv") if (row["steps"], row["recovery"]) == ("250", "0.3")]
    assert [(row["'=loss"], bool(row["response_gap"])) for row in rows] == [("", False), ("1.0", True), ("0.5", True)]


def test_train_and_resume_take_a_budget(mfg, refused):
    train = "train LeftRight-v0 --agent q-learning --agent-args steps=100 --out run --budget".split()
    assert "budget must be" in refused(*train, 0.5)
    assert "spent its budget of 300 steps" in mfg(*train, "3e2")[1]
    mfg("resume", "run", "--budget", 500)
    assert load_run("run").metrics["env_steps"][-1] == 500


def test_the_leaderboard_names_an_agent_with_no_round_within_the_budget(mfg):
    Path("mine.py").write_text(PLUG_IN.replace('"run": 7', '"run": 7, "agent_run": 8'))
    Path("study.toml").write_text(STUDY.replace(", grid.recovery = [0.3, 0.5]", "") + "budget = 250")
    out = mfg("sweep", "study.toml", "--out", "out", "--workers", 1)[1]
    (note,) = [line for line in out.splitlines() if "went over the budget" in line]
    assert "steps=300" in note
    (row,) = [row for row in table("out/leaderboard.csv") if row["steps"] == "250"]
    assert (row["agent_agent_run"], row["agent_run"]) == ("7.0", "8.0")


def test_no_run_is_ranked_by_a_lower_bound_or_by_the_merged_game():
    def order(**agents):
        runs = {"game": {}}
        for label, (scoring, score, upper) in agents.items():
            metrics = {"iteration": np.zeros(1), "env_steps": np.zeros(1), scoring.column: np.array([score])}
            entry = Entry("game", label, job)
            bounds = upper and Bounds(Score(0.0, 0.1, "lower bound"), Score(upper, 0.1, "upper bound"))
            runs["game"][label] = [Run(entry, metrics, scoring, 0, np.nan, merged=bool(upper), bounds=bounds)]
        board = Leaderboard(runs, Columns(runs))
        return "".join(row[1] for row in board.rows[1:]), "not ranked" in " ".join(board.notes)

    job, exact, bound = make_job(Recipe("SIS-v0")), Scoring(), Scoring("lower bound")
    assert order(a=(exact, 2, None), b=(exact, 1, None)) == ("ba", False)
    assert order(a=(bound, 2, None), b=(bound, 1, None), c=(exact, 3, None)) == ("cab", True)
    assert order(a=(exact, 1e-6, 0.3), b=(bound, 0.01, 0.02)) == ("ba", False)
    assert order(a=(Scoring(over_starts=True), 1, None), b=(exact, 2, None)) == ("ba", False)
