"""A continuous game's particles, counted in bins: their densities, their mean actions, and their moves on a plane.

A crowd of two dimensions is its density. With more, as in a flock, the positions alone may show nothing, so some
particles are drawn with their steps.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import Collection
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator
from PIL import Image

from mfg_agents.plots.maps import animated_times, chosen_times, save_frames
from mfg_agents.plots.style import (
    ACCENT,
    FEW,
    PROBABILITY,
    SHARE,
    Colours,
    Opener,
    Panels,
    Quantity,
    legend_outside,
    literal,
    new_figure,
    title,
)
from mfg_agents.runs.result import Result
from mfg_envs.arrays import Array
from mfg_envs.continuous.density import still_playing
from mfg_envs.continuous.histograms import shown_axes
from mfg_envs.rendering import moment_label, noise_label

_BINS_ON_A_LINE, _BINS_ON_A_SIDE = 60, 24
# A mean of fewer actions is mostly noise.
_FEWEST_PARTICLES = 3
_BINS, _PARTICLES, _MOST_CELLS = 40, 300, 200
# The length of a long arrow, as a share of the plane's side.
_ARROW = 0.07


class Shown(NamedTuple):
    """The axes of the policy's own flow that pictures show: those of the state, or of a Gymnasium game's position."""

    states: Array
    names: tuple[str, ...]
    #: For the first few axes, a range that holds all but a few stray particles.
    ranges: list[tuple[float, float]]
    is_periodic: Array
    are_cells: bool

    @classmethod
    def of(cls, result: Result) -> "Shown":
        scales = result.policy.scales
        axes = shown_axes(result.own_flow.states, len(scales.state_range))
        states, names = result.own_flow.states[..., axes], result.state_names[axes]
        points = states[still_playing(states), :FEW]
        least, most = np.quantile(points, [0.001, 0.999], axis=0)
        if not axes.start:
            (low, high), is_periodic, are_cells = scales.state_range[:FEW].T, scales.is_periodic, scales.is_one_hot
        else:
            is_periodic, are_cells = np.zeros(len(names), dtype=bool), not (points % 1).any()
            margin = np.where(are_cells | (least == most), 0.5, 0)
            low, high = points.min(axis=0) - margin, points.max(axis=0) + margin
        ranges = zip(np.minimum(low, least).tolist(), np.maximum(high, most).tolist(), strict=True)
        return cls(states, names, list(ranges), is_periodic, are_cells)

    @property
    def is_map(self) -> bool:
        """Whether the first two axes are drawn as a density."""
        return len(self.names) == 2 or self.are_cells

    def mark_cells(self, *sides: Axis) -> None:
        for side in sides if self.are_cells else ():
            side.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))

    def bins(self, axes: Sequence[int], count: int) -> list[int]:
        """`count` on each of these axes. Cells get one each, unless they are very many."""
        most = _MOST_CELLS if len(axes) > 1 else _MOST_CELLS**2
        return [min(round(np.ptp(self.ranges[axis])), most) if self.are_cells else count for axis in axes]


def binned(
    states: Array, ranges: Sequence[tuple[float, float]], bins: list[int], weights: Array | None = None
) -> Array:
    """The particles in each bin of the first axes, or the sum of their weights. The last axis is the state's first."""
    rows = still_playing(states)
    counts = np.histogramdd(
        states[rows, : len(ranges)], bins, ranges, weights=None if weights is None else weights[rows]
    )
    return np.asarray(counts[0].T)


def _draw_over_time(axes: Axes, course: Array, span: tuple[float, float], name: str, colours: Colours) -> AxesImage:
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    axes.set(xlabel="time", ylabel=literal(name))
    return axes.imshow(course.T, aspect="auto", origin="lower", extent=(-0.5, len(course) - 0.5, *span), **colours)


def outcome_of(result: Result, nodes: Sequence[int]) -> str:
    return noise_label(result.scenarios, nodes[-1]) if result.scenarios.has_common_noise else ""


