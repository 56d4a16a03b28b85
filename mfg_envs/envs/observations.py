"""What a player sees: its node and state as indices, or as features for a network."""

from typing import TYPE_CHECKING, Protocol

import numpy as np
from gymnasium import spaces

from mfg_envs.arrays import Array, Flow, log_density
from mfg_envs.encodings import nearby_cells, node_features, places, state_features
from mfg_envs.errors import InputError, match_name
from mfg_envs.finite.signals import SignalGame
from mfg_envs.finite.tables import has_crowd_actions
from mfg_envs.grid import Grid
from mfg_envs.paths.observations import CROWD_OBSERVATIONS, CrowdObserver
from mfg_envs.scenarios import ScenarioGraph

if TYPE_CHECKING:
    from mfg_envs.rendering import Layout

OBSERVATIONS = ("index", "features", "signal", *CROWD_OBSERVATIONS)
# The density that counts as empty, as a share of the uniform one.
_EMPTY = 1e-3
# The weight that each further time keeps in the crowd's outlook.
_FADE = 0.7
# Up to this many nodes × states, all features are computed once for each flow.
_TABULATED_CELLS = 50_000


class Observer(Protocol):
    #: Its name among `OBSERVATIONS`.
    kind: str
    space: spaces.Space[Array]

    def observe(self, nodes: Array, states: Array, crowds: Flow, rows: Array) -> Array:
        """One observation for each node and state. Player i is among the crowd `crowds[rows[i]]`."""


class IndexObserver:
    """Rows [node, state]."""

    kind = "index"

    def __init__(self, n_nodes: int, n_states: int) -> None:
        self.space: spaces.Space[Array] = spaces.MultiDiscrete([n_nodes, n_states])

    def observe(self, nodes: Array, states: Array, crowds: Flow, rows: Array) -> Array:
        pairs = np.empty((len(nodes), 2), dtype=np.int64)
        pairs[:, 0], pairs[:, 1] = nodes, states
        return pairs


class FeatureObserver:
    """Floats in [−1, 1], as many for a large game as for a small one.

    In order: time; the common noise; position on each axis; the population, if there are several; the offset
    to its mean position; and for each population the log density at the player and how it changes nearby:
    now, at the next time, and later. With a crowd of actions, its mean action at those three times comes last.
    """

    kind = "features"

    def __init__(self, scenarios: ScenarioGraph, grid: Grid, n_populations: int, crowd_actions: bool) -> None:
        self._of_node = node_features(scenarios)
        place, self._of_state = places(grid), state_features(grid, n_populations)
        self._place, self._cells, self._n_populations = place, grid.size, n_populations

        near = np.column_stack([np.arange(grid.size), nearby_cells(grid)])
        self._near = near[:, None, :] + grid.size * np.arange(n_populations)[:, None]
        self._scenarios = scenarios
        size = self._of_node.shape[1] + self._of_state.shape[1] + len(grid.shape) + 3 * self._near[0].size
        if crowd_actions:
            size += 3
        self.space: spaces.Space[Array] = spaces.Box(-1.0, 1.0, (size,), np.float32)
        self._crowds: Flow | None = None

    def _read(self, crowds: Flow) -> None:
        self._crowds = crowds
        self._mean_action = np.empty((len(crowds), 0))
        if crowds.ndim == 3:
            mean = crowds.sum(axis=1) @ np.linspace(-1, 1, crowds.shape[2])[:, None]
            outlook = _look_ahead(self._scenarios, mean) if len(crowds) > 1 else (mean, mean)
            self._mean_action, crowds = np.hstack([mean, *outlook]).clip(-1, 1), crowds.sum(axis=2)
        now = log_density(crowds * crowds.shape[1] + _EMPTY).astype(np.float32)
        # A live crowd has only its present, which then stands for its future too.
        ahead = _look_ahead(self._scenarios, now) if len(crowds) > 1 else (now, now)
        self._levels = np.stack([now, *ahead], axis=-1)
        blocks = crowds.reshape(len(crowds), self._n_populations, -1)
        self._mean = blocks @ self._place / np.maximum(blocks.sum(axis=2, keepdims=True), 1e-300)
        self._table: Array | None = None
        if len(crowds) == len(self._of_node) and crowds.size <= _TABULATED_CELLS:
            nodes, states = np.divmod(np.arange(crowds.size), crowds.shape[1])
            self._table = self._compute(nodes, states, nodes)

    def observe(self, nodes: Array, states: Array, crowds: Flow, rows: Array) -> Array:
        if crowds is not self._crowds:
            self._read(crowds)
        if self._table is None:
            return self._compute(nodes, states, rows)
        return np.asarray(self._table.take(nodes * crowds.shape[1] + states, axis=0))

    def _compute(self, nodes: Array, states: Array, rows: Array) -> Array:
        population, cell = np.divmod(states, self._cells)
        places = (rows * len(self._of_state))[:, None, None] + self._near.take(cell, axis=0)
        level = self._levels.reshape(-1, 3).take(places, axis=0)
        here = level[:, :, :1]
        crowd = np.tanh(np.concatenate([here / 4, 2 * (level[:, :, 1:] - here)], axis=2))
        offset = np.tanh(2 * (self._mean[rows, population] - self._place[cell]))
        parts = [self._of_node[nodes], self._of_state[states], offset, crowd.reshape(len(nodes), -1)]
        if self._mean_action.size:
            parts.append(self._mean_action[rows])
        return np.concatenate(parts, axis=1, dtype=np.float32)


