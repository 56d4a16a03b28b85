"""The density of a crowd of particles, in which a player who has left stands as NaN."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from mfg_envs._support.checks import as_integer, as_sequence
from mfg_envs.arrays import Array
from mfg_envs.errors import InputError

#: In more dimensions a sample of a crowd says little about its density.
_MOST_AXES = 3
# A line's cells to a width, and the widths at which the kernel ends. The error is then about a thousandth of the peak.
_CELLS, _REACH = 8, 5
# In widths. A lattice serves a longer range, since it leaves out the stretches where nobody is.
_LONGEST_LINE = 250
_NUMBERS_AT_ONCE = 100_000
# In widths, a lattice's spacing and the distance of the farthest neighbour. The errors are 1e-4 and 1e-8 of the peak.
_SPACING, _RADIUS = 2 / 3, 6
_OFFSETS, _KNOTS_A_PLAYER = np.arange(-4, 6), 32


def still_playing(states: Array) -> Array:
    """For states on the last axis."""
    return np.asarray(~np.isnan(states[..., 0]))


def as_axes(axes: object, dimension: int, are_cells: bool, noun: str) -> tuple[int, ...]:
    """`noun` is what has the axes, such as "A position"."""
    if axes is None and dimension > _MOST_AXES and not are_cells:
        raise InputError(
            f"{noun} has {dimension} numbers, and a density needs at most {_MOST_AXES}. Name those on which "
            "players crowd each other, as in axes=[0]."
        )
    given = range(dimension) if axes is None else as_sequence("axes", axes)
    chosen = tuple(as_integer("Each of axes", axis) for axis in given)
    if missing := [axis for axis in chosen if not -dimension <= axis < dimension]:
        raise InputError(f"{noun} has no axis {missing[0]}. Choose axes from 0 to {dimension - 1}.")
    if not chosen or len({axis % dimension for axis in chosen}) < len(chosen):
        raise InputError(f"axes must name at least one axis, and none twice; got {axes!r}")
    return tuple(axis % dimension for axis in chosen)


class Density:
    """At each node of `states`, a Gaussian kernel density on `axes` that integrates to the share that still plays.

    With the width 0 the states are cells, and it is the share in each. A dense crowd is spread over a table once, and
    a sparse one is summed over each player's neighbours, so the work grows about as the number of players does.
    """

    def __init__(self, states: Array, axes: Sequence[int], width: float) -> None:
        self._axes, self._unit, (n_nodes, count, _) = list(axes), width or 1.0, states.shape
        nodes, particles = np.nonzero(still_playing(states))
        points = states[..., self._axes][nodes, particles] / self._unit
        self._weight = 1 / (count * self._unit ** len(axes))
        self._sums: _Cells | _Line | _Lattice | _Neighbours
        if not (width and len(points)):
            self._sums = _Cells(nodes, points)
        elif len(axes) == 1 and np.ptp(points) <= _LONGEST_LINE:
            self._sums = _Line(nodes, points[:, 0], n_nodes)
        elif count > len(_OFFSETS) ** len(axes) and math.prod(map(len, _knots(points))) <= _KNOTS_A_PLAYER * count:
            self._sums = _Lattice(nodes, points, n_nodes)
        else:
            self._sums = _Neighbours(nodes, points, count)

    def at(self, nodes: Array, states: Array) -> Array:
        """For each row of `states`, at its node."""
        return np.asarray(self._weight * self._sums.at(nodes, states[:, self._axes] / self._unit))


# Each of these sums a kernel of width 1 over the `points` of a node.


class _Cells:
    def __init__(self, nodes: Array, points: Array) -> None:
        self._counts = Counter(zip(nodes.tolist(), *points.T.tolist(), strict=True))

    def at(self, nodes: Array, points: Array) -> Array:
        return np.array([self._counts.get(key, 0) for key in zip(nodes.tolist(), *points.T.tolist(), strict=True)])


class _Line:
    """Reads from a fine grid over the points' whole range, which is quickest where that range is short."""

    def __init__(self, nodes: Array, points: Array, n_nodes: int) -> None:
        from scipy.ndimage import gaussian_filter1d

        # On multiples of the spacing, so that a node's numbers do not depend on the other nodes.
        place, margin = points * _CELLS, _CELLS * _REACH + 2
        self._first = math.floor(place.min()) - margin
        place, cells = place - self._first, math.ceil(place.max()) + margin - self._first
        fraction, cell = np.modf(place)
        index, size = nodes * cells + cell.astype(np.int64), n_nodes * cells
        table = (np.bincount(index, 1 - fraction, size) + np.bincount(index + 1, fraction, size)).reshape(-1, cells)
        # Sharing a particle between two cells, and reading between two, each add a variance of 1/6.
        self._table = gaussian_filter1d(table * _CELLS, math.sqrt(_CELLS**2 - 1 / 3), mode="constant", truncate=_REACH)

    def at(self, nodes: Array, points: Array) -> Array:
        cells, place = self._table.shape[1], points[:, 0] * _CELLS - self._first
        place = place.clip(0, cells - 2)
        cell = place.astype(np.int64)
        index = nodes * cells + cell
        below = self._table.take(index)
        return np.asarray(below + (place - cell) * (self._table.take(index + 1) - below))


