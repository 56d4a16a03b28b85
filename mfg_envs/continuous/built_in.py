"""What the built-in continuous games share."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mfg_envs._support.arguments import parameters_of
from mfg_envs.arrays import Array, as_floats
from mfg_envs.continuous_game import ContinuousGame, ExactResponse
from mfg_envs.errors import InputError

#: States must fit a float32, which ends at 3e38.
LARGEST = 1e30


class BuiltInGame(ContinuousGame):
    """It keeps its arguments as attributes, and refuses one that would overflow. Its closed forms have no discount."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        for name, value in vars(self).items():
            if name in parameters_of(type(self)) and isinstance(value, float) and LARGEST < abs(value) < math.inf:
                raise InputError(f"{name} must be at most {LARGEST:g} in size, or the rules overflow; got {value:g}")
        super().__init__(*args, **kwargs)

    def _require_no_discount(self) -> None:
        if self.discount != 1:
            raise InputError(f"The closed form holds only for a discount of 1; got {self.discount:g}")


def linear_response(cost: Array, intercept: Array, slope: Array) -> ExactResponse:
    """The best response where Q = V − cost · (a − intercept − slope · x)². Each array has an entry for each node."""

    def act(node: int, states: Array) -> Array:
        return np.asarray(intercept[node] + slope[node] * states)

    def regret(node: int, states: Array, actions: Array) -> Array:
        return np.asarray(cost[node] * (actions - act(node, states))[:, 0] ** 2)

    return ExactResponse(act, regret)


def linear_policy(intercept: Array, slope: Array) -> Callable[[ArrayLike], Array]:
    """The function from rows [node, x] to the actions intercept[node] + slope[node] · x."""

    def policy(rows: ArrayLike) -> Array:
        array = as_floats("rows", rows)
        if array.shape[-1:] != (2,) or not np.isin(array[..., 0], np.arange(len(slope))).all():
            raise InputError(f"rows must be [node, state], with nodes from 0 to {len(slope) - 1}; got {array.shape}")
        nodes = array[..., :1].astype(np.int64)
        return np.asarray(intercept[nodes] + slope[nodes] * array[..., 1:])

    return policy


class SquareKernel:
    """A Gaussian kernel of this `width`, taken on `size` × `size` points and linear between them.

    It sums over particles on the unit square or torus, at a cost that is linear in their number.
    """

    def __init__(self, size: int, width: float, periodic: bool = False) -> None:
        self._size, self._cells = size, size if periodic else size - 1
        points = np.arange(size) / self._cells
        distance = np.abs(points[:, None] - points)
        if periodic:
            distance = np.minimum(distance, 1 - distance)
        self._kernel = np.exp(-((distance / width) ** 2) / 2) / (np.sqrt(2 * np.pi) * width)

    def _corners(self, positions: Array) -> tuple[Array, Array]:
        """The four grid points round each position and their weights, each in shape (4, count)."""
        scaled = np.ascontiguousarray(positions.T) * self._cells
        below = np.minimum(scaled.astype(np.int64), self._cells - 1)
        part = (scaled - below).clip(0, 1)
        index, weight = np.array([below, (below + 1) % self._size]), np.array([1 - part, part])
        points = index[:, None, 0] * self._size + index[None, :, 1]
        return points.reshape(4, -1), (weight[:, None, 0] * weight[None, :, 1]).reshape(4, -1)

    def means(self, positions: Array, values: Array) -> Array:
        """(fields, grid points): the particles' mean of kernel × value, for `values` in shape (fields, count)."""
        points, weights = self._corners(positions)
        masses = np.array([np.bincount(points.ravel(), (weights * each).ravel(), self._size**2) for each in values])
        smooth = self._kernel @ masses.reshape(-1, self._size, self._size) @ self._kernel
        return np.asarray(smooth.reshape(len(values), -1) / len(positions))

    def read(self, fields: Array, positions: Array) -> Array:
        """(fields, count): what `means` gave, at these positions."""
        points, weights = self._corners(positions)
        return np.asarray((fields.take(points, axis=1) * weights).sum(axis=1))
