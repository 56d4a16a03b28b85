"""Observations for a policy that reads the crowd of the moment. They hold nothing of its future or its actions."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from gymnasium import spaces

from mfg_envs.arrays import Array, Batch, Flow, as_floats
from mfg_envs.encodings import nearby_cells, node_features, state_features
from mfg_envs.errors import InputError
from mfg_envs.finite.tables import state_flow
from mfg_envs.grid import Grid
from mfg_envs.scenarios import ScenarioGraph

#: The crowd near and far; its whole density too; as an image; none, for comparison; and [node, state, *density].
CROWD_OBSERVATIONS = ("crowd", "crowd-density", "crowd-image", "no-crowd", "index-density")
# The density that counts as empty, as a share of the uniform one.
_EMPTY = 1e-2
# The windows that cover an axis of a line, and of a map.
_WINDOWS = {1: 16, 2: 5}
#: The keys of "crowd-image", in the order in which Gymnasium and Stable-Baselines3 flatten them.
IMAGE_KEYS = ("crowd", "own")
_ROWS_AT_ONCE, _NUMBERS_AT_ONCE = 8192, 2_000_000
#: A function of (rows, states) that gives what players see in those states, in those rows of some crowds.
View: TypeAlias = Callable[[Array, Array], Batch]


def is_image(space: object) -> bool:
    return isinstance(space, spaces.Dict) and tuple(space) == IMAGE_KEYS


def numbers_in(space: Any) -> int:
    """Those of one observation."""
    return sum(map(numbers_in, space.values())) if isinstance(space, spaces.Dict) else math.prod(space.shape or ())


def cells_in_batches(n_rows: int, n_states: int, numbers: int = 1) -> Iterator[tuple[Array, Array]]:
    """Every row and state of a table, in order, and in batches that take little memory with `numbers` for each cell."""
    step = min(_ROWS_AT_ONCE, _NUMBERS_AT_ONCE // max(numbers, 1) + 1)
    for start in range(0, n_rows * n_states, step):
        yield np.divmod(np.arange(start, min(start + step, n_rows * n_states)), n_states)


def as_observations(given: Any) -> Batch:
    """A user's observation or batch, as floats. Images come as a dict, or as a list of dicts."""
    if isinstance(given, list | tuple) and given and all(isinstance(each, dict) for each in given):
        given = {key: [each.get(key) for each in given] for key in given[0]}
    if not isinstance(given, dict):
        return as_floats("observation", given)
    if given.keys() != set(IMAGE_KEYS):
        raise InputError(f'An observation that is a dict has the keys "crowd" and "own"; got {list(given)}')
    return {key: as_floats(f"observation[{key!r}]", given[key]).astype(np.float32) for key in IMAGE_KEYS}


def flattened(observations: Batch) -> Array:
    """Rows as they are, and each image followed by its player's own features."""
    if not isinstance(observations, dict):
        return np.asarray(observations)
    crowd, own = (np.asarray(observations[key]) for key in IMAGE_KEYS)
    if crowd.shape[: own.ndim - 1] != own.shape[:-1]:
        raise InputError(f'"crowd" and "own" must have as many rows; got shapes {crowd.shape} and {own.shape}')
    return np.concatenate([crowd.reshape(*own.shape[:-1], -1), own], axis=-1)


