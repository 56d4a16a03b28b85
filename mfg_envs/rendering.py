"""Quick pictures of a crowd, drawn with Pillow: an environment's frames, and the flow for TensorBoard."""

import math
from collections.abc import Iterable, Sequence
from functools import cache
from typing import NamedTuple, Protocol

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from mfg_envs.arrays import Array, Flow
from mfg_envs.grid import Grid
from mfg_envs.scenarios import ScenarioGraph

_SIDE, _LEFT, _TOP, _BOTTOM, _RIGHT = 300, 62, 26, 42, 22
_RAMP = np.array([(255, 255, 255), (150, 200, 230), (40, 110, 180), (10, 30, 90)])
_WALL, _PLAYER, _BAR = (120, 110, 100), (225, 50, 40), (40, 110, 180)


class Layout(Protocol):
    """What a picture needs to know of a game."""

    @property
    def scenarios(self) -> ScenarioGraph: ...
    @property
    def grid(self) -> Grid: ...
    @property
    def populations(self) -> Sequence[str]: ...


@cache
def _font() -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    return ImageFont.load_default(12)


def darkest(density: Array) -> float:
    """The top of a colour scale. It keeps an evenly spread crowd pale."""
    return float(max(density.max(), min(6 * density.mean(), 1), 1e-300))


class _Scale(NamedTuple):
    """The colour scale that a picture's panels share."""

    top: float
    power: float

    @classmethod
    def of(cls, densities: Iterable[Array]) -> "_Scale":
        """A root keeps a thin crowd visible beside a dense one. It is higher where one panel is far paler."""
        tops = [darkest(density) for density in densities]
        return cls(max(tops), 1 / max(2, math.log(max(tops) / min(tops))))


class _Panel:
    """A square plot with a title and two labelled axes. Ticks are (place from 0 to 1, text)."""

    def __init__(self, title: str) -> None:
        self.image = Image.new("RGB", (_LEFT + _SIDE + _RIGHT, _TOP + _SIDE + _BOTTOM), "white")
        self.draw = ImageDraw.Draw(self.image)
        self._text((0.5, -0.045), title)

    def at(self, x: float, y: float) -> tuple[float, float]:
        return _LEFT + x * _SIDE, _TOP + y * _SIDE

    def _text(self, place: tuple[float, float], text: str, anchor: str = "mm") -> None:
        self.draw.text(self.at(*place), text, fill="black", font=_font(), anchor=anchor)

    def heat(self, density: Array, scale: _Scale, walls: Sequence[int] = ()) -> None:
        if len(density) > _SIDE and not walls:  # Only the rows that get a line of pixels need a colour.
            density = density[((np.arange(_SIDE) + 0.5) * len(density) / _SIDE).astype(int)]
        level = (density / scale.top) ** scale.power * (len(_RAMP) - 1)
        colours = np.stack([np.interp(level, range(len(_RAMP)), channel) for channel in _RAMP.T], axis=-1)
        colours.reshape(-1, 3)[list(walls)] = _WALL
        picture = Image.fromarray(np.ascontiguousarray(colours, dtype=np.uint8))
        self.image.paste(picture.resize((_SIDE, _SIDE), Image.Resampling.NEAREST), (_LEFT, _TOP))

    def mark(self, x: float, y: float) -> None:
        left, top = self.at(x, y)
        self.draw.ellipse((left - 5, top - 5, left + 5, top + 5), fill=_PLAYER, outline="white")

    def axes(self, x: str, x_ticks: list[tuple[float, str]], y: str, y_ticks: list[tuple[float, str]]) -> Array:
        self.draw.rectangle((self.at(0, 0), self.at(1, 1)), outline="black")
        for place, text in x_ticks:
            self._text((place, 1.04), text)
        for place, text in y_ticks:
            self._text((-0.015, place), text, "rm")
        self._text((0.5, 1.1), x)
        label = Image.new("RGB", (_SIDE, 16), "white")
        ImageDraw.Draw(label).text((_SIDE / 2, 8), y, fill="black", font=_font(), anchor="mm")
        self.image.paste(label.rotate(90, expand=True), (2, _TOP))
        return np.asarray(self.image)


def tick_text(tick: object) -> str:
    if not isinstance(tick, float):
        return str(tick)
    return f"{tick:.3g}" if abs(tick) < 1000 else str(round(tick))


