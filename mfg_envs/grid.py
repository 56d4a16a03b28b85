"""Where the states lie. Features and pictures read this; the rules of a game do not depend on it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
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
    """

    shape: tuple[int, ...]
    periodic: bool = False
    origin: int = 0
    names: tuple[str, ...] = ()
    walls: tuple[int, ...] = ()
    axes: Sequence[str] = ()
    ticks: Sequence[Any] = ()

    def __post_init__(self) -> None:
        for field, kind in (("shape", int), ("names", str), ("walls", int)):
            object.__setattr__(self, field, tuple(map(kind, np.atleast_1d(getattr(self, field)))))
        if len(self.shape) not in (1, 2) or min(self.shape) < 1:
            raise InputError(f"A grid's shape must be (n,) or (height, width); got {self.shape}")
        if self.names and len(self.names) != self.size:
            raise InputError(f"A grid of {self.size} cells needs {self.size} names; got {len(self.names)}")
        if not all(0 <= wall < self.size for wall in self.walls):
            raise InputError(f"A grid's walls must be cells 0 to {self.size - 1}")
        axes = [self.axes] if isinstance(self.axes, str) else self.axes
        object.__setattr__(self, "axes", as_names("A grid's axes", axes, len(self.shape)))
        object.__setattr__(self, "ticks", _as_ticks(self.ticks, self.shape))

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

    @property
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


def _as_ticks(given: object, shape: tuple[int, ...]) -> tuple[Any, ...]:
    if given is None:
        return ()
    if isinstance(given, str) or not np.iterable(given):
        raise InputError(f"A grid's ticks must hold the values along each axis; got {given!r}")
    ticks = list(given)
    if len(shape) == 1 and ticks and all(np.isscalar(each) for each in ticks):  # A line's values, given bare.
        ticks = [ticks]
    if ticks and len(ticks) != len(shape):
        raise InputError(f"A grid of shape {shape} needs {len(shape)} list(s) of ticks; got {len(ticks)}")
    return tuple(
        None if values is None else _axis_ticks(values, axis, shape[axis]) for axis, values in enumerate(ticks)
    )


def _axis_ticks(given: object, axis: int, length: int) -> tuple[Any, ...]:
    wanted = f"The ticks of axis {axis} must be {length} distinct finite numbers or texts"
    if isinstance(given, str) or not np.iterable(given) or not all(np.isscalar(each) for each in given):
        raise InputError(f"{wanted}; got a {type(given).__name__} that is no flat list")
    values = np.asarray(given)
    are_numbers = values.dtype.kind in "iuf"
    ticks = tuple(values.tolist() if are_numbers else map(str, given))
    if not len(ticks) == len(set(ticks)) == length:
        raise InputError(f"{wanted}; got {len(ticks)}, of which {len(set(ticks))} differ")
    if are_numbers and not np.isfinite(values).all():
        raise InputError(f"{wanted}; got {values[~np.isfinite(values)][0]}")
    return ticks
