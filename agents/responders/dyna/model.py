"""What Dyna has learned of a game from its samples, and planning in it. `DynaAgent` gives the equation."""

from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array

from mfg_agents.estimators.counts import Counts
from mfg_agents.responders.dyna.trials import Trials, pass_length
from mfg_envs.arrays import Array
from mfg_envs.errors import InputError
from mfg_envs.finite.sampling import END
from mfg_envs.finite.tables import legal_at

# Each cell keeps its outcomes of this many rounds, as far as the total allows, and never fewer than the least.
_ROUNDS_KEPT, _OUTCOMES_KEPT, _LEAST_KEPT = 32, 2**24, 4
_TOLERANCE, _MAX_SWEEPS = 1e-10, 10_000


class Model(Counts):
    """Cells are tried in passes over all the legal ones, each from the last cell to the first."""

    def __init__(self, shape: tuple[int, int, int], steps_a_round: int, legal: Array | None) -> None:
        """`legal` has the shape (nodes or 1, states, actions), or is None if every action is legal."""
        super().__init__(shape)
        self.steps, self.legal, cells = 0, legal, self.reward.size
        passes = min(_ROUNDS_KEPT * steps_a_round // pass_length(shape, legal), _OUTCOMES_KEPT // cells)
        kept = max(passes, _LEAST_KEPT) if shape[0] > 1 else 1
        #: (kept, cells): pass p fills row p mod kept with child · states + next state, or nodes · states at the end.
        self.outcomes = np.zeros((kept, cells), np.int32)

    def fits(self, shape: tuple[int, int, int], legal: Array | None) -> bool:
        """Whether it is the model of a game of this shape and with these masks."""
        return self.reward.shape == shape and np.array_equal(self.legal, legal)  # type: ignore[arg-type]

    @cached_property
    def _legal_cells(self) -> Array | None:
        return None if self.legal is None else np.flatnonzero(np.broadcast_to(self.legal, self.reward.shape))

    @property
    def pass_length(self) -> int:
        return self.reward.size if self._legal_cells is None else len(self._legal_cells)

    def next_cells(self, count: int) -> Array:
        """The `count` cells that are next to be tried."""
        ranks = self.pass_length - 1 - np.arange(self.steps, self.steps + count) % self.pass_length
        return ranks if self._legal_cells is None else self._legal_cells[ranks]

    def add_transitions(self, cells: Array, trials: Trials, weight: float) -> None:
        """Count where the trials of `next_cells` led. In `moves` each has this `weight`."""
        n_nodes, n_states, _ = self.reward.shape
        ended = trials.child == END
        rows = np.arange(self.steps, self.steps + len(cells)) // self.pass_length % len(self.outcomes)
        kept = slice(-len(self.outcomes) * self.pass_length, None)
        outcomes = np.where(ended, n_nodes * n_states, trials.child * n_states + trials.after)
        self.outcomes[rows[kept], cells[kept]] = outcomes[kept]
        self.steps += len(cells)
        self.add_moves(cells, trials.child, trials.after, weight)

    def recent_outcomes(self, node: int, at_least: int) -> Array:
        """(passes, states · actions): the last third of the node's outcomes, or `at_least` passes if it has them."""
        width = self.reward[node].size
        earlier = node * width if self._legal_cells is None else int(self._legal_cells.searchsorted(node * width))
        passes = (self.steps + earlier) // self.pass_length
        count = min(max(passes // 3, at_least), passes, len(self.outcomes))
        return self.outcomes[np.arange(passes - count, passes) % len(self.outcomes), node * width : (node + 1) * width]

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"outcomes": self.outcomes.copy(), "steps": self.steps, "legal": self.legal}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        model = cls(state["reward"].shape, 0, None if state["legal"] is None else np.array(state["legal"], bool))
        model.load_state_dict(state)
        outcomes, (n_nodes, n_states, _) = np.array(state["outcomes"], np.int32), model.reward.shape
        if outcomes.shape[1:] != (model.reward.size,) or outcomes.min() < 0 or outcomes.max() > n_nodes * n_states:
            raise InputError("The parts of Dyna's stored model do not fit together")
        model.outcomes, model.steps = outcomes, int(state["steps"])
        return model


def plan(model: Model, discount: float, passes: int, start: Array) -> tuple[Array, Array]:
    """Q, which is −∞ where a cell was never tried, and V.

    `passes` over the table were made this round. With no horizon, value iteration begins at the values `start`.
    """
    moves, branches = _frequencies(model.moves), _frequencies(model.branches)
    n_nodes, n_states, n_actions = model.reward.shape
    moves = moves[:, :n_states]  # The end is worth nothing.
    if n_nodes == 1:
        return _iterate_values(model.reward, moves, discount, start)
    q, values = model.reward.copy(), np.zeros((n_nodes + 1, n_states))  # The last row stands for the end.
    for node in reversed(range(n_nodes)):
        edges = slice(branches.indptr[node], branches.indptr[node + 1])
        if len(children := branches.indices[edges]):
            by_child = np.array([moves @ values[child] for child in children])
            expected = (branches.data[edges, None] * by_child).sum(axis=0)
            outcomes = model.recent_outcomes(node, max(passes, 2))
            if len(outcomes) > 1:
                # Given its branch, so that the common noise adds no variance. An early end has no branch.
                branch = np.searchsorted(children, outcomes // n_states)
                predicted = np.take_along_axis(np.vstack([by_child, expected]), branch, axis=0)
                residuals = values.reshape(-1)[outcomes] - predicted
                if model.legal is not None:  # A masked action has no outcomes.
                    residuals *= legal_at(model.legal, node).reshape(-1)
                expected += _shrunk_mean(residuals)
            q[node] += discount * expected.reshape(n_states, n_actions)
        values[node] = _best(q[node])
    return q, values[:-1]


def _frequencies(counts: csr_array) -> csr_array:
    totals = np.repeat(counts.sum(axis=1), np.diff(counts.indptr))
    return csr_array((counts.data / totals, counts.indices, counts.indptr), shape=counts.shape).sorted_indices()


def _shrunk_mean(residuals: Array) -> Array:
    """The mean of each column, shrunk towards 0 by as much as noise explains of them all."""
    mean = residuals.mean(axis=0)
    noise, total = residuals.var(axis=0, ddof=1).sum() / len(residuals), np.square(mean).sum()
    return np.asarray(mean * (1 - noise / total if total > noise else 0.0))


def _best(q: Array) -> Array:
    """Each state's best tried action's value. A state with none gets the mean of the others."""
    best = np.asfortranarray(q).max(axis=1)  # NumPy is slow along short rows.
    is_tried = best > -np.inf
    if not is_tried.all():
        best[~is_tried] = best[is_tried].sum() / max(is_tried.sum(), 1)
    return np.asarray(best)


def _iterate_values(reward: Array, moves: csr_array, discount: float, start: Array) -> tuple[Array, Array]:
    values = start[0]
    for _ in range(_MAX_SWEEPS):
        q = reward[0] + discount * (moves @ values).reshape(reward.shape[1:])
        values, before = _best(q), values
        if np.abs(values - before).max() <= _TOLERANCE * np.abs(values).max():
            break
    return q[None], values[None]
