"""A graphon game's crowd, or another table, as labels against time."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mfg_agents.plots.style import FEW, SHARE, Quantity, label_axis, literal, new_figure, title
from mfg_envs.arrays import Array
from mfg_envs.grid import Grid
from mfg_envs.rendering import Layout, noise_label, tick_text


def suits_labels(layout: Layout, quantity: Quantity) -> bool:
    """A few local states get a panel each. Of many, only a crowd on numbers has a mean to show."""
    grid = layout.grid
    if not (grid.has_labels and layout.scenarios.horizon and len(layout.populations) == 1):
        return False
    return grid.shape[1] <= FEW or (quantity is SHARE and not isinstance(grid.ticks_along(1)[0], str))


def _views(grid: Grid, table: Array, quantity: Quantity) -> tuple[dict[str, Array], Quantity]:
    """By their titles, the arrays (nodes, labels) that show `table`, and what their numbers are."""
    cells, name, ticks = table.reshape(-1, *grid.shape), grid.axis_names[1], grid.ticks_along(1)
    if quantity is SHARE:
        mass = cells.sum(axis=2, keepdims=True)
        cells, quantity = cells / np.where(mass > 0, mass, np.nan), Quantity("share of the label's players")
    if len(ticks) > FEW:
        return {"": cells @ ticks}, Quantity(f"mean {literal(name)}")
    titles = (tick if isinstance(tick, str) else f"{name} {tick_text(tick)}" for tick in ticks)
    return dict(zip(titles, np.moveaxis(cells, 2, 0), strict=True)), quantity


def plot_labels(layout: Layout, tables: Mapping[str, Array], paths: Sequence[list[int]], quantity: Quantity) -> Figure:
    """A row for each table and path, and a column for each local state. All share one scale."""
    graph, grid = layout.scenarios, layout.grid
    shown = []
    for who, table in tables.items():
        views, scale = _views(grid, table, quantity)
        for nodes in paths:
            outcome = noise_label(graph, nodes[-1]) if graph.has_common_noise else ""
            shown += [((who, state, outcome), view[nodes].T) for state, view in views.items()]
    figure, panels = new_figure(len(tables) * len(paths), len(views))
    colours = scale.colours([course for _, course in shown])
    for (heading, course), axes in zip(shown, panels.ravel(), strict=True):
        image = axes.imshow(course, aspect="auto", origin="lower", interpolation="nearest", **colours)
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
        axes.set_xlabel("time")
        label_axis(axes.yaxis, grid.axis_names[0], grid.ticks_along(0))
        title(axes, *heading)
    scale.add_colour_bar(figure, image, panels)
    return figure
