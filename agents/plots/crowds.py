"""A continuous crowd on the plane of its first two axes: at a few times, and as an animation.

A crowd of two dimensions is its density. With more, as in a flock, the positions alone may show nothing, so some
particles are drawn with their steps.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from mfg_agents.plots.maps import animated_times, chosen_times, save_frames
from mfg_agents.plots.particles import binned, shown_range
from mfg_agents.plots.scales import SHARE, title
from mfg_agents.plots.style import ACCENT, Opener, literal, new_figure
from mfg_agents.runs.continuous_result import ContinuousResult
from mfg_envs.arrays import Array
from mfg_envs.rendering import moment_label

_BINS, _PARTICLES = 40, 300
# The length of a long arrow, as a share of the plane's side.
_ARROW = 0.07


class _Plane:
    """Draws the crowd at the given times of some paths, all on one scale."""

    def __init__(self, result: ContinuousResult, paths: Sequence[Sequence[int]], times: Sequence[int]) -> None:
        self._result, self._states = result, result.own_flow.states
        self._ranges = [shown_range(result, axis) for axis in range(2)]
        self._widths = np.diff(self._ranges)[:, 0]
        self.is_density = self._states.shape[2] == 2
        moments = [(nodes, time) for nodes in paths for time in times]
        if self.is_density:
            self._colours = SHARE.colours([self._shares(nodes[time]) for nodes, time in moments])
        else:
            lengths = [np.hypot(*(self._steps(*moment) / self._widths).T) for moment in moments]
            self._long_step = float(np.quantile(lengths, 0.9))

    def _shares(self, node: int) -> Array:
        return np.asarray(binned(self._states[node], self._ranges, _BINS) / self._states.shape[1])

    def _steps(self, nodes: Sequence[int], time: int) -> Array:
        """Each particle's next step, or at the end its last. Where paths merge the particles mix, so it is 0."""
        if len(nodes) == 1 or self._result.scenarios.merges:
            return np.zeros_like(self._states[0, :_PARTICLES, :2])
        start = min(time, len(nodes) - 2)
        steps = self._states[nodes[start + 1], :_PARTICLES, :2] - self._states[nodes[start], :_PARTICLES, :2]
        shortest = (steps + self._widths / 2) % self._widths - self._widths / 2
        return np.where(self._result.policy.is_periodic[:2], shortest, steps)

    def draw(self, axes: Any, nodes: Sequence[int], time: int) -> Any:
        node, (across, up), names = nodes[time], self._ranges, self._result.state_names
        x, y = self._states[node, :_PARTICLES, :2].T
        if self.is_density:
            drawn = axes.imshow(
                self._shares(node), aspect="auto", origin="lower", extent=(*across, *up), **self._colours
            )
        elif self._long_step:
            dx, dy = self._steps(nodes, time).T
            style = {"angles": "xy", "scale_units": "xy", "scale": self._long_step / _ARROW, "width": 0.006}
            drawn = axes.quiver(x, y, dx, dy, np.degrees(np.arctan2(dy, dx)), cmap="hsv", clim=(-180, 180), **style)
            axes.set_facecolor("#1b2430")
        else:
            drawn = axes.scatter(x, y, 6, ACCENT)
        axes.set(xlim=across, ylim=up, xlabel=literal(names[0]), ylabel=literal(names[1]))
        axes.set_box_aspect(1)
        title(axes, moment_label(self._result, node))
        return drawn

    def add_colour_bar(self, figure: Any, drawn: Any, panels: Any) -> None:
        if self.is_density:
            SHARE.add_colour_bar(figure, drawn, panels)
        elif self._long_step:
            ticks = range(-180, 181, 90)
            figure.colorbar(drawn, ax=panels.ravel().tolist(), label="heading of the step, in degrees", ticks=ticks)


def plot_crowd(result: ContinuousResult, label: str, paths: Sequence[list[int]]) -> Figure:
    """A row for each path, and a column for each of a few times."""
    times = chosen_times(len(paths[0]))
    plane, (figure, panels) = _Plane(result, paths, times), new_figure(len(paths), len(times), 3.2, 3.1)
    for nodes, row in zip(paths, panels, strict=True):
        for time, axes in zip(times, row, strict=True):
            drawn = plane.draw(axes, nodes, time)
    plane.add_colour_bar(figure, drawn, panels)
    figure.suptitle(literal(label), fontsize="medium")
    return figure


def animate_crowd(result: ContinuousResult, nodes: Sequence[int], path: Path, opener: Opener) -> Path:
    times = animated_times(len(nodes))
    plane, (figure, ((axes,),)) = _Plane(result, [nodes], times), new_figure(1, 1, 3.2, 3.7)
    canvas: Any = FigureCanvasAgg(figure)

    def frames() -> Iterator[Array]:
        for time in times:
            drawn = plane.draw(axes, nodes, time)
            canvas.draw()
            figure.set_layout_engine("none")  # The first frame's layout keeps the axes still.
            yield np.array(canvas.buffer_rgba())[..., :3]
            drawn.remove()

    # Among arrows of every hue, only this method keeps the background's colour.
    return save_frames(
        frames(), path, opener, Image.Quantize.MAXCOVERAGE if plane.is_density else Image.Quantize.FASTOCTREE
    )
