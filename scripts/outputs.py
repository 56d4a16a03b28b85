"""A command replaces or deletes a file only if that is still exactly what a command wrote.

Each folder of output has a hidden record with the digest of every file written there, so it can be moved or copied.
A digest enters the record before its file appears, so a kill cannot leave a file unrecorded.
"""

import codecs
import hashlib
import math
import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from mfg_agents.runs.folder import as_folder
from mfg_agents.runs.logs import as_cell, csv_text
from mfg_agents.runs.storage import atomic
from mfg_envs.errors import InputError

RECORD = ".mfg-outputs"


def _digest(path: Path) -> bytes:
    """Git and editors change line ends and add a byte-order mark unasked, so neither counts as an edit."""
    digest = hashlib.sha256()
    with path.open("rb") as file:
        digest.update(file.read(3).removeprefix(codecs.BOM_UTF8).replace(b"\r", b""))
        while block := file.read(2**20):
            digest.update(block.replace(b"\r", b""))
    return digest.hexdigest().encode()


def _recorded_digests(path: Path) -> set[bytes]:
    record = path.with_name(RECORD)
    entries = (line.partition(b" ") for line in record.read_bytes().splitlines()) if record.exists() else ()
    return {digest for digest, _, name in entries if name == os.fsencode(path.name)}


def _is_replaceable(path: Path) -> bool:
    if not path.is_file():
        return not os.path.lexists(path)
    return _digest(path) in _recorded_digests(path)


def _why_in_the_way(path: Path) -> str:
    return "it was changed after it was written" if _recorded_digests(path) else "this command did not write it"


def require_replaceable(paths: Iterable[Path]) -> None:
    """Refuse, before any work, unless each of `paths` is free or is earlier output."""
    for path in paths:
        as_folder(path.parent)
        if not _is_replaceable(path):
            raise InputError(f"{path} is in the way, and {_why_in_the_way(path)}. Move it, or choose another --out.")


def has_room(path: Path) -> bool:
    """For output that a command can do without: whether it may be written. If not, a warning says why."""
    if not (is_free := _is_replaceable(path)):
        warnings.warn(f"{path} is left as it is, since {_why_in_the_way(path)}. Move it first.", stacklevel=2)
    return is_free


def discard(paths: Iterable[Path]) -> None:
    """Clear away those of `paths` that are earlier output."""
    for path in paths:
        if path.is_file() and _is_replaceable(path):
            path.unlink()


@contextmanager
def output(path: Path) -> Iterator[IO[bytes]]:
    """A file that is written whole or not at all, and recorded. It never replaces an edit made meanwhile."""
    with atomic(path) as file:
        yield file
        file.flush()
        digest, recorded = _digest(Path(file.name)), _recorded_digests(path)
        if path.is_file() and _digest(path) not in {digest, *recorded}:
            require_replaceable([path])
        if digest not in recorded:
            with path.with_name(RECORD).open("ab") as record:
                # The line break comes first, since a full disk may have cut the last entry short.
                record.write(b"\n%s %s" % (digest, os.fsencode(path.name)))


def write_output(path: Path, text: str) -> None:
    with output(path) as file:
        file.write(text.encode())


def write_csv(path: Path, rows: Iterable[Iterable[object]]) -> None:
    """Text stays text in a spreadsheet. None and NaN are blank."""

    def cell(value: object) -> object:
        if isinstance(value, str):
            return as_cell(value)
        return None if isinstance(value, float) and math.isnan(value) else value

    write_output(path, csv_text(map(cell, row) for row in rows))
