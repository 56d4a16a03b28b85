"""The total of the steps that an environment and its copies take, in any process of this machine."""

import mmap
import os
import secrets
import tempfile
import weakref
from multiprocessing.util import Finalize
from pathlib import Path

import numpy as np

# A record is two 64-bit words: the key of a random stream or 0, and a number of steps.
_RECORD = 16


class StepTotal:
    """Steps are added to `count[0]`. Deep copies share this object, so within one process it is a plain number.

    Any other process counts in a record of its own in a temporary file. The record is mapped into memory, so a step
    costs no system call and is not lost when its worker is killed. The file is made when it is first needed, and
    removed with the original. Copies then count nowhere.
    """

    def __init__(self, path: Path | None = None) -> None:
        self.count: list[int] | memoryview = [0]
        self._path = path
        if path is not None:
            self._count_in_file()

    def __deepcopy__(self, memo: dict[int, object]) -> "StepTotal":
        return self

    def __reduce__(self) -> tuple[object, ...]:
        return _total_in, (self._file(),)

    def _file(self) -> Path:
        if self._path is None:
            handle, name = tempfile.mkstemp(prefix="mfg-steps-")
            os.close(handle)
            self._path = Path(name)
            # Unlike `weakref.finalize`, this one is not run by forked children, and is run when a worker process ends.
            Finalize(self, self._path.unlink, kwargs={"missing_ok": True}, exitpriority=0)
            _WATCHED.add(self)
        return self._path

    def _append(self, key: int) -> mmap.mmap:
        """Add a record, and map the file up to its end."""
        handle = os.open(self._file(), os.O_RDWR | os.O_APPEND | getattr(os, "O_BINARY", 0))
        try:
            os.write(handle, np.array([key, 0], np.uint64).tobytes())
            return mmap.mmap(handle, os.lseek(handle, 0, os.SEEK_CUR))
        finally:
            os.close(handle)

    def _count_in_file(self) -> None:
        _WATCHED.add(self)
        try:
            self.count = memoryview(self._append(0))[-_RECORD // 2 :].cast("Q")
        except FileNotFoundError:
            self.count = [0]

    def claim(self, key: int) -> int:
        """A number that no other claim of `key` gets: how many came before it, or a random one without the file."""
        try:
            with self._append(key) as records:
                return int((np.frombuffer(records[:-_RECORD], np.uint64)[::2] == key).sum())
        except FileNotFoundError:
            return secrets.randbits(64)

    @property
    def is_orphan(self) -> bool:
        """Whether this is a copy whose original, and so whose file, is gone."""
        return self._path is not None and not self._path.exists()

    def watch(self) -> None:
        """Count the steps of processes that are forked from now on. A total that nobody reads is spared the file."""
        _WATCHED.add(self)

    def read(self) -> int:
        """The steps so far. Only the original knows them all."""
        self.watch()
        records = b"" if self._path is None or self.is_orphan else self._path.read_bytes()
        in_file = int(np.frombuffer(records, np.uint64, len(records) // _RECORD * 2)[1::2].sum()) if records else 0
        return in_file + self.count[0] if isinstance(self.count, list) else in_file


def _total_in(path: Path) -> StepTotal:
    """One object a process for each file, since a mapped record holds a file descriptor."""
    return next((total for total in list(_WATCHED) if total._path == path), None) or StepTotal(path)


def _before_fork() -> None:
    for total in list(_WATCHED):
        total._file()


def _in_forked_child() -> None:
    for total in list(_WATCHED):
        total._count_in_file()


_WATCHED: weakref.WeakSet[StepTotal] = weakref.WeakSet()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_in_forked_child)
