"""Reading the text files that users write."""

import os
from pathlib import Path

from mfg_envs.errors import InputError


def as_path(value: str | os.PathLike[str]) -> Path:
    """`value` with `~` expanded. As in a shell, `~name` stays as it is if there is no such user."""
    return Path(os.path.expanduser(value))  # noqa: PTH111  # `Path.expanduser` would raise.


def read_text(path: Path, max_bytes: int = 10_000_000) -> str:
    """The text of a UTF-8 file, with plain line ends and no byte-order mark."""
    try:
        with as_path(path).open(encoding="utf-8-sig") as file:
            text = file.read(max_bytes + 1)
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8 text. Save the file as UTF-8.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {str(path)!r}: {getattr(error, 'strerror', error)}") from None
    if len(text) > max_bytes:
        raise InputError(f"{path} is too large: the limit is {max_bytes:,} bytes")
    if "\0" in text:
        raise InputError(f"{path} is not a text file: it holds binary data, as a picture does. Give plain UTF-8 text.")
    return text
