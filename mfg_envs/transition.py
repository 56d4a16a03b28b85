"""One step of a player's dynamics, in sparse form."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from mfg_envs._support.checks import check_cells
from mfg_envs._support.kernels import kernel
from mfg_envs.arrays import ROUNDING, Array, as_distributions, as_floats, place, read_only
from mfg_envs.errors import InputError

_PAIRS, _OUTCOMES = ("state", "action"), ("afterstate", "outcome")


def _as_indices(name: str, value: object, axes: tuple[str, ...]) -> Array:
    array = np.asarray(value)
    if array.ndim != len(axes) or array.dtype.kind not in "iu" or array.size == 0:
        raise InputError(
            f"{name} must hold integers in shape ({', '.join(f'{axis}s' for axis in axes)}); "
            f"got {array.dtype} in shape {array.shape}"
        )
    return array


def _in_range(name: str, array: Array, axes: tuple[str, ...], count: int) -> Array:
    """A checked copy, unsigned so that kernels index with it at no cost."""
    if array.min() < 0 or array.max() >= count:
        index = np.argwhere((array < 0) | (array >= count))[0]
        raise InputError(f"{name} must lie in 0..{count - 1}; got {array[tuple(index)]}{place(axes, index)}")
    return read_only(np.array(array, dtype=np.uint32, order="C"))


@kernel
def _is_stochastic(rows: Array) -> bool:
    """A quick yes for a table that is built at every edge of every round."""
    is_sound = True
    for i in range(rows.shape[0]):
        total = 0.0
        for k in range(rows.shape[1]):
            total += rows[i, k]
            is_sound &= rows[i, k] >= 0
        is_sound &= abs(total - 1) <= ROUNDING
    return is_sound


@kernel
def _compress(rows: Array, successors: Array, probabilities: Array) -> int:
    """Move each row's possible outcomes to its front, and its others after them. Returns the most that a row has."""
    widest = 0
    for i in range(len(rows)):
        filled = 0
        for is_possible in (True, False):
            for k in range(rows.shape[1]):
                if (rows[i, k] > 0) == is_possible:
                    successors[i, filled], probabilities[i, filled] = k, rows[i, k]
                    filled += 1
            if is_possible:
                widest = max(widest, filled)
    return widest


@lru_cache(maxsize=4)
def _own_afterstates(states: int, actions: int) -> tuple[Array, Array]:
    """`row` and `law`, where every state and action has its own."""
    law = read_only(np.arange(states * actions, dtype=np.uint32))
    return law.reshape(states, actions), law


def _default_law(n_laws: int, n_afterstates: int) -> Array:
    """One row of probabilities for all afterstates, or else each its own."""
    return np.zeros(n_afterstates, dtype=np.uint32) if n_laws == 1 else np.arange(n_afterstates, dtype=np.uint32)


