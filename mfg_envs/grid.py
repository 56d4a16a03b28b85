"""Where the states lie. Features and pictures read this; the rules of a game do not depend on it."""

import math
from dataclasses import dataclass

import numpy as np

from mfg_envs.arrays import Array
from mfg_envs.errors import InputError


@dataclass(frozen=True)
class Grid:
    """The states of one population as a line (`shape=(n,)`) or a map (`shape=(height, width)`).

    `periodic` joins the ends. `origin` is the position of the first state of a line, `names` names each
    state of a short one, and `walls` lists the cells that pictures draw as walls.
    """

    shape: tuple[int, ...]
    periodic: bool = False
    origin: int = 0
    names: tuple[str, ...] = ()
    walls: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        for field, kind in (("shape", int), ("names", str), ("walls", int)):
            object.__setattr__(self, field, tuple(map(kind, np.atleast_1d(getattr(self, field)))))
        if len(self.shape) not in (1, 2) or min(self.shape) < 1:
            raise InputError(f"A grid's shape must be (n,) or (height, width); got {self.shape}")
        if self.names and len(self.names) != self.size:
            raise InputError(f"A grid of {self.size} cells needs {self.size} names; got {len(self.names)}")
        if not all(0 <= wall < self.size for wall in self.walls):
            raise InputError(f"A grid's walls must be cells 0 to {self.size - 1}")

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def coordinates(self) -> Array:
        """(cells, axes)"""
        return np.indices(self.shape).reshape(len(self.shape), -1).T

    def shifted(self, offsets: Array) -> Array:
        """(cells, offsets): the cell at each offset from each cell, wrapped round or stopped at the edge."""
        moved = self.coordinates()[:, None, :] + np.reshape(offsets, (-1, len(self.shape)))
        axes = tuple(np.moveaxis(moved, -1, 0))
        return np.asarray(np.ravel_multi_index(axes, self.shape, mode="wrap" if self.periodic else "clip"))