def _look_ahead(graph: ScenarioGraph, level: Array) -> tuple[Array, Array]:
    """`level` as expected at the next time, and on average over the times after that. No shock shows early."""
    goes_on = (np.diff(graph.first_edge) > 0)[:, None]
    following, later = np.where(goes_on, 0, level), np.where(goes_on, 0, level)
    for edge in reversed(range(len(graph.child))):
        parent, child, chance = graph.parent[edge], graph.child[edge], graph.edge_probability[edge]
        following[parent] += chance * level[child]
        later[parent] += chance * (_FADE * later[child] + (1 - _FADE) * following[child])
    return following, later


class HistoryObserver:
    """Time and the common noise, and for each step back a one-hot action and signal. "signal" has the last step alone.

    The latest step comes first, so that a weight means the same at every time. What lies before the game is all 0.
    """

    def __init__(self, kind: str, game: SignalGame) -> None:
        self.kind, self._histories, self._n_actions = kind, game.histories, game.n_actions
        self._of_node, n_steps = node_features(game.scenarios), 1 if kind == "signal" else game.scenarios.time[-1] + 1
        self._past = (int(n_steps), game.n_actions + game.signals.shape[1])
        size = self._of_node.shape[1] + self._past[0] * self._past[1]
        self.space: spaces.Space[Array] = spaces.Box(-1.0, 1.0, (size,), np.float32)

    def observe(self, nodes: Array, states: Array, crowds: Flow, rows: Array) -> Array:
        histories, now, players = self._histories, self._of_node[nodes], np.arange(len(nodes))
        past = np.zeros((len(nodes), *self._past), dtype=np.float32)
        for back in range(self._past[0]):
            past[players, back, self._n_actions + histories.last_signal[nodes, states]] = 1
            players, nodes, states = (each[nodes > 0] for each in (players, nodes, states))
            past[players, back, histories.last_action[nodes, states]] = 1
            nodes, states = histories.node_before[nodes], histories.before[nodes, states]
        return np.concatenate([now, past.reshape(len(past), -1)], axis=1)


def make_observer(observation: str, game: "Layout") -> Observer:
    """For a finite game or a simulator."""
    kind, n_populations = match_name("observation", observation, OBSERVATIONS), len(game.populations)
    if isinstance(game, SignalGame) and kind != "index":
        if kind not in ("features", "no-crowd", "signal"):
            raise InputError(f'This game\'s players see only signals, and not {kind!r}. Use "features" or "signal".')
        return HistoryObserver(kind, game)
    if kind == "signal":
        raise InputError('The observation "signal" is for a game from with_signals. On this one, use "features".')
    if kind in CROWD_OBSERVATIONS:
        return CrowdObserver(kind, game.scenarios, game.grid, n_populations)
    if kind == "index":
        return IndexObserver(game.scenarios.n_nodes, game.grid.size * n_populations)
    return FeatureObserver(game.scenarios, game.grid, n_populations, has_crowd_actions(game))
