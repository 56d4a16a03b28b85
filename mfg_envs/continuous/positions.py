"""A user's function of an environment, on which the crowd lives in place of the observation."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import ArrayLike

from mfg_envs.arrays import Array
from mfg_envs.errors import InputError

_TRIAL_STEPS = 200


class Position:
    """Reads positions as rows of numbers. A trial episode in `env` shows their size, and whether they are cells."""

    def __init__(self, rule: Callable[[Any], ArrayLike], env: gymnasium.Env[Any, Any], horizon: int) -> None:
        self._rule, actions = rule, copy.deepcopy(env.action_space)
        actions.seed(0)
        env.reset(seed=0)
        seen = [self._read(env)]
        for _ in range(min(horizon, _TRIAL_STEPS)):
            if any(env.step(actions.sample())[2:4]):
                break
            seen.append(self._read(env))
        self.dimension, self.is_cell = len(seen[0]), all(each.dtype.kind != "f" for each in seen)

    def _read(self, env: gymnasium.Env[Any, Any]) -> Array:
        try:
            given = self._rule(env)
        except AttributeError as error:
            raise InputError(
                f"position fails: {error}. It gets the environment with its wrappers, so read env.unwrapped."
            ) from error
        try:
            numbers = np.array(given)
        except ValueError:  # Parts of several sizes.
            numbers = np.empty(0)
        if numbers.dtype.kind not in "biuf" or not numbers.size:
            raise InputError(f"position must return a number, or a flat tuple or an array of numbers; got {given!r}")
        return numbers.ravel()

    def rows(self, envs: Sequence[gymnasium.Env[Any, Any]]) -> Array:
        """(environments, dimension)"""
        seen = [self._read(env) for env in envs]
        if sizes := {len(each) for each in seen} - {self.dimension}:
            raise InputError(
                f"position must always return the same number of coordinates; got {self.dimension} and {sizes.pop()}"
            )
        rows = np.array(seen, dtype=float).reshape(len(envs), self.dimension)
        if not np.isfinite(rows.sum()):
            raise InputError("position must be finite; got NaN or an infinity")
        if self.is_cell and (fractions := rows[rows % 1 != 0]).size:
            raise InputError(
                f"position returned integers at first, which are cells, and now {fractions[0]:g}. Always return floats."
            )
        return rows
