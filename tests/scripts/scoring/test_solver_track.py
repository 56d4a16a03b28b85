"""The track `solvers` of `mfg score` and `mfg tune`."""

import csv
import json
import shlex
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import mfg_envs
from mfg_agents import load_run
from mfg_agents.recipes.recipe import build_game
from mfg_scripts.scoring.comparison import compare, curve_with_band
from mfg_scripts.scoring.measuring import _uniform_exploitability, measure, plan_tasks, powers_used
from mfg_scripts.scoring.scores import RunScore, Score, baselines_of, load_track, read_score
from mfg_scripts.scoring.tables import by_task, leaderboards
from mfg_scripts.sweeps import running
from mfg_scripts.sweeps.jobs import Job, run_job

QUICK = ("--track", "solvers", "--quick", "--out", "out")
PLUG_INS = """
import numpy as np, mfg_agents, mfg_envs

def policy_of(game, round):
    '''It starts badly, and is another policy in each round.'''
    table = np.ones(game.shape)
    table[..., 0] += 50 / (1 + 10 * round)
    return table / table.sum(axis=2, keepdims=True)

class Scripted(mfg_agents.Solver):
    def __init__(self, game, seed=0, steps=10_000, players=500, exact=False, fails_at=None):
        super().__init__(game, seed)
        self.steps, self.players, self.exact, self.fails_at = steps, players, exact, fails_at
        self.policy = policy_of(game, 0)
    def play_round(self):
        if self.game.n_states == self.fails_at:
            raise mfg_envs.InputError("too few states")
        crowd = {"density": mfg_agents.ExactDensity()} if self.exact else {"players": self.players}
        self.make_envs(self.policy, self.steps, **crowd).step(np.zeros(self.steps, dtype=int))
        self.policy = policy_of(self.game, self.iteration)
    def state_dict(self):
        return {}
    def load_state_dict(self, state):
        self.policy = policy_of(self.game, self.iteration)

class Idle(mfg_agents.Solver):
    def __init__(self, game, seed=0):
        super().__init__(game, seed)
        self.policy = mfg_envs.uniform_policy(game)
    def play_round(self):
        pass

class DropsStarts(Idle):
    def __init__(self, game, starts=None, seed=0):
        super().__init__(game, seed)

class DropsSeed(Idle):
    def __init__(self, game, seed=0):
        super().__init__(game)

class Knows(Idle):
    def play_round(self):
        self.policy = mfg_agents.solve(self.game, tolerance=1e-8).policy

class Declares(Idle):
    uses_model = True

class Estimates(Idle):
    def __init__(self, game, seed=0):
        super().__init__(game, seed)
        self.estimator = mfg_agents.FlowEstimator(self, mfg_agents.ExactDensity())

class Responds(Idle):
    def __init__(self, game, seed=0):
        super().__init__(game, seed)
        self.responder = mfg_agents.Responder(self)
"""


@pytest.fixture(autouse=True)
def plug_ins(tmp_path, monkeypatch):
    """Jobs run in this process, which saves the start of a worker."""
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text(PLUG_INS)
    monkeypatch.setattr(running, "_on_processes", lambda jobs, out, _: ((j, run_job(j, out.absolute())) for j in jobs))


def only(*names, **rules):
    track = load_track("solvers", quick=True)
    tasks = tuple(task for task in load_track("solvers").tasks if task.name in names)
    return replace(track, tasks=tasks, seeds=(1,), **rules)


def runs_of(track, name, budget=None, **arguments):
    return measure(track, plan_tasks(track, name, arguments, budget), Path("out"), running.Executor(1))


def beach_digits(round):
    game = mfg_envs.make_game("BeachBar-v0", n_states=32, attraction=2.0)
    table = np.ones(game.shape)
    table[..., 0] += 50 / (1 + 10 * round)
    policies = mfg_envs.uniform_policy(game), table / table.sum(axis=2, keepdims=True)
    first, last = (mfg_envs.exploitability(game, each) for each in policies)
    return np.log10(first / last)


