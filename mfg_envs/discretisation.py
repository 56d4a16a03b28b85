"""Real states and shocks on a grid, for the authors of finite games."""

import numpy as np
from numpy.typing import ArrayLike

from mfg_envs._support.checks import as_integer, as_number
from mfg_envs.arrays import Array, as_distributions, as_floats
from mfg_envs.errors import InputError
from mfg_envs.transition import Transition


def split_between(levels: ArrayLike, values: ArrayLike) -> tuple[Array, Array]:
    """Split each real value between the two nearest levels of a grid, so that its mean is kept (Young 2010).

    Args:
        levels: The grid, as at least two numbers in rising order.
        values: Real next states, in any shape. One beyond the grid goes to the nearest end.

    Returns:
        The indices of the lower and the higher level, and their probabilities. Each has the shape of `values` and then
        an axis of length 2, so that they serve as a `Transition`'s `successors` and `probabilities`.

    Raises:
        InputError: If the levels do not rise, or a value is NaN.
    """
    grid, given = as_floats("levels", levels), as_floats("values", values)
    if grid.ndim != 1 or len(grid) < 2 or not (np.isfinite(grid).all() and (np.diff(grid) > 0).all()):
        raise InputError("levels must be a list of at least two finite numbers, in rising order")
    if np.isnan(given).any():
        raise InputError("values must be numbers; got NaN")
    position = np.interp(given, grid, np.arange(len(grid)))
    lower = np.minimum(position.astype(np.int64), len(grid) - 2)
    share = position - lower
    return np.stack([lower, lower + 1], axis=-1), np.stack([1 - share, share], axis=-1)


def savings_transition(levels: ArrayLike, next_wealth: ArrayLike, income_changes: ArrayLike) -> Transition:
    """Build the dynamics of savers whose next wealth is split between two levels of a grid, as by `split_between`.

    Args:
        levels: The grid of wealth. A state's index is the income's index · the number of levels + the wealth's index.
        next_wealth: What each action leaves, in shape (states, actions). Beyond the grid it goes to the nearest end.
        income_changes: The probabilities in shape (incomes, next incomes), as from `rouwenhorst`.

    Returns:
        A transition with an afterstate for each state and action.

    Raises:
        InputError: If the shapes do not fit, the levels do not rise, or a row of probabilities does not sum to 1.
    """
    nearest, shares = split_between(levels, next_wealth)
    changes = as_distributions("income_changes", income_changes, ("income", "next income"))
    count, size, shape = len(changes), np.size(levels), nearest.shape[:-1]
    if changes.shape[1] != count or shape[:-1] != (count * size,):
        raise InputError(
            f"income_changes must be square, and next_wealth must have shape (incomes × {size} levels, actions); "
            f"got {changes.shape} and {shape}"
        )
    # Only the incomes that can follow are outcomes, each at the lower level and then at the higher.
    incomes = np.argsort(changes == 0, axis=1, kind="stable")[:, None, : np.count_nonzero(changes, axis=1).max()]
    successors = nearest[..., 0].reshape(count, -1, 1) + np.dstack([size * incomes, size * incomes + 1])
    chances = shares.reshape(count, -1, 2) @ np.kron(np.eye(2), np.take_along_axis(changes[:, None], incomes, axis=2))
    row = np.arange(shares.size // 2).reshape(shape)
    return Transition(row, successors.reshape(row.size, -1), chances.reshape(row.size, -1))


def rouwenhorst(levels: int, persistence: float, volatility: float) -> tuple[Array, Array]:
    """Make Rouwenhorst's Markov chain for z′ = ρ z + σ ε. It has that process's variance and autocorrelation.

    Args:
        levels: The number n of values, at most 1,000.
        persistence: ρ, between −1 and 1.
        volatility: σ, the standard deviation of the innovation.

    Returns:
        The values, evenly spaced on ±σ √((n − 1) / (1 − ρ²)), and the probabilities in shape (values, next values).

    Raises:
        InputError: If an argument is outside its range.
    """
    count, rho = as_integer("levels", levels, 1, 1000), as_number("persistence", persistence, -1, 1)
    if abs(rho) == 1:
        raise InputError(f"persistence must lie strictly between -1 and 1; got {rho:g}")
    end, stay = as_number("volatility", volatility, 0) * np.sqrt((count - 1) / (1 - rho**2)), (1 + rho) / 2
    # The index counts the heads among n − 1 coins, each of which keeps its side with probability (1 + ρ) / 2.
    kept = [np.ones(1)]
    for _ in range(count - 1):
        kept.append(np.convolve(kept[-1], [1 - stay, stay]))
    chances = [np.convolve(kept[heads], kept[count - 1 - heads][::-1]) for heads in range(count)]
    return np.linspace(-end, end, count), np.array(chances)
