"""The metrics of all rounds so far."""

import math
from array import array
from collections.abc import Iterable, Mapping

import numpy as np

from mfg_envs.arrays import Array
from mfg_envs.errors import InputError

COUNTS = ("iteration", "env_steps", "density_steps", "exact_flows")


def _as_name(name: object) -> str:
    if not isinstance(name, str) or not name.isprintable() or not name:
        raise InputError(f"A metric's name must be one line of text; got {name!r}")
    return name


class History:
    """Columns of equal length. A metric that a round did not report is NaN there, and a count is 0 until it begins."""

    def __init__(self) -> None:
        self.columns: dict[str, array[float]] = {}
        #: What an agent logged within its rounds, by name: environment steps and values, in turn.
        self.curves: dict[str, array[float]] = {}
        self._length = 0

    def __len__(self) -> int:
        return self._length

    def append(self, row: Mapping[str, float]) -> None:
        try:
            numbers = dict(zip(row, map(float, row.values()), strict=True))
        except (TypeError, ValueError) as error:
            raise InputError(f"Each metric must be one number ({error}); got {dict(row)}") from None
        if not numbers.keys() <= self.columns.keys():
            self._add_columns(numbers)
        for name, column in self.columns.items():
            column.append(numbers.get(name, math.nan))
        self._length += 1

    def _add_columns(self, names: Iterable[object]) -> None:
        for name in names:
            self.columns.setdefault(_as_name(name), array("d", [0 if name in COUNTS else math.nan]) * self._length)

    def add_point(self, name: str, step: int, value: float) -> None:
        self.curves.setdefault(_as_name(name), array("d")).extend((step, value))

    def curve_arrays(self) -> dict[str, Array]:
        """For each curve, rows of (environment steps, value)."""
        return {name: np.array(points).reshape(-1, 2) for name, points in self.curves.items()}

    def row(self, index: int) -> dict[str, float]:
        return {name: column[index] for name, column in self.columns.items() if not math.isnan(column[index])}

    def last(self, name: str) -> float:
        return self.columns[name][-1] if self._length else 0.0

    def arrays(self) -> dict[str, Array]:
        columns = {name: np.array(column) for name, column in self.columns.items()}
        return {name: each.astype(np.int64) if name in COUNTS else each for name, each in columns.items()}

    def restore(self, columns: Mapping[str, Array], curves: Mapping[str, Array]) -> None:
        """Take back what `arrays` and `curve_arrays` gave."""
        self.columns = {name: array("d", np.asarray(each, dtype=float).tolist()) for name, each in columns.items()}
        self.curves = {name: array("d", points.ravel().tolist()) for name, points in curves.items()}
        self._length = len(self.columns["iteration"])
