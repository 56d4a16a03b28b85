"""How far a search's statistics can be trusted. Exploitability is often the square of their error."""

import math
from typing import Any

import numpy as np

from mfg_envs.arrays import Array

# A change is measured since exploitability was this many times as high. If it is a square, that is the error left.
_EARLIER = 4
# A statistic near 0 is judged beside this share of its size under the uniform policy.
_NEAR_ZERO = 1e-2
# An error must also be within this share of a statistic's movement, which is taken as at least `_STILL` of its size.
_OF_MOVEMENT, _STILL = 1e-2, 1e-3


class Settling:
    """`weight` is each node's, and `first` holds the uniform policy's statistics."""

    def __init__(self, weight: Array, first: dict[str, Array]) -> None:
        self._shares = weight / weight.sum()
        self._floors = {name: _NEAR_ZERO * self._size(values) for name, values in first.items()}
        #: The exploitability and the statistics of the last few best policies.
        self.trail: list[Any] = []

    def _size(self, values: Array) -> float:
        return float(self._shares @ np.nan_to_num(np.abs(values)).reshape(len(values), -1).max(axis=1, initial=0))

    def add(self, exploitability: float, statistics: dict[str, Array]) -> None:
        self.trail = list(self.trail)  # A state_dict may hold the old list.
        while len(self.trail) > 1 and self.trail[1][0] >= _EARLIER * exploitability:
            del self.trail[0]
        if len(self.trail) > 2 and self.trail[-2][0] < 2 * exploitability:  # Small gains need no record of their own.
            del self.trail[-1]
        self.trail.append((exploitability, statistics))

    def changes_over(self, share: float) -> dict[str, float]:
        """The statistics whose last change is over this share of their size, or large beside their movement.

        Each comes with that change, which is a mean over the nodes, and an estimate of the statistic's error.
        """
        (earlier, then), (latest, now) = self.trail[0], self.trail[-1]
        if len(self.trail) == 1 or earlier < _EARLIER * latest:
            return dict.fromkeys(self._floors, math.inf)
        changes = {name: self._size(now[name] - then[name]) for name in self._floors if name in now and name in then}
        sizes = {name: max(self._size(now[name]), self._floors[name]) or 1 for name in changes}
        limits = {name: share * size for name, size in sizes.items()}
        for name in changes if len(self._shares) > 1 else ():
            movement = np.nan_to_num(np.fmax.reduce(now[name]) - np.fmin.reduce(now[name])).max()
            limits[name] = min(limits[name], _OF_MOVEMENT * max(movement, _STILL * sizes[name]))
        return {name: change for name, change in changes.items() if change > limits[name]}
