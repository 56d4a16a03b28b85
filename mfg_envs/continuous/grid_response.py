"""A response to a frozen crowd by backward induction on a grid, for one or two dimensions of state.

It knows the game only by calling its rules. It is a policy like any other, so whatever the grid gets wrong can only
lower its gain in the real game.
"""

import itertools
from collections.abc import Callable
from functools import cache, partial
from statistics import NormalDist
from typing import Any

import numpy as np

from mfg_envs.arrays import Array, read_only
from mfg_envs.continuous.particles import FrozenCrowd, Strategy
from mfg_envs.continuous.rules import Actions, Rules, feature_range
from mfg_envs.continuous_game import ContinuousGame, SampledGame

# By the state's dimension: the cells along an axis, and the draws of the noise at each.
_CELLS, _DRAWS = {1: 160, 2: 40}, {1: 29, 2: 5}
# By the action's dimension: the values along an axis that the search starts from.
_FIRST_TRIES = {1: 11, 2: 5, 3: 3}
_REFINEMENTS, _SHRINK = 3, 3
_WORST = -1e30
# Each number of draws is a prime, with a root of −1 modulo it. Pairs of columns then form a square lattice, and
# are uncorrelated.
_ROOTS = {5: 2, 29: 12}


@cache
def _normal_points(draws: int) -> Array:
    points = np.array([NormalDist().inv_cdf((index + 0.5) / draws) for index in range(draws)])
    return np.asarray(points / points.std())


class EvenNoise(np.random.Generator):
    """A generator whose few draws stand for their whole distribution, to take expectations of a game's `step`.

    It is for a batch that holds `draws` copies of `points` players, one whole copy after another.

    Over a player's copies, normal draws have exactly the right mean and variance, and uniform ones fall one in each
    of `draws` equal strata. Any other draw is plainly random. `draws` is 5 or 29.
    """

    def __init__(self, seed: int, draws: int, points: int) -> None:
        super().__init__(np.random.PCG64(seed))
        self._draws, self._points, self._columns = draws, points, 0

    def _strata(self, shape: tuple[int, ...]) -> Array | None:
        """(draws, 1, columns): each copy's stratum. None unless the draw has a row for each of the batch."""
        if shape[:1] != (self._draws * self._points,):
            return None
        columns = self._columns + np.arange(np.prod(shape[1:], dtype=int))
        self._columns += len(columns)
        if self._columns >= self._draws:  # The lattice has no more columns that differ.
            return None
        half, strides = self._draws // 2, (columns // 2 + 1) * _ROOTS[self._draws] ** (columns % 2)
        return np.asarray((np.arange(-half, half + 1)[:, None, None] * strides + half) % self._draws)

    def standard_normal(self, size: Any = None, *args: Any, **kwargs: Any) -> Any:
        strata = None if args or kwargs else self._strata(_shape(size))
        if strata is None:
            return super().standard_normal(size, *args, **kwargs)
        return _normal_points(self._draws)[strata].repeat(self._points, axis=1).reshape(size)

    def random(self, size: Any = None, *args: Any, **kwargs: Any) -> Any:
        strata = None if args or kwargs else self._strata(_shape(size))
        if strata is None:
            return super().random(size, *args, **kwargs)
        # Opposite strata take opposite offsets, which keeps the mean nearly exact.
        offsets = (super().random((self._points, strata.shape[2])) - 0.5) * np.where(2 * strata < self._draws, 1, -1)
        return ((strata + 0.5 + offsets) / self._draws).reshape(size)

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return np.add(loc, np.multiply(scale, self.standard_normal(_shape(size, loc, scale) or None)))

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        return np.add(low, np.subtract(high, low) * self.random(_shape(size, low, high) or None))


def _shape(size: Any, *parameters: Any) -> tuple[int, ...]:
    return np.broadcast_shapes(*(map(np.shape, parameters) if size is None else [size]))


def has_grid_response(game: SampledGame) -> bool:
    return isinstance(game, ContinuousGame) and game.state_space.shape[0] in _CELLS


