"""A finite game's flow, values and policy over time, along chosen paths of the common noise."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from numbers import Real
from types import SimpleNamespace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator

from mfg_agents.plots.labels import plot_labels, suits_labels
from mfg_agents.plots.maps import chosen_times, plot_snapshots, short_axis
from mfg_agents.plots.style import (
    ACCENT,
    FEW,
    PROBABILITY,
    SHARE,
    Panels,
    Quantity,
    Ticks,
    draw_profiles,
    label_axis,
    legend_outside,
    new_figure,
    title,
)
from mfg_agents.runs.result import Result
from mfg_envs.arrays import Array, Flow
from mfg_envs.errors import match_name
from mfg_envs.finite.tables import legal_at
from mfg_envs.grid import Grid
from mfg_envs.rendering import Layout, noise_label, tick_text
from mfg_envs.scenarios import ScenarioGraph


def choose_paths(graph: ScenarioGraph, wanted: Sequence[str] = ()) -> list[list[int]]:
    """A path to each wanted outcome: a node of the last time, by its label or its number. By default a few."""
    ends = np.flatnonzero(graph.time == graph.time[-1])
    if wanted and graph.has_common_noise:
        names = {noise_label(graph, int(end)): end for end in ends}
        hint = f" Or give a number from 0 to {len(ends) - 1}."
        chosen = [
            ends[int(each)]
            if each.isdecimal() and int(each) < len(ends)
            else names[match_name("path", each, names, hint)]
            for each in wanted
        ]
    elif graph.merges:
        chosen = list(ends[np.searchsorted(np.cumsum(graph.probability[ends]), [0.05, 0.5, 0.95])])
    else:
        chosen = list(ends if len(ends) <= 4 else ends[[0, len(ends) // 2, -1]])
    return [graph.path_to(int(end)) for end in dict.fromkeys(chosen)]


def shock_sums(graph: ScenarioGraph, path: Sequence[int]) -> Array:
    """The running sum of the shocks along a path; NaN if they are no numbers."""
    edges = [next(e for e in graph.edges_from(a) if graph.child[e] == b) for a, b in pairwise(path)]
    shocks = (graph.shock[edge] for edge in edges)
    return np.cumsum([0.0, *(each if isinstance(each, Real) else np.nan for each in shocks)])


def _draw_course(
    figure: Figure, axes: Axes, grid: Grid, course: Array, quantity: Quantity, courses: Sequence[Array]
) -> AxesImage | None:
    """`course` is (times, cells), and shares its scale with `courses`. Returns the image, if it is drawn as one."""
    (name,), ticks = grid.axis_names, grid.ticks_along(0)
    if len(course) == 1:
        draw_profiles(axes, name, ticks, course, bars=quantity is SHARE)
        axes.set(ylabel=quantity.label, ylim=quantity.curve_limits(courses))
        return None
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set_xlabel("time")
    if grid.size <= FEW:
        lines = axes.plot(course, marker="o" if len(course) < 5 else None)
        if not figure.legends:  # All panels have the same curves.
            labels = (tick if isinstance(tick, str) else f"{name} {tick_text(tick)}" for tick in ticks)
            legend_outside(figure, lines, labels)
        axes.set(ylabel=quantity.label, ylim=(-0.02, 1.02) if quantity is SHARE else quantity.curve_limits(courses))
        return None
    image = axes.imshow(course.T, aspect="auto", origin="lower", **quantity.colours(courses))
    label_axis(axes.yaxis, name, ticks)
    return image


def _draw_shocks(row: Panels, top_row: Panels, sums: Sequence[Array]) -> None:
    for axes, above, total in zip(row, top_row, sums, strict=True):
        axes.plot(total, color="crimson")
        axes.set(
            xlabel="time", ylabel="sum of shocks", xlim=above.get_xlim(), ylim=(np.min(sums) - 0.5, np.max(sums) + 0.5)
        )
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.yaxis.set_major_locator(MaxNLocator(3, integer=True))


def plot_flows(
    layout: Layout, flows: Mapping[str, Flow], paths: Sequence[list[int]], quantity: Quantity = SHARE
) -> Figure:
    """A column for each path and a row for each flow and population, with the shocks below.

    With another `quantity`, `flows` are any tables in shape (nodes, states).
    """
    graph, grid = layout.scenarios, layout.grid
    if suits_labels(layout, quantity):
        return plot_labels(layout, flows, paths, quantity)
    if len(grid.shape) == 2:
        return plot_snapshots(layout, flows, paths, quantity)
    blocks = {
        (f"{label}, {name}" if len(layout.populations) > 1 else label): block
        for label, flow in flows.items()
        for name, block in zip(layout.populations, np.split(flow, len(layout.populations), axis=1), strict=True)
    }
    sums = [shock_sums(graph, nodes) for nodes in paths] if graph.has_common_noise else []
    show_shocks = bool(sums) and bool(np.isfinite(sums).all())
    if graph.has_common_noise:
        ratios = [3] * len(blocks) + ([1] if show_shocks else [])
        figure, panels = new_figure(
            len(ratios), len(paths), height=sum(ratios) / len(ratios) * 1.05, height_ratios=ratios
        )
    else:
        figure, row = new_figure(1, len(blocks))
        panels = row.T
    courses, image = [block[nodes] for block in blocks.values() for nodes in paths], None
    mean_line = []
    for (label, block), row in zip(blocks.items(), panels, strict=False):
        for axes, nodes in zip(row, paths, strict=True):
            image = _draw_course(figure, axes, grid, block[nodes], quantity, courses)
            outcome = noise_label(graph, nodes[-1]) if graph.has_common_noise else ""
            title(axes, label, quantity.moment(layout, 0) if graph.horizon is None else outcome)
            if image is not None and show_shocks and quantity is SHARE and not (grid.periodic or grid.ticks):
                mean = block[nodes] @ np.arange(grid.size) / block[nodes].sum(axis=1)
                mean_line = axes.plot(mean, color=ACCENT)
    legend_outside(figure, mean_line, ["mean"])
    if show_shocks:
        _draw_shocks(panels[-1], panels[0], sums)
    if image is not None:
        quantity.add_colour_bar(figure, image, panels)
    if graph.merges and quantity is SHARE:
        figure.suptitle(
            "Merged scenario graph: each node shows the mixture of the paths that reach it", fontsize="medium"
        )
    return figure


def _action_ticks(result: Result, n_actions: int) -> Ticks:
    return result.action_names or result.action_values or range(n_actions)


def _by_action(result: Result, table: Array) -> dict[str, Array]:
    """For each action's label, its part of a table in the policy's shape. Where it is masked, that is NaN."""
    labels = result.action_names or [f"action {tick}" for tick in _action_ticks(result, table.shape[2])]
    shown = table if result.action_mask is None else np.where(result.action_mask, table, np.nan)
    return {label: shown[:, :, action] for action, label in enumerate(labels)}


def _plot_one_decision(result: Result, table: Array, **settings: object) -> Figure:
    """For a game of one node and one state."""
    figure, ((axes,),) = new_figure(1, 1)
    draw_profiles(axes, "action", _action_ticks(result, table.shape[2]), table[0], bars=True)
    axes.set(**settings)
    return figure


def plot_actions(layout: Result, flows: Mapping[str, Flow], paths: Sequence[list[int]]) -> Figure:
    """The share of the crowd that takes each action, from flows of one shape (nodes, states, actions)."""
    n_nodes, _, n_actions = next(iter(flows.values())).shape
    shares = {
        label: flow.reshape(n_nodes, len(layout.populations), -1, n_actions).sum(axis=2).reshape(n_nodes, -1)
        for label, flow in flows.items()
    }
    grid = Grid((n_actions,), axes=("action",), ticks=(tuple(_action_ticks(layout, n_actions)),))
    over_actions = SimpleNamespace(
        scenarios=layout.scenarios, grid=grid, populations=layout.populations, stationary=layout.stationary
    )
    return plot_flows(over_actions, shares, paths)


def plot_profiles(grid: Grid, profiles: Mapping[str, Array], heading: str) -> Figure:
    """Several distributions over one line of states."""
    figure, ((axes,),) = new_figure(1, 1, 5.4, 4.0)
    for index, density in enumerate(profiles.values()):
        axes.plot(np.arange(grid.size) + grid.origin, density, "--" if index else "-")
    axes.set(xlabel="state", ylabel="share of the crowd", title=heading, ylim=(0, None))
    legend_outside(figure, axes.get_lines(), profiles)
    return figure


def plot_policy(result: Result, paths: Sequence[list[int]]) -> Figure:
    """Each action's probability, drawn as a flow is. Many actions get an axis, or on a map a colour each.

    Actions that are numbers get their mean instead.
    """
    n_actions, grid = result.policy.shape[2], result.grid
    is_map = len(grid.shape) == 2 and short_axis(grid) is None
    if result.policy.shape[:2] == (1, 1):
        return _plot_one_decision(result, result.policy, ylabel=PROBABILITY.label, ylim=(0, 1), title="policy")
    if result.action_values:
        return plot_flows(result, {"policy": result.policy @ result.action_values}, paths, Quantity("mean action"))
    if n_actions <= FEW and (is_map or len(paths[0]) > 1):
        return plot_flows(result, _by_action(result, result.policy), paths, PROBABILITY)
    if is_map:
        likeliest = Quantity("most likely action", (0, n_actions - 1), _action_ticks(result, n_actions))
        return plot_flows(result, {"policy": result.policy.argmax(axis=2)}, paths, likeliest)
    return _plot_states_by_actions(result, paths)


def plot_tolls(result: Result, paths: Sequence[list[int]]) -> Figure:
    """By state, and by action too where a few actions differ. For many, the mean that the policy pays."""
    tolls, legal, toll = result.tolls, True if result.action_mask is None else result.action_mask, Quantity("toll")
    if tolls.shape[:2] == (1, 1):
        return _plot_one_decision(result, tolls, ylabel=toll.label)
    shown = np.where(legal, tolls, np.nan)
    if (is_even := (np.nanmax(shown, axis=2) == np.nanmin(shown, axis=2)).all()) or tolls.shape[2] > FEW:
        label = "toll, whatever the action" if is_even else "mean toll that the policy pays"
        return plot_flows(result, {label: (result.policy * tolls).sum(axis=2)}, paths, toll)
    return plot_flows(result, _by_action(result, tolls), paths, toll)


def _lines_of_states(result: Result) -> tuple[int, dict[str, Array]]:
    """The grid's long axis, and by label the states of each line along it."""
    grid, short = result.grid, short_axis(result.grid)
    lines = {}
    for index, population in enumerate(result.populations):
        states = np.arange(grid.size) + index * grid.size
        who = [population] if len(result.populations) > 1 else []
        if short is None:
            lines["".join(who)] = states
            continue
        for place, tick in enumerate(grid.ticks_along(short)):
            label = ", ".join([*who, f"{grid.axis_names[short]} {tick_text(tick)}"])
            lines[f"{label} ({place})" if label in lines else label] = np.asarray(
                states.reshape(grid.shape).take(place, short)
            )
    return 0 if short is None else 1 - short, lines


