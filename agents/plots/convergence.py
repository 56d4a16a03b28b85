"""Exploitability on log-log axes."""

from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mfg_agents.plots.style import curve_colour, legend_outside, literal, new_figure
from mfg_agents.runs.result import Result
from mfg_agents.scoring import UPPER_BOUND, Scoring
from mfg_envs.arrays import Array

Metrics = Mapping[str, Array]
# An exact equilibrium has no logarithm, and is drawn here.
_FLOOR = 1e-12


class Logged(Protocol):
    """A run's log, as a `Result` has it."""

    @property
    def metrics(self) -> Metrics: ...
    @property
    def scoring(self) -> Scoring: ...


def _score(run: Logged, blank: float = np.nan) -> Array:
    """A sampled score of 0 or less is no sign of an exact equilibrium, so it is left blank."""
    score = run.metrics[run.scoring.column]
    return np.maximum(score, _FLOOR) if run.scoring.kind == "exact" else np.where(score <= 0, blank, score)


def _finish(axes: Axes, x_label: str, y_label: str) -> None:
    axes.set(xlabel=x_label, ylabel=y_label)
    if any(np.any(np.greater(line.get_ydata(), 0)) for line in axes.get_lines()):
        axes.set(xscale="log", yscale="log")
    axes.grid(alpha=0.3)


def _add_legend(figure: Figure, axes: Axes) -> None:
    legend_outside(figure, axes.get_lines(), [str(line.get_label()) for line in axes.get_lines()])


def _curve(axes: Axes, x: Array, y: Array, label: str, colour: str, **style: object) -> None:
    # A line alone would hide a point that has a blank on either side.
    marker = "o" if len(x) < 4 else "." if np.isnan(y).any() else None
    axes.plot(x, y, label=label, marker=marker, color=colour)[0].set(**style)