class _Cells:
    """Cell centres over the game's range and its crowd. A table is linear between them, and beyond the last."""

    def __init__(self, crowd: FrozenCrowd) -> None:
        game, states = crowd.game, crowd.flow.states
        (low, high), space = feature_range(game).T, game.state_space
        self._periodic = np.isin(np.arange(len(low)), game.periodic)
        low = np.where(self._periodic, space.low, np.minimum(low, states.min(axis=(0, 1))).clip(space.low))
        high = np.where(self._periodic, space.high, np.maximum(high, states.max(axis=(0, 1))).clip(max=space.high))
        self._size = _CELLS[len(low)]
        self._width = (high - low) / self._size
        self._first = low + self._width / 2
        self.centres = read_only(self._first + self._width * np.array(list(np.ndindex((self._size,) * len(low)))))

    def read(self, table: Array, states: Array) -> Array:
        """`table`, whose last axis is the cells, at these states."""
        corners: list[Array | int] = [0]
        parts = []
        for axis, periodic in enumerate(self._periodic):
            place = (states[:, axis] - self._first[axis]) / (self._width[axis] or 1.0)
            below = np.floor(place) if periodic else np.floor(place).clip(0, self._size - 2)
            parts.append(place - below)
            index = below.astype(np.int64)
            pair = (index % self._size, (index + 1) % self._size) if periodic else (index, index + 1)
            corners = [corner * self._size + each for corner in corners for each in pair]
        values = [table.take(corner, axis=-1, mode="clip") for corner in corners]
        for part in reversed(parts):
            values = [low + part * (high - low) for low, high in zip(values[::2], values[1::2], strict=True)]
        return np.asarray(values[0])


def _first_tries(actions: Actions) -> tuple[Array, Array]:
    """Actions that cover the box, and half their spacing. In many dimensions, only its centre."""
    count, span = _FIRST_TRIES.get(len(actions.low), 1), actions.high - actions.low
    if count == 1:
        return (actions.low + span / 2)[None], span / 2
    places = np.array(list(itertools.product(np.linspace(0, 1, count), repeat=len(span))))
    return actions.low + span * places, span / (2 * (count - 1))


def _maximise(q: Callable[[Array], Array], actions: Actions, count: int) -> tuple[Array, Array]:
    """Each cell's best action and its value: the best of a coarse set, refined by parabolas along each axis."""
    best, value = np.zeros((count, len(actions.low))), np.full(count, -np.inf)

    def attempt(tried: Array) -> Array:
        tried = tried.clip(actions.low, actions.high)
        found = q(tried)
        better = found > value
        best[better], value[better] = tried[better], found[better]
        return found

    tries, reach = _first_tries(actions)
    for action in tries:
        attempt(np.broadcast_to(action, best.shape))
    for _ in range(_REFINEMENTS):
        # A parabola needs room on both sides of its centre.
        centre = best.clip(actions.low + reach, actions.high - reach)
        middle = value.copy() if np.array_equal(centre, best) else attempt(centre)
        vertex = centre.copy()
        for axis, shift in enumerate(np.diag(reach)):
            left, right = attempt(centre - shift), attempt(centre + shift)
            bend = 2 * (2 * middle - left - right)
            to_vertex = np.divide(right - left, bend, out=np.zeros(count), where=bend > 0)
            vertex[:, axis] += reach[axis] * to_vertex.clip(-2, 2)
        attempt(vertex)
        reach = reach / _SHRINK
    return best, value


def grid_response(crowd: FrozenCrowd) -> Strategy:
    """A policy that is close to the best response to `crowd`."""
    assert isinstance(crowd.game, ContinuousGame)
    game, rules, cells = crowd.game, Rules(crowd.game), _Cells(crowd)
    graph, count, draws = game.scenarios, len(cells.centres), _DRAWS[rules.dimension]
    copies, values = read_only(np.tile(cells.centres, (draws, 1))), np.zeros((graph.n_nodes, count))

    rules.reward(0, crowd.flow.states[0], crowd.flow.actions[0], crowd.summaries[0])  # It checks the shape.

    # The grid holds states that nobody can reach, where a sound game may leave its box or have no finite reward.
    # So the rules are called unchecked, and what is undefined counts as the worst value found.
    @np.errstate(all="ignore")
    def q(node: int, actions: Array) -> Array:
        summary, repeated = crowd.summaries[node], read_only(np.concatenate([actions] * draws))
        total = np.array(game.reward(node, cells.centres, read_only(actions), summary), dtype=float)
        for edge in graph.edges_from(node):
            # Every action meets the same noise, so that none wins by chance.
            following = game.step(node, graph.shock[edge], copies, repeated, summary, EvenNoise(edge, draws, count))
            later = cells.read(values[graph.child[edge]], np.asarray(following))
            total += game.discount * graph.edge_probability[edge] * later.reshape(draws, count).mean(axis=0)
        finite = np.isfinite(total)
        return np.where(finite, total, total[finite].min() if finite.any() else _WORST)

    # For each node, the best actions by cell; or for Discrete actions, each one's value.
    tables: dict[int, Array] = {}
    for node in reversed(range(graph.n_nodes)):
        if rules.actions.count:
            tables[node] = np.array([q(node, np.full(count, action)) for action in range(rules.actions.count)])
            values[node] = tables[node].max(axis=0)
        else:
            best, values[node] = _maximise(partial(q, node), rules.actions, count)
            tables[node] = np.ascontiguousarray(best.T)

    def strategy(node: int, states: Array, rng: np.random.Generator) -> Array:
        found = cells.read(tables[node], states)
        return np.asarray(found.argmax(axis=0) if rules.actions.count else found.T)

    return strategy
