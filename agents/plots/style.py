"""What all figures share: panels, scales, labels and saving. None goes through pyplot, so none needs a display."""

import io
import math
import textwrap
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeAlias, TypedDict

import numpy as np
from matplotlib import colormaps, rc_context
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, LogNorm, Normalize, PowerNorm, to_hex
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, FuncFormatter, MaxNLocator
from numpy.typing import NDArray

from mfg_agents.runs.storage import atomic
from mfg_envs.arrays import Array
from mfg_envs.rendering import Layout, darkest, moment_label, tick_text

#: A figure's `Axes`, in shape (rows, columns).
Panels: TypeAlias = NDArray[np.object_]
#: What stands along an axis: numbers, or names.
Ticks: TypeAlias = Sequence[float | str]
#: Opens a file that is written whole or not at all.
Opener = Callable[[Path], AbstractContextManager[IO[bytes]]]
COLOURS = "magma_r"
WALLS = "#8aa0b0"
ACCENT = "#00798c"
# Matplotlib's ten colours, and then their paler twins.
_CURVE_COLOURS = [to_hex(colormaps["tab20"](index)) for index in (*range(0, 20, 2), *range(1, 20, 2))]
_LEGEND_LINE, _LEGEND_COLUMNS, _LEGEND_MARGIN = 70, 6, 0.15  # In characters, at most, and in inches.
# By suffix. With no date, the same figure gives the same bytes. In PDF and SVG the dots are only those of heat maps.
_SAVING: dict[str, dict[str, Any]] = {
    ".png": {"dpi": 100},
    ".pdf": {"dpi": 300, "metadata": {"CreationDate": None}},
    ".svg": {"dpi": 300, "metadata": {"Date": None}},
}
#: Up to this many curves can be told apart in one panel.
FEW = 6
# Beyond this ratio between the panels' peaks, only a logarithmic scale shows them all.
_WIDE_RANGE = 20
_ALL_NAMES_SHOWN = 12


class _NotebookFigure(Figure):
    """IPython can show a plain `Figure` only after pyplot has set up its inline backend. It can always show this."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png", **_SAVING[".png"])
        return picture.getvalue()


def new_figure(
    rows: int,
    columns: int,
    width: float = 4.0,
    height: float = 3.2,
    *,
    sharey: bool = False,
    height_ratios: Sequence[float] | None = None,
) -> tuple[Figure, Panels]:
    figure = _NotebookFigure((width * columns + 0.8, height * rows + 0.3), layout="constrained")
    panels = figure.subplots(rows, columns, squeeze=False, sharey=sharey, height_ratios=height_ratios)
    for axes in panels.flat:
        axes.set_prop_cycle(color=_CURVE_COLOURS)
    return figure, panels


def new_panels(count: int, width: float = 4.0, height: float = 3.2) -> tuple[Figure, list[Axes]]:
    """Any number of panels, with up to three in a row."""
    columns = 2 if count == 4 else min(count, 3)
    figure, panels = new_figure(math.ceil(count / columns), columns, width, height)
    for unused in panels.ravel()[count:]:
        unused.remove()
    return figure, list(panels.ravel()[:count])


def curve_colour(index: int) -> str:
    return _CURVE_COLOURS[index % len(_CURVE_COLOURS)]


def literal(text: str) -> str:
    """A user's text, kept from being read as mathematics."""
    return text.replace("$", r"\$")


def legend_outside(figure: Figure, handles: Sequence[Artist], labels: Iterable[str]) -> None:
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
    with rc_context({"pdf.fonttype": 42, "svg.hashsalt": "mfg-envs"}), opener(path) as file:
        figure.savefig(file, format=path.suffix.lower()[1:], **_SAVING[path.suffix.lower()])
    return path


class Colours(TypedDict):
    """A colour scale, as arguments of `imshow`."""

    norm: Normalize
    cmap: Colormap


