"""Particles counted on a grid, so that the pictures of finite games serve continuous ones too."""

from typing import NamedTuple

import numpy as np

from mfg_envs.arrays import Array, Flow
from mfg_envs.continuous.density import still_playing
from mfg_envs.continuous.rules import feature_range
from mfg_envs.continuous_game import SampledGame
from mfg_envs.grid import Grid
from mfg_envs.scenarios import ScenarioGraph

_CELLS_ON_A_LINE, _CELLS_ON_A_SIDE = 80, 40


def state_names(game: SampledGame) -> tuple[str, ...]:
    """The game's own, or else plain ones."""
    return tuple(game.state_names) or tuple(f"state {axis}" for axis in range(game.state_space.shape[0]))


def shown_axes(states: Array, n_observed: int) -> slice:
    """Pictures show the position, if one follows the observed axes of `states`, and else those."""
    return slice(n_observed if states.shape[-1] > n_observed else 0, None)


class HistogramLayout(NamedTuple):
    """A line over the state's one axis, or a map over its first two: the first to the right, the second upward."""

    scenarios: ScenarioGraph
    grid: Grid
    populations: tuple[str, ...] = ("crowd",)


def histogram_layout(game: SampledGame) -> HistogramLayout:
    shown = shown_axes(game.state_space.low, game.n_observed)
    ranges, names = feature_range(game)[shown][:2], state_names(game)[shown][:2]
    count = _CELLS_ON_A_LINE if len(ranges) == 1 else _CELLS_ON_A_SIDE
    centres = [(low + (np.arange(count) + 0.5) * (high - low) / count).tolist() for low, high in ranges]
    if len(ranges) == 1:
        return HistogramLayout(game.scenarios, Grid((count,), axes=names, ticks=centres))
    return HistogramLayout(game.scenarios, Grid((count, count), axes=names[::-1], ticks=(centres[1][::-1], centres[0])))


def cells_of(grid: Grid, states: Array) -> Array:
    """The nearest cell of a `histogram_layout`'s grid, for states on the last axis."""
    indices = []
    for axis, size in enumerate(grid.shape):
        first, second = grid.ticks_along(axis)[:2]
        position = states[..., len(grid.shape) - 1 - axis]
        indices.append(np.rint((position - first) / (second - first)).clip(0, size - 1).astype(np.int64))
    return np.asarray(np.ravel_multi_index(tuple(indices), grid.shape))


def histogram(grid: Grid, states: Array) -> Flow:
    """(nodes, cells): the share of each node's particles in each cell."""
    counts = np.array([np.bincount(cells_of(grid, each[still_playing(each)]), minlength=grid.size) for each in states])
    return np.asarray(counts / states.shape[1])
