"""Several equilibria of one game, and how much the worst of them loses."""

import math
import warnings
from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from mfg_agents.estimators.distances import flow_distance, node_shares
from mfg_agents.problems import as_tabular_problem
from mfg_agents.runs.result import Result
from mfg_agents.solvers.auto import ENOUGH_ROUNDS, AutoSolver
from mfg_agents.solvers.optimum import social_optimum
from mfg_agents.solvers.proximal_newton import NewtonStepper
from mfg_agents.solvers.race import chosen_tolerance
from mfg_agents.solvers.stepper import random_policy, reward_variation
from mfg_envs import Game, GameWarning, InputError, uniform_policy
from mfg_envs._support.checks import as_integer
from mfg_envs.arrays import Flow, Policy
from mfg_envs.finite.mdp import FrozenMDP
from mfg_envs.finite.tables import is_stationary
from mfg_envs.finite.welfare import require_tolls, total_of

# Two equilibria are one if they are this near, by `_distance`.
_SAME = 1e-2
# Newton's method gets this many steps, from a temperature that is this many times lower than usual.
_NEWTON_STEPS = 40
_BOLDNESS = 10
# A later start gets this many times the sweeps of the first, and these besides.
_SWEEPS_FACTOR = 4
_SPARE_SWEEPS = 2000
_OPTIMUM_TRIES = 8
# Stability is tested by this many nudges, each of this share of the players.
_NUDGES = 3
_NUDGED_SHARE = 0.05
# Each nudge is followed by this many responses, of which the j-th has the weight 1 / (_DAMPING + j).
_RESPONSES = 800
_DAMPING = 200


class PriceOfAnarchy(NamedTuple):
    """What `price_of_anarchy` returns.

    Attributes:
        equilibrium: the welfare of the worst equilibrium that was found.
        optimum: the highest welfare that was found.
        ratio: the equilibrium's cost over the optimum's, or for positive welfares the optimum's over the equilibrium's.
            It is at least 1, or NaN unless both welfares have one sign.
    """

    equilibrium: float
    optimum: float
    ratio: float


def _distance(game: Game, first: Result, flow: Flow) -> float:
    """From an equilibrium to another crowd. Crowds that differ are still near if they give a player the same game."""
    here, there = FrozenMDP(game, first.own_flow), FrozenMDP(game, flow)
    apart = flow_distance(here.flow, there.flow, node_shares(game.node_weight))
    if game.crowd_in_transitions:
        return apart
    played = (first.policy + there.best_response()) / 2
    change = np.abs(np.nan_to_num(here.reward, neginf=0) - np.nan_to_num(there.reward, neginf=0))
    felt = max(total_of(each, played, change) for each in (here, there))
    return min(apart, 10 * felt / (reward_variation(here, first.policy) or 1))


def _is_stable(game: Game, found: Result, rng: np.random.Generator) -> bool:
    """Whether damped best responses halve the distance that each of a few nudges made."""
    for _ in range(_NUDGES):
        pushed = FrozenMDP.at_own_flow(game, random_policy(uniform_policy(game), rng)).flow
        flow = (1 - _NUDGED_SHARE) * found.own_flow + _NUDGED_SHARE * pushed
        nudge = max(_distance(game, found, flow), _SAME / 2)
        for count in range(_RESPONSES):
            mdp = FrozenMDP(game, flow)
            flow = flow + (mdp.flow_of(mdp.best_response()) - flow) / (_DAMPING + count)
        if _distance(game, found, flow) > nudge / 2:
            return False
    return True


def _by_newton(game: Game, start: Policy) -> Policy:
    """Long proximal steps are drawn to the nearest equilibrium, whether or not it is stable."""
    newton = NewtonStepper(as_tabular_problem(game, "find_equilibria"), start, _BOLDNESS)
    for _ in range(_NEWTON_STEPS):
        newton.step()
    return newton.policy


def _is_monotone(game: Game) -> bool:
    has_aversion = (game.log_aversion or 0) > 0 and not game.crowd_in_transitions and not is_stationary(game)
    return bool(game.strictly_monotone or game.monotone or has_aversion)


