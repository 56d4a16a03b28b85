"""The count of the steps that environments and their copies take, in any process of this machine."""

import mmap
import os
import secrets
import tempfile
import weakref
from multiprocessing.util import Finalize
from pathlib import Path

import numpy as np

_COUNTERS: "weakref.WeakValueDictionary[Path, StepCounter]" = weakref.WeakValueDictionary()


class StepCounter:
    """Steps so far. Within one process, an environment's copies all share this object.

    Any other process counts in a record of its own in a temporary file: a key or 0, and a number of steps, in 64 bits
    each. The record is mapped into memory, so a step costs no system call and is not lost when its worker is killed.
    The file is made when it is first needed, and removed with the original counter.
    """

    def __init__(self, path: Path | None = None) -> None:
        self._path = path or Path(tempfile.gettempdir(), f"mfg-steps-{secrets.token_hex(16)}")
        self._is_original = path is None
        self._record: list[int] | memoryview | None = [0, 0] if path is None else None
        if path is None:
            # Unlike `weakref.finalize`, this one is not run by forked children, and is run when a worker process ends.
            Finalize(self, self._path.unlink, kwargs={"missing_ok": True}, exitpriority=0)
        _COUNTERS[self._path] = self

    def add(self, steps: int) -> None:
        if self._record is None:
            self._record = self._append(0)[-2:]
        self._record[1] += steps

    @property
    def total(self) -> int:
        """Only the original counter knows all the steps."""
        elsewhere = int(np.fromfile(self._path, np.uint64)[1::2].sum()) if self._path.exists() else 0
        return elsewhere + self._record[1] if isinstance(self._record, list) else elsewhere

    def claim(self, key: int) -> int:
        """How many claims of `key` came before this one, in any process."""
        return self._append(key)[:-2:2].tolist().count(key)

    def _append(self, key: int) -> memoryview:
        """Add a record, and give the file's words up to its end. A copy whose original is gone counts nowhere."""
        record = np.array([key, 0], np.uint64).tobytes()
        if not (self._is_original or self._path.exists()):
            return memoryview(bytearray(record)).cast("Q")
        with self._path.open("a+b", buffering=0) as file:
            file.write(record)
            return memoryview(mmap.mmap(file.fileno(), file.tell())).cast("Q")

    def __deepcopy__(self, memo: dict[int, object]) -> "StepCounter":
        return self

    def __reduce__(self) -> tuple[object, ...]:
        if self._is_original:
            self._path.touch()
        return _counter_at, (self._path,)

    def leave_parent(self) -> None:
        """In a forked process, go on in a record of its own."""
        self._record = None


def _counter_at(path: Path) -> StepCounter:
    """One object in a process for each file, since a mapped record holds a file descriptor."""
    return _COUNTERS.get(path) or StepCounter(path)


def _in_forked_child() -> None:
    for counter in list(_COUNTERS.values()):
        counter.leave_parent()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_in_forked_child)
