"""The arguments at which a game's equilibrium meets targets."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mfg_agents.runs.result import Result
from mfg_agents.solvers.auto import ENOUGH_ROUNDS, AutoSolver, solve
from mfg_envs import Game, GameWarning, InputError
from mfg_envs import make_game as make_registered
from mfg_envs._support.arguments import spell_arguments
from mfg_envs._support.checks import as_number, as_positive, as_sequence
from mfg_envs.arrays import Array
from mfg_envs.errors import match_name
from mfg_envs.finite.tables import as_legal_policy, mean_over_nodes

# In shares of a range: the shortest bracket, and the finite differences that are tried in turn. Discrete choices
# make a statistic a staircase, whose slope shows only in a difference that spans a step.
_SHORTEST = 1e-6
_DIFFERENCES = (0.01, 0.1, 0.4)
# The share of a range over which a statistic's slope at the answer is taken.
_NEARBY = 0.1
# The points at which one range is searched for a change of sign, and the most steps of least squares.
_SCANNED = 9
_MOST_STEPS = 40


class Calibration(NamedTuple):
    """What `calibrate` returns.

    Attributes:
        arguments: the arguments that came closest, by name.
        residuals: there, each statistic less its target.
        result: the equilibrium there, from `solve`.
        converged: whether that equilibrium was reached, and every residual is within the tolerance.
    """

    arguments: dict[str, float]
    residuals: dict[str, float]
    result: Result
    converged: bool


class _Trials:
    """Solves the game at points of the unit cube, each from the last equilibrium."""

    def __init__(
        self,
        make: Callable[..., Game],
        ranges: Mapping[str, Array],
        targets: Mapping[str, float],
        settings: dict[str, Any],
    ) -> None:
        self._make, self._ranges, self._targets, self._settings = make, ranges, targets, settings
        self.residuals: dict[tuple[float, ...], Array] = {}
        self._last: Result | None = None
        self.fell_short = 0

    def arguments(self, point: tuple[float, ...]) -> dict[str, float]:
        pairs = zip(self._ranges.items(), point, strict=True)
        return {name: float(np.interp(share, (0, 1), ends)) for (name, ends), share in pairs}

    def solve(self, point: tuple[float, ...]) -> tuple[Result, Array]:
        game, start = self._make(**self.arguments(point)), None
        if self._last is not None:
            with suppress(InputError):  # An argument may change the game's size or its masks.
                start = as_legal_policy(game, self._last.policy)
        settings = dict(self._settings)
        progress, sees_crowd = settings.pop("progress", False), settings.pop("sees_crowd", None)
        if sees_crowd:
            result = solve(game, **settings, sees_crowd=True, progress=progress)
        else:  # A table stays a table, so that all trials measure the same thing.
            on_round = settings.pop("on_round", None)
            solver = AutoSolver(game, **settings, initial_policy=start, merged_game=sees_crowd is not None)
            self._last = result = solver.run(ENOUGH_ROUNDS, on_round=on_round, progress=progress)
        self.fell_short += result.converged is False
        residuals = []
        for wanted, target in self._targets.items():
            values = result.statistics[match_name("statistic", wanted, result.statistics, " Targets name statistics.")]
            if values.ndim > 1 or np.isnan(mean := mean_over_nodes(values, result.scenarios.probability)):
                raise InputError(f"The statistic {wanted!r} is not one number at {self.arguments(point)}")
            residuals.append(mean - target)
        return result, np.array(residuals)

    def __call__(self, shares: ArrayLike) -> Array:
        if (point := tuple(np.atleast_1d(shares).tolist())) not in self.residuals:
            with warnings.catch_warnings(action="ignore", category=GameWarning):  # Only the answer's matter.
                self.residuals[point] = self.solve(point)[1]
        return self.residuals[point]


def _bracket_root(trials: _Trials) -> tuple[float] | None:
    """Where the residual changes its sign, if it does."""
    from scipy.optimize import brentq

    for places in ([0.0, 1.0], np.linspace(0, 1, _SCANNED).tolist()):
        for low, high in pairwise(places):
            if trials(low)[0] * trials(high)[0] <= 0:
                return (brentq(lambda share: trials(share)[0], low, high, xtol=_SHORTEST),)
    return None


def _least_squares(trials: _Trials, count: int, difference: float) -> None:
    from scipy.optimize import least_squares

    def slopes(point: Array) -> Array:
        steps = np.where(point < 0.5, difference, -difference)
        return np.asarray(np.array([trials(point + step) - trials(point) for step in np.diag(steps)]).T / steps)

    middle = np.full(count, 0.5)
    units = np.abs(slopes(middle)).sum(axis=1)
    units[units == 0] = 1
    least_squares(
        lambda point: trials(point) / units, middle, lambda point: slopes(point) / units[:, None], (0, 1),
        xtol=_SHORTEST, max_nfev=_MOST_STEPS,
    )  # fmt: skip


def _is_met(trials: _Trials, best: tuple[float, ...], targets: Array, tolerance: float) -> bool:
    """Whether each residual changes its sign nearby, and is small beside its statistic's slope there.

    Of the two sides along each argument the flatter one counts, so neither a jump nor a wild trial loosens the goal.
    """
    spread = np.ptp(list(trials.residuals.values()), axis=0)
    here, slope, nearby = trials(best), np.zeros(len(best)), [trials(best)]
    for step in _NEARBY * np.eye(len(best)):
        sides = {length: np.clip(best + length * step, 0, 1) for length in (-1, 1)}
        nearby += map(trials, sides.values())
        whole = [side for length, side in sides.items() if np.array_equal(side, best + length * step)]
        slope += np.min([np.abs(trials(side) - here) for side in whole], axis=0) / _NEARBY
    is_crossed = (np.min(nearby, axis=0) <= 0) & (np.max(nearby, axis=0) >= 0)
    is_small = np.abs(here) <= tolerance * np.minimum(slope, spread)
    is_exact = np.abs(here) <= np.minimum(_SHORTEST * np.abs(targets), tolerance * spread)
    return bool(((is_crossed & is_small) | is_exact).all())


def calibrate(
    make_game: Callable[..., Game] | str,
    ranges: Mapping[str, tuple[float, float]],
    targets: Mapping[str, float],
    *,
    tolerance: float = 1e-3,
    solve_args: Mapping[str, Any] | None = None,
) -> Calibration:
    """Find the arguments at which the statistics of a game's equilibrium meet their targets.

    To clear a market, make its price an argument, and give its excess demand the target 0. One argument is found by
    Brent's method, and several by bounded least squares from the middle of their ranges, with longer differences
    if that finds no root. Each trial calls `solve`, from the last trial's equilibrium.

    Args:
        make_game: a class or a function that takes those arguments by name and returns a finite game, or a game's id.
        ranges: for each argument, its lowest and its highest value.
        targets: the value of as many statistics. Each counts as in a run's log, by its mean over the nodes.
        tolerance: the residual that counts as met, as a share of how much that statistic would vary over the ranges
            at its slope near the answer, and at most of how much it varied over the trials. The residual must also
            change its sign there, or be within a millionth of its target. The search goes as far as it can in any case.
        solve_args: further arguments of `solve`, such as `max_seconds` for each trial.

    Returns:
        The closest `arguments`, their `residuals` and `result`, and `converged`. If that is False, a warning says why:
        the range may hold no root, or discrete choices may make a statistic jump over its target.

    Raises:
        ValueError: if a range is empty, the targets are not as many as the arguments, or one is no statistic.
    """
    if not (isinstance(ranges, Mapping) and isinstance(targets, Mapping) and 0 < len(ranges) == len(targets)):
        raise InputError('calibrate needs as many targets as ranges, as in {"rate": (0, 0.1)} and {"mean_wealth": 0}')
    ends = {name: np.array([as_number(name, end) for end in as_sequence(name, each)]) for name, each in ranges.items()}
    for name, each in ends.items():
        if len(each) != 2 or each[0] >= each[1]:
            raise InputError(f"The range of {name} must be (lowest, highest); got {ranges[name]!r}")
    if not (isinstance(make_game, str) or callable(make_game)):
        raise InputError(f"make_game must be a function that makes a game, or an id; got {type(make_game).__name__}")
    if not isinstance(solve_args, Mapping | None):
        raise InputError(f'solve_args must be a dict, such as {{"max_seconds": 10}}; got {solve_args!r}')
    settings = spell_arguments("solve_args", solve, solve_args or {}, skip=("game",))
    if taken := {"out", "initial_policy"} & set(settings):
        raise InputError(f"calibrate solves many games, so solve_args cannot hold {min(taken)}")
    if settings.get("starts") is not None and not settings.get("sees_crowd"):
        raise InputError("A policy table suits only one initial distribution. To use starts, give sees_crowd=True too.")
    if callable(make_game):
        ends = spell_arguments("make_game", make_game, ends)
    make = partial(make_registered, make_game) if isinstance(make_game, str) else make_game
    tolerance, wanted = as_positive("tolerance", tolerance), {k: as_number(k, v) for k, v in targets.items()}
    trials = _Trials(make, ends, wanted, settings)

    for difference in _DIFFERENCES if len(ends) > 1 else _DIFFERENCES[:1]:
        root = None
        if len(ends) == 1:
            root = _bracket_root(trials)
            jump = "The statistic jumps over its target within a millionth of the range"
            cause = jump if root else "The range seems to hold no root"
        else:
            _least_squares(trials, len(ends), difference)
            cause = "No root was found within the ranges"
        spread = np.ptp(list(trials.residuals.values()), axis=0)
        misses = {point: np.abs(each / np.where(spread, spread, 1)).max() for point, each in trials.residuals.items()}
        best = root or min(misses, key=misses.__getitem__)
        result, residuals = trials.solve(best)
        trials.residuals[best] = residuals
        found = Calibration(trials.arguments(best), dict(zip(wanted, residuals.tolist(), strict=True)), result, False)
        if _is_met(trials, best, np.array(list(wanted.values())), tolerance):
            return found._replace(converged=result.converged is not False)
    if trials.fell_short:
        cause += f", but {trials.fell_short} trials fell short of an equilibrium. Raise the limits in solve_args"
    warnings.warn(f"{cause}. The closest is {found.arguments}, with the residuals {found.residuals}.", GameWarning, 2)
    return found
