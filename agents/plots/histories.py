"""A result on a game whose players see only signals: its likeliest histories, and its means by the last signal."""

import textwrap
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from mfg_agents.plots.style import PROBABILITY, legend_outside, literal, new_figure, title
from mfg_agents.runs.result import Result
from mfg_envs.arrays import Array
from mfg_envs.finite.histories import Histories
from mfg_envs.grid import Grid
from mfg_envs.rendering import moment_label

_TIMES, _HISTORIES_EACH, _LINE = 4, 6, 60


def plot_histories(result: Result, histories: Histories, path: list[int]) -> Figure:
    """What the policy does after the likeliest histories of the first few times. Later ones are too long to read."""
    flow, nodes = result.shown_flow, path[:_TIMES]
    shown = [
        np.argsort(-flow[node], kind="stable")[: min(np.count_nonzero(flow[node]), _HISTORIES_EACH)] for node in nodes
    ]
    ratios = [len(each) + 0.5 for each in shown]
    figure, panels = new_figure(len(nodes), 1, 8.0, 0.36 * sum(ratios) / len(nodes) + 0.7, height_ratios=ratios)
    for node, states, axes in zip(nodes, shown, panels.ravel(), strict=True):
        chances, names, places = result.policy[node, states].T, histories.names(node), np.arange(len(states))
        bars = [
            axes.barh(places, each, left=end - each)[0] for each, end in zip(chances, chances.cumsum(0), strict=True)
        ]
        labels = [literal(textwrap.fill(f"{names[state]} ({flow[node, state]:.0%})", _LINE)) for state in states]
        axes.set_yticks(places, labels, fontsize="small")
        axes.set(xlabel=PROBABILITY.label, ylabel="history", xlim=(0, 1), ylim=(len(states) - 0.5, -0.5))
        title(axes, moment_label(result, node))
    figure.suptitle("The likeliest histories, with their shares of the crowd", fontsize="medium")
    legend_outside(figure, bars, histories.action_names)
    return figure


def by_last_signal(result: Result, histories: Histories, table: Array) -> tuple[Result, Array]:
    """A layout whose states are the signals, and the crowd's mean of a (nodes, histories) table after each of them."""
    names, flow = histories.signal_names, result.shown_flow
    mass, total = (
        np.array([np.bincount(last, row, len(names)) for last, row in zip(histories.last_signal, each, strict=True)])
        for each in (flow, flow * table)
    )
    layout = replace(result, grid=Grid((len(names),), names=names, axes=("last signal",)))
    return layout, np.divide(total, mass, out=np.full(mass.shape, np.nan), where=mass > 0)
