"""Running one agent or solver on a track."""

import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from mfg_agents import load_run
from mfg_agents.problems import as_problem
from mfg_agents.problems.ledger import SCORE
from mfg_agents.recipes.recipe import build_game
from mfg_agents.runs.config import read_config
from mfg_agents.runs.folder import CONFIG
from mfg_agents.runs.result import Result
from mfg_envs.errors import InputError
from mfg_scripts.plug_ins import restoring_folder
from mfg_scripts.scoring.entrants import recipe_of, require_playable
from mfg_scripts.scoring.scores import RunScore, Task, Track
from mfg_scripts.sweeps.jobs import DONE, Job, cpu_seconds_of
from mfg_scripts.sweeps.leaderboard import last_round_within
from mfg_scripts.sweeps.planning import make_job
from mfg_scripts.sweeps.running import Executor, run_jobs
from mfg_scripts.text import tell

#: A round may pass its part of the budget by this factor, to finish an episode or a rollout.
OVERRUN = 1.05
# Below this share of its start, an exact exploitability is rounding.
_FINEST = 1e-12
#: A solver's run gains at most this many digits, so that one task that it solves exactly cannot swamp the others.
MOST_DIGITS = 6.0
# As score.json words the kinds of score.
_KINDS = {"exact": "exact", "estimate": "sampled", "lower bound": "sampled lower bound"}


def _limited(job: Job, track: Track, budget: int) -> Job:
    if track.scores_solvers:
        return job._replace(settings_id=f"{job.settings_id}_steps{budget}", total_budget=budget)
    return job._replace(round_limit=int(OVERRUN * track.round_steps))


def plan_tasks(
    track: Track, name: str, arguments: Mapping[str, object], budget: int | None = None
) -> dict[str, Job | str]:
    """By task, its job or the reason for a refusal. A refusal on all is an error. A solver may get a smaller budget."""
    planned: dict[str, Job | str] = {}
    for task in track.tasks:
        try:
            recipe = recipe_of(track, task, name, arguments)
            if track.scores_solvers:
                with restoring_folder():
                    require_playable(recipe)
            planned[task.name] = _limited(make_job(recipe), track, budget or track.budget)
        except InputError as refusal:
            planned[task.name] = str(refusal)
    if all(isinstance(each, str) for each in planned.values()):
        raise InputError(f"{name} can play no task of the track {track.name}: {planned[track.tasks[0].name]}")
    return planned


def announce_refusals(track: Track, planned: Mapping[str, Job | str]) -> None:
    outcome = "is left out" if track.scores_solvers else "will count as 0"
    for task, refusal in planned.items():
        if isinstance(refusal, str):
            tell(f"The task {task} refuses this {track.entrant}, and {outcome}: {refusal}")


def digits_gained(first: float, last: float, standard_error: float = 0.0) -> float:
    """log₁₀(first / last). A sampled figure shows no digit below its standard error."""
    return math.log10(first / max(last, standard_error, _FINEST * first))


def _uniform_exploitability(track: Track, task: Task, seed: int) -> float:
    """From the task alone, so that a solver gains nothing by a bad start."""
    problem = as_problem(build_game(task.game, task.arguments), starts=track.starts.get(task.name), seed=seed)
    uniform = problem.check_policy(problem.first_policy(), "The uniform policy")
    return float(problem.evaluate(uniform).scores[problem.scoring.column])


def _read_round(task: Task, job: Job, result: Result, round: int, first: float) -> RunScore:
    row = {name: column[round] for name, column in result.metrics.items()}
    score = result.scoring.scores(row)[0]
    digits = digits_gained(first, float(score), score.standard_error if score.has_error else 0.0)
    if job.total_budget is not None:
        digits = min(digits, MOST_DIGITS)
    grade = float(row[SCORE]) if SCORE in row and job.total_budget is None else None
    kind = _KINDS[score.kind]
    return RunScore(task.name, job.recipe.seed, grade, digits, float(score), kind, round, int(row["env_steps"]), None)


def _with_curve(run: RunScore, points: list[RunScore], uniform: float) -> RunScore:
    return run._replace(uniform_exploitability=uniform, curve=[round(each.digits or 0.0, 3) for each in points])


