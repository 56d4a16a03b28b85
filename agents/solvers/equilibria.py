"""Several equilibria of one game, and how much the worst of them loses."""

import math
import warnings
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from mfg_agents.estimators.distances import flow_distance, node_shares
from mfg_agents.problems import as_tabular_problem
from mfg_agents.runs.result import Result
from mfg_agents.solvers.auto import solve
from mfg_agents.solvers.optimum import social_optimum
from mfg_agents.solvers.proximal_newton import ProximalNewton
from mfg_agents.solvers.search import random_policy, stakes_at
from mfg_envs import Game, GameWarning, InputError, uniform_policy
from mfg_envs._support.checks import as_integer
from mfg_envs.arrays import Flow, Policy
from mfg_envs.finite.mdp import FrozenMDP
from mfg_envs.finite.welfare import require_tolls, total_of

# Two equilibria are one if they are this near, by `_distance`.
_SAME = 1e-2
# Newton's method gets this many rounds, from this share of its usual temperature.
_NEWTON_ROUNDS, _BOLD = 40, 0.1
# A later start gets this many times the sweeps of the first, and these besides.
_PATIENCE, _SPARE_SWEEPS = 4, 2000
# The share of the players that a nudge moves, and how damped the responses are: round j has the weight 1 / (200 + j).
_NUDGE, _NUDGES, _DAMPING, _RESPONSES = 0.05, 3, 200, 800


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
    return min(apart, 10 * felt / (stakes_at(here, first.policy) or 1))


def _is_stable(game: Game, found: Result, rng: np.random.Generator) -> bool:
    """Whether damped best responses halve the distance that each of a few nudges made."""
    for _ in range(_NUDGES):
        pushed = FrozenMDP.at_own_flow(game, random_policy(uniform_policy(game), rng)).flow
        flow = (1 - _NUDGE) * found.own_flow + _NUDGE * pushed
        nudge = max(_distance(game, found, flow), _SAME / 2)
        for count in range(_RESPONSES):
            mdp = FrozenMDP(game, flow)
            flow = flow + (mdp.flow_of(mdp.best_response()) - flow) / (_DAMPING + count)
        if _distance(game, found, flow) > nudge / 2:
            return False
    return True


def _by_newton(game: Game, start: Policy) -> Policy:
    """Long proximal steps are drawn to the nearest equilibrium, whether or not it is stable."""
    search = ProximalNewton(game, start)
    search._temperature *= _BOLD
    for _ in range(_NEWTON_ROUNDS):
        search.play_round()
    return np.asarray(search.policy)


def _distinct(game: Game, tries: int, rng: np.random.Generator, tolerance: float) -> list[Result]:
    first, uniform = solve(game, tolerance, progress=False), uniform_policy(game)
    found, sweeps = [first] if first.converged else [], _PATIENCE * int(first.metrics["sweeps"][-1]) + _SPARE_SWEEPS
    if found and (game.strictly_monotone or game.monotone or game.log_aversion):
        return found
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
            result = solve(game, tolerance, initial_policy=start, max_sweeps=sweeps, progress=False)
        if result.converged and all(_distance(game, each, result.own_flow) > _SAME for each in found):
            found.append(result)
    return sorted(found, key=lambda each: -each.welfare)


def find_equilibria(game: Game, tries: int = 32, seed: int = 0, *, tolerance: float = 1e-8) -> list[Result]:
    """Look for distinct equilibria from many starts. There may be others that it misses.

    Two count as one if their flows are within 0.01 in total variation, or give a player nearly the same rewards. A game
    that declares itself monotone gets one try.

    Args:
        game: a finite game.
        tries: the number of starts. Half of them begin with Newton's method, which also finds unstable equilibria.
        seed: the seed of the starts and the nudges.
        tolerance: as in `solve`. A start that does not reach it is dropped.

    Returns:
        A result of `solve` for each, from the highest `welfare` down. Its `stable` says whether damped best responses
        came back to it after each of three random nudges of 5% of the players: a test, and no proof.

    Raises:
        ValueError: if the game is not a finite one with a model.
    """
    game, rng = as_tabular_problem(game, "find_equilibria").game, np.random.default_rng(as_integer("seed", seed, 0))
    found = _distinct(game, as_integer("tries", tries, 1), rng, tolerance)
    return [replace(each, stable=_is_stable(game, each, rng)) for each in found]


def price_of_anarchy(game: Game, tries: int = 8, seed: int = 0) -> PriceOfAnarchy:
    """Compare the worst equilibrium that `find_equilibria` meets with the `social_optimum`.

    Both searches are local, so the ratio is a lower bound.

    Args:
        game: a finite game that is not stationary.
        tries: the number of starts of each search.
        seed: the seed of those starts.

    Returns:
        The welfares `equilibrium` and `optimum`, and their `ratio`.

    Raises:
        ValueError: if the game has no `social_optimum`, or no equilibrium is found.
    """
    require_tolls(game := as_tabular_problem(game, "price_of_anarchy").game)
    found = _distinct(game, as_integer("tries", tries, 1), np.random.default_rng(as_integer("seed", seed, 0)), 1e-8)
    if not found:
        raise InputError("No equilibrium was found, so there is no price of anarchy. See what solve says of the game.")
    start = found[0] if len(found) > 1 else None
    optimum = social_optimum(game, tries=tries, initial_policy=start, seed=seed, progress=False)
    worst, best = found[-1].welfare, max(optimum.welfare, found[0].welfare)
    return PriceOfAnarchy(worst, best, max(worst / best, best / worst) if worst * best > 0 else math.nan)
