"""Economies and an epidemic as their users write them, and `solve` beside plain bisection on the capital stock."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from mfg_agents import solve
from mfg_envs import Transition, rouwenhorst
from mfg_envs.arrays import Array
from mfg_envs.games import CustomGame
from mfg_scripts.benchmarks.scaling import peak_memory
from mfg_scripts.benchmarks.timing import Clock, Row

_DISCOUNT = 0.96
_LOG_INCOMES, _CHANGES = rouwenhorst(7, 0.9, 0.4 * np.sqrt(1 - 0.9**2))
_INCOMES = np.exp(_LOG_INCOMES) / (np.linalg.matrix_power(_CHANGES, 1000)[0] @ np.exp(_LOG_INCOMES))


def _utility(levels: Array, interest: float, wage: float) -> Array:
    """(states, next wealth): −1/c, continued below c = 0.01 along its tangent."""
    consumption = ((1 + interest) * levels + wage * _INCOMES[:, None]).reshape(-1, 1) - levels
    floored = np.maximum(consumption, 0.01)
    return np.asarray((consumption - floored) * 1e4 - 1 / floored)


def _prices(capital: float) -> tuple[float, float]:
    return 0.36 * max(capital, 0.1) ** -0.64 - 0.08, 0.64 * max(capital, 0.1) ** 0.36


def savings(size: int, rate: float | None = None) -> CustomGame:
    """Aiyagari's economy with seven incomes. With a given `rate` of interest it is Huggett's."""
    levels = 60 * np.linspace(0, 1, size) ** 2 if rate is None else -3 + 33 * np.linspace(0, 1, size) ** 2
    income, level = np.divmod(np.arange(7 * size), size)
    return CustomGame(
        np.full(7 * size, 1 / (7 * size)),
        None,
        lambda _, density: _utility(levels, *(_prices(float(density @ levels[level])) if rate is None else (rate, 1))),
        Transition(size * income[:, None] + np.arange(size), level[:, None] + size * np.arange(7), _CHANGES, income),
        _DISCOUNT,
        stationary=True,
        statistics=lambda _, density: {"mean_wealth": density @ levels[level]},
    )


def epidemic(horizon: int = 150) -> CustomGame:
    """SIR, in which everyone chooses a level of contacts."""
    contacts = np.linspace(0.2, 1, 17)

    def transition(time: int, crowd: Array) -> Array:
        moves, risk = np.zeros((3, len(contacts), 3)), 0.35 * contacts * (crowd[1] @ contacts)
        moves[0, :, 0], moves[0, :, 1], moves[1, :, 1:], moves[2, :, 2] = 1 - risk, risk, (0.9, 0.1), 1
        return moves

    return CustomGame(
        [0.999, 0.001, 0],
        horizon,
        lambda time, _: -((1 - contacts) ** 2) - np.array([[0], [80 if time == horizon else 8], [0]]),
        transition,
        crowd_actions=True,
    )


def bisected_capital(size: int) -> float:
    """The savings economy by hand: bisection on K, with warm modified policy iteration."""
    levels, low, high = 60 * np.linspace(0, 1, size) ** 2, 5.0, 12.0
    values, crowd, income = np.zeros((7, size)), np.full((7, size), 1 / (7 * size)), np.arange(7)[:, None]
    while high - low > 1e-6:
        capital = (low + high) / 2
        utility, last = _utility(levels, *_prices(capital)).reshape(7, size, size), values + 1
        while np.abs(values - last).max() > 1e-9:
            last, choice = values, (utility + _DISCOUNT * (_CHANGES @ values)[:, None]).argmax(axis=2)
            earned = np.take_along_axis(utility, choice[:, :, None], axis=2)[:, :, 0]
            for _ in range(100):
                values = earned + _DISCOUNT * (_CHANGES @ values)[income, choice]
        last = crowd + 1
        while np.abs(crowd - last).max() > 1e-12:
            saved = np.bincount((size * income + choice).ravel(), crowd.ravel(), 7 * size)
            last, crowd = crowd, _CHANGES.T @ saved.reshape(7, size)
        low, high = (capital, high) if crowd.sum(axis=0) @ levels > capital else (low, capital)
    return (low + high) / 2


def _solved_capital(size: int) -> float:
    return float(solve(savings(size)).statistics["mean_wealth"][0])


def economies(clock: Clock) -> Iterator[Row]:
    name = "a savings economy of 500 × 7 states"
    ours, theirs = partial(_solved_capital, 500), partial(bisected_capital, 500)
    yield Row(f"{name}: difference in K from bisection", abs(ours() - theirs()), "", target=("at most", 1e-4))
    seconds, beside = clock.for_slow_work().seconds(ours, theirs)
    yield Row(name, seconds, "s", "bisection in NumPy", beside, ("at most", 5))
    yield peak_memory(f"{name}: peak memory", ours, ("at most", 1000))
    (seconds,) = clock.for_slow_work().seconds(partial(solve, epidemic()))
    yield Row("an epidemic with 17 levels of contact", seconds, target=("at most", 30))
