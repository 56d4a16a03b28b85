"""Backing values up through a learned model. The docstring of `DynaAgent` gives the equation."""

import numpy as np
from scipy.sparse import csr_array

from mfg_agents.responders.dyna.model import Model
from mfg_envs.arrays import Array
from mfg_envs.finite.masks import legal_at

_TOLERANCE, _MAX_SWEEPS = 1e-10, 10_000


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
