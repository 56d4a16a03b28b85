"""What a policy is worth under the true common noise, where the game's graph merges its paths."""

import math

from mfg_envs import uniform_policy
from mfg_envs.arrays import Policy
from mfg_envs.finite.mdp import FrozenMDP, merge_difference
from mfg_envs.game import Game
from mfg_envs.paths.bounds import Bounds, exploitability_bounds, tree_fits
from mfg_envs.paths.forest import tree_size

# One unit of effort on bounds: the nodes of all paths, their cells, and the transitions that are built one by one.
_NODES, _CELLS, _TRANSITIONS = 10_000, 4_000_000, 1_000
_FEWEST_PATHS, _MOST_PATHS = 16, 1000
# A table serves the true game if its exploitability there is at most this share of the uniform policy's.
_HARMLESS_SHARE = 1e-3
_ROUNDING = 1e-13


def affordable_bounds(game: Game, policy: object, seed: int, effort: int = 1) -> tuple[Bounds, int | None]:
    """`exploitability_bounds` with limited work, and the paths behind them: None if the figure is exact."""
    nodes = effort * min(_TRANSITIONS if game.crowd_in_transitions else _NODES, _CELLS // math.prod(game.shape[1:]))
    if tree_fits(game) or tree_size(game.scenarios) <= nodes:
        return exploitability_bounds(game, policy, exact=True), None
    paths = min(max(nodes // (int(game.scenarios.time[-1]) + 1), _FEWEST_PATHS), _MOST_PATHS)
    return exploitability_bounds(game, policy, paths, seed, exact=False), paths


def true_exploitability(game: object, policy: object, seed: int) -> Bounds | None:
    """The bounds that end a run. They are None unless the game is a finite one whose paths merge."""
    return affordable_bounds(game, policy, seed)[0] if isinstance(game, Game) and game.scenarios.merges else None


def fails_on_true_paths(game: Game, table: Policy, seed: int) -> bool:
    """Whether a table's true lower bound is over a thousandth of the uniform policy's. Unmerged paths never fail."""
    if not game.scenarios.merges:
        return False
    mdp = FrozenMDP.at_own_flow(game, table)
    rounding = _ROUNDING * abs(float(mdp.start @ mdp.values().magnitude[0]))
    own, uniform = (affordable_bounds(game, each, seed)[0].lower for each in (table, uniform_policy(game)))
    return own > max(_HARMLESS_SHARE * uniform, rounding)


def merges_equal_crowds(mdp: FrozenMDP, table: Policy) -> bool:
    """Whether all paths into a node leave one crowd there, so that the merged game is the true one for this table."""
    return merge_difference(mdp, table)[0] <= _ROUNDING
