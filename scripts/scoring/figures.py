"""The figures of `mfg score`. The curves have a panel for each task, and the others one for each measure."""

import math
import textwrap
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, NullFormatter

from mfg_agents.plots.style import curve_colour, legend_outside, literal, new_figure, new_panels
from mfg_scripts.scoring.comparison import Comparison, Interval, Standing, curve_with_band, profile_with_band
from mfg_scripts.scoring.tables import tasks_of

_LABEL_LINE, _THRESHOLDS = 28, 121
# One run far below the uniform policy would squeeze all others into a corner.
_LOWEST_THRESHOLD = -0.5


def _colours(comparison: Comparison) -> dict[str, str]:
    """The scored one is black, in every figure."""
    others = {each.name: curve_colour(index) for index, each in enumerate(comparison.others)}
    return {comparison.own.name: "black", **others}


def _title(comparison: Comparison) -> str:
    """For a figure that sets aggregates side by side, and so shows the tasks that all play."""
    shared = comparison.shared
    return comparison.title if shared is None else f"{comparison.title}, on the tasks that all play: {tasks_of(shared)}"


def _rows_of_intervals(
    comparison: Comparison, standings: Sequence[Standing], intervals: Sequence[Mapping[str, Interval]]
) -> tuple[Figure, Iterator[tuple[Axes, str]]]:
    """A row for each agent. Gives the figure, and each panel with its measure's name."""
    measures = comparison.track.measures
    labels = [textwrap.fill(each.marked_name, _LABEL_LINE) for each in standings]
    row_height = 0.14 + 0.17 * max(label.count("\n") + 1 for label in labels)
    figure, (panels,) = new_figure(1, len(measures), 3.8, 0.8 + row_height * len(labels), sharey=True)
    colours = _colours(comparison)
    for axes, measure in zip(panels, measures, strict=True):
        for row, (each, by_measure) in enumerate(zip(standings, intervals, strict=True)):
            value, low, high = by_measure[measure]
            axes.barh(row, high - low, 0.5, left=low, color=colours[each.name], alpha=0.35)
            axes.vlines(value, row - 0.3, row + 0.3, color=colours[each.name])
        axes.use_sticky_edges = False
        axes.locator_params(axis="x", nbins=5)
        axes.grid(axis="x", alpha=0.3)
    panels[0].set_yticks(range(len(labels)), map(literal, labels))
    panels[0].set_ylim(len(labels) - 0.5, -0.5)
    return figure, zip(panels, measures.values(), strict=True)


def plot_intervals(comparison: Comparison) -> Figure:
    standings = (comparison.shared or comparison).standings
    figure, panels = _rows_of_intervals(comparison, standings, [each.means for each in standings])
    for axes, name in panels:
        axes.axvline(0, color="grey", linewidth=0.5, zorder=0)
        axes.set_xlabel(name)
    figure.suptitle(
        f"{_title(comparison)}\ninterquartile mean, with its {comparison.coverage} interval", fontsize="medium"
    )
    return figure


def plot_chances(comparison: Comparison) -> Figure:
    figure, panels = _rows_of_intervals(comparison, comparison.rivals, [each.chances for each in comparison.rivals])
    for axes, name in panels:
        axes.axvline(0.5, color="grey", linestyle="--", linewidth=1, zorder=0)
        axes.set(xlabel=f"probability, by {name}", xlim=(-0.03, 1.03))
    subtitle = f"probability that {comparison.own.marked_name} beats each, with its {comparison.coverage} interval"
    figure.suptitle(f"{comparison.title}\n{literal(textwrap.fill(subtitle, 90))}", fontsize="medium")
    return figure


