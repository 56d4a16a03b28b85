"""Working out what a stored result lacks, from its game."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from mfg_agents.problems import as_problem
from mfg_agents.recipes.rebuilding import require_same_game, restore_part
from mfg_agents.runs.continuous_result import ContinuousResult
from mfg_agents.runs.crowd_result import CrowdResult
from mfg_agents.runs.result import Result
from mfg_envs.errors import InputError
from mfg_envs.game import as_game
from mfg_envs.paths.bounds import exact_scores
from mfg_envs.paths.policies import as_crowd_policy


def completed(result: Result, folder: Path, game: str | None = None) -> Result:
    """`result` with its policy's own flow, values and statistics, or else as it is, with a warning of what it lacks.

    A built-in game is made again from the stored arguments. `game` is the user's word for one of their own.
    """
    if isinstance(result, ContinuousResult | CrowdResult):  # These are always stored whole.
        return result
    if result.values is not None or "exploitability" not in result.metrics:  # A simulator has no model to ask.
        return result
    try:
        return _from_game(result, folder, game)
    except InputError as reason:
        if game is not None:
            raise
        lacks = "the policy's values and the game's statistics"
        if result.own_flow is None:
            lacks = f"the policy's own flow, so the solver's flow stands in for it. It also lacks {lacks}"
        warnings.warn(f"{folder} was stored without {lacks}. {reason}", stacklevel=2)
        return result


def from_own_start(result: CrowdResult, folder: Path, game: str | None = None) -> Result | None:
    """A policy that sees the crowd as a table, unrolled from its game's own start. Or None, with a warning of why."""
    lacks = f"{folder} gets no table of its policy or values."
    if result.scenarios.merges:
        warnings.warn(f"{lacks} Its game merges paths, on each of which the policy acts otherwise.", stacklevel=2)
        return None
    try:
        return _unrolled(result, folder, game)
    except InputError as reason:
        if game is not None:
            raise
        warnings.warn(f"{lacks} {reason}", stacklevel=2)
        return None


def _unrolled(result: CrowdResult, folder: Path, named: str | None) -> Result:
    game = as_game(restore_part("game", result.config, named))
    problem, refusal = as_problem(game), InputError(f"This is not the game of {folder}. Name the game as it was.")
    if game.shape[:2] != result.flow.shape[:2]:
        raise refusal
    if "exploitability" in result.metrics:
        earned, gain = exact_scores(game, as_crowd_policy(game, result), result.test_starts[:1])
        if abs(gain[0] - result.test_scores[0]) > 1e-5 * (abs(earned[0]) + gain[0]):
            raise refusal
    table = problem.check_policy(result.tabulate(game), "The run's policy")
    flow = problem.own_flow(table)
    if flow.shape != result.flow.shape or not np.allclose(flow, result.flow, atol=1e-4):
        raise refusal
    details = problem.details(table)
    return Result._of(game, table, flow, flow, result.metrics, result.config, result.policy_round, False, **details)


def _from_game(result: Result, folder: Path, named: str | None) -> Result:
    game = as_game(restore_part("game", result.config, named))
    problem = as_problem(game)
    policy = problem.check_policy(result.policy, "The run's policy")
    require_same_game(folder, result.metrics, result.policy_round, problem.measure(policy))
    return replace(result, own_flow=problem.own_flow(policy), grid=game.grid, **problem.details(policy))
