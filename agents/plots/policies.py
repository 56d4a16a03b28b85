"""A policy, in the form that suits its numbers of states and actions."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from mfg_agents import Result
from mfg_agents.plots.flows import plot_flows
from mfg_agents.plots.maps import chosen_times, short_axis
from mfg_agents.plots.scales import FEW, PROBABILITY, Quantity, draw_profiles, label_axis, title
from mfg_agents.plots.style import new_figure
from mfg_envs.arrays import Array
from mfg_envs.finite.masks import legal_at
from mfg_envs.rendering import tick_text


def plot_policy(result: Result, paths: Sequence[list[int]]) -> Figure:
    """Each action's probability, drawn as a flow is. Many actions get an axis, or on a map a colour each."""
    n_actions, grid = result.policy.shape[2], result.grid
    is_map = len(grid.shape) == 2 and short_axis(grid) is None
    actions = result.action_names or range(n_actions)
    if result.policy.shape[:2] == (1, 1):
        figure, ((axes,),) = new_figure(1, 1)
        draw_profiles(axes, "action", actions, result.policy[0], bars=True)
        axes.set(ylabel=PROBABILITY.label, ylim=(0, 1), title="policy")
        return figure
    if n_actions <= FEW and (is_map or len(paths[0]) > 1):
        labels = result.action_names or [f"action {action}" for action in actions]
        tables = {label: result.policy[:, :, action] for action, label in enumerate(labels)}
        if (legal := result.action_mask) is not None:
            tables = {label: np.where(legal[:, :, a], table, np.nan) for a, (label, table) in enumerate(tables.items())}
        return plot_flows(result, tables, paths, PROBABILITY)
    if is_map:
        likeliest = Quantity("most likely action", (0, n_actions - 1), actions)
        return plot_flows(result, {"policy": result.policy.argmax(axis=2)}, paths, likeliest)
    return _plot_states_by_actions(result, paths)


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
