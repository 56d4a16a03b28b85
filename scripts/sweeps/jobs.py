"""One run of a study: how any worker does it, and whether what an earlier sweep left of it can be used."""

import multiprocessing
import os
import tempfile
import threading
import traceback
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import numba

from mfg_agents import Solver, load_run, resume_run
from mfg_agents.protocols import NotResumableError
from mfg_agents.recipes.recipe import Recipe
from mfg_agents.recipes.user_code import forget, short_name, source_file
from mfg_agents.runs.config import read_config
from mfg_agents.runs.folder import CHECKPOINT, CONFIG, LOCK, locked
from mfg_agents.runs.storage import load_tree, write_text
from mfg_envs.errors import InputError
from mfg_scripts.plug_ins import restoring_folder, system_fault
from mfg_scripts.sweeps.identity import code_of, digest_of
from mfg_scripts.text import one_line_warnings
from mfg_scripts.threads import one_thread

DONE, CPU_SECONDS = ".done", "cpu_seconds.txt"
#: Held while a job runs. Stable-Baselines3 uses global generators, so two jobs cannot share a process.
BUSY = threading.Lock()
#: Each plug-in's code as this process first met it. Python imports a module only once.
_imported: dict[str, dict[str, bytes]] = {}


class Job(NamedTuple):
    settings_id: str
    recipe: Recipe
    #: As it was when the sweep started.
    digest: str
    #: For each part that a file of the user's defines, the code in its folder, for a worker on another machine.
    code: dict[str, dict[str, bytes]]
    #: "model" or "resets" for a method that has more than episodes from the start to learn from.
    uses: str = ""
    #: Whether it learns a policy for many starts.
    sees_crowd: bool = False
    #: The most steps that the agent may have taken for each round so far. A run that takes more fails.
    round_limit: int | None = None
    #: The run ends with the round in which `env_steps` and `density_steps` together reach this number.
    total_budget: int | None = None
    #: Whether the solver holds a density estimator that reads the model.
    has_exact_density: bool = False

    @property
    def name(self) -> str:
        return f"{self.settings_id}_seed{self.recipe.seed}"

    def folder(self, out: Path) -> Path:
        return out / "runs" / self.name

    def with_seed(self, seed: int) -> "Job":
        return self._replace(recipe=replace(self.recipe, seed=seed))


class Outcome(NamedTuple):
    error: str | None = None
    #: The run's files, from a worker that has no disk in common with the client.
    files: dict[str, bytes] | None = None


def fresh_solver(recipe: Recipe) -> Solver:
    """Its plug-ins are loaded anew, so that none keeps anything of an earlier job."""
    for source in recipe.own_parts().values():
        forget(source)
    return recipe.build()


def _require_as_planned(job: Job, solver: Solver) -> None:
    if digest_of(job.recipe, solver) != job.digest:
        raise InputError(
            "This worker finds other code, data or versions than the sweep started with. Run the sweep again; on a "
            "cluster, first give the workers the same files and packages."
        )
    for source in job.recipe.own_parts().values():
        code = code_of(source)
        if _imported.setdefault(source, code) != code:
            raise InputError(f"This worker loaded {short_name(source)} before an edit. Restart the cluster's workers.")


def cpu_seconds_of(folder: Path) -> float | None:
    """The processor time of a job's run, if it was recorded. A part that was killed outright is not counted."""
    try:
        return float((folder / CPU_SECONDS).read_text())
    except (OSError, ValueError):
        return None


@contextmanager
def _counting_cpu_seconds(folder: Path) -> Iterator[None]:
    """Adds the time of this process, and of the subprocesses that it waited for, to that of earlier tries."""
    started = sum(os.times()[:4])  # User and system time, of both.
    try:
        yield
    finally:
        if (folder / CONFIG).exists():
            seconds = (cpu_seconds_of(folder) or 0.0) + sum(os.times()[:4]) - started
            write_text(folder / CPU_SECONDS, f"{seconds:.2f}\n")


class _BudgetSpentError(Exception):
    """Ends a run between two rounds. The run loop saves before it lets a callback's error through."""


def _keep_to_limits(job: Job, row: Mapping[str, float]) -> None:
    limit, rounds, steps = job.round_limit, int(row["iteration"]), int(row["env_steps"])
    if job.total_budget is not None and steps + row.get("density_steps", 0) >= job.total_budget:
        raise _BudgetSpentError
    if limit is not None and steps > rounds * limit:
        raise InputError(
            f"The agent has taken {steps:,} steps by round {rounds}, and the limit is {limit:,} a round. Give it an "
            "argument `steps` and keep to it, or choose settings with which it samples less."
        )


