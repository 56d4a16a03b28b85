"""Which pictures a result has."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from mfg_agents.plots.flows import choose_paths, plot_actions, plot_flows, plot_policy, plot_tolls
from mfg_agents.plots.histories import by_last_signal, plot_histories
from mfg_agents.plots.maps import save_animation
from mfg_agents.plots.particles import Shown, animate_crowd, plot_crowd, plot_densities, plot_mean_actions
from mfg_agents.plots.statistics import plot_shared_statistics, plot_statistics
from mfg_agents.plots.style import VALUE, Opener, Quantity, save
from mfg_agents.runs.result import Result
from mfg_envs.arrays import Flow
from mfg_envs.errors import InputError
from mfg_envs.finite.histories import Histories
from mfg_envs.finite.tables import state_flow

#: By its name, a function that draws each figure.
Figures = dict[str, Callable[[], Figure]]
#: Draws a picture into a file, and returns its path.
Write = Callable[[Path, Opener], Path]


def figures_of(result: Result, label: str, wanted_paths: Sequence[str] = ()) -> Figures:
    """Each figure that `result` has the numbers for, but for its exploitability, which runs share."""
    paths = choose_paths(result.scenarios, wanted_paths)
    figures = _of_particles(result, label, paths) if result.kind == "continuous" else _of_states(result, label, paths)
    if result.statistics:
        figures["statistics"] = partial(plot_statistics, result, paths)
    return figures


def shared_figures(results: Mapping[str, Result], wanted_paths: Sequence[str]) -> Figures:
    """The figures that several runs may share, but for their exploitability."""
    graph, shown = (
        next(iter(results.values())).scenarios,
        {label: each.in_true_states() for label, each in results.items()},
    )
    return {
        "flow": lambda: _plot_table_flows(shown, choose_paths(graph, wanted_paths)),
        "statistics": partial(plot_shared_statistics, results, wanted_paths),
    }


def pictures_of(result: Result, label: str, wanted_paths: Sequence[str], format: str = "png") -> dict[str, Write]:
    """By the name of its file, each figure of `result`, and the animation of a crowd that moves on a plane."""
    figures = figures_of(result, label, wanted_paths)
    pictures: dict[str, Write] = {f"{name}.{format}": partial(write_figure, draw) for name, draw in figures.items()}
    result, nodes = result.in_true_states(), choose_paths(result.scenarios, wanted_paths)[0]
    if len(nodes) > 1 and result.kind == "continuous" and len(Shown.of(result).names) > 1:
        pictures["flow.gif"] = partial(animate_crowd, result, nodes)
    elif len(nodes) > 1 and len(result.grid.shape) == 2:
        pictures["flow.gif"] = partial(save_animation, result, result.shown_flow, nodes)
    return pictures


def write_figure(draw: Callable[[], Figure], path: Path, opener: Opener) -> Path:
    return save(draw(), path, opener)


def _of_particles(result: Result, label: str, paths: list[list[int]]) -> Figures:
    dimension, over_time = len(Shown.of(result).names), partial(plot_densities, result, label, paths)
    figures: Figures = {"flow": over_time}
    if dimension > 1:
        figures = {"flow": partial(plot_crowd, result, label, paths), "densities": over_time}
    if dimension <= 2:
        figures["policy"] = partial(plot_mean_actions, result, paths)
    return figures


def _plot_test_starts(result: Result, nodes: list[int]) -> Figure:
    """One network's flow from each of the first test starts, along one path of the common noise."""
    measure = "lower bound" if result.scoring.is_bound else "exploitability"
    flows = {
        f"test start {index}: {measure} {result.test_scores[index]:.2g}": state_flow(flow)
        for index, flow in enumerate(result.test_flows)
    }
    return plot_flows(result, flows, [nodes])


def _layout(result: Result) -> tuple[object, ...]:
    return result.grid, result.populations, result.scenarios.time.tolist(), result.flow.shape


def _plot_table_flows(results: Mapping[str, Result], paths: list[list[int]]) -> Figure:
    """The flows of runs on one finite game."""
    first = next(iter(results.values()))
    if any(each.kind == "continuous" or _layout(each) != _layout(first) for each in results.values()):
        raise InputError("Only runs on the same finite game can share a figure of their flows. Draw one at a time.")
    if _has_only_actions(first):
        return plot_actions(first, {label: _joint_flow(result) for label, result in results.items()}, paths)
    return plot_flows(first, {label: result.shown_flow for label, result in results.items()}, paths)


def _has_only_actions(result: Result) -> bool:
    """A crowd on one state has nothing else to show."""
    return bool(result.flow.ndim == 3 and result.flow.shape[1] == 1)


def _joint_flow(result: Result) -> Flow:
    return np.asarray(result.flow if result.own_flow is None else result.own_flow)


def _of_histories(result: Result, histories: Histories, label: str, paths: list[list[int]]) -> Figures:
    """Values and tolls belong to what a player knows, and not to its true state."""

    def plot_means(table: Flow, quantity: Quantity) -> Figure:
        layout, means = by_last_signal(result, histories, table)
        return plot_flows(layout, {f"{label}, mean by the last signal": means}, paths, quantity)

    figures: Figures = {"histories": partial(plot_histories, result, histories, paths[0])}
    if result.values is not None:
        figures["values"] = partial(plot_means, result.values, VALUE)
    if result.tolls is not None:
        figures["tolls"] = partial(plot_means, (result.policy * result.tolls).sum(axis=2), Quantity("toll paid"))
    return figures


def _of_states(result: Result, label: str, paths: list[list[int]]) -> Figures:
    if (hidden := result.hidden) is not None:
        return _of_states(result.in_true_states(), label, paths) | _of_histories(result, hidden.histories, label, paths)
    figures: Figures = {"flow": partial(_plot_table_flows, {label: result}, paths)}
    if result.flow.ndim == 3 and not _has_only_actions(result):
        figures["actions"] = partial(plot_actions, result, {label: _joint_flow(result)}, paths)
    if result.kind == "crowds":
        if result.scoring.over_starts:
            figures["starts"] = partial(_plot_test_starts, result, paths[0])
        return figures
    figures["policy"] = partial(plot_policy, result, paths)
    if result.tolls is not None:
        figures["tolls"] = partial(plot_tolls, result, paths)
    if (flow := result.equilibrium_flow) is not None:
        selfish = replace(result, flow=flow, own_flow=flow)
        pair = {f"equilibrium, welfare {result.metrics['equilibrium_welfare'][-1]:.6g}": selfish}
        figures["anarchy"] = partial(
            _plot_table_flows, pair | {f"optimum, welfare {result.welfare:.6g}": result}, paths
        )
    if result.values is not None:
        figures["values"] = partial(plot_flows, result, {label: result.values}, paths, quantity=VALUE)
    return figures
