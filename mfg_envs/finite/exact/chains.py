"""The linear systems of a discounted Markov chain P: (I − γ P) v = r for values, and its transpose for visits.

Each state's value is accurate in relation to the rewards that are summed into it, whatever is paid elsewhere and
however close γ is to 1. The method follows from the chain alone, so equal input gives equal bits:

- Few states: Gaussian elimination without subtraction (Grassmann, Taksar and Heyman 1985).
- Moves that are local, as on a line or a map: a sparse LU factorisation.
- Widely connected states, whose factors would be dense: BiCGSTAB (van der Vorst 1992), and LU if that fails.
- A policy that mixes many actions, whose chain is dense: the same, on the sparser chain that stops at each afterstate.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from mfg_envs._support.kernels import inlined, kernel, summing_kernel
from mfg_envs.arrays import Array
from mfg_envs.finite.tables import Dynamics

_FEW_STATES, _MANY_ACTIONS = 400, 16
_KRYLOV_STEPS, _KRYLOV_TOLERANCE = 1000, 1e-8
_REFINEMENTS = 6
# Visits this rare need no relative accuracy of their own.
_RARE = 1e-9


class Chain(Protocol):
    def values(self, reward: Array, magnitude: Array) -> tuple[Array, Array]:
        """The discounted sums of `reward`, and of `magnitude`, which bounds it in each state."""

    def visits(self, initial: Array) -> Array:
        """The discounted number of visits to each state."""


def make_chain(dynamics: Dynamics, policy: Array, discount: float) -> Chain:
    """The chain of a player who follows `policy`, of shape (states, actions), in a game with one node."""
    if len(policy) <= _FEW_STATES:
        return SmallChain(dynamics, policy, discount, 1 - discount)
    if is_dense(dynamics, policy):
        return _TwoHalves(half_moves(dynamics, policy), discount)
    return LargeChain(sparse_moves(dynamics, policy, discount), 1 - discount)


def is_dense(dynamics: Dynamics, policy: Array) -> bool:
    """Whether the chain has many moves from each state, and far fewer by way of its afterstates."""
    played, outcomes = np.count_nonzero(policy != 0), dynamics.successors[0].size
    return bool(
        played > _MANY_ACTIONS * len(policy) and played + outcomes < played * dynamics.successors.shape[2] / 1.5
    )


def half_moves(dynamics: Dynamics, policy: Array) -> Any:
    """As a SciPy matrix, the chain on the states and then the afterstates. Two of its steps are one of P."""
    from scipy.sparse import csr_array

    size, is_played, (count, width) = len(policy), policy > 0, dynamics.successors.shape[1:]
    entries = np.concatenate([policy[is_played], dynamics.probabilities[0][dynamics.law].ravel()])
    targets = np.concatenate([size + dynamics.row[is_played], dynamics.successors[0].ravel()]).astype(np.int32)
    starts = np.cumsum(np.r_[0, is_played.sum(axis=1), np.full(count, width)])
    moves = csr_array((entries, targets, starts), (size + count,) * 2)
    moves.sum_duplicates()
    moves.eliminate_zeros()
    return moves


def sparse_moves(dynamics: Dynamics, policy: Array, discount: float) -> Any:
    """γ P as a SciPy matrix."""
    from scipy.sparse import csr_array

    size, (states, actions) = len(policy), np.divmod(np.flatnonzero(policy != 0), policy.shape[1])
    afterstates = dynamics.row[states, actions]
    targets = dynamics.successors[0][afterstates]
    entries = dynamics.probabilities[0][dynamics.law[afterstates]] * (discount * policy[states, actions, None])
    moves = csr_array((entries.ravel(), (states.repeat(targets.shape[1]), targets.ravel())), (size, size))
    moves.eliminate_zeros()
    return moves


@kernel
def _tabulate(d: Dynamics, policy: Array, discount: float, moves: Array) -> None:
    """Add γ P to `moves`."""
    successors, probabilities = d.successors[0], d.probabilities[0]
    for x in range(policy.shape[0]):
        for a in range(policy.shape[1]):
            if policy[x, a] != 0.0:
                weight, afterstate = discount * policy[x, a], d.row[x, a]
                for k in range(successors.shape[1]):
                    moves[x, successors[afterstate, k]] += weight * probabilities[d.law[afterstate], k]


@summing_kernel
def _eliminate(moves: Array, ending: Array, pivot: Array) -> None:
    """Factorise I − γ P in place. `moves` is γ P, and `ending` is 1 − γ, the chance that a step is the last.

    A pivot is the chance of leaving its state. Summing it, in place of taking 1 less the chance of staying, is
    what avoids cancellation.
    """
    for x in range(len(moves)):
        for earlier in range(x):
            if moves[x, earlier] != 0.0:
                factor = moves[x, earlier] = moves[x, earlier] / pivot[earlier]
                ending[x] += factor * ending[earlier]
                target, source = moves[x, earlier + 1 :], moves[earlier, earlier + 1 :]
                for y in range(len(target)):
                    target[y] += factor * source[y]
        leaving, onward = 0.0, moves[x, x + 1 :]
        for y in range(len(onward)):
            leaving += onward[y]
        pivot[x] = ending[x] + leaving


@inlined
def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@summing_kernel
def _substitute(factors: Array, pivot: Array, vector: Array) -> None:
    for x in range(len(vector)):
        vector[x] += _dot(factors[x, :x], vector[:x])
    for x in range(len(vector) - 1, -1, -1):
        vector[x] = (vector[x] + _dot(factors[x, x + 1 :], vector[x + 1 :])) / pivot[x]


@kernel
def _substitute_transposed(factors: Array, pivot: Array, vector: Array) -> None:
    for x in range(len(vector)):
        mass = vector[x] = vector[x] / pivot[x]
        for y in range(x + 1, len(vector)):
            vector[y] += mass * factors[x, y]
    for x in range(len(vector) - 1, -1, -1):
        mass = vector[x]
        for y in range(x):
            vector[y] += mass * factors[x, y]


class SmallChain:
    """`ending` is 1 − γ, given apart because it may be too small for γ to show."""

    def __init__(self, dynamics: Dynamics, policy: Array, discount: float, ending: float) -> None:
        size = len(policy)
        self._factors, self._pivot = np.zeros((size, size)), np.empty(size)
        _tabulate(dynamics, policy, discount, self._factors)
        _eliminate(self._factors, np.full(size, ending), self._pivot)

    def values(self, reward: Array, magnitude: Array) -> tuple[Array, Array]:
        values, magnitudes = reward.copy(), magnitude.copy()
        _substitute(self._factors, self._pivot, values)
        _substitute(self._factors, self._pivot, magnitudes)
        return values, magnitudes

    def visits(self, initial: Array) -> Array:
        visits = initial.copy()
        _substitute_transposed(self._factors, self._pivot, visits)
        return visits


@inlined
def _multiply(starts: Array, columns: Array, entries: Array, vector: Array, out: Array) -> None:
    """out = (I − A) vector, for the matrix A in compressed rows."""
    for x in range(len(out)):
        total = 0.0
        for k in range(starts[x], starts[x + 1]):
            total += entries[k] * vector[columns[k]]
        out[x] = vector[x] - total


@kernel
def _bicgstab(
    starts: Array, columns: Array, entries: Array, shadow: Array, residual: Array, work: Array, solution: Array
) -> bool:
    """Solve (I − A) solution = residual, with `work` and `solution` at zero. Returns whether it converged.

    SciPy's takes the first residual as its shadow, and so breaks down on a uniform initial distribution.
    """
    direction, image, second_image = work[0], work[1], work[2]
    goal = _KRYLOV_TOLERANCE**2 * _dot(residual, residual)
    rho = alpha = omega = 1.0
    for _ in range(_KRYLOV_STEPS):
        previous, rho = rho, _dot(shadow, residual)
        beta = rho / previous * alpha / omega
        for x in range(len(solution)):
            direction[x] = residual[x] + beta * (direction[x] - omega * image[x])
        _multiply(starts, columns, entries, direction, image)
        alpha = rho / _dot(shadow, image)
        for x in range(len(solution)):
            solution[x] += alpha * direction[x]
            residual[x] -= alpha * image[x]
        remaining = _dot(residual, residual)
        if not remaining > goal:  # A breakdown gives NaN.
            return bool(remaining <= goal)
        _multiply(starts, columns, entries, residual, second_image)
        omega = _dot(second_image, residual) / _dot(second_image, second_image)
        for x in range(len(solution)):
            solution[x] += omega * residual[x]
            residual[x] -= omega * second_image[x]
    return False


@kernel
def _value_residual(starts: Array, columns: Array, entries: Array, ending: float, values: Array, out: Array) -> None:
    """Take (I − γ P) values from `out`. Differences of values stay accurate where the values are huge."""
    for x in range(len(out)):
        out[x] -= ending * values[x]
        for k in range(starts[x], starts[x + 1]):
            out[x] += entries[k] * (values[columns[k]] - values[x])


class LargeChain:
    """`moves` is γ P, and `ending` is 1 − γ."""

    def __init__(self, moves: Any, ending: float, may_be_local: bool = True) -> None:
        self._moves, self._ending = moves, ending
        self._use_factors = may_be_local and self._is_local()

    def _is_local(self) -> bool:
        """Whether some order of the states gives a band no wider than a map's, so that the factors stay sparse."""
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        size, moves = self._moves.shape[0], self._moves.tocoo()
        rank = np.argsort(reverse_cuthill_mckee(self._moves))
        bandwidth = np.abs(rank[moves.row] - rank[moves.col]).max(initial=0)
        return bool(bandwidth <= 4 * np.sqrt(size))

    @cached_property
    def _factors(self) -> Any:
        from scipy.sparse import eye_array
        from scipy.sparse.linalg import splu

        # The diagonal dominates. Pivoting on it keeps a state's rounding out of the states that cannot reach it.
        return splu((eye_array(self._moves.shape[0]) - self._moves).tocsc(), diag_pivot_thresh=0)

    def _approximate(self, right: Array, transposed: bool) -> Array:
        if not self._use_factors:
            moves, scale = self._moves.T.tocsr() if transposed else self._moves, np.abs(right).max()
            solution, work = np.zeros(len(right)), np.zeros((3, len(right)))
            shadow = np.random.default_rng(0).random(len(right))
            if scale == 0 or _bicgstab(moves.indptr, moves.indices, moves.data, shadow, right / scale, work, solution):
                return np.asarray(solution * scale)
            self._use_factors = True
        return np.asarray(self._factors.solve(right, trans="T" if transposed else "N"))

    def _solve(self, right: Array, transposed: bool, tolerance: Callable[[Array], Array]) -> Array:
        """Iterative refinement, until each state's correction is within its `tolerance` at the solution."""
        moves, solution = self._moves, self._approximate(right, transposed)
        for _ in range(_REFINEMENTS):
            residual = right.copy()
            if transposed:
                residual += solution @ moves - solution
            else:
                _value_residual(moves.indptr, moves.indices, moves.data, self._ending, solution, residual)
            correction = self._approximate(residual, transposed)
            solution += correction
            if (np.abs(correction) <= tolerance(solution)).all():
                return solution
        if self._use_factors:
            return solution
        self._use_factors = True
        return self._solve(right, transposed, tolerance)

    def values(self, reward: Array, magnitude: Array) -> tuple[Array, Array]:
        magnitudes = self._solve(magnitude, False, lambda found: 1e-3 * found)
        return self._solve(reward, False, lambda _: 1e-12 * magnitudes), magnitudes

    def visits(self, initial: Array) -> Array:
        accuracy = max(1e-12, 1e-14 / self._ending)
        return self._solve(initial, True, lambda found: accuracy * (found + _RARE / self._ending))


class _TwoHalves:
    """The chain of `half_moves`. Each half of a step is discounted by √γ, and the afterstates pay nothing."""

    def __init__(self, moves: Any, discount: float) -> None:
        self._size, root = moves.shape[0], np.sqrt(discount)
        self._chain = LargeChain(root * moves, (1 - discount) / (1 + root), may_be_local=False)

    def _padded(self, vector: Array) -> Array:
        return np.pad(vector, (0, self._size - len(vector)))

    def values(self, reward: Array, magnitude: Array) -> tuple[Array, Array]:
        values, magnitudes = self._chain.values(self._padded(reward), self._padded(magnitude))
        return values[: len(reward)], magnitudes[: len(reward)]

    def visits(self, initial: Array) -> Array:
        return self._chain.visits(self._padded(initial))[: len(initial)]