class CrowdObserver:
    """Floats in [−1, 1], but for "index-density".

    In order: time; what is known of the common noise; position and population; and for each population the log
    density at the player, its change 1 and 2 cells away, and its mean in windows that reach across the grid from
    the player's place. "crowd-density" adds the log density in every state. "crowd-image" is a dict, with the first
    three under "own", and under "crowd" a channel for each population and one that marks the player.
    """

    def __init__(
        self, kind: str, scenarios: ScenarioGraph, grid: Grid, n_populations: int, of_node: Array | None = None
    ) -> None:
        self.kind, self._grid, self._n_populations = kind, grid, n_populations
        self._of_node = node_features(scenarios) if of_node is None else of_node
        self._of_state = state_features(grid, n_populations)
        self._near = nearby_cells(grid)
        self._windows = [_Windows(size, _WINDOWS[len(grid.shape)], grid.periodic) for size in grid.shape]
        n_states, zero = len(self._of_state), np.zeros(1, dtype=np.int64)
        seen = self.observe(zero, zero, np.full((1, n_states), 1 / n_states), zero)
        self.space: spaces.Space[Any]
        if kind == "index-density":
            self.space = spaces.Box(0.0, np.r_[scenarios.n_nodes, n_states, np.ones(n_states)].astype(np.float32))
        elif kind == "crowd-image":
            image, own = (seen[key].shape[1:] for key in IMAGE_KEYS)
            self.space = spaces.Dict(crowd=spaces.Box(0.0, 1.0, image), own=spaces.Box(-1.0, 1.0, own))
        else:
            self.space = spaces.Box(-1.0, 1.0, seen.shape[1:], np.float32)

    def observe(self, nodes: Array, states: Array, crowds: Flow, rows: Array) -> Batch:
        """One observation for each node and state. Player i is among the crowd `crowds[rows[i]]`."""
        if self.kind == "index-density":
            return np.column_stack([nodes, states, state_flow(crowds[rows])]).astype(np.float32)
        parts = [self._of_node[nodes], self._of_state[states]]
        if self.kind == "crowd-image":
            return {"crowd": self._images(crowds, rows, states % self._grid.size), "own": np.hstack(parts)}
        if self.kind != "no-crowd":
            present, row = np.unique(rows, return_inverse=True)
            parts += self._of_crowd(state_flow(crowds[present]), row, states % self._grid.size)
        return np.concatenate(parts, axis=1, dtype=np.float32)

    def view(self, nodes: Array, crowds: Flow) -> View:
        """For crowds at these nodes. Features are worked out once, and images, which are large, when asked for."""
        if self.kind == "crowd-image":
            return partial(self._observe_in, nodes, crowds)
        return partial(_look_up, self._everywhere(nodes, crowds))

    def _observe_in(self, nodes: Array, crowds: Flow, rows: Array, states: Array) -> Batch:
        return self.observe(nodes[rows], states, crowds, rows)

    def _everywhere(self, nodes: Array, crowds: Flow) -> Array:
        """(crowds, states, features): what a player in each state of each crowd sees."""
        rows, states = np.divmod(np.arange(len(crowds) * len(self._of_state)), len(self._of_state))
        seen: Array = self._observe_in(nodes, crowds, rows, states)
        return seen.reshape(len(crowds), len(self._of_state), -1)

    def _images(self, crowds: Flow, rows: Array, cells: Array) -> Array:
        """(players, channels, *grid). The log density is scaled so that 0 is an empty cell, and 1 holds everyone."""
        (present, row), full = np.unique(rows, return_inverse=True), len(self._of_state) / _EMPTY
        levels = np.zeros((len(present), self._n_populations + 1, self._grid.size), np.float32)
        density = state_flow(crowds[present]).clip(0, 1).reshape(-1, self._n_populations, self._grid.size)
        levels[:, :-1] = np.log1p(full * density) / np.log1p(full)
        images = levels[row]
        images[np.arange(len(rows)), -1, cells] = 1
        return images.reshape(*images.shape[:2], *self._grid.shape)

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
            return self._windows[0].means(density, 2).swapaxes(1, 2)
        maps, (down, across) = density.reshape(*density.shape[:2], *self._grid.shape), self._windows
        means = down.means(across.means(maps, 3), 2)  # Row, its window, column, its window.
        return np.asarray(
            means.transpose(0, 2, 4, 1, 3, 5).reshape(len(maps), self._grid.size, self._n_populations, -1)
        )


def _look_up(table: Array, rows: Array, states: Array) -> Array:
    return np.asarray(table[rows, states])


class _Windows:
    """The windows along one axis, as they lie from each place."""

    def __init__(self, size: int, count: int, periodic: bool) -> None:
        reach = size if periodic else 2 * size - 1
        self._width = math.ceil(reach / count)
        if self._width % 2 == 0:  # A window has a middle cell.
            self._width += 1
        centres = np.round((np.arange(count) - count // 2) * reach / count).astype(int)
        first = np.arange(size)[:, None] + centres - self._width // 2
        first = first % size if periodic else first
        # A ring's cells are followed by its first ones again.
        self._cells = np.arange(size + self._width * periodic) % size
        self._first, self._end = (each.clip(0, len(self._cells)) for each in (first, first + self._width))

    def means(self, values: Array, axis: int) -> Array:
        """With (places, windows) in place of `axis`. Running sums keep the work in proportion to the places."""
        totals = np.insert(values.take(self._cells, axis).cumsum(axis, np.float64) / self._width, 0, 0.0, axis)
        return np.asarray(totals.take(self._end, axis) - totals.take(self._first, axis), np.float32)
