"""A run's folder: creating it, locking it, saving to it and opening it."""

import json
import os
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from mfg_agents.runs.config import read_config
from mfg_agents.runs.logs import EventLog, MetricsLog, read_metrics
from mfg_agents.runs.result import Result
from mfg_agents.runs.storage import load_tree, reading, save_tree, write_text
from mfg_envs.errors import InputError

if TYPE_CHECKING:
    from mfg_agents.solvers.solver import Solver

CONFIG, METRICS, RESULT, CHECKPOINT, LOCK = "config.json", "metrics.csv", "result.npz", "checkpoint.npz", ".lock"


def as_folder(path: Any) -> Path:
    """The path of a folder that exists, or that could be made."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise InputError(f"Expected the path of a folder; got {path!r}")
    folder = Path(path).expanduser()
    existing = next(each for each in (folder, *folder.absolute().parents) if each.exists())
    if not existing.is_dir():
        raise InputError(f"{existing} is a file, where a folder is needed. Choose another path.")
    return folder


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other processes out of `folder`. The system releases the lock when its holder dies."""
    from filelock import FileLock, Timeout

    lock = FileLock(folder / LOCK)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise InputError(f"{folder} is in use by another process. Wait for it to end, or stop it.") from None
    try:
        yield
    finally:
        lock.release()


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._saved_round = -1

    @classmethod
    def unused(cls, out: Any) -> Self:
        """The place for a new run. Nothing is written yet."""
        folder = cls(as_folder(out))
        folder._refuse_if_used()
        return folder

    def _refuse_if_used(self) -> None:
        if (self.path / CONFIG).exists():
            raise InputError(
                f"{self.path} already holds a run. Continue it with `mfg resume {self.path}`, or choose another folder."
            )
        # The configuration is written last. Files beside our lock and nothing more are a start that was killed.
        if not (self.path / LOCK).exists():
            for name in (METRICS, RESULT, CHECKPOINT):
                if (self.path / name).exists():
                    raise InputError(f"{self.path} has a {name} that a run would overwrite. Choose another folder.")

    @contextmanager
    def created(self, config: dict[str, Any], solver: "Solver") -> Iterator[None]:
        self.path.mkdir(parents=True, exist_ok=True)
        with locked(self.path):
            self._refuse_if_used()
            with self.opened(config, solver):
                yield

    @contextmanager
    def opened(self, config: dict[str, Any], solver: "Solver") -> Iterator[None]:
        """Make every file agree with the solver's rounds so far. The caller holds the lock."""
        self._config = config
        self._save_state(solver)
        self._metrics = MetricsLog(self.path / METRICS, solver.history)
        write_text(self.path / CONFIG, json.dumps(config, indent=2) + "\n")
        with closing(EventLog(self.path, solver.history)) as self._events:
            self._draw(solver)
            yield

    def log(self, solver: "Solver") -> None:
        """Log the round just played, and save a checkpoint if one is due."""
        self._append(solver)
        # Round 1 too: a state that cannot be stored should show at once, and not hours later.
        if solver.iteration == 1 or time.monotonic() - self._saved_at >= self._config["checkpoint_seconds"]:
            self.save(solver)

    def _append(self, solver: "Solver") -> None:
        self._metrics.append(solver.history)
        self._events.scalars(solver.history.row(-1))

    def save(self, solver: "Solver") -> None:
        if self._saved_round != solver.iteration:
            self._metrics.sync()
            self._save_state(solver)
            self._draw(solver)

    def _save_result(self, solver: "Solver") -> None:
        save_tree(self.path / RESULT, solver.result(self._config, copy=False).to_tree())

    def _save_state(self, solver: "Solver") -> None:
        self._save_result(solver)
        checkpoint = {"round": solver.iteration, "metrics": solver.history.arrays(), "solver": solver.state_dict()}
        save_tree(self.path / CHECKPOINT, checkpoint)
        self._saved_round, self._saved_at = solver.iteration, time.monotonic()

    def salvage(self, solver: "Solver", new_round: bool) -> None:
        """Keep the result after a failure. A second failure here must not hide the first."""
        with suppress(OSError):
            if new_round:
                self._append(solver)
            self._save_result(solver)

    def _draw(self, solver: "Solver") -> None:
        from mfg_envs.rendering import render_flow

        self._events.image("flow", render_flow(solver.game, solver.flow), solver.iteration)


def load_run(run: str | os.PathLike[str]) -> Result:
    """The result stored in a run's folder. It unpickles nothing and imports no code that the folder names."""
    folder = as_folder(run)
    config = read_config(folder / CONFIG)
    # In this order, since a live run logs a round before it saves it.
    tree, metrics = load_tree(folder / RESULT), read_metrics(folder / METRICS)
    with reading(folder / RESULT):
        result = Result.from_tree(tree, metrics, config)
    if result.policy_round > result.iterations[-1]:
        raise InputError(
            f"{folder / METRICS} is damaged: it ends at round {result.iterations[-1]}, before the saved round "
            f"{result.policy_round}. `mfg resume {folder}` writes it again."
        )
    return result
