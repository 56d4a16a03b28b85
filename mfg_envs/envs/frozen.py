"""The episodes of a finite game: what all share, and those against one frozen flow."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.random import Generator

from mfg_envs._support.checks import as_integer
from mfg_envs._support.kernels import kernel_using
from mfg_envs.arrays import Array, Batch, as_flow, take_rows
from mfg_envs.continuous.particles import Particles
from mfg_envs.envs.episodes import Crowd, Episodes, Info, Options, Step, TableSpec, start_options
from mfg_envs.envs.observations import IndexObserver, Observer, make_observer
from mfg_envs.errors import InputError
from mfg_envs.finite.mdp import FrozenMDP
from mfg_envs.finite.sampling import (
    END,
    INITIAL,
    Sampler,
    draw_start,
    draw_step,
    episode_length,
    python_start,
    python_step,
)
from mfg_envs.finite.signals import SignalGame
from mfg_envs.finite.tables import flow_shape, has_crowd_actions, is_stationary, legal_actions
from mfg_envs.finite.tools import freeze
from mfg_envs.game import Game, as_game

_UNIFORMS_AT_ONCE = 256


@kernel_using(draw_start)
def draw_starts(sampler: Sampler, nodes: Array, uniforms: Array, states: Array) -> None:
    for i in range(len(states)):
        states[i] = draw_start(sampler, nodes[i], uniforms[i])


@kernel_using(draw_step)
def draw_steps(
    sampler: Sampler, running: Array, actions: Array, uniforms: Array, players: Array, rewards: Array, ends: Array
) -> None:
    """Move the running players, whose rows hold nodes and states. One whose episode ends stays where it is."""
    nodes, states = players[0], players[1]
    for i in range(len(actions)):
        if running[i]:
            rewards[i], child, states[i] = draw_step(sampler, nodes[i], states[i], actions[i], uniforms[i])
            if child == END:
                ends[i] = True
            else:
                nodes[i] = child


def as_actions(actions: object, count: int, n_actions: int) -> Array:
    """`count` valid actions, as kernels need them."""
    array = np.asarray(actions)
    if array.shape != (count,) or array.dtype.kind not in "iu":
        raise InputError(f"actions must be {count} integers; got {array.dtype} in shape {array.shape}")
    if array.dtype != np.int64 or not array.flags.carray:  # Else a kernel would be compiled again.
        array = array.astype(np.int64)
    # Read as unsigned, a negative action is too large as well.
    unsigned = array.view(np.uint64)
    if unsigned[unsigned.argmax()] >= n_actions:  # Quicker than `max`.
        index = int((unsigned >= n_actions).argmax())
        raise InputError(f"actions must be from 0 to {n_actions - 1}; got {array[index]} at index {index}")
    return array


class FiniteEpisodes(Episodes[Crowd]):
    """Players of a finite game, whose actions may be masked."""

    def __init__(self, game: Game, observer: Observer, count: int) -> None:
        super().__init__(game, observer, count)
        self._n_actions, self._legal = game.n_actions, legal_actions(game)
        self.action_space = spaces.Discrete(game.n_actions)
        start = game.initial if is_stationary(game) else None
        self.table_spec = TableSpec(game.shape, game.discount, None, self._legal, has_crowd_actions(game), start)
        # The rows hold each player's node in the sampler's tables, and its state.
        self._players = np.zeros((2, self.count), dtype=np.int64)

    @property
    def states(self) -> Array:  # type: ignore[override]
        return self._players[1, :]

    def checked(self, actions: object, name: str) -> Array:
        return as_actions(actions, self.count, self._n_actions)

    def action_masks(self) -> Array:
        """A new array of booleans in shape (episodes, actions)."""
        if self._legal is None:
            return np.ones((self.count, self._n_actions), dtype=bool)
        return np.asarray(self._legal[self.nodes if len(self._legal) > 1 else 0, self.states])

    def info(self, rows: Array | None = None) -> Info:
        if self._legal is None:
            return {}
        masks = self.action_masks().astype(np.int8)
        if rows is None:
            return {"action_mask": masks, "_action_mask": self.everyone.copy()}
        return {"action_mask": masks * rows[:, None], "_action_mask": rows.copy()}

    def info_of_one(self) -> Info:
        return {} if self._legal is None else self._mask_info(self.nodes[0], self._players[1, 0])

    def _mask_info(self, node: int, state: int) -> Info:
        legal: Any = self._legal
        return {"action_mask": legal[node if len(legal) > 1 else 0, state].astype(np.int8)}


class FrozenEpisodes(FiniteEpisodes[FrozenMDP]):
    """A finite game at a fixed flow. With the flow None it is that of the uniform policy."""

    def __init__(self, game: Game, crowd: Any, observation: str, count: int) -> None:
        super().__init__(as_game(game), make_observer(observation, game), count)
        self.step_limit = episode_length(game) if game.horizon is None else -1
        self._is_index, self._steps_left = isinstance(self.observer, IndexObserver), 0
        self._uniforms: list[float] = []
        self._uniforms_from: Generator | None = None
        self.set_crowd(crowd if isinstance(crowd, FrozenMDP) else freeze(game, crowd))

    @property
    def nodes(self) -> Array:  # type: ignore[override]
        return self._players[0, :]

    def freeze(self, flow: object) -> FrozenMDP:
        if isinstance(flow, Particles):
            raise InputError("flow must be a table for a finite game; got Particles, which serve continuous games")
        return FrozenMDP(self.game, as_flow(flow, flow_shape(self.game)))

    def set_crowd(self, crowd: FrozenMDP) -> None:
        self.crowd = crowd
        self._python_step: tuple[Callable[..., tuple[float, int, int]], Array, memoryview] | None = None

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_python_step": None}

    def observe(self, nodes: Array, states: Array) -> Batch:
        return self.observer.observe(nodes, states, self.crowd.flow, nodes)

    def _asked_start(self, options: Options) -> tuple[int, int | None]:
        """The node (or `INITIAL`) and the state (or None) that the options of `reset` ask for."""
        n_nodes, n_states, _ = self.game.shape
        node, state = start_options(options, n_nodes)
        return INITIAL if node is None else node, None if state is None else as_integer("state", state, 0, n_states - 1)

    def start(self, rows: Array, options: Options, rng: Generator) -> None:
        node, state = self._asked_start(options)
        if state is None:
            self._start_at(rows, node, rng.random(np.count_nonzero(rows)))
        else:
            self._players[0][rows], self._players[1][rows] = max(node, 0), state

    def start_after_step(self, rows: Array, rng: Generator) -> None:
        self._start_at(rows, INITIAL, self._step_uniforms[rows])  # Their own numbers of that step are unused.

    def _start_at(self, rows: Array, node: int, uniforms: Array) -> None:
        states = np.full(len(uniforms), node)
        draw_starts(self.crowd.sampler, states, uniforms, states)  # Each state takes its node's place.
        self._players[0][rows], self._players[1][rows] = max(node, 0), states

    def advance(self, actions: Array, running: Array | None, rng: Generator) -> tuple[Array, Array, Array]:
        count, moving = self.count, self.everyone if running is None else running
        rewards, terminated = np.zeros(count), np.zeros(count, bool)
        self._step_uniforms = rng.random(count)
        draw_steps(self.crowd.sampler, moving, actions, self._step_uniforms, self._players, rewards, terminated)
        return rewards, terminated, np.zeros(count, bool)

    def frames(self) -> tuple[Array, ...]:
        from mfg_envs.rendering import render_frame

        cells = self._players.T.tolist()
        if isinstance(game := self.game, SignalGame):
            flow = self.crowd.flow
            return tuple(render_frame(game.plain, node, *game.as_drawn(node, flow[node], at)) for node, at in cells)
        return tuple(render_frame(self.game, node, self.crowd.state_flow[node], state) for node, state in cells)

    # One episode moves in Python's own numbers, since a batch of one would take several times as long.

    def _refill(self, rng: Generator) -> float:
        """Draw a block of uniform numbers, since one at a time would take most of a step. Pops the first."""
        self._uniforms_from, self._uniforms = rng, rng.random(_UNIFORMS_AT_ONCE)[::-1].tolist()
        return float(self._uniforms.pop())

    def start_one(self, options: Options, rng: Generator) -> tuple[Array, Info]:
        node, state = self._asked_start(options) if options else (INITIAL, None)
        u = self._uniforms.pop() if self._uniforms and self._uniforms_from is rng else self._refill(rng)
        _, row, cell = self._python_step or self._prepare_python_step()
        cell[1] = python_start(self.crowd.sampler, node, u) if state is None else state
        cell[0], self._steps_left = max(node, 0), self.step_limit  # Without a limit, it stays negative.
        return row.copy() if self._is_index else take_rows(self.observations(), 0), self.info_of_one()

    def _prepare_python_step(self) -> tuple[Callable[..., tuple[float, int, int]], Array, memoryview]:
        """The sampler, and two views of the player's node and state."""
        row = self._players.reshape(2)
        self._python_step = python_step(self.crowd.sampler), row, row.data
        return self._python_step

    def step_one(self, action: Any, rng: Generator) -> Step:
        try:
            index = operator.index(action)
        except TypeError:
            index = -1
        if not 0 <= index < self._n_actions:
            raise InputError(f"action must be an integer from 0 to {self._n_actions - 1}; got {action!r}")
        draw, row, cell = self._python_step or self._prepare_python_step()
        u = self._uniforms.pop() if self._uniforms else self._refill(rng)
        reward, node, cell[1] = draw(cell[0], cell[1], index, u)
        if not (terminated := node == END):
            cell[0] = node
        self._steps_left = left = self._steps_left - 1
        if self._is_index:
            seen = row.copy()
        else:
            nodes = row[:1]
            seen = take_rows(self.observer.observe(nodes, row[1:], self.crowd.flow, nodes), 0)
        info = {} if self._legal is None else self._mask_info(cell[0], cell[1])
        return seen, reward, terminated, not (terminated or left), info