def test_each_figure_is_the_last_round_within_its_steps_against_the_uniform_policy():
    # A round takes 10,000 steps, and 500 players' 15 moves.
    (run,) = runs_of(only("beach"), "mine.py:Scripted")
    assert (run.rounds, run.env_steps, run.density_steps) == (5, 50_000, 37_500)
    assert [run.digits_tenth, run.digits_third, run.digits] == pytest.approx([beach_digits(n) for n in (0, 1, 5)])
    assert run.digits_tenth < run.digits < 0, "it never gets as good as the uniform policy"
    (folder,) = Path("out/runs").iterdir()
    assert load_run(folder).metrics["iteration"][-1] == 6


def test_a_round_that_ends_on_the_budget_counts_and_a_smaller_budget_is_another_run():
    (control,) = runs_of(only("beach"), "mine.py:Scripted", budget=35_000)
    (short,) = runs_of(only("beach"), "mine.py:Scripted", budget=34_999)
    (whole,) = runs_of(only("beach"), "mine.py:Scripted")
    assert (short.rounds, control.rounds, whole.rounds) == (1, 2, 5)
    assert control.digits == pytest.approx(beach_digits(2))


def test_a_run_that_was_killed_at_its_end_plays_no_more():
    (first,) = runs_of(only("beach"), "mine.py:Scripted")
    (done,) = Path("out/runs").glob("*/.done")
    done.unlink()
    (again,) = runs_of(only("beach"), "mine.py:Scripted")
    assert (again.curve, load_run(done.parent).metrics["iteration"][-1]) == (first.curve, 6)


@pytest.mark.parametrize(
    ("name", "arguments", "uses"),
    [
        ("mine.py:Scripted", {}, ""),
        ("mine.py:Scripted", {"exact": True}, "model"),
        ("mine.py:Declares", {}, "model"),
        ("mine.py:Estimates", {}, "model"),
        ("mine.py:Responds", {}, "model"),
        ("mirror-descent", {}, "model"),
        ("mirror-descent", {"steps": 100, "players": 10}, ""),
        ("fictitious-play", {"players": 10}, "model"),
        ("fictitious-play", {"agent": "random", "density": "exact"}, "model"),
        ("fictitious-play", {"agent": "random", "players": 10}, ""),
    ],
)
def test_whoever_reads_the_model_is_marked(name, arguments, uses):
    track = only("beach", rounds=1)
    assert runs_of(track, name, **arguments)[0].rounds == 1
    assert powers_used(track, plan_tasks(track, name, arguments), Path("out")) == uses


def test_the_track_sets_starts_and_players_suits_each_kind_of_game():
    pytest.importorskip("torch")
    track = only("beach", "execution", "many-starts")
    planned = plan_tasks(track, "self-play", {"agent": "random", "players": 50})
    assert [(job.recipe.solver_args, job.recipe.density_args) for job in planned.values()] == [
        ({"starts": None}, {"episodes": 50}),
        ({"starts": None}, {"particles": 50}),
        ({"starts": "bumps"}, {}),
    ]
    assert powers_used(track, planned, Path("out")) == ""
    tabular = plan_tasks(track, "fictitious-play", {"agent": "q-learning"})
    assert [isinstance(job, Job) for job in tabular.values()] == [True, False, False]


def test_a_solver_that_ignores_starts_is_not_scored_on_one_start_in_their_place():
    planned = plan_tasks(only("beach", "many-starts"), "mine.py:DropsStarts", {})
    assert isinstance(planned["beach"], Job)
    assert "must pass its argument starts on" in planned["many-starts"]


def test_a_solver_of_tables_cannot_play_the_continuous_task():
    planned = plan_tasks(only("beach", "execution"), "mine.py:Scripted", {})
    assert isinstance(planned["beach"], Job)
    assert "game.shape" in planned["execution"]


