"""Exploitability under the true common noise: exact on the tree of all paths, or else between two sampled bounds.

Each bound draws paths, and moves the crowd exactly along each. The lower one is the gain of a deviation that sees no
future shock: it is greedy for the live reward plus the merged graph's next values. The upper one is the gain of a
player who knows the whole path, and need not vanish at an equilibrium.
"""

from typing import NamedTuple

import numpy as np

from mfg_envs._support.checks import as_flag, as_integer, max_cells
from mfg_envs.arrays import Array, Policy, read_only
from mfg_envs.errors import InputError
from mfg_envs.finite.mdp import FrozenMDP
from mfg_envs.game import Game
from mfg_envs.paths.forest import drawn_paths, full_trees, tree_size
from mfg_envs.paths.policies import CrowdPolicy, as_crowd_policy
from mfg_envs.paths.unrolling import Unrolled, as_game_with_horizon
from mfg_envs.score import Kind, Score

# A tree fits unasked up to this many nodes and cells. Paths are drawn in batches of about as many cells.
_TREE_NODES, _CELLS = 70_000, 20_000_000
_PATHS_FOR_VALUES, _MOST_PATHS = 200, 10**7


class Bounds(NamedTuple):
    """Two scores: floats with the attributes `standard_error` and `kind`."""

    lower: Score
    upper: Score


def tree_fits(game: Game, n_starts: int = 1) -> bool:
    """Whether the trees are small enough to score on unasked. One that merges no path is the game's own graph."""
    nodes = n_starts * tree_size(game.scenarios)
    is_small = nodes <= _TREE_NODES and nodes * game.n_states * game.n_actions <= _CELLS
    return is_small or not game.scenarios.has_common_noise or (n_starts == 1 and not game.scenarios.merges)


def exact_scores(game: Game, policy: CrowdPolicy, starts: Array) -> tuple[Array, Array]:
    """For each start, the return and the exploitability on the tree."""
    crowd = Unrolled(game, policy, starts, full_trees(game.scenarios, len(starts)))
    earned = crowd.returns(crowd.policy)
    return earned, np.maximum(crowd.returns(None) - earned, 0.0)


def sampled_gains(game: Game, policy: CrowdPolicy, start: Array, paths: int, rng: np.random.Generator) -> Array:
    """(paths, 3): on each drawn path the return, the gain of the blind deviation, and that of the clairvoyant one."""
    batch = max(_CELLS // ((int(game.scenarios.time[-1]) + 1) * game.n_states * game.n_actions), 1)

    def unrolled(count: int) -> Unrolled:
        return Unrolled(game, policy, start[None].repeat(count, axis=0), drawn_paths(game.scenarios, count, rng))

    # From paths of their own, or these values would know a little of the future.
    merged = FrozenMDP(game, unrolled(min(_PATHS_FOR_VALUES, paths, batch)).mean_flow())
    ahead = np.take(merged.values().ahead, merged.dynamics.row, axis=1)
    rows = []
    for done in range(0, paths, batch):
        crowd = unrolled(min(batch, paths - done))
        earned = crowd.returns(crowd.policy)
        deviation = _greedy(crowd.reward + ahead[crowd.forest.node])
        rows.append(np.column_stack([earned, crowd.returns(deviation) - earned, crowd.returns(None) - earned]))
    return np.concatenate(rows)


def _greedy(q: Array) -> Policy:
    return read_only(np.eye(q.shape[2])[q.argmax(axis=2)])


def mean_bound(gains: Array, kind: Kind) -> Score:
    """Not deviating gains 0, so no bound lies below that."""
    mean = Score.of(gains)
    return Score(max(mean, 0.0), mean.standard_error, kind, mean.samples)


def exploitability_bounds(
    game: Game, policy: object, paths: int = 1000, seed: int = 0, exact: bool | None = None
) -> Bounds:
    """Bound a policy's exploitability under the true common noise, in which no paths merge.

    Where the tree of all paths is small, the figure is exact. Otherwise paths are drawn, and the crowd moves exactly
    along each. The lower bound is then the gain of a deviation that sees no future shock. The upper bound is the gain
    of a player who knows the whole path, and need not vanish at an equilibrium.

    Args:
        game: A finite game with a horizon. Its scenario graph may merge paths.
        policy: A table in shape (nodes, states, actions), a run's result, or a function from a batch of `"crowd"`
            observations to actions or their probabilities.
        paths: The number of paths to draw, from 2 to 10⁷.
        seed: The seed of those draws.
        exact: True scores on the tree, False draws paths, and None takes the tree where it is small.

    Returns:
        The named tuple `(lower, upper)`. Each is a float with the attribute `standard_error`. On the tree both are the
        exact figure, and their standard error is 0.

    Raises:
        InputError: If the game has no horizon, or `exact` is True and the tree is too large.
    """
    game, paths, seed = (
        as_game_with_horizon(game),
        as_integer("paths", paths, 2, _MOST_PATHS),
        as_integer("seed", seed, 0),
    )
    played = as_crowd_policy(game, policy)
    if tree_fits(game) if exact is None else as_flag("exact", exact):
        if (nodes := tree_size(game.scenarios)) * game.n_states * game.n_actions > max_cells():
            raise InputError(f"The tree of all paths is too large: it has {nodes:.3g} nodes. Leave exact at None.")
        figure = Score(exact_scores(game, played, game.initial[None])[1][0])
        return Bounds(figure, figure)
    gains = sampled_gains(game, played, game.initial, paths, np.random.default_rng(seed))
    return Bounds(mean_bound(gains[:, 1], "lower bound"), mean_bound(gains[:, 2], "upper bound"))
