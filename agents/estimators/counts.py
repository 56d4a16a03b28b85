"""What sampled steps have shown of a finite game. `DynaAgent` and `LearnedModel` both plan from these counts.

A *cell* is a flat index into a table of shape (nodes, states, actions), and a *pair* one into (states, actions).
"""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from mfg_envs.arrays import Array
from mfg_envs.finite.sampling import END


class Counts:
    def __init__(self, shape: tuple[int, ...]) -> None:
        n_nodes, n_states, n_actions = shape
        #: (nodes, states, actions): the mean in the last round that tried the cell, and −∞ until one has.
        self.reward = np.full(shape, -np.inf)
        #: (nodes, nodes): how often each node led to each other one.
        self.branches = csr_array((n_nodes, n_nodes))
        #: (pairs, states + 1): weighted counts of next states, pooled over the nodes. The last is the end.
        self.moves = csr_array((n_states * n_actions, n_states + 1))

    def add_moves(self, cells: Array, child: Array, after: Array, weight: float = 1.0) -> None:
        """Count steps from `cells` to the nodes `child`, or `END`, and the states `after`."""
        n_nodes, n_states, n_actions = self.reward.shape
        ended = child == END
        nodes, pairs = np.divmod(cells, n_states * n_actions)
        self.branches += _tally(nodes[~ended], child[~ended], 1.0, self.branches.shape)
        # The end of a horizon says nothing of how players move at the other nodes.
        pooled = ~ended | (n_nodes == 1)
        self.moves += _tally(pairs[pooled], np.where(ended, n_states, after)[pooled], weight, self.moves.shape)

    def set_rewards(self, total: Array, visits: Array) -> None:
        """Take each cell's total reward and visits of one round."""
        np.divide(total, visits, out=self.reward.reshape(-1), where=visits > 0)

    def state_dict(self) -> dict[str, Any]:
        return {"reward": self.reward.copy(), "branches": _parts(self.branches), "moves": _parts(self.moves)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.reward = np.array(state["reward"], float)
        self.branches = _from_parts(state["branches"], self.branches.shape)
        self.moves = _from_parts(state["moves"], self.moves.shape)


def _tally(rows: Array, columns: Array, weight: float, shape: tuple[int, ...]) -> csr_array:
    return csr_array((np.full(len(rows), weight), (rows, columns)), shape=shape)


def _parts(counts: csr_array) -> list[Array]:
    return [counts.data.copy(), counts.indices.copy(), counts.indptr.copy()]


def _from_parts(parts: list[Array], shape: tuple[int, int]) -> csr_array:
    counts = csr_array(tuple(parts), shape=shape, copy=True)
    counts.check_format()
    return counts
