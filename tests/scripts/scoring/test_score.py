"""`mfg score`: its rules, its refusals and its files."""

import csv
import json
import shlex
import shutil
import subprocess
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from helpers import EXAMPLES
from hypothesis import given
from hypothesis import strategies as st
from pylatexenc.latex2text import LatexNodes2Text

import mfg_agents
import mfg_envs
from mfg_agents.recipes.recipe import build_game
from mfg_scripts.scoring.comparison import Interval, compare
from mfg_scripts.scoring.figures import plot_intervals
from mfg_scripts.scoring.measuring import plan_tasks
from mfg_scripts.scoring.scores import FOLDER, TRACKS, baselines_of, load_track
from mfg_scripts.scoring.tables import as_latex, latex_tables, tables_of
from mfg_scripts.sweeps.jobs import Job, run_job

OF_AGENTS = [name for name in TRACKS if not load_track(name).scores_solvers]
QUICK = ("--quick", "--workers", 1, "--out", "out")
PLUG_INS = """
import copy, numpy as np, mfg_agents

class Sampler:
    '''It takes `steps` times `factor` steps, and then responds exactly.'''
    num_envs, uses_model = 64, True
    def __init__(self, steps=1, factor=1.0, fails_at=None):
        self.steps, self.factor, self.fails_at = steps, factor, fails_at
    def best_response(self, env, seed):
        game = env.unwrapped.game
        if game.n_states == self.fails_at:
            raise RuntimeError("too few states")
        env.reset()
        before = env.unwrapped.steps_taken
        while env.unwrapped.steps_taken - before < self.steps * self.factor:
            env.step(np.zeros(64, dtype=int))
        return mfg_agents.ExactAgent().best_response(env, seed)

class Copier(Sampler):
    def best_response(self, env, seed):
        super().best_response(copy.deepcopy(env), seed)
        return super().best_response(env, seed)

class Takes(mfg_agents.RandomAgent):
    def __init__(self, name="", code=None, cap=1.0, flag=False, table=None, sizes=()):
        pass

READY = mfg_agents.QLearningAgent(100)

def halved(steps):
    return mfg_agents.QLearningAgent(steps // 2)

class Choosy(mfg_agents.RandomAgent):
    def configure(self, task):
        if task.game.crowd_actions:
            import mfg_envs
            raise mfg_envs.InputError("no crowds of actions")
        return {}
"""


@pytest.fixture
def plug_ins(tmp_path, blank_pictures):
    (tmp_path / "mine.py").write_text(PLUG_INS)


def stored(folder):
    return json.loads((folder / "score.json").read_text(), parse_constant=lambda word: pytest.fail(f"{word} in JSON"))


def test_the_exact_agent_scores_one_beside_the_baselines_and_a_second_call_plays_nothing(mfg, tmp_path, blank_pictures):
    status, output, _ = mfg("score", "exact", "--workers", 1, "--out", "out", "--label", "=ppo")
    score = stored(tmp_path / "out")
    assert (status, score["comparable"], score["uses"], len(score["runs"])) == (0, True, "model", 60)
    assert score["interquartile_mean"]["response_score"] == {"value": 1, "low": 1, "high": 1}
    assert score["probability_of_beating"].keys() == {"random", "q-learning", "dyna", "dqn", "ppo"}
    assert score["probability_of_beating"]["random"]["digits"]["value"] == 1
    assert "=ppo (uses the model)" in output
    assert "that =ppo (uses the model) does better" in output
    assert output.count("dyna (uses resets)") == 2
    curve = mfg_agents.FictitiousPlay(mfg_envs.make_game("BeachBar-v0")).run(20).exploitability
    assert score["runs"][0]["digits"] == pytest.approx(np.log10(curve[0] / curve[-1]))
    assert sum(run["cpu_seconds"] for run in score["runs"]) > 0
    with (tmp_path / "out/score.csv").open() as file:
        first = next(csv.DictReader(file))
    assert (first["agent"], first["response_score"]) == ("'=ppo", "1.0")

    shutil.copy(tmp_path / "out/score.json", tmp_path / "earlier.json")
    status, output, _ = mfg("score", "exact", "--out", "out", "--format", "svg", "--against", "earlier.json")
    again = stored(tmp_path / "out")
    assert (status, "0 to do" in output, again["runs"]) == (0, True, score["runs"])
    assert again["probability_of_beating"]["=ppo"]["digits"]["value"] == 0.5
    figures = {path.name for path in (tmp_path / "out").iterdir() if path.suffix in (".png", ".svg")}
    assert figures == {"curves.svg", "intervals.svg", "profiles.svg", "probabilities.svg"}


