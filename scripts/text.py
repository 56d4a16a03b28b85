"""Text for people: tables, a user's words made safe, and a terminal that may lack Unicode or have been closed."""

import codecs
import errno
import io
import os
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress


def text_table(rows: Sequence[Sequence[object]]) -> str:
    """Aligned columns. No cell is ever cut or wrapped, so the table survives a pipe."""
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def as_markdown(text: str) -> str:
    """`text`, with all that Markdown would read as markup escaped."""
    text = re.sub(r"([\\|*`\[~$]|<(?=\S)|&(?=#?\w+;))", r"\\\1", text)
    # An underscore within a word, as in n_states, is no markup.
    return re.sub(r"(?<![^\W_])_|_(?![^\W_])", r"\\_", text)


def markdown_table(rows: Sequence[Sequence[object]]) -> str:
    def line(row: Sequence[object]) -> str:
        cells = (as_markdown(" ".join(str(cell).split())) for cell in row)
        return f"| {' | '.join(cells)} |"

    return "\n".join([line(rows[0]), "|" + "---|" * len(rows[0]), *map(line, rows[1:])])


def markdown_figure(title: str, path: str) -> str:
    """Markdown cannot show a PDF, so that gets a link."""
    return f"{'' if path.endswith('.pdf') else '!'}[{title}]({path})"


def flag_of(setting: str) -> str:
    return f"--{setting.replace('_', '-')}"


def slug(name: str) -> str:
    """A user's name as one harmless part of a file's name."""
    return re.sub(r"[^\w-]+", "-", name).strip("-")[-48:].lstrip("-") or "unnamed"


_PLAIN = {"±": "+/-", "×": "x", "−": "-", "·": "*", "µ": "u", "μ": "mu", "…": "...", "│": "|", "─": "-", "━": "-"}
_PLAIN |= dict.fromkeys("╭╮╰╯", "+")


def _spell_plainly(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    signs = error.object[error.start : error.end]
    return "".join(_PLAIN.get(sign) or sign.encode("ascii", "backslashreplace").decode() for sign in signs), error.end


def accept_any_text() -> None:
    """A sign that the terminal's encoding lacks is spelt in ASCII."""
    codecs.register_error("mfg-plain", _spell_plainly)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="mfg-plain")


def tell(line: str) -> None:
    """Write a line to stderr, if anyone is still there."""
    with suppress(OSError):
        print(line, file=sys.stderr, flush=True)


def say(kind: str, message: object) -> None:
    tell(f"mfg: {kind}: {' '.join(str(message).splitlines())}")


@contextmanager
def one_line_warnings() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: say("warning", message)
        yield


def is_hang_up(error: OSError) -> bool:
    """Whether `error` comes from writing to a pipe or a terminal that was closed."""
    if isinstance(error, BrokenPipeError):
        return True
    # A terminal gives EIO, and a pipe on Windows EINVAL. So may a file, but then stdout still works.
    if error.errno in (errno.EIO, errno.EINVAL):
        try:
            print(flush=True)
        except OSError:
            return True
    return False


def drop_unwritable_output() -> None:
    """Python flushes both streams as it exits. With a closed one it would complain, and change the exit status."""
    for stream in (sys.stdout, sys.stderr):
        try:
            if stream is not None:
                stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