def plot_profiles(comparison: Comparison) -> Figure:
    shown, measures = comparison.shared or comparison, comparison.track.measures
    figure, (panels,) = new_figure(1, len(measures), 3.8, 3.2, sharey=True)
    colours = _colours(comparison)
    for axes, (measure, name) in zip(panels, measures.items(), strict=True):
        tasks = [list(each.score.by_task(measure).values()) for each in shown.standings]
        values = np.concatenate([np.concatenate(each) for each in tasks])
        lowest = max(min(values.min(), 0.0), _LOWEST_THRESHOLD)
        thresholds = np.linspace(lowest - 0.05, max(values.max(), 1.0) + 0.05, _THRESHOLDS)
        for each, own_tasks in zip(shown.standings, tasks, strict=True):
            share, low, high = profile_with_band(own_tasks, thresholds)
            axes.plot(thresholds, share, color=colours[each.name], zorder=3 if each is shown.own else 2)
            axes.fill_between(thresholds, low, high, color=colours[each.name], alpha=0.15, linewidth=0)
        axes.set_xlabel(f"τ, in {name}")
        axes.locator_params(axis="x", nbins=6)
        axes.grid(alpha=0.3)
    panels[0].set(ylabel="share of runs above τ", ylim=(-0.03, 1.03))
    figure.suptitle(
        f"{_title(comparison)}\nperformance profiles, with pointwise {comparison.coverage} bands", fontsize="medium"
    )
    legend_outside(figure, panels[0].get_lines(), [each.marked_name for each in shown.standings])
    return figure


def plot_curves(comparison: Comparison, methods: Collection[str]) -> Figure:
    """Exploitability against steps, for the standings with these names."""
    track, colours = comparison.track, _colours(comparison)
    drawn = [each for each in comparison.standings if each.name in methods]
    drawn = [each for each in drawn if any(run.curve for run in each.score.runs)]
    # A solver's steps span two powers of ten, and their logarithmic axis has no 0.
    shown = slice(int(track.scores_solvers), None)
    steps = track.curve_steps[shown]
    figure, panels = new_panels(len(track.tasks), 3.6, 2.9)
    for axes, task in zip(panels, track.tasks, strict=True):
        uniform: list[float] = []
        kinds: set[str] = set()
        for each in drawn:
            if not (runs := [run for run in each.score.runs if run.task == task.name and run.curve]):
                continue
            uniform = [math.log10(run.uniform_exploitability or 1) for run in runs]
            kinds |= {run.measure for run in runs} - {"exact"}
            logarithms = np.array(uniform) - np.array([run.curve for run in runs]).T[shown]
            mean, low, high = (10**line for line in curve_with_band(logarithms))
            colour, layer = colours[each.name], 3 if each is comparison.own else 2
            axes.plot(steps, mean, color=colour, zorder=layer, linewidth=2 if each is comparison.own else 1.4)
            axes.fill_between(steps, low, high, color=colour, alpha=0.15, linewidth=0)
        if not uniform:
            axes.text(0.5, 0.5, "no run to draw", ha="center", transform=axes.transAxes)
            axes.set_axis_off()
        else:
            axes.axhline(10 ** np.mean(uniform), color="grey", linestyle="--", linewidth=1, zorder=1)
            axes.set(xlabel="sampled steps", ylabel=textwrap.fill(" ".join([*kinds, "exploitability"]), _LABEL_LINE))
            axes.set(xscale="log" if track.scores_solvers else "linear", yscale="log", xlim=(steps[0], steps[-1]))
            axes.xaxis.set_major_formatter(EngFormatter(sep=""))
            axes.xaxis.set_minor_formatter(NullFormatter())
            axes.grid(alpha=0.3)
        axes.set_title(task.name, fontsize="medium")
    subtitle = f"geometric mean over the seeds, with pointwise {comparison.coverage} bands"
    figure.suptitle(f"{comparison.title}\n{subtitle}", fontsize="medium")
    lines = [Line2D([], [], color=colours[each.name]) for each in drawn]
    lines.append(Line2D([], [], color="grey", linestyle="--", linewidth=1))
    # The panels show which tasks each one plays.
    scores = [replace(each.score, runs=tuple(run for run in each.score.runs if not run.refusal)) for each in drawn]
    labels = [each._replace(score=score).marked_name for each, score in zip(drawn, scores, strict=True)]
    legend_outside(figure, lines, [*labels, "the uniform policy"])
    return figure