def test_the_table_of_curves_holds_every_method_and_the_picture_those_that_are_chosen(
    mfg, refused, tmp_path, monkeypatch
):
    track = load_track("tables")
    track = replace(track, tasks=track.tasks[:1], seeds=(0, 1), rounds=3, budget=3000)
    monkeypatch.setattr("mfg_scripts.commands.score.load_track", lambda name, quick: track)
    monkeypatch.setattr("mfg_scripts.scoring.scores.FOLDER", tmp_path)
    monkeypatch.setattr(
        "mfg_scripts.sweeps.running._on_processes", lambda jobs, out, _: ((j, run_job(j, out.absolute())) for j in jobs)
    )
    monkeypatch.setattr(
        "matplotlib.figure.Figure.savefig",
        lambda figure, file, **options: file.write(
            " ".join(text.get_text() for legend in figure.legends for text in legend.get_texts()).encode()
        ),
    )
    (tmp_path / "tables").mkdir()
    for agent in ("random", "dyna"):
        assert mfg("score", agent, "--out", agent)[0] == 0
        shutil.copy(tmp_path / agent / "score.json", tmp_path / "tables" / f"{agent}.json")

    def drawn(*words):
        assert mfg("score", "q-learning", "--out", "out", *words)[0] == 0
        return {"q-learning", "dyna", "random"} & set((tmp_path / "out/curves.png").read_text().split())

    assert drawn() == {"q-learning", "dyna"}
    assert drawn("--curves", "Random") == {"q-learning", "random"}
    assert "Did you mean dyna?" in refused("score", "q-learning", "--out", "out", "--curves", "dina")
    header, *rows = csv.reader((tmp_path / "out/curves.csv").read_text().splitlines())
    assert (header, len(rows)) == (["method", "task", "seed", "steps", "exploitability"], 3 * 2 * 4)
    agent = mfg_agents.QLearningAgent(1000)
    metrics = (
        mfg_agents.FictitiousPlay(mfg_envs.make_game("BeachBar-v0"), agent, mfg_agents.ExactDensity(), 1).run(3).metrics
    )
    own = np.array([row[3:] for row in rows if row[:3] == ["q-learning", "beach", "1"]], dtype=float)
    np.testing.assert_allclose(own.T, [metrics["env_steps"], metrics["exploitability"]], rtol=2e-3)


def test_a_quick_score_says_everywhere_that_it_is_not_comparable(mfg, refused, tmp_path):
    status, output, _ = mfg("score", "random", *QUICK, "--format", "svg")
    score = stored(tmp_path / "out")
    assert (status, score["comparable"], score["probability_of_beating"]) == (0, False, {})
    for measure in ("response_score", "digits"):
        assert [run[measure] for run in score["runs"]] == pytest.approx([0] * 6, abs=1e-9)
    files = [(tmp_path / "out" / name).read_text() for name in ("score.md", "score.tex", "intervals.svg")]
    assert not any("95%" in text.replace("\\", "") for text in (output, *files)), "two seeds give no such interval"
    assert all("NOT COMPARABLE" in text for text in (output, *files))
    assert "is a quick score" in refused("score", "exact", "--out", "other", "--against", "out")
    assert "has no baselines" in refused("score", "random", *QUICK, "--curves", "ppo")


def test_a_script_with_the_name_of_a_figure_stays(mfg, tmp_path, blank_pictures):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/profiles.py").write_text("# Redraws the figure of mfg-envs.")
    assert mfg("score", "random", *QUICK)[0] == 0
    assert (tmp_path / "out/profiles.py").exists()