def _finished(track: Track, task: Task, job: Job, out: Path) -> RunScore:
    result, seconds = load_run(job.folder(out)), cpu_seconds_of(job.folder(out))
    metrics, steps = result.metrics, track.curve_steps
    if job.total_budget is None:
        first = float(metrics[result.scoring.column][0])
        runs = [_read_round(task, job, result, last_round_within(metrics, each), first) for each in steps]
        return _with_curve(runs[-1]._replace(cpu_seconds=seconds), runs, first)
    uniform = _uniform_exploitability(track, task, job.recipe.seed)
    density_steps = metrics.get("density_steps", np.zeros_like(metrics["env_steps"]))
    spent = np.maximum.accumulate(metrics["env_steps"] + density_steps)
    rounds = np.searchsorted(spent, np.minimum(steps, job.total_budget), side="right") - 1
    # Even round 0 has a cost if the solver's constructor samples. Until it is paid, there is only the uniform policy.
    unpaid = RunScore(task.name, job.recipe.seed, None, 0.0, uniform, _KINDS[result.scoring.kind], 0, 0, None)
    runs = [unpaid if each < 0 else _read_round(task, job, result, int(each), uniform) for each in rounds]
    run = runs[-1]._replace(cpu_seconds=seconds, density_steps=0 if rounds[-1] < 0 else int(density_steps[rounds[-1]]))
    tenth, third = (runs[steps.index(track.budget // part)].digits for part in (10, 3))
    return _with_curve(run._replace(digits_tenth=tenth, digits_third=third), runs, uniform)


def _failed(track: Track, task: Task, seed: int, reason: str) -> RunScore:
    run = RunScore(task.name, seed, None, 0.0, None, "", 0, 0, None, reason)
    if track.scores_solvers:
        return run._replace(digits_tenth=0.0, digits_third=0.0)
    problem = recipe_of(track, task, "random", {}).build().problem
    return run._replace(response_score=0.0 if problem.grades_responses else None, measure=_KINDS[problem.scoring.kind])


def _jobs(track: Track, planned: Mapping[str, Job | str]) -> list[Job]:
    """Seed by seed, so that a failure on one task shows early."""
    return [job.with_seed(seed) for seed in track.seeds for job in planned.values() if isinstance(job, Job)]


def measure(track: Track, planned: Mapping[str, Job | str], out: Path, executor: Executor) -> tuple[RunScore, ...]:
    """Play each run that `out` does not hold yet, and give a score for every task and seed."""
    failures = run_jobs(_jobs(track, planned), out, executor)
    runs = []
    for task in track.tasks:
        job = planned[task.name]
        for seed in track.seeds:
            if isinstance(job, str) and track.scores_solvers:
                runs.append(RunScore(task.name, seed, None, None, None, "", 0, 0, None, refusal=job))
            elif isinstance(job, str):
                runs.append(_failed(track, task, seed, job))
            elif (seeded := job.with_seed(seed)).name in failures:
                runs.append(_failed(track, task, seed, failures[seeded.name]))
            else:
                runs.append(_finished(track, task, seeded, out))
    return tuple(runs)


def powers_used(track: Track, planned: Mapping[str, Job | str], out: Path) -> str:
    """A score's `uses`. An exact crowd is the solver's own doing, except with many starts."""

    def has_exact_crowd(job: Job) -> bool:
        folder = job.folder(out)
        return job.has_exact_density or ((folder / DONE).exists() and "exact_flows" in load_run(folder).metrics)

    jobs = _jobs(track, planned)
    uses = {job.uses for job in jobs}
    if track.scores_solvers and any(has_exact_crowd(job) for job in jobs if not job.sees_crowd):
        return "model"
    return "model" if "model" in uses else max(uses)


def versions_in(track: Track, planned: Mapping[str, Job | str], out: Path) -> dict[str, str]:
    """The versions that the runs recorded. Where they differ, all are named."""
    found: dict[str, set[str]] = {}
    for job in _jobs(track, planned):
        if (file := job.folder(out) / CONFIG).exists():
            for name, version in read_config(file)["versions"].items():
                found.setdefault(name, set()).add(str(version))
    return {name: ", ".join(sorted(each)) for name, each in found.items()}
