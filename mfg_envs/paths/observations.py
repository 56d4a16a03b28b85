"""Observations for a policy that reads the crowd of the moment. They hold nothing of its future or its actions."""

import math

import numpy as np
from gymnasium import spaces

from mfg_envs.arrays import Array, Flow
from mfg_envs.encodings import nearby_cells, node_features, state_features
from mfg_envs.finite.tables import state_flow
from mfg_envs.grid import Grid
from mfg_envs.scenarios import ScenarioGraph

#: With the crowd near and far; with its whole density too; without it, for comparison; and [node, state, *density].
CROWD_OBSERVATIONS = ("crowd", "crowd-density", "no-crowd", "index-density")
# The density that counts as empty, as a share of the uniform one.
_EMPTY = 1e-2
# The windows that cover an axis of a line, and of a map.
_WINDOWS = {1: 16, 2: 5}


class CrowdObserver:
    """Floats in [−1, 1], but for "index-density".

    In order: time; what is known of the common noise; position and population; and for each population the log
    density at the player, its change 1 and 2 cells away, and its mean in windows that reach across the grid from
    the player's place. "crowd-density" adds the log density in every state.
    """

    def __init__(
        self, kind: str, scenarios: ScenarioGraph, grid: Grid, n_populations: int, of_node: Array | None = None
    ) -> None:
        self.kind, self._grid, self._n_populations = kind, grid, n_populations
        self._of_node = node_features(scenarios) if of_node is None else of_node
        self._of_state = state_features(grid, n_populations)
        self._near = nearby_cells(grid)
        self._windows = [_windows(size, _WINDOWS[len(grid.shape)], grid.periodic) for size in grid.shape]
        n_states, zero = len(self._of_state), np.zeros(1, dtype=np.int64)
        size = self.observe(zero, zero, np.full((1, n_states), 1 / n_states), zero).shape[1]
        self.space: spaces.Space[Array] = spaces.Box(-1.0, 1.0, (size,), np.float32)
        if kind == "index-density":
            self.space = spaces.Box(0.0, np.r_[scenarios.n_nodes, n_states, np.ones(n_states)].astype(np.float32))

    def observe(self, nodes: Array, states: Array, crowds: Flow, rows: Array) -> Array:
        """One observation for each node and state. Player i is among the crowd `crowds[rows[i]]`."""
        if self.kind == "index-density":
            return np.column_stack([nodes, states, state_flow(crowds[rows])]).astype(np.float32)
        parts = [self._of_node[nodes], self._of_state[states]]
        if self.kind != "no-crowd":
            present, row = np.unique(rows, return_inverse=True)
            parts += self._of_crowd(state_flow(crowds[present]), row, states % self._grid.size)
        return np.concatenate(parts, axis=1, dtype=np.float32)

    def everywhere(self, nodes: Array, crowds: Flow) -> Array:
        """(crowds, states, features): what a player in each state of each crowd sees."""
        rows, states = np.divmod(np.arange(len(crowds) * len(self._of_state)), len(self._of_state))
        return self.observe(nodes[rows], states, crowds, rows).reshape(len(crowds), len(self._of_state), -1)

    def _of_crowd(self, crowds: Flow, rows: Array, cells: Array) -> list[Array]:
        # In units of the uniform density, as (crowds, populations, cells).
        density = (crowds * crowds.shape[1]).astype(np.float32).reshape(len(crowds), self._n_populations, -1)
        level = np.log(density + _EMPTY).swapaxes(1, 2)
        here = level[rows, cells]
        near = level[rows[:, None], self._near[cells]] - here[:, None]
        far = np.log(self._in_windows(density)[rows, cells] + _EMPTY)
        parts = [here / 3, 2 * near, far / 3]
        if self.kind == "crowd-density":
            parts.append(level[rows] / 3)
        return [np.tanh(part).reshape(len(rows), -1) for part in parts]

    def _in_windows(self, density: Array) -> Array:
        """(crowds, cells, populations, windows[, windows]): the mean density in each window round each cell."""
        if len(self._windows) == 1:
            return np.asarray(np.tensordot(density, self._windows[0], (2, 2)).swapaxes(1, 2))
        maps, (down, across) = density.reshape(*density.shape[:2], *self._grid.shape), self._windows
        means = np.tensordot(np.tensordot(maps, down, (2, 2)), across, (2, 2))  # Row, its window, column, its window.
        return np.asarray(
            means.transpose(0, 2, 4, 1, 3, 5).reshape(len(maps), self._grid.size, self._n_populations, -1)
        )


def _windows(size: int, count: int, periodic: bool) -> Array:
    """(places, windows, places): weights that average over each window, as it lies from each place."""
    reach = size if periodic else 2 * size - 1
    width = math.ceil(reach / count)
    if width % 2 == 0:  # A window has a middle cell.
        width += 1
    centres = np.round((np.arange(count) - count // 2) * reach / count)
    distance = np.arange(size) - (np.arange(size)[:, None, None] + centres[:, None])
    if periodic:
        distance = (distance + size // 2) % size - size // 2
    return np.asarray((np.abs(distance) <= width // 2) / width, dtype=np.float32)
