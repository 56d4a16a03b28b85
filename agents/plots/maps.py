"""A crowd, or another table, on a grid of two axes: at a few times, and as an animation."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from PIL import Image

from mfg_agents.plots.style import (
    FEW,
    SHARE,
    Colours,
    Opener,
    Quantity,
    draw_profiles,
    label_axis,
    legend_outside,
    new_figure,
    title,
)
from mfg_agents.runs.storage import atomic
from mfg_envs.arrays import Array, Flow
from mfg_envs.grid import Grid
from mfg_envs.rendering import Layout, render_frames, tick_text

_MAX_FRAMES = 51


def chosen_times(count: int) -> list[int]:
    """The start, an early time, the middle and the end."""
    return sorted({0, count // 5, count // 2, count - 1})


def short_axis(grid: Grid) -> int | None:
    """The short axis of a grid so narrow that it reads best as a few curves, such as 2 incomes by 100 wealths."""
    most = 2 * FEW if grid.ticks else FEW  # Curves for rising values, such as incomes, lie in order.
    is_narrow = len(grid.shape) == 2 and min(grid.shape) <= most and max(grid.shape) >= 4 * min(grid.shape)
    return int(np.argmin(grid.shape)) if is_narrow and not grid.walls else None


def _draw_curves(figure: Figure, axes: Axes, grid: Grid, short: int, table: Array) -> None:
    names, long = grid.axis_names, 1 - short
    lines = draw_profiles(axes, names[long], grid.ticks_along(long), np.moveaxis(table, short, 0))
    if not figure.legends:  # All panels have the same curves.
        legend_outside(figure, lines, (f"{names[short]} {tick_text(tick)}" for tick in grid.ticks_along(short)))


def _draw_map(axes: Axes, grid: Grid, table: Array, colours: Colours) -> AxesImage:
    """A map has square cells and its first row on top. Axes with values of their own are drawn as a graph's."""
    is_wall = np.isin(np.arange(grid.size), grid.walls).reshape(grid.shape)
    cells = np.ma.masked_where(is_wall, table)
    image = (
        axes.imshow(cells, aspect="auto", origin="lower", **colours) if grid.ticks else axes.imshow(cells, **colours)
    )
    for index, axis in enumerate((axes.yaxis, axes.xaxis)):
        label_axis(axis, grid.axis_names[index], grid.ticks_along(index))
    return image


def plot_snapshots(
    layout: Layout, tables: Mapping[str, Array], paths: Sequence[list[int]], quantity: Quantity
) -> Figure:
    """A column for each of a few times, and a row for each table, path and population. All share one scale."""
    grid, populations, times = layout.grid, layout.populations, chosen_times(len(paths[0]))
    shown = [
        (
            f"{label}, {population}" if len(populations) > 1 else label,
            nodes[time],
            table[nodes[time]].reshape(len(populations), *grid.shape)[index],
        )
        for label, table in tables.items()
        for nodes in paths
        for index, population in enumerate(populations)
        for time in times
    ]
    columns = len(times) if len(times) > 1 else len(tables)
    short, numbers = short_axis(grid), [table for _, _, table in shown]
    if quantity is not SHARE:  # What is behind a wall is not shown, and must not stretch the scale.
        numbers = [np.delete(table, list(grid.walls)) for table in numbers]
    figure, panels = new_figure(len(shown) // columns, columns, *((3.4, 2.7) if len(shown) > 1 else (4.8, 4.0)))
    colours, limits = quantity.colours(numbers), quantity.curve_limits(numbers)
    for (who, node, table), axes in zip(shown, panels.ravel(), strict=True):
        if short is None:
            image = _draw_map(axes, grid, table, colours)
        else:
            _draw_curves(figure, axes, grid, short, table)
            axes.set(ylabel=quantity.label, ylim=limits)
        title(axes, who, quantity.moment(layout, node))
    if short is None:
        quantity.add_colour_bar(figure, image, panels)
    return figure


def save_animation(layout: Layout, flow: Flow, nodes: Sequence[int], path: Path, opener: Opener = atomic) -> Path:
    return save_frames(render_frames(layout, flow, [nodes[time] for time in animated_times(len(nodes))]), path, opener)


def animated_times(count: int) -> list[int]:
    return sorted({round(time) for time in np.linspace(0, count - 1, _MAX_FRAMES).tolist()})


def save_frames(
    pictures: Iterable[Array], path: Path, opener: Opener, method: Image.Quantize = Image.Quantize.MAXCOVERAGE
) -> Path:
    frames = [Image.fromarray(picture) for picture in pictures]
    # One palette for all frames keeps the colours still and the file small.
    sample = np.vstack([np.asarray(frames[index]) for index in (0, len(frames) // 2, -1)])
    palette = Image.fromarray(sample).quantize(48, method)
    first, *others = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    pause = max(5000 // len(frames), 100)
    durations = [pause] * len(others) + [1500]
    with opener(path) as file:
        first.save(file, "GIF", save_all=True, append_images=others, duration=durations, loop=0)
    return path
