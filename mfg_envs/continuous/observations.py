"""What a player of a continuous game sees: its node and state as they are, or as features for a network."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Self, TypeAlias

import numpy as np
from gymnasium import spaces

from mfg_envs.arrays import Array
from mfg_envs.continuous.rules import feature_range
from mfg_envs.continuous_game import SampledGame
from mfg_envs.encodings import hats, node_features
from mfg_envs.errors import InputError, match_name
from mfg_envs.scenarios import ScenarioGraph

#: A function of (nodes, states) that gives one observation a row, for one crowd.
Observe: TypeAlias = Callable[[Array, Array], Array]

_BINS, _REACH = 32, 2
# An environment's players often start within a hundredth of its range. Unless a network can tell them apart there,
# they all flee the crowd to the same side.
_MAGNIFICATIONS = (1, 5, 25)
# The density that counts as empty, as a share of the uniform one.
_EMPTY = 0.03


class RawObserver:
    """Rows [node, *state]."""

    kind = "raw"

    def __init__(self, game: SampledGame) -> None:
        # Gymnasium's checker objects to infinite bounds.
        most, states = np.finfo(np.float32).max, game.state_space
        low = np.r_[0, states.low[: game.n_observed].clip(-most)]
        high = np.r_[max(game.scenarios.n_nodes - 1, 1), states.high[: game.n_observed].clip(max=most)]
        self.space = spaces.Box(low.astype(np.float32), high.astype(np.float32))

    def at(self, crowd: Array) -> Observe:
        return self._observe

    def _observe(self, nodes: Array, states: Array) -> Array:
        rows = np.empty((len(nodes), 1 + states.shape[1]), np.float32)
        rows[:, 0], rows[:, 1:] = nodes, states
        return rows


@dataclass(frozen=True, eq=False)
class StateFeatures:
    """Floats in [−1, 1]: time and the common noise, and on each axis the position and 16 bumps over it."""

    of_node: Array
    state_range: Array
    is_periodic: Array
    #: "clipped" is as above. "open" has no bumps: it shows the position at three magnifications about the range's
    #: middle, and tells states beyond the range apart. "open-bumps" adds bumps, which are closest at the middle: short
    #: episodes need their precision. "one-hot" is for whole numbers.
    encoding: str

    @classmethod
    def of(cls, game: SampledGame) -> Self:
        ranges = feature_range(game)[: game.n_observed]
        is_periodic = np.isin(np.arange(len(ranges)), game.periodic)
        return cls(node_features(game.scenarios), ranges, is_periodic, game.state_encoding)

    def place(self, states: Array) -> Array:
        """From 0 to 1 over the range."""
        return np.asarray((states - self.state_range[:, 0]) / (self.state_range[:, 1] - self.state_range[:, 0]))

    def __call__(self, nodes: Array, states: Array) -> Array:
        if self.encoding == "one-hot":
            return np.concatenate([self.of_node[nodes], one_hot(states, self.state_range)], axis=1, dtype=np.float32)
        if self.encoding in ("open", "open-bumps"):
            position = 2 * self.place(states) - 1
            parts = [np.tanh(factor * position) for factor in _MAGNIFICATIONS]
            if self.encoding == "open-bumps":
                parts += [hats(axis) for axis in (parts[1].T + 1) / 2]
        else:
            place = self.place(states).clip(0, 1)
            parts = [2 * place - 1, *(hats(*axis) for axis in zip(place.T, self.is_periodic, strict=True))]
        return np.concatenate([self.of_node[nodes], *parts], axis=1, dtype=np.float32)


def one_hot(states: Array, state_range: Array) -> Array:
    """For states of one axis, which are the whole numbers within its range."""
    return np.asarray(np.rint(states) == np.arange(math.ceil(state_range[0, 0]), state_range[0, 1]))


class OwnObserver:
    """A player's `StateFeatures`."""

    kind = "no-crowd"

    def __init__(self, game: SampledGame) -> None:
        self.features = StateFeatures.of(game)
        ranges = self.features.state_range
        probe = self.at(ranges.mean(axis=1)[None, None])(np.zeros(1, int), ranges[None, :, 0])
        self.space = spaces.Box(-1.0, 1.0, probe.shape[1:], np.float32)

    def at(self, crowd: Array) -> Observe:
        return self.features


