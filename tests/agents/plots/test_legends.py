"""No legend covers a curve, however many or long its labels are."""

from types import SimpleNamespace

import numpy as np
import pytest
from helpers import game_of

from mfg_agents import FictitiousPlay
from mfg_agents.plots import convergence, flows, particles, statistics
from mfg_agents.scoring import Scoring
from mfg_envs import Grid, ScenarioGraph

LABELS = [
    f"_agent {index} of $5: " + "learning_rate=0.001 " * (index % 8) + "W" * 20 * (index % 5) for index in range(15)
]
ROUNDS = np.arange(6)
METRICS = {"iteration": ROUNDS, "env_steps": 100 * ROUNDS, "exploitability": 1 / (ROUNDS + 1)}


def layout(grid, graph=None):
    return SimpleNamespace(scenarios=graph or ScenarioGraph.chain(1), grid=grid, populations=("crowd",))


def of_convergence():
    result = FictitiousPlay(game_of("LeftRight-v0")).run(2)
    return convergence.plot_convergence(dict.fromkeys(LABELS[1:], result), "title")


def of_measures():
    return convergence.plot_measures(METRICS | dict.fromkeys(LABELS, ROUNDS + 1), LABELS, "title")


def of_bands():
    runs = {
        label: [SimpleNamespace(metrics=METRICS | {"exploitability": 1 / (ROUNDS + n + 1)}, scoring=Scoring())]
        for n, label in enumerate(LABELS)
    }
    return convergence.plot_bands("game", runs)


def of_profiles():
    return flows.plot_profiles(Grid((6,)), dict.fromkeys(LABELS, ROUNDS / 15), "title")


def of_few_states():
    grid = Grid((6,), ticks=(tuple(LABELS[:6]),))
    return flows.plot_flows(layout(grid), dict.fromkeys("ab", np.eye(2, 6)), [[0, 1]])


def of_a_narrow_grid():
    grid = Grid((2, 8), ticks=(tuple(LABELS[3:5]), tuple(range(8))))
    return flows.plot_flows(layout(grid), {"run": np.eye(2, 16)}, [[0, 1]])


def coin_tosses():
    return ScenarioGraph.grow(4, (), lambda time, past: [(0.5, push, (*past, push)) for push in (-1, 1)])


def of_a_mean_on_a_heat_map():
    graph = coin_tosses()
    flow = np.full((graph.n_nodes, 10), 0.1)
    return flows.plot_flows(layout(Grid((10,)), graph), {"run": flow}, flows.choose_paths(graph)[:2])


def of_particles():
    result = SimpleNamespace(
        scenarios=ScenarioGraph.chain(1),
        state_names=["x", "y"],
        own_flow=SimpleNamespace(states=np.linspace(0, 1, 40).reshape(2, 10, 2)),
        policy=SimpleNamespace(
            scales=SimpleNamespace(state_range=np.array([(0, 1)] * 2), is_periodic=[False] * 2, is_one_hot=False)
        ),
    )
    return particles.plot_densities(result, "run", [[0, 1]])


def of_statistics():
    graph = coin_tosses()
    numbers = dict.fromkeys("ab", np.arange(graph.n_nodes))
    result = SimpleNamespace(scenarios=graph, statistics=numbers, path_statistics={})
    return statistics.plot_statistics(result, flows.choose_paths(graph, list(map(str, range(15)))))


def of_an_argument():
    curves = [(label, {1: [index], 2: [2 * index]}) for index, label in enumerate(LABELS)]
    return statistics.plot_against("size", {("a", "mean"): dict(curves[:9]), ("b", "mean"): dict(curves[5:])})


@pytest.mark.parametrize(
    ("draw", "entries"),
    [
        (of_convergence, 15),
        (of_measures, 15),
        (of_bands, 15),
        (of_profiles, 15),
        (of_few_states, 6),
        (of_a_narrow_grid, 2),
        (of_a_mean_on_a_heat_map, 1),
        (of_particles, 1),
        (of_statistics, 15),
        (of_an_argument, 15),
    ],
)
def test_the_legend_is_whole_and_clear_of_every_panel(draw, entries):
    figure = draw()
    figure.draw_without_rendering()
    (legend,) = [*figure.legends, *filter(None, (axes.get_legend() for axes in figure.axes))]
    box = legend.get_window_extent()
    assert len(legend.get_texts()) == entries
    assert all(figure.bbox.contains(*corner) for corner in box.corners())
    assert not any(box.overlaps(axes.get_tightbbox()) for axes in figure.axes)
    assert figure.axes[0].bbox.height > 1.5 * figure.dpi


def test_a_label_has_one_colour_of_its_own_in_all_panels():
    first, second = ([line.get_color() for line in axes.lines] for axes in of_an_argument().axes)
    assert first[5:] == second[:4]
    assert len({*first, *second}) == 15
