"""The steady state of savers who may choose any next wealth, which is then split between two levels of a grid."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from mfg_envs.arrays import Array
from mfg_envs.discretisation import savings_transition

_MOST_IMPROVEMENTS, _ACCURACY, _MIN_CONSUMPTION = 30, 1e-10, 0.01


def utility(consumption: Array, risk_aversion: float) -> Array:
    """Of constant relative risk aversion, and continued along its tangent below a consumption of 0.01."""
    floored, power = np.maximum(consumption, _MIN_CONSUMPTION), 1 - risk_aversion
    curved = np.expm1(power * np.log(floored)) / power if power else np.log(floored)
    return np.asarray(curved + (consumption - floored) / _MIN_CONSUMPTION**risk_aversion)


class SteadyState(NamedTuple):
    """Each has a number for each state."""

    saved: Array
    consumed: Array
    values: Array
    crowd: Array


def steady_state(
    levels: Array, changes: Array, discount: float, risk_aversion: float, most: Array, cash_at: Callable[[float], Array]
) -> SteadyState:
    """By Brent's method on capital, and policy iteration on an endogenous grid (Carroll 2006) for each trial.

    For each state, `most` limits the next wealth, and `cash_at` gives the cash at a stock of capital.
    """
    from scipy.optimize import brentq
    from scipy.sparse import csc_array, eye_array
    from scipy.sparse.linalg import spsolve

    wealth, size = np.tile(levels, len(changes)), len(most)
    values = utility(cash_at(levels[-1]), risk_aversion)

    @cache
    def savers_at(capital: float) -> SteadyState:
        nonlocal values
        cash, saved = cash_at(capital), wealth
        for _ in range(_MOST_IMPROVEMENTS):
            # Between two levels the value is linear, so all who end there consume the same. Others end on a level.
            slopes = np.diff(discount * changes @ values.reshape(len(changes), -1)) / np.diff(levels)
            wanted = np.maximum.accumulate(np.maximum(slopes, cash.max() ** -risk_aversion) ** (-1 / risk_aversion), 1)
            ends = levels.repeat(2)[1:-1]
            rows = zip(cash.reshape(len(changes), -1), ends + wanted.repeat(2, axis=1), strict=True)
            before, saved = saved, np.minimum(np.ravel([np.interp(*row, ends) for row in rows]), most)
            step = savings_transition(levels, saved[:, None], changes)
            states = np.arange(size).repeat(step.successors.shape[1])
            moves = csc_array((step.probabilities.ravel(), (states, step.successors.ravel())), (size, size))
            values = spsolve(eye_array(size) - discount * moves, utility(cash - saved, risk_aversion))
            if np.abs(saved - before).max() <= _ACCURACY * levels[-1]:
                break
        # The visits of a chain that hardly ever ends are in proportion to its long run.
        visits = np.maximum(spsolve(eye_array(size) - (1 - _ACCURACY**1.2) * moves.T, np.ones(size)), 0)
        return SteadyState(saved, np.maximum(cash - saved, _MIN_CONSUMPTION), values, visits / visits.sum())

    return savers_at(brentq(lambda capital: savers_at(capital).crowd @ wealth - capital, 0, 2 * levels[-1], rtol=1e-10))
