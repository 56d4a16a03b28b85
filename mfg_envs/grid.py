"""Where the states lie. Features and pictures read this; the rules of a game do not depend on it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mfg_envs._support.checks import as_names
from mfg_envs.arrays import Array
from mfg_envs.errors import InputError


@dataclass(frozen=True)
class Grid:
    """Where the states of one population lie: on a line, or on a map whose cells are numbered row by row.

    Features, pictures and exported tables read this. It does not change a game's rules.

    Attributes:
        shape: `(n,)` for a line, or `(height, width)` for a map.
        periodic: Whether the ends of each axis are joined.
        origin: The position of the first state of a line.
        names: A name for each state, which suits a short line.
        walls: The cells that pictures draw as walls.
        axes: A name for each axis, such as `("income", "wealth")`.
        ticks: For each axis, the distinct numbers or texts along it, or None to count its cells.
        has_labels: Whether the first of two axes is a label that a player keeps for good, as in a `GraphonGame`.
            Pictures then show the labels against time.
    """

    shape: tuple[int, ...]
    periodic: bool = False
    origin: int = 0
    names: tuple[str, ...] = ()
    walls: tuple[int, ...] = ()
    axes: Sequence[str] = ()
    ticks: Sequence[Any] = ()
    has_labels: bool = False

    def __post_init__(self) -> None:
        for field, kind in (("shape", int), ("names", str), ("walls", int)):
            object.__setattr__(self, field, tuple(map(kind, np.atleast_1d(getattr(self, field)))))
        if len(self.shape) not in (1, 2) or min(self.shape) < 1:
            raise InputError(f"A grid's shape must be (n,) or (height, width); got {self.shape}")
        if self.has_labels and len(self.shape) != 2:
            raise InputError(f"A grid with labels must have the shape (labels, local states); got {self.shape}")
        if self.names and len(self.names) != self.size:
            raise InputError(f"A grid of {self.size} cells needs {self.size} names; got {len(self.names)}")
        if not all(0 <= wall < self.size for wall in self.walls):
            raise InputError(f"A grid's walls must be cells 0 to {self.size - 1}")
        axes = [self.axes] if isinstance(self.axes, str) else self.axes
        object.__setattr__(self, "axes", as_names("A grid's axes", axes, len(self.shape)))
        ticks: Any = () if self.ticks is None else self.ticks
        if np.iterable(ticks) and (ticks := list(ticks)) and np.isscalar(ticks[0]):  # A line's values, given bare.
            ticks = [ticks]
        if not isinstance(ticks, list) or len(ticks) not in (0, len(self.shape)):
            raise InputError(f"A grid of shape {self.shape} needs a list of ticks, or None, for each of its axes")
        along = zip(ticks, self.shape, strict=False)
        object.__setattr__(self, "ticks", tuple(None if each is None else _as_ticks(each, n) for each, n in along))

    @property
    def axis_names(self) -> tuple[str, ...]:
        """The name of each axis: `axes` if they were given, and otherwise "state", or "row" and "column"."""
        return tuple(self.axes) or (("state",) if len(self.shape) == 1 else ("row", "column"))

    def ticks_along(self, axis: int) -> tuple[Any, ...]:
        """Give the label of each place along an axis.

        Args:
            axis: 0 for a line or for the rows of a map, and 1 for its columns.

        Returns:
            The axis's `ticks` if it has any, otherwise a line's `names`, and otherwise the positions.
        """
        if self.ticks and self.ticks[axis] is not None:
            return tuple(self.ticks[axis])
        if len(self.shape) == 1:
            return self.names or tuple(range(self.origin, self.origin + self.size))
        return tuple(range(self.shape[axis]))

    @cached_property
    def size(self) -> int:
        """The number of cells, walls included."""
        return math.prod(self.shape)

    def coordinates(self) -> Array:
        """Give each cell's index along each axis.

        Returns:
            Integers counted from 0, in shape (cells, axes).
        """
        return np.indices(self.shape).reshape(len(self.shape), -1).T

    def shifted(self, offsets: Array) -> Array:
        """Find the cell that lies at each offset from each cell.

        An offset wraps round a periodic grid, and stops at the edge of any other. Walls are ignored.

        Args:
            offsets: Whole steps in shape (offsets, axes), or on a line (offsets,).

        Returns:
            The cells' numbers, in shape (cells, offsets).
        """
        moved = self.coordinates()[:, None, :] + np.reshape(offsets, (-1, len(self.shape)))
        axes = tuple(np.moveaxis(moved, -1, 0))
        return np.asarray(np.ravel_multi_index(axes, self.shape, mode="wrap" if self.periodic else "clip"))


def _as_ticks(given: Any, length: int) -> tuple[Any, ...]:
    values = np.asarray(given)
    ticks = tuple(values.ravel().tolist() if values.dtype.kind in "iuf" else map(str, values.ravel()))
    is_finite = values.dtype.kind != "f" or np.isfinite(values).all()
    if values.shape != (length,) or len(set(ticks)) != length or not is_finite:
        raise InputError(f"The ticks of an axis must be {length} distinct finite numbers or texts; got {values}")
    return ticks
