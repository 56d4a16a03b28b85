"""Nodes and states as numbers for a network."""

from typing import Any

import numpy as np

from mfg_envs.arrays import Array
from mfg_envs.grid import Grid
from mfg_envs.scenarios import ScenarioGraph

_HATS = 16
_REACH = (-2, -1, 1, 2)


def hats(position: Array, periodic: bool = False) -> Array:
    """Overlapping triangular bumps over [0, 1]: a one-hot code that blends between its entries."""
    distance = np.abs(position[:, None] * (_HATS if periodic else _HATS - 1) - np.arange(_HATS))
    if periodic:
        distance = np.minimum(distance, _HATS - distance)
    return np.asarray(np.maximum(1 - distance, 0))


def _noise_features(scenarios: ScenarioGraph) -> Array:
    """Summaries that are numbers, or tuples of them, scaled to [−1, 1]. Any others by their rank."""
    if not scenarios.has_common_noise:
        return np.empty((scenarios.n_nodes, 0))
    try:
        numbers = np.array(scenarios.summary).reshape(scenarios.n_nodes, -1)
        if numbers.dtype.kind in "fiub" and np.isfinite(numbers).all():
            return np.asarray(numbers / np.maximum(np.abs(numbers * 1.0).max(axis=0), 1e-12))
    except ValueError:  # Tuples of several lengths.
        pass
    ranks: dict[Any, int] = {}
    rank = np.array([ranks.setdefault(summary, len(ranks)) for summary in scenarios.summary])
    return hats(rank / max(len(ranks) - 1, 1))


def node_features(scenarios: ScenarioGraph) -> Array:
    """(nodes, features): time, and what is known of the common noise."""
    time = scenarios.time / max(scenarios.time[-1], 1)
    return np.column_stack([2 * time - 1, hats(time), _noise_features(scenarios)]).astype(np.float32)


def places(grid: Grid) -> Array:
    """(cells, axes): each cell's position, from 0 to 1."""
    gaps = np.array(grid.shape) if grid.periodic else np.array(grid.shape) - 1
    return np.asarray(grid.coordinates() / np.maximum(gaps, 1))


def nearby_cells(grid: Grid) -> Array:
    """(cells, 4 · axes): those that lie one and two steps away, to either side along each axis."""
    return grid.shifted(np.concatenate([np.outer(_REACH, axis) for axis in np.eye(len(grid.shape), dtype=int)]))


def state_features(grid: Grid, n_populations: int) -> Array:
    """(states, features): position on each axis, and the population if there are several."""
    place = places(grid)
    parts = [
        np.tile(np.column_stack([2 * place - 1, *(hats(axis, grid.periodic) for axis in place.T)]), (n_populations, 1))
    ]
    if n_populations > 1:
        parts.append(np.repeat(np.eye(n_populations), grid.size, axis=0))
    return np.column_stack(parts).astype(np.float32)