def _ticks(ticks: Sequence[object]) -> list[tuple[float, str]]:
    count = len(ticks)
    shown = range(count) if count <= 6 and isinstance(ticks[0], str) else sorted({0, count // 2, count - 1})
    return [((index + 0.5) / count, tick_text(ticks[index])) for index in shown]


def _crowd_panel(title: str, grid: Grid, density: Array, cell: int | None, scale: _Scale, peak: float) -> Array:
    panel, names = _Panel(title), grid.axis_names
    if len(grid.shape) == 2:
        height, width = grid.shape
        panel.heat(density.reshape(grid.shape), scale, grid.walls)
        if cell is not None:
            panel.mark((cell % width + 0.5) / width, (cell // width + 0.5) / height)
        return panel.axes(names[1], _ticks(grid.ticks_along(1)), names[0], _ticks(grid.ticks_along(0)))
    # Powers of two, so that the axis holds still from frame to frame.
    top = min(2 ** np.ceil(np.log2(max(peak, 1e-12) * 1.05)), 1.0)
    for state, height in enumerate(np.minimum(density / top, 1)):
        corners = panel.at(state / grid.size, 1 - height), panel.at((state + 1) / grid.size, 1)
        panel.draw.rectangle(corners, fill=_BAR)
    if cell is not None:
        panel.mark((cell + 0.5) / grid.size, 0.975)
    return panel.axes(names[0], _ticks(grid.ticks_along(0)), "share of the crowd", [(0, f"{top:.2g}"), (1, "0")])


def _title(layout: Layout, population: int, text: str) -> str:
    return f"{layout.populations[population]}: {text}" if len(layout.populations) > 1 else text


def moment_label(layout: Layout, node: int) -> str:
    """The time and the common noise at `node`, or with no horizon, what the one flow is."""
    scenarios = layout.scenarios
    if scenarios.horizon is None:
        return "stationary distribution" if getattr(layout, "stationary", False) else "discounted occupancy"
    time = f"time {scenarios.time[node]}"
    return f"{time}, {noise_label(scenarios, node)}" if scenarios.has_common_noise else time


def noise_label(scenarios: ScenarioGraph, node: int) -> str:
    """What is known of the common noise at `node`, in a few words."""
    text = str(scenarios.summary[node])
    if text == "()":  # An empty history.
        return "no shock yet"
    text = text if text[:1].isalpha() else f"common noise {text}"
    if len(text) <= 36:
        return text
    # The node's number within its time keeps apart the labels that are cut.
    return f"{text[:27]}... ({node - np.searchsorted(scenarios.time, scenarios.time[node])})"


def render_frame(layout: Layout, node: int, density: Array, state: int | None = None) -> Array:
    """(height, width, 3): the crowd at one node, a panel for each population, and the player as a red dot."""
    return _frame(layout, node, density, state, _Scale.of(np.split(density, len(layout.populations))))


def render_frames(layout: Layout, flow: Flow, nodes: Sequence[int]) -> list[Array]:
    """A frame for each of `nodes`, all on one colour scale."""
    scale = _Scale.of(flow[list(nodes)].reshape(-1, layout.grid.size))
    return [_frame(layout, node, flow[node], None, scale) for node in nodes]


def _frame(layout: Layout, node: int, density: Array, state: int | None, scale: _Scale) -> Array:
    own, cell = (None, None) if state is None else divmod(int(state), layout.grid.size)
    moment, peak = moment_label(layout, node), density.max()
    return np.hstack(
        [
            _crowd_panel(_title(layout, index, moment), layout.grid, block, cell if index == own else None, scale, peak)
            for index, block in enumerate(density.reshape(len(layout.populations), -1))
        ]
    )


def render_flow(layout: Layout, flow: Flow) -> Array:
    """(height, width, 3): the flow along a likely path. A map is shown at the start, middle and end."""
    graph, grid = layout.scenarios, layout.grid
    path = graph.likely_path()
    if len(grid.shape) == 2 or len(path) == 1:
        nodes = [path[i] for i in sorted({0, len(path) // 2, len(path) - 1})]
        frames = render_frames(layout, flow, nodes)
        return np.hstack(frames) if len(layout.populations) == 1 else np.vstack(frames)
    panels = []
    text = f"flow, {noise_label(graph, path[-1])}" if graph.has_common_noise else "flow"
    blocks = np.split(flow[path], len(layout.populations), axis=1)
    scale = _Scale.of(blocks)
    for index, block in enumerate(blocks):
        panel = _Panel(_title(layout, index, f"{text} (darkest: {scale.top:.2g})"))
        panel.heat(block, scale)
        panels.append(panel.axes(grid.axis_names[0], _ticks(grid.ticks_along(0)), "time", _ticks(range(len(path)))))
    return np.hstack(panels)