def test_each_round_gets_an_equal_part_and_only_rounds_within_the_budget_count(mfg, plug_ins, tmp_path):
    status, output, _ = mfg("score", "mine.py:Sampler", *QUICK, "--agent-args", "factor=1.02")
    assert (status, "6 of 6 runs passed the budget, so they are scored before round 3" in output) == (0, True)
    for run in stored(tmp_path / "out")["runs"]:
        assert run["rounds"] == 2
        assert 2 * 1.02 * 16_384 <= run["env_steps"] <= 2 * (1.02 * 16_384 + 64)


@pytest.mark.parametrize(("agent", "factor"), [("Sampler", 1.2), ("Copier", 0.6)])
def test_an_agent_that_takes_more_than_its_part_fails(agent, factor, mfg, plug_ins, tmp_path):
    status, _, error = mfg("score", f"mine.py:{agent}", *QUICK, "--agent-args", f"factor={factor}")
    assert (status, "steps by round 1, and the limit is 17,203 a round" in error) == (1, True)
    assert {run["response_score"] for run in stored(tmp_path / "out")["runs"]} == {0}


@pytest.mark.parametrize(
    ("words", "task", "cause"),
    [
        (("mine.py:Sampler", "--agent-args", "fails_at=2", "steps=1"), "epidemic", "too few states"),
        (("mine.py:Choosy",), "charging", "no crowds of actions"),
    ],
)
def test_no_task_is_skipped_in_silence(words, task, cause, mfg, plug_ins, tmp_path):
    status, output, error = mfg("score", *words, *QUICK)
    failed = [run for run in stored(tmp_path / "out")["runs"] if run["failure"]]
    assert status == 1
    assert [(run["task"], run["response_score"], run["digits"]) for run in failed] == [(task, 0, 0)] * 2
    assert all(cause in text for text in (output, error, (tmp_path / "out/score.md").read_text()))
    assert "2 of 6 runs failed" in (tmp_path / "out/score.tex").read_text().replace(r" \\ ", " ")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (("q-learning", "--agent-args", "steps=1e6"), "more than the budget for one round, which is 16384"),
        (("q-learning", "--track", "crowds"), "cannot see the crowd"),
        (("dyna", "--track", "continuous"), "works on tables"),
        (("q-learning", "--agent-args", "epsilom=0.1"), "epsilon"),
        (("exact", "--track", "table"), "tables"),
        (("exact", "--against", "nowhere"), "nowhere"),
        (("exact", "--label", " "), "--label"),
    ],
)
def test_a_mistake_is_refused_before_any_run(words, cause, refused):
    assert cause in refused("score", *words, "--out", "out")


def test_settings_come_from_a_file_and_the_command_line_wins(refused, tmp_path):
    (tmp_path / "tuned.toml").write_text("[agent_args]\nepsilon = 7\nsteps = 99_999")
    words = ("score", "q-learning", "--settings", "tuned.toml", "--out", "out")
    assert "steps=99999" in refused(*words)
    assert "epsilon" in refused(*words, "--agent-args", "steps=10")
    (tmp_path / "tuned.toml").write_text("")
    assert "tuned.toml has no table [agent_args]" in refused(*words)


def test_the_stored_command_repeats_the_runs(mfg, plug_ins, tmp_path):
    settings = 'code = "12"\ncap = inf'
    (tmp_path / "tuned.toml").write_text(f"[agent_args]\n{settings}")
    assert mfg("score", "mine.py:Takes", *QUICK, "--settings", "tuned.toml", "--agent-args", "name=7")[0] == 0
    score = stored(tmp_path / "out")
    assert score["label"] == "Takes tuned name=7"
    assert [score["arguments"][key] for key in ("name", "code", "cap")] == ["7", "12", "Infinity"]
    assert "6 reused" in mfg(*shlex.split(score["command"])[1:-1], "out", "--workers", 1)[1]


@pytest.mark.filterwarnings("ignore:This run's agent had steps")
@pytest.mark.parametrize("agent", ["mine.py:READY", "mine.py:halved"])
def test_a_built_in_agent_from_the_users_object_or_function_resumes(agent, plug_ins, tmp_path):
    agent = str(tmp_path / agent)
    recipe = plan_tasks(load_track("tables", quick=True), agent, {})["epidemic"].recipe
    recipe.build().run(1, tmp_path / "run")
    resumed = mfg_agents.resume_run(tmp_path / "run", iterations=2, agent=agent)
    np.testing.assert_array_equal(resumed.exploitability, recipe.build().run(2).exploitability)


