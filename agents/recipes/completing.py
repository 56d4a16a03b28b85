"""Working out what a stored result lacks, from its game."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from mfg_agents.problems import as_problem
from mfg_agents.recipes.checks import require_same_game
from mfg_agents.recipes.recipe import stored_game
from mfg_agents.runs.result import Result
from mfg_envs.errors import InputError
from mfg_envs.game import as_game
from mfg_envs.paths.bounds import exact_scores
from mfg_envs.paths.policies import as_crowd_policy


def views_of(result: Result, folder: Path, game: object = None) -> Iterator[Result]:
    """What there is to draw or export: `result`, completed, and then a policy that sees the crowd as a table.

    A built-in game is made again from the stored arguments, and `game` is the user's word for one of their own. What
    cannot be worked out is left out, with a warning.
    """
    if result.kind == "tables" and result.values is None and not result.scoring.is_bound:  # A simulator has no model.
        lacks = "the policy's values and the game's statistics"
        if result.own_flow is None:
            lacks = f"the policy's own flow, so the solver's flow stands in for it. It also lacks {lacks}"
        with _optional(f"{folder} was stored without {lacks}.", game):
            result = _completed(result, folder, game)
    yield result
    if result.kind == "crowds":
        # On a game that merges paths, naming the game cannot help.
        with _optional(f"{folder} gets no table of its policy or values.", None if result.scenarios.merges else game):
            yield _unrolled(result, folder, game)


@contextmanager
def _optional(lacks: str, named: object) -> Iterator[None]:
    """Turns a refusal into a warning, unless it is of a game that the user has named."""
    try:
        yield
    except InputError as reason:
        if named is not None:
            raise
        warnings.warn(f"{lacks} {reason}", stacklevel=4)


def _unrolled(result: Result, folder: Path, named: object) -> Result:
    """From the game's own start."""
    if result.scenarios.merges:
        raise InputError("Its game merges paths, on each of which the policy acts otherwise: see result.probabilities.")
    game = as_game(stored_game(result.config, named))
    problem, refusal = as_problem(game), InputError(f"This is not the game of {folder}. Name the game as it was.")
    if game.shape[:2] != result.flow.shape[:2]:
        raise refusal
    if not result.scoring.is_bound:
        earned, gain = exact_scores(game, as_crowd_policy(game, result), result.test_starts[:1])
        if abs(gain[0] - result.test_scores[0]) > 1e-5 * (abs(earned[0]) + gain[0]):
            raise refusal
    table = problem.check_policy(result.tabulate(game), "The run's policy")
    evaluation = problem.evaluate(table)
    flow = evaluation.flow
    if flow.shape != result.flow.shape or not np.allclose(flow, result.flow, atol=1e-4):
        raise refusal
    layout = (game.scenarios, game.grid, game.populations)
    return Result(
        table, flow, result.metrics, result.config, result.policy_round, *layout, flow, **problem.details(evaluation)
    )


def _completed(result: Result, folder: Path, named: object) -> Result:
    game = as_game(stored_game(result.config, named))
    problem = as_problem(game)
    policy = problem.check_policy(result.policy, "The run's policy")
    evaluation = problem.evaluate(policy)
    require_same_game(folder, result.metrics, result.policy_round, evaluation.scores, result.scoring)
    return replace(result, own_flow=evaluation.flow, grid=game.grid, **problem.details(evaluation))
