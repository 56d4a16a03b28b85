"""What all figures share. None goes through pyplot, so none needs a display."""

import io
import textwrap
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import IO, Any

from matplotlib import colormaps, rc_context
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

from mfg_agents.runs.storage import atomic

#: Opens a file that is written whole or not at all.
Opener = Callable[[Path], AbstractContextManager[IO[bytes]]]
#: Marks a picture as ours: in a PNG's Software field, a PDF's or an SVG's Creator, and a GIF's comment.
SIGNATURE = "mfg-envs"
COLOURS = "magma_r"
WALLS = "#8aa0b0"
ACCENT = "#00798c"
# Matplotlib's ten colours, and then their paler twins.
_CURVE_COLOURS = [to_hex(colormaps["tab20"](index)) for index in (*range(0, 20, 2), *range(1, 20, 2))]
_LEGEND_LINE, _LEGEND_COLUMNS, _LEGEND_MARGIN = 70, 6, 0.15  # In characters, at most, and in inches.
# By suffix. With no date, the same figure gives the same bytes. In PDF and SVG the dots are only those of heat maps.
_SAVING: dict[str, dict[str, Any]] = {
    ".png": {"dpi": 100, "metadata": {"Software": SIGNATURE}},
    ".pdf": {"dpi": 300, "metadata": {"Creator": SIGNATURE, "CreationDate": None}},
    ".svg": {"dpi": 300, "metadata": {"Creator": SIGNATURE, "Date": None}},
}


class _NotebookFigure(Figure):
    """IPython can show a plain `Figure` only after pyplot has set up its inline backend. It can always show this."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png", **_SAVING[".png"])
        return picture.getvalue()


def new_figure(rows: int, columns: int, width: float = 4.0, height: float = 3.2, **options: Any) -> tuple[Figure, Any]:
    figure = _NotebookFigure((width * columns + 0.8, height * rows + 0.3), layout="constrained")
    panels: Any = figure.subplots(rows, columns, squeeze=False, **options)
    for axes in panels.flat:
        axes.set_prop_cycle(color=_CURVE_COLOURS)
    return figure, panels


def curve_colour(index: int) -> str:
    return _CURVE_COLOURS[index % len(_CURVE_COLOURS)]


def literal(text: str) -> str:
    """A user's text, kept from being read as mathematics."""
    return text.replace("$", r"\$")


def legend_outside(figure: Figure, handles: Sequence[Any], labels: Iterable[str]) -> None:
    """Give a figure from `new_figure` its one legend, below the panels. It grows, so that they keep their size.

    The labels are plain text, and long ones are wrapped.
    """
    if not handles:
        return
    # The space keeps a label that starts with an underscore.
    texts = [literal(textwrap.fill(label, _LEGEND_LINE, initial_indent=" ", subsequent_indent=" ")) for label in labels]
    width, height = figure.get_size_inches()
    for columns in range(min(len(handles), _LEGEND_COLUMNS), 0, -1):
        legend = figure.legend(
            handles, texts, loc="outside lower center", ncols=columns, fontsize="small", frameon=False
        )
        needed_width, needed_height = (side / figure.dpi + _LEGEND_MARGIN for side in legend.get_window_extent().size)
        if needed_width <= width or columns == 1:
            break
        legend.remove()
    figure.set_size_inches(max(width, needed_width), height + needed_height)


def save(figure: Figure, path: Path, opener: Opener = atomic) -> Path:
    """Write PNG, PDF or SVG, by the suffix of `path`."""
    # Journals refuse the default Type 3 fonts, and with no salt an SVG's ids are random. `savefig` takes neither.
    with rc_context({"pdf.fonttype": 42, "svg.hashsalt": SIGNATURE}), opener(path) as file:
        figure.savefig(file, format=path.suffix.lower()[1:], **_SAVING[path.suffix.lower()])
    return path
