"""Functions of the crowd that are linear in a few of its moments, with their own weights at each node."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from mfg_envs._support.kernels import kernel
from mfg_envs.arrays import Array, Flow, Policy, as_floats, read_only
from mfg_envs.errors import InputError
from mfg_envs.finite.sampling import cumulate, draw_rows
from mfg_envs.game import Game
from mfg_envs.grid import Grid
from mfg_envs.policy import Actor

_MOST_DEGREES, _CROWDS_A_MOMENT, _CROWDS_A_WINDOW = 8, 4, 12
# The share of a window that counts as empty, beside an even one, and the size of its logarithm beside a moment's.
_EMPTY, _LOG_SCALE = 1e-2, 0.1
# The ridge: a share of the features' variance, and the square of a spread too small to learn a slope from.
_RIDGE, _LEAST_RIDGE = 1e-4, 1e-10


class Moments(NamedTuple):
    """The features of a crowd: 1, its Legendre moments, two products of those, and the log of its mass in windows."""

    #: Each in shape (states, features).
    polynomials: Array
    windows: Array

    @classmethod
    def of(cls, game: Game, crowds: int) -> Self:
        """As many as a fit to this many crowds can bear. They are taken for each population and each axis."""
        grid, populations = game.grid, np.eye(len(game.populations))
        degrees = min(math.ceil(crowds / _CROWDS_A_MOMENT / len(populations)), _MOST_DEGREES) if crowds > 1 else 0
        places = [_places(grid, axis)[index] for axis, index in enumerate(grid.coordinates().T)]
        columns = [
            np.polynomial.Legendre.basis(degree)(place)
            for degree in range(1, degrees + 1)
            for size, place in zip(grid.shape, places, strict=True)
            if degree < size
        ]
        across = int((crowds / _CROWDS_A_WINDOW / len(populations)) ** (1 / len(grid.shape)))
        windows: Array = np.ones((1, 1 if across > 2 else 0))
        for size in grid.shape:
            count = min(max(across, 1), size)
            windows = np.kron(windows, np.eye(count)[np.arange(size) * count // size])
        return cls(np.kron(populations, np.reshape(columns, (-1, grid.size)).T), np.kron(populations, windows))

    def __call__(self, crowds: Flow) -> Array:
        """(crowds, features)"""
        moments = crowds @ self.polynomials
        masses = _LOG_SCALE * np.log(crowds @ self.windows * self.windows.shape[1] + _EMPTY)
        return np.column_stack([np.ones(len(crowds)), moments, moments[:, :1] * moments[:, :2], masses])


def _places(grid: Grid, axis: int) -> Array:
    """From −1 to 1. Where the ticks are numbers, the first moment is then their mean, such as mean wealth."""
    ticks = np.array(grid.ticks_along(axis))
    values = ticks.astype(float) if ticks.dtype.kind in "iuf" else np.arange(float(len(ticks)))
    return np.asarray(2 * (values - values.min()) / (np.ptp(values) or 1) - 1)


def regression(features: Array) -> Array:
    """Ridge regression at each node, as a matrix: `regression(features) @ targets` gives the weights.

    `features` has shape (nodes, crowds, features) and starts with the constant. The result swaps the last two axes.
    """
    count, mean = features.shape[1], features[:, :, 1:].mean(axis=1, keepdims=True)
    centred = (features[:, :, 1:] - mean).swapaxes(1, 2)
    covariance = centred @ centred.swapaxes(1, 2) / count
    ridge = _RIDGE * np.trace(covariance, axis1=1, axis2=2) + _LEAST_RIDGE
    slopes = np.linalg.solve(covariance + ridge[:, None, None] * np.eye(centred.shape[1]), centred / count)
    return np.concatenate([1 / count - mean @ slopes, slopes], axis=1)


@kernel
def _combine(weights: Array, nodes: Array, features: Array, out: Array) -> None:
    for i in range(len(nodes)):
        for f in range(features.shape[1]):
            feature, row = features[i, f], weights[nodes[i], f]
            for k in range(len(row)):
                out[i, k] += feature * row[k]


def combine(weights: Array, nodes: Array, features: Array) -> Array:
    """The fitted function at each node and row of features. `weights` has shape (nodes, features, ...)."""
    out = np.zeros((len(nodes), *weights.shape[2:]))
    flat = read_only(weights.reshape(*weights.shape[:2], -1))
    _combine(flat, read_only(nodes), features, out.reshape(len(nodes), flat.shape[2]))
    return out


@kernel
def _softmax(legal: Array, nodes: Array, logits: Array) -> None:
    for i in range(len(logits)):
        allowed = legal[nodes[i] if len(legal) > 1 else 0]
        for x in range(logits.shape[1]):
            row, top, total = logits[i, x], -math.inf, 0.0
            for a in range(len(row)):
                if allowed[x, a]:
                    top = max(top, row[a])
            for a in range(len(row)):
                row[a] = math.exp(row[a] - top) if allowed[x, a] and row[a] - top > -40 else 0.0
                total += row[a]
            for a in range(len(row)):
                row[a] /= total


@dataclass(frozen=True, eq=False)
class MomentPolicy(Actor):
    """A policy whose logits at each node, state and action are linear in the crowd's `Moments`."""

    moments: Moments
    #: (nodes, features, states, actions)
    weights: Array
    #: (nodes or 1, states, actions)
    legal: Array

    observation = "index-density"

    @property
    def n_actions(self) -> int:
        return int(self.weights.shape[3])

    @property
    def layers(self) -> tuple[Array]:
        return (self.weights,)

    def tables(self, nodes: Array, crowds: Flow) -> Policy:
        """(crowds, states, actions): the policy at each node, when the players are spread as that crowd is."""
        table = combine(self.weights, nodes, self.moments(crowds))
        _softmax(read_only(self.legal), read_only(nodes), table)
        return table

    def __call__(
        self, observations: Array, rng: np.random.Generator | None = None, *, action_masks: Array | None = None
    ) -> Array:
        rows, (n_nodes, _, n_states, _) = np.atleast_2d(as_floats("observation", observations)), self.weights.shape
        fits = rows.shape[1:] == (2 + n_states,) and np.isfinite(rows).all() and (rows >= 0).all()
        if not (fits and (rows[:, :2] < (n_nodes, n_states)).all() and (rows[:, :2] % 1 == 0).all()):
            raise InputError(
                f"This policy takes rows [node, state, *density] of a game with {n_nodes} nodes and {n_states} states; "
                f'got shape {rows.shape}. Make the environment with observation="{self.observation}".'
            )
        crowds, index = np.unique(np.delete(rows, 1, axis=1), axis=0, return_inverse=True)
        answer = self.tables(crowds[:, 0].astype(np.int64), crowds[:, 1:])[index.ravel(), rows[:, 1].astype(np.int64)]
        answer = answer if rng is None else draw_rows(cumulate(answer), rng)
        return np.asarray(answer if np.ndim(observations) == 2 else answer[0])

    def to_tree(self) -> dict[str, Any]:
        return {"moments": tuple(self.moments), "weights": self.weights, "legal": self.legal}

    @classmethod
    def from_tree(cls, tree: dict[str, Any]) -> Self:
        policy = cls(Moments(*tree["moments"]), tree["weights"], tree["legal"])
        n_nodes, n_features, *cells = policy.weights.shape
        has_features = policy.moments(np.ones((1, cells[0]))).shape[1] == n_features
        if not (has_features and policy.legal.shape in ((n_nodes, *cells), (1, *cells))):  # Kernels check no bounds.
            raise ValueError("the shapes of its policy do not fit together")
        return policy
