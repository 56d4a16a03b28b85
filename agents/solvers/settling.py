"""How far a search's statistics can be trusted. Exploitability is often the square of their error."""

import math
from typing import Any

import numpy as np

from mfg_envs.arrays import Array

# A change is measured since exploitability was this many times as high. If it is a square, that is the error left.
_EARLIER = 4
# A statistic near 0 is judged beside this share of its size under the uniform policy.
_NEAR_ZERO = 1e-2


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

    def changes(self) -> dict[str, float]:
        """For each statistic, the mean over the nodes of its last change: an estimate of its error."""
        if not self.trail or self.trail[0][0] < _EARLIER * self.trail[-1][0] or len(self.trail) == 1:
            return dict.fromkeys(self._floors, math.inf)
        (_, then), (_, now) = self.trail[0], self.trail[-1]
        return {name: self._size(now[name] - then[name]) for name in self._floors if name in now and name in then}

    def relative_changes(self) -> dict[str, float]:
        sizes = {name: self._size(values) for name, values in self.trail[-1][1].items()} if self.trail else {}
        changes = self.changes().items()
        return {name: change / (max(sizes.get(name, 0), self._floors[name]) or 1) for name, change in changes}