class Transition:
    """One step of a player's dynamics, in a sparse form that goes through afterstates.

    An afterstate is where a player stands after acting and before chance. Action a in state x leads to the afterstate
    r = `row[x, a]`, and from there to the state `successors[r, k]` with probability `probabilities[law[r], k]`. Pairs
    of state and action with the same outcomes can share an afterstate, and afterstates can share their probabilities.
    Both save time and memory.

    Args:
        row: The afterstate of each state and action, as integers in shape (states, actions).
        successors: The states that may follow each afterstate, as integers in shape (afterstates, outcomes).
        probabilities: The probabilities of those outcomes: one row of shape (outcomes,) for all afterstates, a row for
            each in shape (afterstates, outcomes), or with `law` any number of rows.
        law: The row of `probabilities` that each afterstate uses, as integers in shape (afterstates,).

    Raises:
        InputError: If the shapes do not fit, an index is out of range, or a row of probabilities does not sum to 1.
    """

    __slots__ = ("law", "probabilities", "row", "successors")

    def __init__(
        self, row: ArrayLike, successors: ArrayLike, probabilities: ArrayLike, law: ArrayLike | None = None
    ) -> None:
        rows, targets = _as_indices("row", row, _PAIRS), _as_indices("successors", successors, _OUTCOMES)
        given = np.atleast_2d(as_floats("probabilities", probabilities))
        count, width = targets.shape
        if law is None:
            law = _default_law(len(given), count)
            shape = (1 if len(given) == 1 else count, width)
        else:
            shape = (len(given), width)
        laws = _as_indices("law", law, ("afterstate",))
        if len(laws) != count:
            raise InputError(f"law must have one entry for each of {count} afterstates; got {len(laws)}")
        self.probabilities = as_distributions("probabilities", given, _OUTCOMES, shape, copy=True)
        self.row = _in_range("row", rows, _PAIRS, count)
        self.successors = _in_range("successors", targets, _OUTCOMES, len(rows))
        self.law = _in_range("law", laws, ("afterstate",), len(given))

    @classmethod
    def from_dense(cls, matrix: ArrayLike) -> Self:
        """Build a transition from a full table of probabilities.

        Args:
            matrix: P(x′ | x, a), in shape (states, actions, next states).

        Returns:
            A transition with an afterstate for each state and action.
        """
        # A game whose crowd moves its transitions comes here at every edge of every round, so this is lean.
        dense = read_only(as_floats("transition", matrix))
        if not (dense.ndim == 3 and dense.size and _is_stochastic(dense.reshape(-1, dense.shape[2]))):
            dense = as_distributions("transition", matrix, ("state", "action", "next state"))
        states, actions, targets = dense.shape
        if targets != states:
            raise InputError(f"transition must have shape (states, actions, states); got {dense.shape}")
        successors = np.empty((states * actions, states), np.uint32)
        probabilities = np.empty(successors.shape)
        width = _compress(dense.reshape(-1, states), successors, probabilities)
        step = object.__new__(cls)
        step.row, step.law = _own_afterstates(states, actions)
        step.successors = read_only(successors[:, :width].copy())
        step.probabilities = read_only(probabilities[:, :width].copy())
        return step

    @classmethod
    def from_sparse(cls, matrices: Sequence[Any]) -> Self:
        """Build a transition from sparse matrices, without ever forming the full table.

        Args:
            matrices: One SciPy sparse matrix of shape (states, next states) for each action.

        Returns:
            A transition with an afterstate for each state and action, each with as many outcomes as the fullest row.
        """
        from scipy.sparse import csr_array

        shapes = [np.shape(matrix) for matrix in matrices]
        if len(set(shapes)) != 1 or len(shapes[0]) != 2 or shapes[0][0] != shapes[0][1] or not shapes[0][0]:
            raise InputError(f"transition must list a matrix (states, states) for each action; got shapes {shapes}")
        tables = [csr_array(matrix, copy=True) for matrix in matrices]
        for table in tables:
            table.sum_duplicates()
            table.eliminate_zeros()
        states, actions = shapes[0][0], len(tables)
        width = max(1, *(int(np.diff(table.indptr).max()) for table in tables))
        check_cells("The transition", states=states, actions=actions, outcomes=width)
        successors, padded = np.zeros((states, actions, width), dtype=np.uint32), np.zeros((states, actions, width))
        for action, table in enumerate(tables):
            state = np.repeat(np.arange(states), np.diff(table.indptr))
            outcome = np.arange(table.nnz) - table.indptr[state]
            successors[state, action, outcome] = table.indices
            padded[state, action, outcome] = as_floats("transition", table.data)
        checked = as_distributions("transition", padded, ("state", "action", "stored outcome"))
        row = np.arange(states * actions).reshape(states, actions)
        return cls(row, successors.reshape(-1, width), checked.reshape(-1, width))

    def with_probabilities(self, probabilities: ArrayLike) -> Self:
        """Give the same successors other probabilities.

        Where only the probabilities follow the crowd, this is far cheaper than building a new transition.

        Args:
            probabilities: Rows with an entry for each outcome: as many as this transition has, or a single one for all
                afterstates, or one for each afterstate.

        Returns:
            A new transition. This one stays as it is.
        """
        other = object.__new__(type(self))
        other.row, other.successors, other.law = self.row, self.successors, self.law
        given, shape = np.atleast_2d(as_floats("probabilities", probabilities)).copy(), self.probabilities.shape
        if len(given) != shape[0] and len(given) in (1, len(self.law)):
            shape = (len(given), shape[1])
            other.law = read_only(_default_law(len(given), len(self.law)))
        if given.shape == shape and _is_stochastic(given):
            other.probabilities = read_only(given)
        else:
            other.probabilities = as_distributions("probabilities", given, _OUTCOMES, shape)
        return other

    def unshared(self) -> "Transition":
        """Undo the sharing of afterstates and of probabilities.

        Returns:
            The same dynamics, with an afterstate and a row of probabilities for each state and action.
        """
        rows = self.row.ravel()
        own = np.arange(rows.size)
        probabilities = self.probabilities[self.law[rows]]
        return Transition(own.reshape(self.row.shape), self.successors[rows], probabilities, own)

    def contents(self) -> tuple[bytes, ...]:
        """Give a hashable value by which to compare transitions.

        Returns:
            The bytes of the four arrays.
        """
        return tuple(getattr(self, name).tobytes() for name in self.__slots__)

    def to_dense(self) -> Array:
        """Build the full table of probabilities.

        Returns:
            P(x′ | x, a), in shape (states, actions, next states).
        """
        dense = np.zeros((len(self.successors), len(self.row)))
        np.add.at(dense, (np.arange(len(dense))[:, None], self.successors), self.probabilities[self.law])
        return dense[self.row]


def as_transition(given: Any, legal: Array | None = None) -> Transition:
    """A `Transition` from any form that a game may give. A matrix may hold anything where `legal` is False."""
    if isinstance(given, Transition):
        return given
    if _is_sparse(given):
        raise InputError("A sparse transition must be a list, with one matrix (states, states) for each action")
    if is_sparse_list(given):
        return Transition.from_sparse(given if legal is None else _sparse_staying_put(given, legal))
    return Transition.from_dense(given if legal is None else _dense_staying_put(given, legal))


def _dense_staying_put(matrix: object, legal: Array) -> Array:
    dense = as_floats("transition", matrix)
    if dense.shape != (*legal.shape, len(legal)):
        return dense  # Its reader says what is wrong.
    return np.where(legal[:, :, None], dense, np.eye(len(legal))[:, None, :])


def _sparse_staying_put(matrices: Sequence[Any], legal: Array) -> Sequence[Any]:
    from scipy.sparse import csr_array, diags_array

    if [np.shape(matrix) for matrix in matrices] != [(len(legal), len(legal))] * legal.shape[1]:
        return matrices
    return [
        diags_array(keeps.astype(float)) @ csr_array(matrix) + diags_array((~keeps).astype(float))
        for matrix, keeps in zip(matrices, legal.T, strict=True)
    ]


def is_sparse_list(value: object) -> bool:
    return isinstance(value, list | tuple) and any(map(_is_sparse, value))


def _is_sparse(value: object) -> bool:
    # SciPy's own test would cost every game its import.
    return hasattr(value, "tocsr")