def test_a_score_names_what_it_leaves_out_and_its_command_repeats_it(mfg):
    words = ("--agent", "q-learning", "--agent-args", "steps=2e4", "--players", 300, "--budget", 9e4)
    status, output, _ = mfg("score", "fictitious-play", *QUICK, *words, "--format", "svg")
    score = json.loads(Path("out/score.json").read_text())
    assert (status, score["tasks"], score["uses"]) == (0, ["beach", "epidemic"], "")
    assert "(without many-starts)" in output
    assert "cannot play" in Path("out/score.md").read_text()
    assert "many-starts" in Path("out/curves.svg").read_text()
    digits = sorted(run["digits"] for run in score["runs"] if "refusal" not in run)
    assert score["interquartile_mean"]["digits"]["value"] == pytest.approx(np.mean(digits[1:3]))
    assert "4 reused" in mfg(*shlex.split(score["command"])[1:-1], "out")[1]


def test_a_curve_holds_the_last_round_within_each_number_of_steps():
    track = only("beach")
    (run,) = runs_of(track, "mine.py:Scripted")
    assert run.curve == pytest.approx([beach_digits(steps // 17_500) for steps in track.curve_steps], abs=6e-4)


def test_a_run_gains_at_most_six_digits():
    (run,) = runs_of(only("beach", rounds=1), "mine.py:Knows")
    assert run.exploitability < 1e-7 * run.uniform_exploitability
    assert (run.digits, run.curve[-1]) == (6, 6)


def test_a_failed_run_counts_as_zero_and_is_no_refusal():
    _, failed = runs_of(only("beach", "epidemic"), "mine.py:Scripted", fails_at=2)
    assert (failed.failure, failed.refusal, failed.digits, failed.curve) == ("too few states", None, 0, None)


def made_up(label, env_steps=1, **digits):
    track = load_track("solvers")
    points = len(track.curve_steps)

    def run(task, seed):
        if (value := digits.get(task)) is None:
            return RunScore(task, seed, None, None, None, "", 0, 0, None, refusal="no")
        return RunScore(task, seed, None, value, 1, "exact", 1, env_steps, 1, None, None, 0, 0, 1, 1, [value] * points)

    runs = tuple(run(task.name, seed) for task in track.tasks for seed in track.seeds)
    return Score(track.name, track.version, track.digest, True, label, label, {}, "", "", {}, runs)


def test_solvers_are_compared_on_the_tasks_that_both_play():
    wide, narrow = made_up("wide", beach=1, execution=5), made_up("narrow", env_steps=0, beach=2)
    comparison = compare(load_track("solvers"), wide, [narrow])
    assert comparison.own.means["digits"].value == 3
    assert comparison.others[0].chances["digits"].value == 0
    _, shared = leaderboards(comparison)
    assert "all play (beach)" in shared.caption
    assert [(row[0], row[3][:4]) for row in shared.rows[1:]] == [("narrow (no counted step)", "2.00"), ("wide", "1.00")]
    assert ["execution", "5.00", "cannot play"] in by_task(comparison, "digits").rows
    apart = compare(load_track("solvers"), narrow, [made_up("other", execution=1)])
    assert (apart.shared, apart.to_tree()["probability_of_beating"]) == (None, {})


def test_a_stored_score_is_read_back_whole_or_refused():
    score, file = made_up("mine", beach=1), Path("score.json")
    tree = score.to_tree()
    file.write_text(json.dumps(tree))
    assert read_score(file, load_track("solvers")) == score
    del tree["runs"][0]["curve"][-1]
    file.write_text(json.dumps(tree))
    with pytest.raises(ValueError, match="lacks a figure of the task beach"):
        read_score(file, load_track("solvers"))


def test_a_curves_band_draws_whole_seeds():
    # Of 27 equally likely draws of three seeds, one has only the lowest, and that is more than 2.5%.
    np.testing.assert_allclose(curve_with_band(np.array([[0.0, 1, 5], [2, 2, 2]])), [[2, 2], [0, 2], [5, 2]])


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("ppo", "fictitious-play"),
        ("self-play --solver-args starts=bumps", "The track sets starts"),
        ("mirror-descent --solver-args rat=1", "rate"),
        ("mirror-descent --agent-args rate=1", "--solver-args"),
        ("mirror-descent --agent random", "takes no agent"),
        ("mine.py:Idle --players 10", "takes no density"),
        ("mine.py:DropsSeed", "must pass its argument seed on"),
        ("fictitious-play --players 1", "players must be"),
        ("fictitious-play --players 10 --density exact", "not both"),
        ("fictitious-play --budget 2e6", "budget must be"),
        ("exact --track tables --players 10", "--players is for the track solvers"),
        ("exact --track tables --budget 10", "--budget is for the track solvers"),
    ],
)
def test_a_mistake_is_refused_before_any_run(words, cause, refused):
    track = [] if "--track" in words else ["--track", "solvers"]
    assert cause in refused("score", *words.split(), *track, "--out", "out")


def test_a_solver_and_its_agent_are_tuned_and_the_settings_are_scored(mfg):
    pytest.importorskip("optuna")
    # With the default density one round takes the whole budget, so any trial beats the defaults.
    Path("space.toml").write_text("players = [300]\nagent.steps = [20_000]\nstep-size = [0.2]")
    words = ("fictitious-play", *QUICK, "--agent", "q-learning", "--agent-args", "epsilon=0.4", "--space", "space.toml")
    status, output, _ = mfg("tune", *words, "--trials", 1)
    assert (status, "Trial 1 beat the defaults: digits gained" in output) == (0, True)
    assert tomllib.loads(Path("out/settings.toml").read_text()) == {
        "solver_args": {"players": 300, "step_size": 0.2},
        "agent_args": {"epsilon": 0.4, "steps": 20_000},
    }
    assert "digits_tenth" in next(csv.DictReader(Path("out/trials.csv").read_text().splitlines()))
    assert mfg(*shlex.split(output.splitlines()[-1].partition("with: mfg ")[2]), "--quick")[0] == 0
    config = json.loads(next(Path("out/score/runs").glob("*/config.json")).read_text())
    assert (config["agent"]["arguments"]["steps"], config["density"]["arguments"]["episodes"]) == (20_000, 300)


def test_the_track_has_every_kind_of_game():
    track = load_track("solvers")
    games = {task.name: build_game(task.game, task.arguments) for task in track.tasks}
    assert games["closing"].scenarios.has_common_noise
    assert games["epidemic"].monotone is False
    assert games["charging"].crowd_actions
    assert isinstance(games["execution"], mfg_envs.ContinuousGame)
    assert not any(game.scenarios.merges for game in games.values())
    assert replace(track, starts={}).digest != track.digest


def test_the_baselines_were_measured_under_the_present_rules():
    track = load_track("solvers")
    baselines = {score.label: score for score in baselines_of(track)}
    assert {label: list(score.refusals) for label, score in baselines.items()} == {
        "learned model": ["execution", "many-starts"],
        "fictitious play, PPO": [],
        "fictitious play, PPO, a tenth": [],
        "self-play, PPO": [],
        "fictitious play, DQN": ["execution"],
        "deep mirror descent": ["execution"],
        "fictitious play, Q-learning": ["execution", "many-starts"],
        "mirror descent": ["execution", "many-starts"],
    }
    for score in baselines.values():
        assert (score.failures, score.uses) == ([], "")
        assert max(run.steps for run in score.runs) <= track.budget


def test_the_games_are_still_those_that_the_baselines_played():
    track = load_track("solvers")
    score = next(score for score in baselines_of(track) if not score.refusals)
    for task, run in zip(track.tasks, score.runs[:: len(track.seeds)], strict=True):
        assert _uniform_exploitability(track, task, run.seed) == pytest.approx(run.uniform_exploitability, rel=1e-3)


def test_a_control_with_a_tenth_of_the_budget_ranks_below_its_full_run():
    track = load_track("solvers")
    baselines = {score.label: score for score in baselines_of(track)}
    full, control = compare(
        track, baselines["fictitious play, PPO, a tenth"], [baselines["fictitious play, PPO"]]
    ).standings
    assert (full.name, control.name) == ("fictitious play, PPO", "fictitious play, PPO, a tenth")
    assert max(run.steps for run in control.score.runs) <= track.budget // 10
    assert control.means["digits"].high < full.means["digits"].low