def plot_densities(result: Result, label: str, paths: Sequence[list[int]]) -> Figure:
    """A row for each of the state's first few axes, and a column for each path."""
    shown = Shown.of(result)
    states, names = shown.states, shown.names[:FEW]
    figure, panels = new_figure(len(names), len(paths), 4.4, 3.2 if len(names) == 1 else 2.2)
    mean_line = []
    for axis, (name, row) in enumerate(zip(names, panels, strict=True)):
        span, bins = shown.ranges[axis], shown.bins([axis], _BINS_ON_A_LINE)
        shares = np.array([binned(each[:, axis:], [span], bins) for each in states]) / states.shape[1]
        colours = SHARE.colours([shares[nodes] for nodes in paths])
        for axes, nodes in zip(row, paths, strict=True):
            image = _draw_over_time(axes, shares[nodes], span, name, colours)
            if not (shown.is_periodic[axis] or shown.are_cells):
                mean_line = axes.plot(np.ma.masked_invalid(states[nodes, :, axis]).mean(axis=1), color=ACCENT)
            shown.mark_cells(axes.yaxis)
            title(axes, *((label, outcome_of(result, nodes)) if axis == 0 else ()))
        SHARE.add_colour_bar(figure, image, row[None])
    legend_outside(figure, mean_line, ["mean"])
    return figure


def _action_parts(result: Result) -> dict[str, Array]:
    """By label, the first few numbers that describe each particle's action, in shape (nodes, particles)."""
    actions, count = result.own_flow.actions, result.policy.n_actions
    if not count:
        return {f"mean of {name}": actions[..., axis] for axis, name in enumerate(result.action_axes[:FEW])}
    if count > FEW:
        return {"mean number of the action": actions}
    names = result.action_names or [f"action {index}" for index in range(count)]
    return {f"probability of {name}": (actions == index) * 1.0 for index, name in enumerate(names)}