def _play(job: Job, folder: Path) -> None:
    recipe, check = job.recipe, partial(_keep_to_limits, job)
    with restoring_folder():
        solver = fresh_solver(recipe)  # Imports are not the run's time.
    _require_as_planned(job, solver)
    with _counting_cpu_seconds(folder), suppress(_BudgetSpentError), restoring_folder():
        if (folder / CONFIG).exists():
            try:
                resume_run(folder, on_round=check, **recipe.own_parts())  # type: ignore[arg-type]
            except NotResumableError:  # A plug-in stored no state, so only a new run gives an unbroken one's numbers.
                _set_aside(folder)
        if not (folder / CONFIG).exists():
            solver.run(recipe.iterations, folder, target=recipe.target, budget=recipe.budget, on_round=check)
    (folder / DONE).touch()


@contextmanager
def _allowing_subprocesses() -> Iterator[None]:
    """Dask's workers are daemons, and Python lets no daemon start a process."""
    process = multiprocessing.current_process()
    was_daemon, process.daemon = process.daemon, False
    try:
        yield
    finally:
        process.daemon = was_daemon


def _unpacked(job: Job, scratch: Path) -> Job:
    """The job with each plug-in that this machine lacks written out under `scratch`."""
    moved: dict[str, Any] = {}
    folders: dict[Path, Path] = {}
    for part, code in job.code.items():
        source = getattr(job.recipe, part)
        if (file := source_file(source)) and not file.is_file():
            folder = folders.setdefault(file.parent, scratch / part)
            for name, text in code.items():
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                (folder / name).write_bytes(text)
            moved[part] = f"{folder / file.name}:{short_name(source)}"
    return job._replace(recipe=replace(job.recipe, **moved))


def _play_elsewhere(job: Job) -> dict[str, bytes]:
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch, _allowing_subprocesses():
        folder = Path(scratch, "run")
        _play(_unpacked(job, Path(scratch)), folder)
        return {file.name: file.read_bytes() for file in folder.iterdir() if file.name != LOCK}


def run_job(job: Job, out: Path | None) -> Outcome:
    """Run the job under the absolute path `out`, or with None in a temporary folder whose files are returned."""
    if job.recipe.own_parts():
        numba.set_num_threads(1)  # For a plug-in's own parallel loops.
    # One thread each, so that workers do not fight over cores.
    with BUSY, one_thread(), one_line_warnings():
        try:
            if out is None:
                return Outcome(files=_play_elsewhere(job))
            _play(job, job.folder(out))
        except InputError as error:
            return Outcome(str(error))
        except (Exception, SystemExit) as error:
            cause = system_fault(error) if isinstance(error, OSError) else None
            return Outcome(cause or traceback.format_exc().rstrip())
    return Outcome()


def status_of(job: Job, out: Path) -> str:
    """One of: new, finished, broken (it can be resumed), unusable (damaged or extended)."""
    folder = job.folder(out)
    if not (folder / CONFIG).exists():
        return "new"
    try:
        config = read_config(folder / CONFIG)
        if any(config.get(key) != getattr(job.recipe, key) for key in ("iterations", "target", "budget")):
            return "unusable"
        if (folder / DONE).exists():
            with suppress(InputError):
                load_run(folder)
                return "finished"
        load_tree(folder / CHECKPOINT)
    except InputError:
        return "unusable"
    return "broken"


def _set_aside(folder: Path) -> Path:
    """Free a job's folder for a new run, and lose nothing."""
    with locked(folder):
        pass  # No process is at work here. Windows cannot rename a folder while its lock file is open.
    names = (Path(f"{folder}.old{number}") for number in count(1))
    return folder.rename(next(name for name in names if not name.exists()))


def unfinished(jobs: Sequence[Job], out: Path) -> list[Job]:
    """The jobs that must still run. A stored run that cannot be used is set aside, with a notice."""
    statuses = [status_of(job, out) for job in jobs]
    for job, status in zip(jobs, statuses, strict=True):
        if status == "unusable":
            kept = _set_aside(job.folder(out))
            print(f"{job.name} is damaged or was extended, so it starts again. It is kept as {kept}")
    return [job for job, status in zip(jobs, statuses, strict=True) if status != "finished"]