def test_a_clusters_worker_in_another_folder_finds_the_plug_in(plug_ins, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    job = plan_tasks(load_track("tables", quick=True), "mine.py:Takes", {})["epidemic"]
    monkeypatch.chdir(tmp_path.parent)
    assert run_job(job, None).error is None


def test_a_clusters_worker_never_plays_a_module_from_before_an_edit(tmp_path, monkeypatch):
    def outcome_with(helper):
        (tmp_path / "kept_helper.py").write_text(helper)
        return run_job(plan_tasks(track, "mine.py:Agent", {})["epidemic"], None)

    monkeypatch.chdir(tmp_path)
    track = load_track("tables", quick=True)
    (tmp_path / "mine.py").write_text("from kept_helper import Agent")
    assert outcome_with("from mfg_agents import RandomAgent as Agent").error is None
    assert "Restart" in outcome_with("from mfg_agents import ExactAgent as Agent").error


@pytest.mark.parametrize("name", ["score.json", "score.md", "score.tex", "runs.csv", "curves.csv", "curves.png"])
def test_a_file_of_the_users_is_never_replaced(name, refused, tmp_path):
    (tmp_path / name).write_text("mine")
    assert f"{name} is in the way" in refused("score", "exact", "--out", ".")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"track_version": 1}, "is for version 1 of the track tables"),
        ({"track_digest": "0"}, "Score that agent again"),
        ({"runs": []}, "one run for each task and seed"),
        ({"runs": [{"task": "beach"}]}, "is not a score.json"),
        ({"mfg_score": 2}, "its format is 2"),
    ],
)
def test_a_score_under_other_rules_is_never_mixed_in(change, cause, refused, tmp_path):
    (tmp_path / "other.json").write_text(json.dumps(json.loads((FOLDER / "tables/ppo.json").read_text()) | change))
    assert cause in refused("score", "exact", "--out", "out", "--against", "other.json")


@pytest.mark.parametrize("name", OF_AGENTS)
def test_the_baselines_were_measured_under_the_present_rules(name):
    track = load_track(name)
    baselines = {score.label: score for score in baselines_of(track)}
    expected = {"tables": {"q-learning", "dyna", "dqn"}, "continuous": {"sac"}, "crowds": {"dqn"}}[name]
    assert baselines.keys() == {"random", "ppo", *expected}
    assert len(track.seeds) >= 5
    assert track.budget == track.rounds * track.round_steps
    for label, score in baselines.items():
        assert score.command == f"mfg score {label} --track {name} --out DIR"
        assert {"mfg-envs", "numpy"} <= score.versions.keys()
        assert not score.failures
        assert max(run.env_steps for run in score.runs) <= track.budget
    assert replace(track, budget=track.budget + 1).digest != track.digest


@pytest.mark.parametrize("name", OF_AGENTS)
def test_the_games_are_still_those_that_the_baselines_played(name):
    """A changed rule or default of a game leaves the track's file as it is, and yet needs a new version."""
    track = load_track(name)
    random = next(score for score in baselines_of(track) if score.label == "random")
    for task, job in plan_tasks(track, "random", {}).items():
        run = next(run for run in random.runs if (run.task, run.seed) == (task, job.recipe.seed))
        metrics = job.recipe.build().run(0).metrics
        first = metrics.get("exploitability", metrics.get("exploitability_lower_bound"))[0]
        assert first == pytest.approx(run.exploitability * 10**run.digits, rel=1e-3), task


def test_the_tables_track_has_every_kind_of_game():
    games = [build_game(task.game, task.arguments) for task in load_track("tables").tasks]
    kinds = {
        "common noise": [game.scenarios.has_common_noise for game in games],
        "no horizon": [game.horizon is None for game in games],
        "populations": [len(game.populations) > 1 for game in games],
        "masks": [(mfg_envs.uniform_policy(game) == 0).any() for game in games],
        "a crowd of actions": [game.crowd_actions for game in games],
        "hidden states": [hasattr(game, "histories") for game in games],
        "a graphon": [isinstance(game, mfg_envs.games.GraphonGame) for game in games],
        "not monotone": [game.monotone is False for game in games],
    }
    assert [kind for kind, has in kinds.items() if not any(has)] == []


