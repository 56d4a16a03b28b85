"""Exploitability under the true common noise: exact on the tree of all paths, or else between two sampled bounds.

V̂(node, x, μ) is a regression of the optimal values on the crowd's moments. On a path, W(x, a) is the expected V̂ after
the edge that came, and W̄ its mean over all of the node's edges, each with its own transition and next crowd. The
*surprise* W − W̄ has mean 0 for a player who cannot see the future, however poor V̂ is. So, with paths of their own:

- the lower bound is the gain of the deviation that is greedy for r + γ W̄;
- the upper bound is the gain of a player who knows the whole path, but pays each discounted surprise (Brown, Smith and
  Sun 2010, *Information Relaxations and Duality in Stochastic Dynamic Programs*). It is exact for the true values.

Surprises are taken from the other returns too, the policy's by a fit of its own values. That removes most of the noise.
"""

from typing import NamedTuple

import numpy as np

from mfg_envs._support.checks import as_flag, as_integer, max_cells
from mfg_envs.arrays import Array
from mfg_envs.errors import InputError
from mfg_envs.game import Game
from mfg_envs.paths.forest import drawn_paths, full_trees, tree_size
from mfg_envs.paths.moments import Moments, combine, regression
from mfg_envs.paths.policies import CrowdPolicy, as_crowd_policy
from mfg_envs.paths.samples import Layer, Step, affordable_crowds, arrivals_in, crowds_along, crowds_at_nodes
from mfg_envs.paths.unrolling import Unrolled, as_game_with_horizon
from mfg_envs.score import Kind, Score

# A tree fits unasked up to this many nodes and cells.
_TREE_NODES, _CELLS = 70_000, 20_000_000
_MOST_PATHS, _PATHS_AT_ONCE = 10**7, 2000
FEWEST_CROWDS, MOST_CROWDS = 8, 256


class Bounds(NamedTuple):
    """Two scores: floats with the attributes `standard_error` and `kind`."""

    lower: Score
    upper: Score


class FittedValues:
    """V̂ of a best response and of the policy itself. `fit` fills it in from the last time backward."""

    def __init__(self, game: Game, moments: Moments) -> None:
        self.moments = moments
        self.weights = np.zeros((game.scenarios.n_nodes, moments(game.initial[None]).shape[1], 2, game.n_states))

    def __call__(self, layer: Layer) -> tuple[Array, Array]:
        """The best values and the policy's own, each in shape (crowds, states)."""
        both = combine(self.weights, layer.nodes, self.moments(layer.crowds))
        return both[:, 0], both[:, 1]

    def fit(self, step: Step) -> tuple[Array, Array]:
        """To a layer of `crowds_at_nodes`. Returns its two tables of Q."""
        best, own = (step.reward + step.ahead(later, step.chance) for later in self(step.following))
        self.add_fit(self.weights, step, np.stack([best.max(axis=2), step.mean_of(own)], axis=1))
        return best, own

    def add_fit(self, weights: Array, step: Step, targets: Array) -> None:
        """Add to `weights` the regression of `targets`, which have a row for each crowd, at each node of the step."""
        fitted = weights[step.nodes[0] : step.nodes[-1] + 1]
        features = self.moments(step.crowds).reshape(len(fitted), -1, weights.shape[1])
        fitted += (regression(features) @ targets.reshape(*features.shape[:2], -1)).reshape(fitted.shape)


def fitted_values(game: Game, policy: CrowdPolicy, start: Array, crowds: int, rng: np.random.Generator) -> FittedValues:
    crowds = crowds if game.scenarios.merges else 1
    values = FittedValues(game, Moments.of(game, crowds))
    for layer in reversed(crowds_at_nodes(game, policy, np.tile(start, (crowds, 1)), rng)):
        values.fit(Step(game, policy, layer))
    return values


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


def sampled_gains(
    game: Game, policy: CrowdPolicy, start: Array, values: FittedValues, paths: int, rng: np.random.Generator
) -> Array:
    """(paths, 3): on each drawn path the return, the gain of the greedy deviation, and that of foresight."""
    batch = affordable_crowds(game, 1, _PATHS_AT_ONCE, nodes=1)
    counts = [min(batch, paths - done) for done in range(0, paths, batch)]
    return np.concatenate([_gains(game, policy, np.tile(start, (count, 1)), values, rng) for count in counts])


