"""The density of a crowd of particles, in which a player who has left stands as NaN."""

import math
from collections.abc import Sequence

import numpy as np

from mfg_envs._support.checks import as_integer, as_sequence
from mfg_envs.arrays import Array
from mfg_envs.errors import InputError

#: In more dimensions a sample of a crowd says little about its density.
_MOST_AXES = 3
# A line's cells to a width, and the widths at which the kernel ends. The error is then about a thousandth of the peak.
_CELLS, _REACH = 8, 5
_MOST_CELLS, _PAIRS_AT_ONCE = 4_000_000, 250_000


def still_playing(states: Array) -> Array:
    """For states on the last axis."""
    return np.asarray(~np.isnan(states[..., 0]))


def as_axes(axes: object, dimension: int) -> tuple[int, ...]:
    if axes is None and dimension > _MOST_AXES:
        raise InputError(
            f"An observation has {dimension} numbers, and a density needs at most {_MOST_AXES}. Name those on which "
            "players crowd each other, as in axes=[0]."
        )
    given = range(dimension) if axes is None else as_sequence("axes", axes)
    chosen = tuple(as_integer("Each of axes", axis) for axis in given)
    if missing := [axis for axis in chosen if not -dimension <= axis < dimension]:
        raise InputError(f"An observation has no axis {missing[0]}. Choose axes from 0 to {dimension - 1}.")
    if not chosen or len({axis % dimension for axis in chosen}) < len(chosen):
        raise InputError(f"axes must name at least one axis, and none twice; got {axes!r}")
    return tuple(axis % dimension for axis in chosen)


def _gaps(places: Array, margin: int) -> tuple[Array, Array] | None:
    """The ends of the stretches of cells that lie over `margin` from all places, and how many lie before each end."""
    cells = np.unique(np.floor(places))
    if not len(wide := np.flatnonzero(np.diff(cells) > 2 * margin)):
        return None
    starts, stops = cells[wide] + margin, cells[wide + 1] - margin
    skipped = np.cumsum(stops - starts)
    return np.column_stack([starts, stops]).ravel(), np.column_stack([skipped - (stops - starts), skipped]).ravel()


class Density:
    """At each node of `states`, a Gaussian kernel density on `axes` that integrates to the share that still plays.

    With the width 0 the states are whole numbers, and it is the share in each. On one axis it is read from a grid,
    which leaves out the stretches that no particle's kernel reaches.
    """

    def __init__(self, states: Array, axes: Sequence[int], width: float) -> None:
        self._axes, self._width, self._points = list(axes), width, states[..., list(axes)]
        self._spacing, self._table = width / _CELLS if width else 1.0, None
        nodes, particles = np.nonzero(still_playing(states))
        place = self._points[nodes, particles, 0] / self._spacing
        # On multiples of the spacing, so that a node's numbers do not depend on the other nodes.
        margin, (low, high) = _CELLS * _REACH + 2, (place.min(), place.max()) if len(place) else (0, 0)
        self._first = math.floor(low) - margin
        cells = math.ceil(high) + margin - self._first
        if len(axes) > 1 or (width and cells * len(states) > _MOST_CELLS):
            self._points = np.nan_to_num(self._points, nan=np.inf)
            return
        place = place - self._first
        self._gaps = _gaps(place, margin) if cells > len(place) else None
        if self._gaps is not None:
            place, cells = place - np.interp(place, *self._gaps), cells - int(self._gaps[1][-1])
        fraction, cell = np.modf(place)
        index, size = nodes * cells + cell.astype(np.int64), len(states) * cells
        table = (np.bincount(index, 1 - fraction, size) + np.bincount(index + 1, fraction, size)).reshape(-1, cells)
        if width:
            from scipy.ndimage import gaussian_filter1d

            # Sharing a particle between two cells, and reading between two, each add a variance of 1/6.
            table = gaussian_filter1d(table * 1.0, math.sqrt(_CELLS**2 - 1 / 3), mode="constant", truncate=_REACH)
        self._table = table / (states.shape[1] * self._spacing)

    def at(self, nodes: Array, states: Array) -> Array:
        """For each row of `states`, at its node."""
        if self._table is None:
            return self._summed(nodes, states[:, self._axes])
        cells = self._table.shape[1]
        place = states[:, self._axes[0]] / self._spacing - self._first
        if self._gaps is not None:
            place -= np.interp(place, *self._gaps)
        place = place.clip(0, cells - 2)
        cell = place.astype(np.int64)
        index = nodes * cells + cell
        below = self._table.take(index)
        return np.asarray(below + (place - cell) * (self._table.take(index + 1) - below))

    def _summed(self, nodes: Array, queries: Array) -> Array:
        count, sums = self._points.shape[1], np.zeros(len(nodes))
        step = max(_PAIRS_AT_ONCE // count, 1)
        for rows in (slice(start, start + step) for start in range(0, len(nodes), step)):
            gaps = (self._points[nodes[rows]] - queries[rows, None]) / self._width
            sums[rows] = np.exp(-np.einsum("qpa,qpa->qp", gaps, gaps) / 2).sum(axis=1)
        return np.asarray(sums / (count * (math.sqrt(2 * math.pi) * self._width) ** len(self._axes)))
