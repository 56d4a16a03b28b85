"""A command replaces or deletes a file only if that is still exactly what a command wrote.

Each folder of output has a hidden record with the digest of every file written there, so it can be moved or copied.
A digest enters the record before its file appears, so a kill cannot leave a file unrecorded.

The first releases kept no record. A file that looks like theirs may have been edited since, so it moves to `earlier/`.
"""

import codecs
import hashlib
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import IO

from mfg_agents.runs.folder import CONFIG, as_folder
from mfg_agents.runs.storage import atomic
from mfg_envs.errors import InputError
from mfg_scripts.text import tell

RECORD, EARLIER = ".mfg-outputs", "earlier"
#: Says whether a file that is not on record looks like the output of a release.
LooksReleased = Callable[[Path], bool]


def starts_with(opening: str) -> LooksReleased:
    """Knows a release's text file by its first words."""

    def looks_released(path: Path) -> bool:
        with path.open(encoding="utf-8-sig", errors="replace") as file:
            return file.read(len(opening)) == opening

    return looks_released


def is_released_picture(path: Path) -> bool:
    """It is signed. The very first release signed nothing, so there it stands in the folder that a command made."""
    folder = path.absolute().parent
    marks = {"plots": (CONFIG, "leaderboard.md"), "figures": ("report.md",)}.get(folder.name, ())
    is_in_place = any((folder.parent / mark).exists() for mark in marks) and not (folder / RECORD).exists()
    return is_in_place or b"mfg-envs" in path.read_bytes()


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


def _is_replaceable(path: Path, looks_released: LooksReleased) -> bool:
    if not path.is_file():
        return not os.path.lexists(path)
    digests = _recorded_digests(path)
    return _digest(path) in digests if digests else looks_released(path)


def _why_in_the_way(path: Path) -> str:
    return "it was changed after it was written" if _recorded_digests(path) else "this command did not write it"


def _set_aside(path: Path) -> None:
    folder = path.with_name(EARLIER)
    folder.mkdir(exist_ok=True)
    names = (f"{number}-{path.name}" if number else path.name for number in count())
    kept = path.rename(next(folder / name for name in names if not os.path.lexists(folder / name)))
    tell(f"{path} may hold edits of yours, so it is kept as {kept}")


def require_replaceable(paths: Iterable[Path], looks_released: LooksReleased = is_released_picture) -> None:
    """Refuse, before any work, unless each of `paths` is free or is earlier output."""
    for path in paths:
        as_folder(path.parent)
        if not _is_replaceable(path, looks_released):
            raise InputError(f"{path} is in the way, and {_why_in_the_way(path)}. Move it, or choose another --out.")


def require_room_for_texts(folder: Path, openings: Mapping[str, str]) -> None:
    """The same for text files, each given by its name and its first words."""
    for name, opening in openings.items():
        require_replaceable([folder / name], starts_with(opening))


def has_room(path: Path, looks_released: LooksReleased = is_released_picture) -> bool:
    """For output that a command can do without: whether it may be written. If not, a warning says why."""
    if not (is_free := _is_replaceable(path, looks_released)):
        warnings.warn(f"{path} is left as it is, since {_why_in_the_way(path)}. Move it first.", stacklevel=2)
    return is_free


def discard(paths: Iterable[Path], looks_released: LooksReleased = is_released_picture) -> None:
    """Clear away those of `paths` that are earlier output."""
    for path in paths:
        if path.is_file() and _is_replaceable(path, looks_released):
            if _recorded_digests(path):
                path.unlink()
            else:
                _set_aside(path)


@contextmanager
def output(path: Path) -> Iterator[IO[bytes]]:
    """A file that is written whole or not at all, and recorded. Whatever else stands at `path` by then is kept."""
    with atomic(path) as file:
        yield file
        file.flush()
        digest, recorded = _digest(Path(file.name)), _recorded_digests(path)
        if path.is_file() and _digest(path) not in {digest, *recorded}:
            _set_aside(path)
        if digest not in recorded:
            with path.with_name(RECORD).open("ab") as record:
                # The line break comes first, since a full disk may have cut the last entry short.
                record.write(b"\n%s %s" % (digest, os.fsencode(path.name)))


def write_output(path: Path, text: str) -> None:
    with output(path) as file:
        file.write(text.encode())
