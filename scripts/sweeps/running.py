"""Running jobs on local processes or on a Dask cluster."""

import multiprocessing
import os
import pickle
import queue
import signal
import threading
from collections.abc import Generator, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from mfg_agents.runs.folder import CONFIG, locked
from mfg_agents.runs.progress import progress_bar
from mfg_agents.runs.storage import atomic
from mfg_envs._support.checks import as_integer
from mfg_envs.errors import InputError, import_extra
from mfg_scripts.sweeps.jobs import BUSY, DONE, Job, Outcome, run_job, unfinished
from mfg_scripts.sweeps.planning import Entry
from mfg_scripts.text import tell
from mfg_scripts.threads import usable_cores

if TYPE_CHECKING:
    from distributed import Client

_CONNECT_SECONDS, _GRACE_SECONDS = 10, 30


class Executor:
    """Where jobs run."""

    def __init__(self, workers: float | None = None, scheduler: str | None = None) -> None:
        if workers is not None and scheduler is not None:
            raise InputError("--workers is for local processes: with --scheduler, the cluster has the workers")
        self.workers = usable_cores() if workers is None else as_integer("workers", workers, 1)
        self.scheduler = scheduler

    @contextmanager
    def connected(self) -> Iterator["Client | None"]:
        """The Dask client, or None for local processes."""
        if self.scheduler is None:
            yield None
            return
        distributed = import_extra("distributed", "cluster")
        try:
            client = distributed.Client(self.scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"No Dask scheduler answers at {self.scheduler}: {error}. Check the address.") from None
        with client:
            yield client


def _start_worker() -> None:
    """A worker whose sweep is killed saves its run and ends, so that it holds no lock against the next one."""

    def watch() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        signal.raise_signal(signal.SIGTERM)  # On Windows, os.kill would give it no time to save.
        BUSY.acquire(timeout=_GRACE_SECONDS)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _on_processes(jobs: Sequence[Job], out: Path, workers: int) -> Generator[tuple[Job, Outcome]]:
    # A server imports the package once, and workers are forked from it. Windows has none.
    context = multiprocessing.get_context("spawn" if os.name == "nt" else "forkserver")
    context.set_forkserver_preload([__name__])

    # A pool for each worker, because one death breaks a whole pool.
    def new_pool() -> ProcessPoolExecutor:
        return ProcessPoolExecutor(1, context, _start_worker)

    idle: queue.SimpleQueue[ProcessPoolExecutor] = queue.SimpleQueue()
    for _ in range(workers):
        idle.put(new_pool())

    def work(job: Job) -> tuple[Job, Outcome]:
        pool = idle.get()
        try:
            return job, pool.submit(run_job, job, out.absolute()).result()
        except BrokenProcessPool:
            pool.shutdown()
            pool = new_pool()
            return job, Outcome("Its worker process died. Run the sweep again to resume it.")
        finally:
            idle.put(pool)

    threads = ThreadPoolExecutor(workers)
    try:
        for future in as_completed([threads.submit(work, job) for job in jobs]):
            yield future.result()
    finally:
        threads.shutdown(cancel_futures=True)
        while not idle.empty():
            idle.get().shutdown()


def run_jobs(jobs: Sequence[Job], out: Path, executor: Executor) -> dict[str, str]:
    """Run every job that is not finished. Returns the errors by job name: a failure stops no other job."""
    unique = list({job.name: job for job in jobs}.values())
    with executor.connected() as client:
        out.mkdir(parents=True, exist_ok=True)
        with locked(out):
            todo = unfinished(unique, out)
            print(f"{len(unique)} runs: {len(unique) - len(todo)} reused, {len(todo)} to do", flush=True)
            outcomes = _on_processes(todo, out, executor.workers) if client is None else _on_cluster(todo, out, client)
            failures = {}
            with closing(outcomes), progress_bar("run {n}/{total}", len(todo)) as show:
                for done, (job, outcome) in enumerate(outcomes, 1):
                    if outcome.error is not None:
                        failures[job.name] = outcome.error
                    show(done, f"{job.name} {'failed' if outcome.error else 'finished'}")
    return failures


def report_failures(entries: Sequence[Entry], failures: Mapping[str, str]) -> int:
    """Lists the runs that failed, and returns the exit status."""
    failed = [entry for entry in entries if entry.job.name in failures]
    for game, agent, job, _ in failed:
        tell(f"FAILED: {game} with {agent}, seed {job.recipe.seed}: {failures[job.name]}")
    if failed:
        tell(f"{len(failed)} of {len(entries)} runs failed")
    return int(bool(failed))


class _RunWhenUnpickled:
    """Dask's scheduler unpickles each task. A job travels as bytes, so that only the workers need this package."""

    def __init__(self, job: Job) -> None:
        self.job = job

    def __reduce__(self) -> tuple[object, ...]:
        return run_job, (self.job, None)


def _results(jobs: Sequence[Job], client: "Client") -> Iterator[tuple[Job, Outcome | Exception]]:
    from distributed import as_completed

    pending = {client.submit(pickle.loads, pickle.dumps(_RunWhenUnpickled(job)), pure=False): job for job in jobs}
    for future in as_completed(list(pending), loop=client.loop):
        try:
            result = future.result()
        except Exception as error:
            result = error
        future.release()
        yield pending.pop(future), result


def _results_with_retries(jobs: Sequence[Job], client: "Client") -> Iterator[tuple[Job, Outcome | Exception]]:
    """Dask blames a worker's death on every task that it held, so each such job is tried again alone."""
    from distributed import KilledWorker

    suspects = []
    for job, result in _results(jobs, client):
        if isinstance(result, KilledWorker):
            suspects.append(job)
        else:
            yield job, result
    for job in suspects:
        yield from _results([job], client)


def _on_cluster(jobs: Sequence[Job], out: Path, client: "Client") -> Generator[tuple[Job, Outcome]]:
    """Each job with its outcome, as it ends. Finished runs are stored under `out`."""
    if not client.nthreads():
        tell("The cluster has no workers yet. Waiting for them.")
    for job, result in _results_with_retries(jobs, client):
        outcome = Outcome(f"{type(result).__name__}: {result}") if isinstance(result, Exception) else result
        if outcome.files is not None:
            _store(outcome.files, job.folder(out))
        yield job, outcome


def _store(files: Mapping[str, bytes], folder: Path) -> None:
    """Replace what an earlier, broken try left. The marks of a run, and of a finished one, come last."""
    folder.mkdir(parents=True, exist_ok=True)
    for earlier in (folder / DONE, *folder.glob("events.out.tfevents.*.mfg")):
        earlier.unlink(missing_ok=True)
    for name in sorted(files, key=lambda name: (name == DONE, name == CONFIG)):
        with atomic(folder / Path(name).name) as file:
            file.write(files[name])
