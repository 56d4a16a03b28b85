"""Text for people: tables, messages, and a user's words made safe."""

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