def _guide(axes: Axes, curves: Sequence[Array]) -> None:
    """c/j, with c from the first curve's later half."""
    last, first = max(map(len, curves)) - 1, curves[0]
    later = np.arange(len(first))[max(len(first) // 2, 1) :]
    heights = (first[later] * later)[np.isfinite(first[later])]
    if last > 1 and len(heights):
        rounds = np.array([1, last])
        axes.plot(rounds, 0.6 * np.median(heights) / rounds, "k--", linewidth=1, label="1/j")


def _draw_score(axes: Axes, result: Result, label: str, colour: str) -> None:
    """Round 0 has no place on a logarithmic axis, so the legend gives its value."""
    scoring, score, rounds = result.scoring, _score(result), result.iterations[1:]
    below = rounds[(np.isnan(score) & (result.metrics[scoring.column] <= 0))[1:]]
    applies = {
        f"from {score[0]:.3g}": np.isfinite(score[0]),
        "sampled lower bound": scoring.is_bound,
        f"in the {scoring.game} game": bool(scoring.game),
        "± standard error": scoring.has_errors,
        "merged graph": result.is_for_merged_graph,
        "▼ is 0 or less": len(below) > 0,
    }
    notes = ", ".join(note for note in applies if applies[note])
    _curve(axes, rounds, score[1:], f"{label}{': mean' if scoring.over_starts else ''} ({notes})", colour)
    if len(below):
        axes.scatter(below, np.full(len(below), 0.02), marker="v", color=colour, transform=axes.get_xaxis_transform())
        axes.update_datalim(np.column_stack([below, below]), updatey=False)
    if scoring.error_column:
        error = result.metrics[scoring.error_column]
        # A band that reaches 0 has no lower edge on this axis, so it is cut at a tenth.
        low, high = np.maximum(score - error, score / 10), score + error
        axes.fill_between(rounds, low[1:], high[1:], color=colour, alpha=0.25, linewidth=0)


def _draw_parts(axes: Axes, result: Result, label: str, colour: str) -> None:
    """Thinner curves: the worst test start and the upper bound, or else each population."""
    scoring, metrics, rounds = result.scoring, result.metrics, result.iterations[1:]
    if result.kind == "crowds":
        curves = []
        if scoring.worst_column:
            curves.append((scoring.worst_column, "worst test start", ":"))
        if scoring.has_upper_bound:
            curves.append((UPPER_BOUND, "mean (sampled upper bound)" if curves else "sampled upper bound", "-."))
        for column, name, dashes in curves:
            each = np.where(metrics[column] > 0, metrics[column], np.nan)[1:]
            _curve(axes, rounds, each, f"{label}: {name}", colour, linewidth=1, linestyle=dashes)
    elif len(result.populations) > 1 and not scoring.game:  # A tolled or regularised game logs only their mean.
        for index, name in enumerate(result.populations):
            each = np.maximum(metrics[f"exploitability_{name}"][1:], _FLOOR)
            _curve(axes, rounds, each, f"{label}: {name}", colour, linewidth=0.8, linestyle=(0, (1 + 2 * index, 1.5)))


def plot_convergence(results: Mapping[str, Result], title: str = "") -> Figure:
    figure, ((axes,),) = new_figure(1, 1, 5.4, 4.0)
    for index, (label, result) in enumerate(results.items()):
        _draw_score(axes, result, label, curve_colour(index))
        _draw_parts(axes, result, label, curve_colour(index))
    _guide(axes, [_score(result) for result in results.values()])
    are_bounds = all(each.scoring.is_bound and not each.scoring.has_upper_bound for each in results.values())
    _finish(axes, "round j", "lower bound on exploitability" if are_bounds else "exploitability")
    _add_legend(figure, axes)
    axes.set_title(literal(title))
    return figure


def plot_measures(metrics: Metrics, names: Sequence[str], title: str) -> Figure:
    figure, ((axes,),) = new_figure(1, 1, 5.4, 4.0)
    for index, name in enumerate(names):
        values = np.maximum(metrics[name][1:], _FLOOR)
        _curve(axes, metrics["iteration"][1:], values, name.replace("_", " "), curve_colour(index))
    _finish(axes, "round j", "measure")
    _add_legend(figure, axes)
    axes.set_title(literal(title))
    return figure


def _padded(columns: Sequence[Array]) -> Array:
    """A run that stopped at its target keeps its last value."""
    length = max(map(len, columns))
    return np.array([np.pad(column, (0, length - len(column)), mode="edge") for column in columns])[:, 1:]


def plot_bands(game: str, agents: Mapping[str, Sequence[Logged]]) -> Figure:
    """Each agent's median over the seeds, in a band from the best seed to the worst."""
    figure, ((by_round, by_steps),) = new_figure(1, 2, 4.8, 4.0, sharey=True)
    for index, (agent, runs) in enumerate(agents.items()):
        # A sampled score of 0 or less counts as the lowest. Its band is cut at a tenth of the median.
        scores = _padded([_score(run, blank=0.0) for run in runs])
        median = np.median(scores, axis=0)
        median[median <= 0] = np.nan
        low = np.where(scores.min(axis=0) > 0, scores.min(axis=0), median / 10)
        steps = np.median(_padded([run.metrics["env_steps"] for run in runs]), axis=0)
        for axes, x in ((by_round, np.arange(1, len(steps) + 1)), (by_steps, steps)):
            if x.any():
                _curve(axes, x, median, agent, curve_colour(index))
                axes.fill_between(x, low, scores.max(axis=0), color=curve_colour(index), alpha=0.2)
    # The axis is named for the weakest kind of score on it.
    weakest = max((runs[0].scoring for runs in agents.values()), key=lambda each: (each.is_bound, each.has_errors))
    _finish(by_round, "round j", weakest.name)
    _add_legend(figure, by_round)
    _finish(by_steps, "environment steps", "")
    if not by_steps.get_lines():
        by_steps.text(0.5, 0.5, "no agent samples", ha="center", transform=by_steps.transAxes)
    figure.suptitle(f"{literal(game)}: median and range over the seeds")
    return figure