@pytest.mark.parametrize(
    "plug_in",
    [
        "vector_ppo.py:VectorPPO",
        "actor_critic.py:ActorCritic",
        "tianshou_dqn.py:TianshouDQN",
        "torchrl_dqn.py:TorchRLDQN",
    ],
)
def test_an_example_plug_in_is_given_its_part_on_every_task(plug_in):
    planned = plan_tasks(load_track("tables"), f"{EXAMPLES}/{plug_in}", {})
    assert all(isinstance(job, Job) and job.recipe.agent_args == {"steps": 16_384} for job in planned.values())


@pytest.mark.parametrize("name", ["continuous", "crowds"])
def test_the_random_agent_scores_about_zero_where_a_response_is_a_function(name):
    job = next(iter(plan_tasks(load_track(name, quick=True), "random", {}).values()))
    # On Execution-v0 the score is a ratio of two means over 1,000 players, whose errors are about 3%.
    assert job.recipe.build().run(1).metrics["response_score"][-1] == pytest.approx(0, abs=0.25)


@given(st.text("ab1 _%&#${}[]*|<>-", max_size=12))
def test_a_label_stays_text_in_latex(label):
    read = LatexNodes2Text().latex_to_text(as_latex(label).replace(r"\textbar{}", "|"))
    assert read == " ".join(label.split())


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs a LaTeX installation")
@pytest.mark.parametrize(
    "label",
    [
        '[a]_b 50% & #1 $x^2$ {c} ~ \\input{missing} <|> "q" * é ε 模 型',
        "ppo learning_rate=0.001 ent_coef=0.01 n_epochs=10",
    ],
)
def test_the_latex_compiles_and_fits_the_page_whatever_the_label(label, tmp_path):
    track = load_track("tables")
    first, *baselines = baselines_of(track)
    own = replace(first, label=label)
    (tmp_path / "score.tex").write_text(latex_tables(tables_of(compare(track, own, baselines)), "Title"))
    paper = r"\documentclass{article}\usepackage{booktabs}\begin{document}\input{score}\end{document}"
    (tmp_path / "paper.tex").write_text(paper)
    ended = subprocess.run(["pdflatex", "-halt-on-error", "paper.tex"], cwd=tmp_path, input=b"", capture_output=True)
    assert ended.returncode == 0, ended.stdout.decode(errors="replace")
    assert b"Overfull" not in ended.stdout or not label.isascii()  # A code point takes eight places.


def test_a_lower_bound_enters_no_aggregate():
    track = load_track("continuous")
    honest = next(score for score in baselines_of(track) if score.label == "ppo")
    runs = tuple(run._replace(digits=9.0) if run.task == "plaza" else run for run in honest.runs)
    comparison = compare(track, replace(honest, label="flattered", runs=runs), [honest])
    assert comparison.own.means == comparison.others[0].means
    assert comparison.others[0].chances["digits"].value == 0.5
    assert ["plaza (bound)", "9.00"] in [row[:2] for row in tables_of(comparison)[-1].rows]


def test_the_crowds_are_ranked_by_their_digits():
    track = load_track("crowds")
    first, *others = baselines_of(track)
    assert [each.name for each in compare(track, first, others).standings] == ["ppo", "dqn", "random"]


@pytest.mark.parametrize("low", [-0.176, -0.018, 0.018])
def test_the_numbers_under_the_intervals_do_not_overlap(low):
    track = load_track("tables")
    comparison = compare(track, baselines_of(track)[0], [])
    own = comparison.own._replace(means=dict.fromkeys(track.measures, Interval(low, low, low + 0.001)))
    figure = plot_intervals(comparison._replace(own=own, standings=[own]))
    figure.draw_without_rendering()
    for axes in figure.axes:
        boxes = [label.get_window_extent() for label in axes.get_xticklabels()]
        assert len(boxes) > 1
        assert all(left.x1 < right.x0 for left, right in pairwise(boxes))
