"""A game's statistics: over time in one run or several, and against an argument in a study."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mfg_agents.plots.flows import choose_paths
from mfg_agents.plots.style import FEW, curve_colour, label_axis, legend_outside, literal, new_panels, title
from mfg_agents.problems.base import statistic_column
from mfg_agents.runs.result import Result
from mfg_envs.arrays import Array
from mfg_envs.errors import InputError
from mfg_envs.finite.tables import scalars
from mfg_envs.rendering import noise_label

#: By the curve's label and then by the argument's value, the statistic of each seed.
Curves = Mapping[str, Mapping[str | float, Sequence[float]]]
_MARKERS = "os^DvPX"
_ROUNDING = 1e-13


def _hide_rounding(axes: Axes) -> None:
    """Draw a statistic that is constant up to rounding as a flat line. Near 0, its unit is taken to be 1."""
    low, high = axes.dataLim.intervaly
    size = max(abs(low), abs(high))
    if 0 <= high - low <= _ROUNDING * max(size, 1):
        margin = 0.05 * size if size > 1e6 * _ROUNDING else 1
        axes.set_ylim(low - margin, high + margin)


def _finish(axes: Axes, counted: str, name: str) -> None:
    axes.set(xlabel=counted, ylabel=literal(name))
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.grid(alpha=0.3)
    _hide_rounding(axes)


def _by_round(result: Result, name: str) -> Array:
    return result.metrics.get(statistic_column(name, result.metrics), np.empty(0))


def _draw_vector(axes: Axes, result: Result, name: str, path: list[int]) -> None:
    """Bars in a game of one node, and otherwise a map of time and entry along one path."""
    graph, labels = result.scenarios, result.statistic_labels.get(name, {})
    values = result.path_statistics[name][0] if result.path_statistics else result.statistics[name][path]
    size, noun = values.shape[1], "entry"
    ticks: list[Any] = list(range(size))
    if len(labels) == 1 or (labels and size <= FEW):
        noun, rows = ", ".join(labels), zip(*(each.tolist() for each in labels.values()), strict=True)
        ticks = [row[0] if len(row) == 1 else ", ".join(map(str, row)) for row in rows]
    if graph.n_nodes == 1:
        axes.vlines(range(size), 0, values[0], linewidth=np.clip(120 / size, 0.3, 12))
        axes.set(xlim=(-0.5, size - 0.5), ylabel=literal(name))
        label_axis(axes.xaxis, noun, ticks)
        return
    image = axes.imshow(values.T, origin="lower", aspect="auto", interpolation="nearest")
    axes.figure.colorbar(image, ax=axes, label=literal(name))
    axes.set_xlabel("time")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    label_axis(axes.yaxis, noun, ticks)
    if graph.has_common_noise:
        title(axes, "the first drawn path" if result.path_statistics else noise_label(graph, path[-1]))


def plot_statistics(result: Result, paths: Sequence[list[int]]) -> Figure:
    """A panel for each statistic and a curve for each path. A game of one node has no time, so it shows the rounds."""
    graph = result.scenarios
    figure, panels = new_panels(len(result.statistics))
    for (name, values), axes in zip(result.statistics.items(), panels, strict=True):
        if values.ndim == 2:
            _draw_vector(axes, result, name, paths[0])
            continue
        if graph.n_nodes == 1:
            axes.plot(_by_round(result, name))
            axes.plot(result.policy_round, values[0], "o", color="C0")
            title(axes, f"{values[0]:.6g} in round {result.policy_round}")
        else:
            courses = result.path_statistics.get(name, values[np.array(paths)])
            axes.plot(courses.T, marker="o" if len(paths[0]) < 5 else None)
        _finish(axes, "round" if graph.n_nodes == 1 else "time", name)
    if result.path_statistics:
        figure.suptitle("Each colour is one drawn path of the common noise", fontsize="medium")
    elif graph.has_common_noise and (curves := [axes.get_lines() for axes in panels if axes.get_lines()]):
        legend_outside(figure, curves[0], (noise_label(graph, nodes[-1]) for nodes in paths))
    return figure


def shared_statistics(results: Mapping[str, Result]) -> list[str]:
    """The names of the numbers that at least two of the runs have."""
    counts = Counter(name for result in results.values() for name in scalars(result.statistics))
    return [name for name, count in counts.items() if count > 1]


def plot_shared_statistics(results: Mapping[str, Result], wanted_paths: Sequence[str]) -> Figure:
    """A panel for each statistic and a colour for each run. Beside a run with a time, one with none is a level."""
    if not (names := shared_statistics(results)):
        raise InputError("No two of these runs have a statistic of the same name. Draw one at a time.")
    figure, panels = new_panels(len(names))
    lines = {}
    for name, axes in zip(names, panels, strict=True):
        shown = {label: result for label, result in results.items() if name in scalars(result.statistics)}
        has_time = any(result.scenarios.n_nodes > 1 for result in shown.values())
        for label, result in shown.items():
            values, colour = result.statistics[name], curve_colour(list(results).index(label))
            if len(values) > 1:
                courses = result.path_statistics.get(name, values[choose_paths(result.scenarios, wanted_paths)])
                lines[label] = axes.plot(courses.T, color=colour, marker="o" if courses.shape[1] < 5 else None)[0]
            elif has_time:
                lines[label] = axes.axhline(values[0], color=colour, linestyle="--")
            else:
                (lines[label],) = axes.plot(_by_round(result, name), color=colour)
                axes.plot(result.policy_round, values[0], "o", color=colour)
        _finish(axes, "time" if has_time else "round", name)
    legend_outside(figure, list(lines.values()), lines)
    if any(result.scenarios.has_common_noise for result in results.values()):
        figure.suptitle("A run has a curve for each of a few paths of its common noise", fontsize="medium")
    return figure


def plot_against(argument: str, statistics: Mapping[tuple[str, str], Curves]) -> Figure:
    """A panel for each game and statistic, with the median over the seeds and a bar for their range."""
    figure, panels = new_panels(len(statistics))
    # The panels share a legend, so a label has one look in all.
    labels = list(dict.fromkeys(label for curves in statistics.values() for label in curves))
    lines = {}
    for ((game, name), curves), axes in zip(statistics.items(), panels, strict=True):
        settings = list(dict.fromkeys(value for curve in curves.values() for value in curve))
        are_numbers = not any(isinstance(value, str) for value in settings)
        place = {value: value if are_numbers else index for index, value in enumerate(settings)}
        for label, curve in curves.items():
            values = sorted(curve, key=place.__getitem__)
            low, middle, high = np.array([np.quantile(curve[value], (0, 0.5, 1)) for value in values]).T
            x = [place[value] for value in values]
            index = labels.index(label)
            colour, marker = curve_colour(index), _MARKERS[index % len(_MARKERS)]
            (lines[label],) = axes.plot(x, middle, color=colour, marker=marker, linestyle="-" if are_numbers else "")
            axes.vlines(x, low, high, color=colour)
        axes.set(xlabel=literal(argument), ylabel=literal(name))
        if not are_numbers:
            label_axis(axes.xaxis, argument, list(map(str, settings)))
        axes.grid(alpha=0.3)
        _hide_rounding(axes)
        title(axes, game)
    legend_outside(figure, list(lines.values()), lines)
    figure.suptitle("Median and range over the seeds", fontsize="medium")
    return figure