class Quantity(NamedTuple):
    """What the numbers of a table over nodes and states are. NaN there is drawn in grey."""

    label: str
    #: The ends of its scale, where they do not follow from the numbers.
    limits: tuple[float, float] | None = None
    #: What the numbers 0, 1, ... stand for, if they are no amounts.
    names: Ticks = ()

    def span(self, panels: Iterable[Array]) -> tuple[float, float]:
        if self.limits:
            return self.limits
        ends = np.array([(np.nanmin(each), np.nanmax(each)) for each in panels])
        return 0.0 if self is SHARE else float(ends.min()), float(ends.max())

    def curve_limits(self, panels: Iterable[Array]) -> tuple[float, float]:
        low, high = self.span(panels)
        margin = 0.03 * ((high - low) or abs(high) or 1)
        return low - margin, high + margin

    def colours(self, panels: Sequence[Array]) -> Colours:
        """One scale for all of `panels`."""
        norm = Normalize(*self.span(panels))
        if self is SHARE:
            tops = [darkest(each) for each in panels if np.any(each)] or [1.0]  # Everyone may have left.
            is_wide = max(tops) > _WIDE_RANGE * min(tops)
            norm = LogNorm(min(tops) / 300, max(tops), clip=True) if is_wide else PowerNorm(0.6, 0, max(tops))
        name = COLOURS if self in (SHARE, PROBABILITY) else "viridis"
        return {"norm": norm, "cmap": colormaps[name].with_extremes(bad=WALLS)}

    def add_colour_bar(self, figure: Figure, image: ScalarMappable, panels: Panels) -> None:
        bar = figure.colorbar(image, ax=panels.ravel().tolist(), label=self.label, aspect=20 * len(panels) ** 0.7)
        if self.names:
            label_axis(bar.ax.yaxis, self.label, self.names)

    def moment(self, layout: Layout, node: int) -> str:
        """With no horizon there is no time, and only a flow needs a word on what it is."""
        return moment_label(layout, node) if self is SHARE or layout.scenarios.horizon is not None else ""


SHARE, PROBABILITY, VALUE = Quantity("share of the crowd"), Quantity("probability", (0, 1)), Quantity("value")


def title(axes: Axes, *parts: str) -> None:
    """The parts that are not empty, on two lines if they are long."""
    shown = [part for part in parts if part]
    text = ": ".join(shown)
    axes.set_title(literal(text if len(text) <= 36 else ":\n".join(shown)), fontsize="medium")


def label_axis(axis: Axis, name: str, ticks: Ticks) -> None:
    """Label an axis on which `ticks[i]` stands at i."""
    texts = [text if len(text) <= 24 else f"{text[:21]}..." for text in map(tick_text, ticks)]
    are_names = isinstance(ticks[0], str)
    if len(ticks) <= (_ALL_NAMES_SHOWN if are_names else FEW):
        places = list(range(len(ticks)))
    else:  # Round numbers, on an axis that counts from another number than 0 too.
        first = ticks[0] if isinstance(ticks[0], int) and ticks[-1] == ticks[0] + len(ticks) - 1 else 0
        rounded = MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]).tick_values(first, first + len(ticks) - 1)
        places = [int(each) - first for each in rounded if 0 <= each - first < len(ticks)]
    axis.set_major_locator(FixedLocator(places))
    axis.set_major_formatter(FuncFormatter(lambda place, _: literal(texts[round(place)])))
    axis.set_label_text(literal(name))
    if isinstance(axis, XAxis) and sum(len(texts[place]) + 2 for place in places) > 42:
        axis.set_tick_params(labelrotation=90, labelsize="small")


def draw_profiles(axes: Axes, name: str, ticks: Ticks, profiles: Array, bars: bool = False) -> list[Artist]:
    """A curve for each row of `profiles`, along one axis. Named states have no order, so get dots or bars."""
    if not isinstance(ticks[0], str):
        order = np.argsort(ticks)
        axes.set_xlabel(literal(name))
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=isinstance(ticks[0], int), steps=[1, 2, 5, 10]))
        return list(axes.plot(np.array(ticks)[order], profiles.T[order], marker="o" if len(ticks) <= FEW else None))
    label_axis(axes.xaxis, name, ticks)
    if len(ticks) > _ALL_NAMES_SHOWN or not bars:
        return list(axes.plot(profiles.T, ".", markersize=4 if len(ticks) > _ALL_NAMES_SHOWN else 10))
    return list(axes.bar(range(len(ticks)), profiles[0]))