def _plot_states_by_actions(result: Result, paths: Sequence[list[int]]) -> Figure:
    axis, lines = _lines_of_states(result)
    times, ticks = chosen_times(len(paths[0])), result.grid.ticks_along(axis)
    shown = [(label, nodes[time]) for nodes in paths for label in lines for time in times]
    columns = len(times) if len(times) > 1 else len(lines) if len(lines) <= 3 else 1
    # Wide enough for a pixel or two for each state.
    figure, panels = new_figure(len(shown) // columns, columns, min(max(4, 1.5 + len(ticks) / 60), 16 / columns))
    colours = PROBABILITY.colours([])
    for (label, node), axes in zip(shown, panels.ravel(), strict=True):
        table = result.policy[node, lines[label]]
        if result.action_mask is not None:
            table = np.where(legal_at(result.action_mask, node)[lines[label]], table, np.nan)
        image = axes.imshow(table.T, aspect="auto", origin="lower", interpolation="nearest", **colours)
        label_axis(axes.xaxis, result.grid.axis_names[axis], ticks)
        label_axis(axes.yaxis, "action", result.action_names or range(table.shape[1]))
        title(axes, label or "policy", PROBABILITY.moment(result, node))
    PROBABILITY.add_colour_bar(figure, image, panels)
    if result.action_mask is not None:
        figure.suptitle("Masked actions are grey", fontsize="medium")
    return figure