def _gains(game: Game, policy: CrowdPolicy, starts: Array, values: FittedValues, rng: np.random.Generator) -> Array:
    arrivals = arrivals_in(drawn_paths(game.scenarios, len(starts), rng))
    taken = [*(edge for _, edge in arrivals), np.zeros(len(starts), np.int64)]
    # From the time in hand on: the policy's return on each path, and the two deviations' in each state.
    earned, greedy, foresight = np.zeros(len(starts)), np.zeros(starts.shape), np.zeros(starts.shape)
    for layer, edge in zip(reversed(crowds_along(game, policy, starts, arrivals)), reversed(taken), strict=True):
        step = Step(game, policy, layer)
        (best, own), came = values(step.following), 1.0 * (step.edge == edge[step.parent])
        q = step.reward + step.ahead(best, step.chance)
        on_path = q + step.ahead(greedy[step.parent] - best, came)
        greedy = np.take_along_axis(on_path, q.argmax(axis=2)[:, :, None], axis=2)[:, :, 0]
        foresight = (q + step.ahead(foresight[step.parent] - best, came)).max(axis=2)
        surprise = np.bincount(step.parent, (came - step.chance) * (step.following.crowds * own).sum(axis=1), len(q))
        earned = (step.crowds * step.mean_of(step.reward)).sum(axis=1) + game.discount * (earned - surprise)
    return np.column_stack([earned, *((starts * each).sum(axis=1) - earned for each in (greedy, foresight))])


def mean_bound(gains: Array, kind: Kind) -> Score:
    """Not deviating gains 0, so no bound lies below that."""
    mean = Score.of(gains)
    return Score(max(mean, 0.0), mean.standard_error, kind, mean.samples)


def exploitability_bounds(
    game: Game, policy: object, paths: int = 1000, seed: int = 0, exact: bool | None = None
) -> Bounds:
    """Bound a policy's exploitability under the true common noise, in which no paths merge.

    Where the tree of all paths is small, the figure is exact. Otherwise it fits the best values to the crowd's moments,
    and then draws paths and moves the crowd exactly along each. The lower bound is the gain of the deviation that is
    greedy for those values. The upper bound is the gain of a player who knows the whole path, and pays what the fit
    says that knowledge is worth. Both hold however poor the fit is, and a good one brings them together.

    Args:
        game: A finite game with a horizon. Its scenario graph may merge paths.
        policy: A table in shape (nodes, states, actions), a run's result, or a function from a batch of `"crowd"`
            observations to actions or their probabilities.
        paths: The number of paths to draw, from 2 to 10⁷.
        seed: The seed of all draws.
        exact: True scores on the tree, False draws paths, and None takes the tree where it is small.

    Returns:
        The named tuple `(lower, upper)`. Each is a float with the attribute `standard_error`. On the tree both are the
        exact figure, and their standard error is 0.

    Raises:
        InputError: If the game has no horizon, or `exact` is True and the tree is too large.
    """
    game = as_game_with_horizon(game)
    paths, seed = as_integer("paths", paths, 2, _MOST_PATHS), as_integer("seed", seed, 0)
    played = as_crowd_policy(game, policy)
    if tree_fits(game) if exact is None else as_flag("exact", exact):
        if (nodes := tree_size(game.scenarios)) * game.n_states * game.n_actions > max_cells():
            raise InputError(
                f"The tree of all paths is too large: it has {nodes:.3g} nodes. Leave exact at None, to get sampled "
                "bounds."
            )
        figure = Score(exact_scores(game, played, game.initial[None])[1][0])
        return Bounds(figure, figure)
    rng = np.random.default_rng(seed)
    values = fitted_values(game, played, game.initial, affordable_crowds(game, FEWEST_CROWDS, MOST_CROWDS), rng)
    gains = sampled_gains(game, played, game.initial, values, paths, rng)
    return Bounds(mean_bound(gains[:, 1], "lower bound"), mean_bound(gains[:, 2], "upper bound"))