class FeatureObserver(OwnObserver):
    """The player's own features, and then the crowd's.

    The crowd is seen now and as expected two steps on: the offset to its mean, and its log density at the player and
    how that changes nearby. The density is joint in one or two dimensions, and for each axis apart in more.
    """

    kind = "features"

    def __init__(self, game: SampledGame) -> None:
        axes = list(range(game.state_space.shape[0]))
        self._groups = [axes] if len(axes) <= 2 else [[axis] for axis in axes]
        self._graph, self._periodic = game.scenarios, np.isin(axes, game.periodic)
        super().__init__(game)

    def at(self, crowd: Array) -> Observe:
        """`crowd` holds the particles' states at each node. A live crowd has one node, which stands for all."""
        place = self.features.place(crowd)
        graph = self._graph if len(crowd) > 1 else None
        means, spreads = (_now_and_later(graph, each) for each in (place.mean(axis=1), place.std(axis=1)))
        levels = [_now_and_later(graph, self._log_density(place, axes)) for axes in self._groups]
        tables = [self._slopes(level, axes) for level, axes in zip(levels, self._groups, strict=True)]
        return partial(self._observe, means, np.maximum(spreads[..., 0].mean(axis=0), 0.01), tables)

    def _observe(self, means: Array, spread: Array, tables: list[Array], nodes: Array, states: Array) -> Array:
        rows = nodes if len(means) > 1 else np.zeros_like(nodes)
        free = self.features.place(states)
        place = free.clip(0, 1)
        offsets = (means[rows] - free[:, :, None]) / (3 * spread[:, None])
        # A mean on a circle says nothing.
        offsets = np.tanh(offsets[:, ~self._periodic]).reshape(len(nodes), -1)
        nearby = [table[rows, self._cells(place, axes)] for table, axes in zip(tables, self._groups, strict=True)]
        return np.concatenate([self.features(nodes, states), offsets, *nearby], axis=1, dtype=np.float32)

    def _cells(self, place: Array, axes: list[int]) -> Array:
        index = (place[..., axes] * _BINS).astype(np.int64).clip(0, _BINS - 1)
        return np.asarray(index @ _BINS ** np.arange(len(axes))[::-1])

    def _log_density(self, place: Array, axes: list[int]) -> Array:
        """(nodes, bins[, bins])"""
        from scipy.ndimage import gaussian_filter

        n_nodes, count, size = len(place), place.shape[1], _BINS ** len(axes)
        cells = self._cells(place.clip(0, 1), axes) + size * np.arange(n_nodes)[:, None]
        counts = np.bincount(cells.ravel(), minlength=n_nodes * size).reshape(-1, *[_BINS] * len(axes))
        density = counts * (size / count)
        modes = ["nearest", *("wrap" if self._periodic[axis] else "reflect" for axis in axes)]
        return np.asarray(np.log(gaussian_filter(density, [0] + [1] * len(axes), mode=modes) + _EMPTY))

    def _slopes(self, level: Array, axes: list[int]) -> Array:
        """(nodes, cells, features): the level in each cell, and its change to either side along each axis."""
        parts = [level / 4]
        for position, axis in enumerate(axes, 1):
            mode: Any = "wrap" if self._periodic[axis] else "clip"
            parts += [level.take(np.arange(_BINS) + step, position, mode=mode) - level for step in (-_REACH, _REACH)]
        return np.tanh(np.concatenate(parts, axis=-1), dtype=np.float32).reshape(len(level), _BINS ** len(axes), -1)


def _now_and_later(graph: ScenarioGraph | None, per_node: Array) -> Array:
    """`per_node`, and on a new last axis its expectation two steps on, which reveals no shock."""
    later = per_node
    if graph is not None:
        is_last = np.diff(graph.first_edge) == 0
        chances = graph.edge_probability.reshape(-1, *[1] * (per_node.ndim - 1))
        for _ in range(2):
            expected = np.zeros(per_node.shape)
            expected[is_last] = later[is_last]
            np.add.at(expected, graph.parent, chances * later[graph.child])
            later = expected
    return np.stack([per_node, later], axis=-1)


def make_observer(observation: str, game: SampledGame) -> RawObserver | OwnObserver:
    """The default of finite games, "index", means "raw" here. Features show no crowd whose players may leave."""
    if observation == "crowd-image":
        raise InputError('"crowd-image" needs a finite game\'s grid, and this game has none. Use "features".')
    kinds = {each.kind: each for each in (RawObserver, FeatureObserver, OwnObserver)}
    if game.players_leave:
        kinds["features"] = OwnObserver
    return kinds["raw" if observation == "index" else match_name("observation", observation, kinds)](game)
