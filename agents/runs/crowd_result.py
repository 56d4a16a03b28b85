"""What a run from many starts returns, and how format 2 stores it."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from mfg_agents.policies.crowd_network import CrowdNetwork
from mfg_agents.problems.base import LOWER_BOUND
from mfg_agents.runs.result import Result, layout_from_tree
from mfg_envs.arrays import Array, Policy, as_floats
from mfg_envs.errors import InputError
from mfg_envs.finite.sampling import cumulate, draw_rows
from mfg_envs.game import Game
from mfg_envs.paths.forest import full_trees
from mfg_envs.paths.policies import as_crowd_policy
from mfg_envs.paths.unrolling import Unrolled, as_game_with_horizon

_DETAILS = ("test_starts", "test_scores", "test_flows")


def worst_column(metrics: Collection[str]) -> str | None:
    """The metric of the worst test start. None for a table, even if its game has a population called "worst"."""
    if "value_change" in metrics:  # Only a table's run logs this.
        return None
    names = ("exploitability_worst", f"{LOWER_BOUND}_worst")
    return next((name for name in names if name in metrics), None)


@dataclass(frozen=True, eq=False)
class CrowdResult(Result):
    """What a run with `starts` returns. Its policy is a network that sees the crowd.

    It has the fields of `Result`. `flow` and `own_flow` are both the policy's own flow from the game's own start. Where
    paths of the common noise merge, a node holds their mixture. `values` is None.

    Attributes:
        policy: a network that needs only NumPy. It maps a batch of observations to the probabilities of the actions, in
            shape (batch, actions).
        test_starts: the initial distributions that it was scored on, in shape (starts, states).
        test_scores: its exploitability from each of them, in shape (starts,). Where the tree of the common noise is too
            large to score exactly, these are lower bounds.
        test_flows: its flow from each of the first four test starts, stacked along a first axis.
    """

    policy: CrowdNetwork = field(repr=False)  # type: ignore[assignment]
    test_starts: Array = field(kw_only=True, repr=False)
    test_scores: Array = field(kw_only=True, repr=False)
    test_flows: Array = field(kw_only=True, repr=False)

    @staticmethod
    def _kept(policy: Any, flow: Any, copy: bool) -> tuple[Any, Any]:
        """A network never changes, so it needs no copy."""
        return policy, flow.copy()

    @property
    def _is_for_merged_graph(self) -> bool:
        return False

    def tabulate(self, game: Game) -> Policy:
        """Unroll the policy from one initial distribution into a table, which the exact tools can score.

        Args:
            game: the run's game, or a copy from `game.with_initial(distribution)`.

        Returns:
            The probabilities of the actions, in shape (nodes, states, actions), when everyone plays the policy from
            that game's start.

        Raises:
            ValueError: if the game merges paths of the common noise, since a node then has no single crowd.
        """
        if as_game_with_horizon(game).scenarios.merges:
            raise InputError(
                "This game merges paths, whose crowds differ, so a policy that sees the crowd is no table on it. "
                "Score it with mfg_envs.exploitability_bounds."
            )
        forest = full_trees(game.scenarios, 1)
        table = np.empty(game.shape)
        table[forest.node] = Unrolled(game, as_crowd_policy(game, self.policy), game.initial[None], forest).policy
        return table

    def _draw_actions(self, observation: Any) -> Array:
        rows = as_floats("observation", observation)
        if not np.isfinite(rows).all():
            raise InputError("observation must be finite; got NaN or an infinity")
        actions = draw_rows(cumulate(self.policy(rows[None] if rows.ndim == 1 else rows)), self._rng)
        return actions.reshape(rows.shape[:-1])

    def to_tree(self) -> dict[str, Any]:
        """Return the contents of `result.npz`, as nested dicts of arrays and plain values."""
        details = {name: getattr(self, name) for name in _DETAILS}
        return {"kind": "crowds", "policy": vars(self.policy), "flow": self.flow, **details, **self._layout_tree()}

    @classmethod
    def from_tree(cls, tree: dict[str, Any], metrics: dict[str, Array], config: dict[str, Any]) -> Self:
        """Rebuild a result from the contents of a run's files. `load_run` reads them and calls this.

        Args:
            tree: what `to_tree` returned.
            metrics: for each metric's name, an array with an entry for each round.
            config: the contents of `config.json`.

        Returns:
            The result.

        Raises:
            ValueError: if the shapes of the arrays do not fit together.
        """
        graph, grid, populations = layout_from_tree(tree)
        policy, flow, details = CrowdNetwork(**tree["policy"]), tree["flow"], {name: tree[name] for name in _DETAILS}
        if flow.shape[:2] != (graph.n_nodes, grid.size * len(populations)):
            raise ValueError("the shapes of its arrays do not fit together")
        return cls(policy, flow, metrics, config, int(tree["round"]), graph, grid, populations, flow, **details)
