"""Reading the text files that users write."""

import codecs
import os
from pathlib import Path

from mfg_envs.errors import InputError


def as_path(value: str | os.PathLike[str]) -> Path:
    """`value` with `~` expanded. As in a shell, `~name` stays as it is if there is no such user."""
    path = Path(value)
    try:
        return path.expanduser()
    except (RuntimeError, ValueError):
        return path


def read_text(path: Path, max_bytes: int = 10_000_000) -> str:
    """The file's text with plain line ends. It may be UTF-8, or UTF-16 with a byte-order mark."""
    try:
        with as_path(path).open("rb") as file:
            data = file.read(max_bytes + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {str(path)!r}: {getattr(error, 'strerror', error)}") from None
    if len(data) > max_bytes:
        raise InputError(f"{path} is too large: the limit is {max_bytes:,} bytes")
    encoding = "utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    if encoding != "utf-16" and b"\0" in data:
        raise InputError(f"{path} is not a text file: it holds binary data, as a picture does. Give plain UTF-8 text.")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: this is not UTF-8 text. Save the file as UTF-8.") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")