def _distinct(game: Game, tries: int, seed: int, tolerance: float | None) -> Iterator[tuple[AutoSolver, Result]]:
    """Each new equilibrium as soon as it is found, with the solver that has finished on it."""
    tolerance = chosen_tolerance(game, tolerance, 1e-8)
    rng, uniform, solver = np.random.default_rng(seed), uniform_policy(game), AutoSolver(game, tolerance)
    first = solver.run(ENOUGH_ROUNDS, progress=False)
    found, sweeps = [], _SWEEPS_FACTOR * int(first.metrics["sweeps"][-1]) + _SPARE_SWEEPS
    if solver.solves_its_graph():
        found.append(first)
        yield solver, first
        if _is_monotone(game):
            return
    crossed: set[tuple[int, int]] = set()
    for count in range(1, tries):
        # An unstable equilibrium often lies between two stable ones.
        pair = next((each for each in combinations(range(len(found)), 2) if each not in crossed), None)
        start = random_policy(uniform, rng)
        if pair and count % 2:
            crossed.add(pair)
            start = (found[pair[0]].policy + found[pair[1]].policy) / 2
        elif count % 4 == 2:  # Everyone does much the same, everywhere.
            start = (rng.dirichlet(np.full(game.n_actions, 0.3)) + 1e-9) * uniform
            start /= start.sum(axis=2, keepdims=True)
        with warnings.catch_warnings(action="ignore", category=GameWarning):
            start = _by_newton(game, start) if count % 2 else start
            solver = AutoSolver(game, tolerance, sweeps, initial_policy=start)
            result = solver.run(ENOUGH_ROUNDS, progress=False)
        if solver.solves_its_graph() and all(_distance(game, each, result.own_flow) > _SAME for each in found):
            found.append(result)
            yield solver, result


def finished_solvers(game: Game, tries: int, seed: int, tolerance: float | None) -> Iterator[AutoSolver]:
    """The search of `find_equilibria`. Each solver holds a new equilibrium and its `stable`, for `run(0)` to give."""
    game, seed = as_tabular_problem(game, "find_equilibria").game, as_integer("seed", seed, 0)
    nudges = np.random.default_rng([seed, 1])
    for solver, result in _distinct(game, as_integer("tries", tries, 1), seed, tolerance):
        solver.stable = _is_stable(game, result, nudges)
        yield solver


def find_equilibria(game: Game, tries: int = 32, seed: int = 0, *, tolerance: float | None = None) -> list[Result]:
    """Look for distinct equilibria from many starts. There may be others that it misses.

    Two count as one if their flows are within 0.01 in total variation, or give a player nearly the same rewards. A game
    that declares itself monotone gets one try.

    Args:
        game: a finite game.
        tries: the number of starts. Half of them begin with Newton's method, which also finds unstable equilibria.
        seed: the seed of the starts and the nudges.
        tolerance: as in `solve`, but with 1e-8 in place of 1e-6. A start that does not reach it is dropped.

    Returns:
        A result of `solve` for each, from the highest `welfare` down. Its `stable` says whether damped best responses
        came back to it after each of three random nudges of 5% of the players: a test, and no proof. Where paths
        of the common noise merge, each is a table of the merged game, and `converged` is False if the true noise makes
        it exploitable.

    Raises:
        ValueError: if the game is not a finite one with a model.
    """
    found = [solver.run(0, progress=False) for solver in finished_solvers(game, tries, seed, tolerance)]
    return sorted(found, key=lambda each: -each.welfare)


def price_of_anarchy(game: Game, tries: int = 32, seed: int = 0) -> PriceOfAnarchy:
    """Compare the worst equilibrium that `find_equilibria` meets with the `social_optimum`.

    Both searches are local, so the ratio is a lower bound.

    Args:
        game: a finite game that is not stationary.
        tries: the number of starts of the search for equilibria. That for the optimum gets at most 8.
        seed: the seed of those starts.

    Returns:
        The welfares `equilibrium` and `optimum`, and their `ratio`.

    Raises:
        ValueError: if the game has no `social_optimum`, or no equilibrium is found. Where paths merge, also if the
            merged game's equilibria are none under the true noise.
    """
    require_tolls(game := as_tabular_problem(game, "price_of_anarchy").game)
    tries, seed = as_integer("tries", tries, 1), as_integer("seed", seed, 0)
    found = []
    for solver, result in _distinct(game, tries, seed, None):
        if solver.needs_to_see_the_crowd():
            raise InputError(
                "This game merges paths of its common noise, and an equilibrium of the merged game need not be one "
                "under the true noise. For a price of anarchy, write the game with the tree of all paths."
            )
        found.append(result)
    found.sort(key=lambda each: -each.welfare)
    if not found:
        raise InputError(
            "No equilibrium was found, so there is no price of anarchy. Call solve(game) to see why it falls short."
        )
    optima = [social_optimum(game, tries=min(tries, _OPTIMUM_TRIES), seed=seed, progress=False)]
    if len(found) > 1:  # The second try climbs from the best equilibrium.
        optima.append(social_optimum(game, tries=2, initial_policy=found[0], seed=seed, progress=False))
    worst, best = found[-1].welfare, max(each.welfare for each in (*optima, found[0]))
    return PriceOfAnarchy(worst, best, max(worst / best, best / worst) if worst * best > 0 else math.nan)
