"""The long-run distribution of a Markov chain P from a start μ₀: the limit of (1 / T) Σ μ₀ᵀ Pᵗ over t < T.

That limit (Cesàro's) exists for periodic and reducible chains too. Each closed class keeps the mass that ever enters
it, and spreads it as its own stationary distribution. A large chain is solved class by class in that way. For a small
one, the same limit is that of the occupancy (1 − γ) μ₀ᵀ (I − γ P)⁻¹ as γ → 1.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from mfg_envs.arrays import Array
from mfg_envs.finite.exact.chains import SmallChain, half_moves, is_dense, sparse_moves
from mfg_envs.finite.tables import Dynamics

#: Up to this many states, the long run is exact however rare the moves between its parts are.
FEW_STATES = 1000
_ACCURACY, _KRYLOV_STEPS, _RESTARTS = 1e-13, 200, 5
# With more moves than this from each state, factors fill in and iteration is quicker.
_MANY_MOVES = 100
# The occupancy of a chain that ends this rarely is the limit, to rounding: elimination never subtracts.
_ENDING = 1e-150
# What that ending leaves on a transient state lies far below this.
_TRANSIENT = 1e-120


def long_run(dynamics: Dynamics, policy: Array, initial: Array) -> Array:
    """(states,): where a player who follows `policy`, of shape (states, actions), spends the long run."""
    if len(policy) <= FEW_STATES:
        shares = _ENDING * SmallChain(dynamics, policy, 1.0, _ENDING).visits(initial)
        shares[shares < _TRANSIENT] = 0.0
    elif is_dense(dynamics, policy):
        moves = half_moves(dynamics, policy)
        shares = _by_classes(moves, np.pad(initial, (0, moves.shape[0] - len(policy))), True)[: len(policy)]
    else:
        moves = sparse_moves(dynamics, policy, 1.0)
        shares = _by_classes(moves, initial, is_wide=moves.nnz > _MANY_MOVES * len(policy))
    return np.asarray(shares / shares.sum())


def _by_classes(moves: Any, initial: Array, is_wide: bool = False) -> Array:
    """`is_wide` says that the chain's factors would be dense."""
    from scipy.sparse.csgraph import connected_components

    count, label = connected_components(moves, connection="strong")
    source, target = moves.nonzero()
    is_open = np.zeros(count, dtype=bool)
    is_open[label[source[label[source] != label[target]]]] = True
    transient = is_open[label]
    if count - is_open.sum() == 1:
        mass = np.where(is_open, 0.0, 1.0)
    else:
        arriving = initial + _visits(moves, transient, initial, is_wide) @ moves
        mass = np.bincount(label, np.where(transient, 0.0, arriving), count)
    if is_wide:
        # Spreading each class's own mass evenly over it makes the singular system regular, with the same solution.
        even = ~transient / np.bincount(label)[label]
        shares = _iterated(lambda x: x - x @ moves + even * np.bincount(label, x)[label], even * mass[label])
        if shares is not None:
            return shares
    # Within a class, shares are in proportion to the visits between two returns to any one of its states.
    is_anchor = np.zeros(len(label), dtype=bool)
    is_anchor[np.unique(label, return_index=True)[1]] = True
    is_anchor &= ~transient
    visits = is_anchor + _visits(moves, ~transient & ~is_anchor, is_anchor.astype(float) @ moves)
    return np.asarray(visits * (mass / np.maximum(np.bincount(label, visits, count), 1.0))[label])


def _iterated(product: Callable[[Array], Array], right: Array) -> Array | None:
    """The solution of a linear system by GMRES, where it is never negative. None if that takes too long."""
    from scipy.sparse.linalg import LinearOperator, gmres

    system = LinearOperator((len(right),) * 2, product, dtype=float)
    solution, failure = gmres(system, right, rtol=_ACCURACY, restart=_KRYLOV_STEPS, maxiter=_RESTARTS)
    return None if failure else np.maximum(solution, 0)


def _visits(moves: Any, within: Array, start: Array, is_wide: bool = False) -> Array:
    """The expected visits to each state of `within`, from `start` until the chain leaves those states."""
    from scipy.sparse import eye_array
    from scipy.sparse.linalg import splu

    if is_wide and (found := _iterated(lambda x: x - within * (x @ moves), within * start)) is not None:
        return found
    visits, states = np.zeros(len(within)), np.flatnonzero(within)
    if len(states):
        system = (eye_array(len(states)) - moves[states][:, states]).tocsc()
        visits[states] = np.maximum(splu(system, diag_pivot_thresh=0).solve(start[states], trans="T"), 0)
    return visits
