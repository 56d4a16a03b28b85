"""A run's folder: creating it, locking it, saving to it and opening it."""

import json
import os
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple, Self

from mfg_agents.runs.config import read_config
from mfg_agents.runs.history import History
from mfg_agents.runs.logs import EventLog, MetricsLog, read_metrics
from mfg_agents.runs.migrate import FORMAT_VERSION, migrate_checkpoint, migrate_result
from mfg_agents.runs.result import Result
from mfg_agents.runs.storage import Json, load_tree, reading, save_tree, write_text
from mfg_envs._support.text import as_path
from mfg_envs.arrays import Array
from mfg_envs.errors import InputError

CONFIG, METRICS, RESULT, CHECKPOINT, LOCK = "config.json", "metrics.csv", "result.npz", "checkpoint.npz", ".lock"
#: Stands in a folder from the first file of a new run until its configuration, which is written last.
_STARTING = ".starting"


def as_folder(path: object) -> Path:
    """The path of a folder that exists, or that could be made."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise InputError(f"Expected the path of a folder; got {path!r}")
    folder = as_path(path)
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


class Snapshot(NamedTuple):
    """A run after a whole round."""

    result: Result
    history: History
    #: The solver's `state_dict()`.
    state: Mapping[str, object] | None
    #: The flow of its last `make_envs`.
    last_flow: object = None


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        # A plug-in may change the working folder.
        self._place = path.absolute()
        self.saved_round = -1

    @classmethod
    def unused(cls, out: object, history: History | None = None) -> Self:
        """The place for a new run, or for more rounds of the run with this `history`. Nothing is written yet."""
        folder = cls(as_folder(out))
        folder._refuse_if_used(history)
        return folder

    def _holds_start_of(self, history: History) -> bool:
        """Whether every round in the log is one of `history`. No two runs take the very same times."""
        with suppress(InputError, KeyError):
            logged = read_metrics(self._place / METRICS)["seconds"].tolist()
            return bool(logged == history.columns["seconds"][: len(logged)].tolist())
        return False

    def _refuse_if_used(self, history: History | None) -> None:
        if history and self._holds_start_of(history):
            return
        if (self._place / CONFIG).exists():
            raise InputError(
                f"{self.path} already holds a run or another {CONFIG}. Continue a run with `mfg resume {self.path}`, "
                "or choose another folder."
            )
        if not (self._place / _STARTING).exists():
            for name in (METRICS, RESULT, CHECKPOINT):
                if (self._place / name).exists():
                    raise InputError(f"{self.path} has a {name} that a run would overwrite. Choose another folder.")

    @contextmanager
    def created(self, config: Json, snapshot: Snapshot, fingerprint: Array | None) -> Iterator[None]:
        self._place.mkdir(parents=True, exist_ok=True)
        with locked(self._place):
            self._refuse_if_used(snapshot.history)
            (self._place / _STARTING).touch()
            with self.opened(config, snapshot, fingerprint):
                del snapshot  # It may hold a large policy.
                yield

    @contextmanager
    def opened(self, config: Json, snapshot: Snapshot, fingerprint: Array | None) -> Iterator[None]:
        """Make every file agree with `snapshot`. The caller holds the lock."""
        self._checkpoint_seconds, self._fingerprint = config["checkpoint_seconds"], fingerprint
        self._save_state(snapshot)
        self._metrics = MetricsLog(self._place / METRICS, snapshot.history)
        self._logged_rounds = len(snapshot.history)
        write_text(self._place / CONFIG, json.dumps(config, indent=2) + "\n")
        (self._place / _STARTING).unlink(missing_ok=True)
        with closing(EventLog(self._place, snapshot.history)) as self._events:
            self._draw(snapshot.result)
            del snapshot
            yield

    def log(self, history: History) -> None:
        """Log the round just played."""
        self._metrics.append(history)
        self._events.scalars(history.row(-1))
        self._events.curves(history)
        self._logged_rounds = len(history)

    def is_checkpoint_due(self, history: History) -> bool:
        # After round 1 too: a state that cannot be stored should show at once, and not hours later.
        return len(history) == 2 or time.monotonic() - self._saved_at >= self._checkpoint_seconds

    def save(self, snapshot: Snapshot) -> None:
        self._metrics.sync()
        self._save_state(snapshot)
        self._draw(snapshot.result)

    def save_result(self, result: Result) -> None:
        save_tree(self._place / RESULT, result.to_tree())

    def salvage(self, history: History, last_result: Callable[[], Result | None]) -> None:
        """Keep the result after a failure. A second failure here must not hide the first."""
        with suppress(OSError, InputError):
            if len(history) > self._logged_rounds:
                self.log(history)
            if (result := last_result()) is not None:
                self.save_result(result)

    def _save_state(self, snapshot: Snapshot) -> None:
        result = snapshot.result
        self.save_result(result)
        checkpoint = {"round": result.policy_round, "metrics": result.metrics, "solver": snapshot.state}
        checkpoint |= {"format_version": FORMAT_VERSION, "comparable": list(result.metrics)}
        more = {"curves": snapshot.history.curve_arrays(), "fingerprint": self._fingerprint, "flow": snapshot.last_flow}
        save_tree(self._place / CHECKPOINT, checkpoint | more)
        self.saved_round, self._saved_at = result.policy_round, time.monotonic()

    def _draw(self, result: Result) -> None:
        from mfg_envs.rendering import render_flow

        shown = result.in_true_states()
        self._events.flow_picture(render_flow(shown, shown.shown_flow), result.policy_round)


def load_checkpoint(folder: Path) -> Json:
    with reading(folder / CHECKPOINT):
        return migrate_checkpoint(load_tree(folder / CHECKPOINT), folder / RESULT)


def load_run(run: str | os.PathLike[str]) -> Result:
    """Read the result that a run's folder holds. It unpickles nothing, and imports no code that the folder names.

    Args:
        run: the run's folder. The run may still be going on.

    Returns:
        The policy and flows that were saved last, and the metrics of every round that was logged.

    Raises:
        ValueError: if the folder holds no run, a damaged one, or one in a newer format than this release reads.
    """
    folder = as_folder(run)
    config = read_config(folder / CONFIG)
    # In this order, since a live run logs a round before it saves it.
    tree, metrics = load_tree(folder / RESULT), read_metrics(folder / METRICS)
    with reading(folder / RESULT):
        result = Result.from_tree(migrate_result(tree, metrics), metrics, config)
    if result.policy_round > result.iterations[-1]:
        raise InputError(
            f"{folder / METRICS} is damaged: it ends at round {result.iterations[-1]}, before the saved round "
            f"{result.policy_round}. `mfg resume {folder}` writes it again."
        )
    return result
