"""Running one agent on a track."""

import math
from collections.abc import Mapping
from contextlib import chdir
from pathlib import Path

from mfg_agents import load_run
from mfg_agents.recipes.recipe import is_object, is_sb3_class, maker_of
from mfg_agents.runs.config import read_config
from mfg_agents.runs.folder import CONFIG
from mfg_agents.solvers.grades import SCORE
from mfg_envs._support.arguments import Typed, inherited_parameters, parameters_of
from mfg_envs._support.checks import as_integer
from mfg_envs.errors import InputError, plain_name
from mfg_scripts.scoring.scores import RunScore, Task, Track
from mfg_scripts.sweeps.jobs import Job, cpu_seconds_of
from mfg_scripts.sweeps.leaderboard import last_round_within
from mfg_scripts.sweeps.planning import make_job
from mfg_scripts.sweeps.running import Executor, run_jobs
from mfg_scripts.text import tell

#: A round may pass its part of the budget by this factor, to finish an episode or a rollout.
OVERRUN = 1.05
# Below this share of its start, an exact exploitability is rounding.
_FINEST = 1e-12
# As score.json words the kinds of score.
_KINDS = {"exact": "exact", "estimate": "sampled", "lower bound": "sampled lower bound"}


def _takes_steps(agent: str) -> bool:
    maker, _ = maker_of("agent", agent)
    if is_object(maker):
        return False
    if is_sb3_class(maker):
        return True
    return "steps" in (inherited_parameters(maker) if isinstance(maker, type) else parameters_of(maker))


def with_round_steps(agent: str, arguments: Mapping[str, object], track: Track) -> dict[str, object]:
    """`arguments` with a round's part of the budget as `steps`, if the agent takes that. Fewer may be given."""
    others = {key: value for key, value in arguments.items() if plain_name(key) != "steps"}
    given = next((value for key, value in arguments.items() if key not in others), None)
    given = given.read(as_text=False) if isinstance(given, Typed) else given
    if given is None:
        return {**others, "steps": track.round_steps} if _takes_steps(agent) else others
    steps = as_integer("steps", given, 1)
    if steps > track.round_steps:
        raise InputError(
            f"steps={steps} is more than a round's part of the budget, which is {track.round_steps} on the track "
            f"{track.name}. Leave steps out."
        )
    return {**others, "steps": steps}


def plan_tasks(track: Track, agent: str, arguments: Mapping[str, object]) -> dict[str, Job | str]:
    """By task, its job or the reason why the agent is refused there. An agent that is refused on all is an error."""
    with chdir("."):  # A plug-in may change the current folder.
        arguments = with_round_steps(agent, arguments, track)
    planned: dict[str, Job | str] = {}
    for task in track.tasks:
        try:
            job = make_job(track.recipe(task, agent, arguments))
            planned[task.name] = job._replace(round_limit=int(OVERRUN * track.round_steps))
        except InputError as refusal:
            planned[task.name] = str(refusal)
    if all(isinstance(each, str) for each in planned.values()):
        raise InputError(f"{agent} can play no task of the track {track.name}: {planned[track.tasks[0].name]}")
    return planned


def announce_refusals(planned: Mapping[str, Job | str]) -> None:
    for task, refusal in planned.items():
        if isinstance(refusal, str):
            tell(f"The task {task} refuses this agent, and will count as 0: {refusal}")


def digits_gained(first: float, last: float, standard_error: float = 0.0) -> float:
    """log₁₀(first / last). A sampled figure shows no digit below its standard error."""
    return math.log10(first / max(last, standard_error, _FINEST * first))


def _finished(task: Task, job: Job, out: Path) -> RunScore:
    result = load_run(job.folder(out))
    metrics, last = result.metrics, last_round_within(result.metrics, job.recipe.budget)
    score = result.scoring.scores({name: column[last] for name, column in metrics.items()})[0]
    first = float(metrics[result.scoring.column][0])
    return RunScore(
        task.name,
        job.recipe.seed,
        float(metrics[SCORE][last]) if SCORE in metrics else None,
        digits_gained(first, float(score), score.standard_error if score.has_error else 0.0),
        float(score),
        _KINDS[score.kind],
        last,
        int(metrics["env_steps"][last]),
        cpu_seconds_of(job.folder(out)),
    )


def _failed(task: Task, seed: int, track: Track, reason: str) -> RunScore:
    is_graded = track.recipe(task, "random", {}).build()._problem.grades_responses
    return RunScore(task.name, seed, 0.0 if is_graded else None, 0.0, None, "", 0, 0, None, reason)


def measure(track: Track, planned: Mapping[str, Job | str], out: Path, executor: Executor) -> tuple[RunScore, ...]:
    """Play each run that `out` does not hold yet, and give a score for every task and seed."""
    # Seed by seed, so that an agent which fails on one task shows it early.
    jobs = [job.with_seed(seed) for seed in track.seeds for job in planned.values() if isinstance(job, Job)]
    failures = run_jobs(jobs, out, executor)
    runs = []
    for task in track.tasks:
        job = planned[task.name]
        for seed in track.seeds:
            if isinstance(job, str):
                runs.append(_failed(task, seed, track, job))
            elif (seeded := job.with_seed(seed)).name in failures:
                runs.append(_failed(task, seed, track, failures[seeded.name]))
            else:
                runs.append(_finished(task, seeded, out))
    return tuple(runs)


def versions_in(track: Track, planned: Mapping[str, Job | str], out: Path) -> dict[str, str]:
    """The versions that the runs recorded. Where they differ, all are named."""
    found: dict[str, set[str]] = {}
    for job in (job.with_seed(seed) for job in planned.values() if isinstance(job, Job) for seed in track.seeds):
        if (file := job.folder(out) / CONFIG).exists():
            for name, version in read_config(file)["versions"].items():
                found.setdefault(name, set()).add(str(version))
    return {name: ", ".join(sorted(each)) for name, each in found.items()}