def _knots(points: Array) -> list[Array]:
    """On each axis, the multiples of `_SPACING` that lie near some point."""
    return [np.unique(np.unique(axis // _SPACING)[:, None] + _OFFSETS) for axis in points.T]


def _batches(count: int, numbers_each: int) -> list[slice]:
    step = max(_NUMBERS_AT_ONCE // numbers_each, 1)
    return [slice(start, start + step) for start in range(0, count, step)]


class _Lattice:
    """The kernel is the convolution of two narrower ones. One spreads the points over knots, and one reads those."""

    def __init__(self, nodes: Array, points: Array, n_nodes: int) -> None:
        self._knots = _knots(points)
        self._table = np.zeros(n_nodes * math.prod(map(len, self._knots)))
        for _, index, weights in self._stencils(nodes, points):
            np.add.at(self._table, index.ravel(), weights.ravel())
        self._table *= (_SPACING / math.pi) ** len(self._knots)

    def _stencils(self, nodes: Array, points: Array) -> Iterator[tuple[slice, Array, Array]]:
        """Batches of rows, with the index and the weight of each knot near each."""
        for rows in _batches(len(nodes), len(_OFFSETS) ** len(self._knots)):
            index, weights = nodes[rows, None], np.ones((1, 1))
            for axis, knots in zip(points[rows].T[:, :, None], self._knots, strict=True):
                near = axis // _SPACING + _OFFSETS
                at = knots.searchsorted(near).clip(max=len(knots) - 1)
                along = np.exp(-((near * _SPACING - axis) ** 2)) * (knots[at] == near)
                index = (index[:, :, None] * len(knots) + at[:, None]).reshape(len(axis), -1)
                weights = (weights[:, :, None] * along[:, None]).reshape(len(axis), -1)
            yield rows, index, weights

    def at(self, nodes: Array, points: Array) -> Array:
        sums = np.zeros(len(nodes))
        for rows, index, weights in self._stencils(nodes, points):
            sums[rows] = np.einsum("qk,qk->q", self._table.take(index), weights)
        return sums


class _Neighbours:
    def __init__(self, nodes: Array, points: Array, count: int) -> None:
        self._tree, self._count = self._tree_of(nodes, points), count

    @staticmethod
    def _tree_of(nodes: Array, points: Array) -> Any:
        from scipy.spatial import KDTree

        return KDTree(np.column_stack([2 * _RADIUS * nodes, points]))  # Other nodes lie out of reach.

    def at(self, nodes: Array, points: Array) -> Array:
        sums = np.zeros(len(nodes))
        for rows in _batches(len(nodes), self._count // 8 + 1):
            asked = self._tree_of(nodes[rows], points[rows])
            pairs = asked.sparse_distance_matrix(self._tree, _RADIUS, output_type="ndarray")
            sums[rows] = np.bincount(pairs["i"], np.exp(-(pairs["v"] ** 2) / 2), asked.n)
        return np.asarray(sums / math.sqrt(2 * math.pi) ** points.shape[1])