def plot_mean_actions(result: Result, paths: Sequence[list[int]]) -> Figure:
    """The mean action in each bin: over time on a line, and at a few times on a plane, for each path."""
    shown, parts = Shown.of(result), _action_parts(result)
    states, names, ranges, is_line = shown.states, shown.names, shown.ranges, len(shown.names) == 1
    bins = shown.bins(range(len(names)), _BINS_ON_A_LINE if is_line else _BINS_ON_A_SIDE)
    # The last time's action moves nobody.
    times = chosen_times(max(len(paths[0]) - 1, 1))
    panel_nodes = paths if is_line else [[nodes[time]] for nodes in paths for time in times]
    rows_of_part = 1 if is_line else len(paths)

    def mean_at(node: int, values: Array) -> Array:
        counts, sums = (binned(states[node], ranges, bins, weights) for weights in (None, values[node]))
        enough = counts >= min(_FEWEST_PARTICLES, max(counts.max(), 1))
        return np.where(enough, sums / np.maximum(counts, 1), np.nan)

    size = (4.4, 3.2) if is_line else (3.0, 2.8)
    figure, panels = new_figure(len(parts) * rows_of_part, len(panel_nodes) // rows_of_part, *size)
    for (label, values), block in zip(parts.items(), np.split(panels, len(parts)), strict=True):
        quantity = Quantity(literal(label), PROBABILITY.limits if 0 < result.policy.n_actions <= FEW else None)
        tables = [np.array([mean_at(node, values) for node in nodes]) for nodes in panel_nodes]
        colours = quantity.colours(tables)
        colours["cmap"] = colours["cmap"].with_extremes(bad="0.92")
        for axes, nodes, table in zip(block.ravel(), panel_nodes, tables, strict=True):
            if is_line:
                image = _draw_over_time(axes, table, ranges[0], names[0], colours)
            else:
                image = axes.imshow(table[0], aspect="auto", origin="lower", extent=(*ranges[0], *ranges[1]), **colours)
                axes.set(xlabel=literal(names[0]), ylabel=literal(names[1]))
            shown.mark_cells(axes.xaxis, axes.yaxis)
            title(axes, outcome_of(result, nodes) if is_line else moment_label(result, nodes[0]))
        quantity.add_colour_bar(figure, image, block)
    figure.suptitle("The policy where the crowd goes; grey elsewhere", fontsize="medium")
    return figure


class _Plane:
    """Draws the crowd at the given times of some paths, all on one scale."""

    def __init__(self, result: Result, paths: Sequence[Sequence[int]], times: Sequence[int]) -> None:
        self._result, self._shown = result, Shown.of(result)
        self._states, self._ranges = self._shown.states, self._shown.ranges[:2]
        self._widths = np.diff(self._ranges)[:, 0]
        self.is_density = self._shown.is_map
        moments = [(nodes, time) for nodes in paths for time in times]
        if self.is_density:
            self._colours = SHARE.colours([self._shares(nodes[time]) for nodes, time in moments])
        else:
            lengths = [np.hypot(*(self._steps(*moment) / self._widths).T) for moment in moments]
            self._long_step = float(np.nanquantile(lengths, 0.9))

    def _shares(self, node: int) -> Array:
        bins = self._shown.bins([0, 1], _BINS)
        return np.asarray(binned(self._states[node], self._ranges, bins) / self._states.shape[1])

    def _steps(self, nodes: Sequence[int], time: int) -> Array:
        """Each particle's next step, or at the end its last. Where paths merge the particles mix, so it is 0."""
        if len(nodes) == 1 or self._result.scenarios.merges:
            return np.zeros_like(self._states[0, :_PARTICLES, :2])
        start = min(time, len(nodes) - 2)
        steps = self._states[nodes[start + 1], :_PARTICLES, :2] - self._states[nodes[start], :_PARTICLES, :2]
        is_leaving = still_playing(self._states[nodes[time], :_PARTICLES]) & ~still_playing(steps)
        steps[is_leaving] = 0
        shortest = (steps + self._widths / 2) % self._widths - self._widths / 2
        return np.where(self._shown.is_periodic[:2], shortest, steps)

    def draw(self, axes: Axes, nodes: Sequence[int], time: int) -> AxesImage | Collection:
        node, (across, up), names = nodes[time], self._ranges, self._shown.names
        x, y = self._states[node, :_PARTICLES, :2].T
        drawn: AxesImage | Collection
        if self.is_density:
            drawn = axes.imshow(
                self._shares(node), aspect="auto", origin="lower", extent=(*across, *up), **self._colours
            )
        elif self._long_step:
            dx, dy = self._steps(nodes, time).T
            heading, scale = np.degrees(np.arctan2(dy, dx)), self._long_step / _ARROW
            drawn = axes.quiver(x, y, dx, dy, heading, angles="xy", scale_units="xy", scale=scale, width=0.006)
            drawn.set(cmap="hsv", clim=(-180, 180))
            axes.set_facecolor("#1b2430")
        else:
            drawn = axes.scatter(x, y, 6, ACCENT)
        axes.set(xlim=across, ylim=up, xlabel=literal(names[0]), ylabel=literal(names[1]))
        self._shown.mark_cells(axes.xaxis, axes.yaxis)
        axes.set_box_aspect(1)
        title(axes, moment_label(self._result, node))
        return drawn

    def add_colour_bar(self, figure: Figure, drawn: AxesImage | Collection, panels: Panels) -> None:
        if self.is_density:
            SHARE.add_colour_bar(figure, drawn, panels)
        elif self._long_step:
            ticks = range(-180, 181, 90)
            figure.colorbar(drawn, ax=panels.ravel().tolist(), label="heading of the step, in degrees", ticks=ticks)


def plot_crowd(result: Result, label: str, paths: Sequence[list[int]]) -> Figure:
    """A row for each path, and a column for each of a few times."""
    times = chosen_times(len(paths[0]))
    plane, (figure, panels) = _Plane(result, paths, times), new_figure(len(paths), len(times), 3.2, 3.1)
    for nodes, row in zip(paths, panels, strict=True):
        for time, axes in zip(times, row, strict=True):
            drawn = plane.draw(axes, nodes, time)
    plane.add_colour_bar(figure, drawn, panels)
    figure.suptitle(literal(label), fontsize="medium")
    return figure


def animate_crowd(result: Result, nodes: Sequence[int], path: Path, opener: Opener) -> Path:
    times = animated_times(len(nodes))
    plane, (figure, ((axes,),)) = _Plane(result, [nodes], times), new_figure(1, 1, 3.2, 3.7)
    canvas = FigureCanvasAgg(figure)

    def frames() -> Iterator[Array]:
        for time in times:
            drawn = plane.draw(axes, nodes, time)
            canvas.draw()  # type: ignore[no-untyped-call]
            figure.set_layout_engine("none")  # The first frame's layout keeps the axes still.
            yield np.array(canvas.buffer_rgba())[..., :3]  # type: ignore[no-untyped-call]
            drawn.remove()

    # Among arrows of every hue, only this method keeps the background's colour.
    return save_frames(
        frames(), path, opener, Image.Quantize.MAXCOVERAGE if plane.is_density else Image.Quantize.FASTOCTREE
    )
