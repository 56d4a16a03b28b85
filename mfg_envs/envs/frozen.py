"""The episodes of a finite game: what all share, and those against one frozen flow."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from mfg_envs._support.checks import as_integer
from mfg_envs._support.kernels import kernel_using
from mfg_envs.arrays import Array, Flow, as_flow
from mfg_envs.envs.conventions import Info, Options, as_actions, start_options
from mfg_envs.envs.observations import Observer, make_observer
from mfg_envs.envs.shell import Episodes, Frozen, SingleShell
from mfg_envs.finite.flows import flow_shape, has_crowd_actions, is_stationary
from mfg_envs.finite.masks import legal_actions
from mfg_envs.finite.mdp import FrozenMDP
from mfg_envs.finite.sampling import END, INITIAL, Sampler, draw_start, draw_step, episode_length
from mfg_envs.finite.tools import freeze
from mfg_envs.game import Game, as_game
from mfg_envs.games.registry import game_from


class TableSpec(NamedTuple):
    """What a learner may know without sampling. `game` is None for a simulator, and in a subprocess."""

    shape: tuple[int, int, int]
    discount: float
    game: Game | None
    #: Booleans in shape (nodes or 1, states, actions), or None if every action is legal.
    legal: Array | None = None
    #: Whether a flow has shape (nodes, states, actions).
    crowd_actions: bool = False
    #: In a stationary game, the distribution from which the long run starts.
    long_run_start: Array | None = None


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


class FiniteEpisodes(Episodes[Frozen]):
    """Players of a finite game, whose actions may be masked."""

    def __init__(self, game: Game, observer: Observer, render_mode: str | None) -> None:
        super().__init__(game.scenarios.n_nodes, game.discount, observer, render_mode)
        self._game, self._n_actions, self._legal_table = game, game.n_actions, legal_actions(game)
        start = game.initial if is_stationary(game) else None
        # It may be sent from a worker process, and so leaves the game out.
        self._table = TableSpec(game.shape, game.discount, None, self._legal_table, has_crowd_actions(game), start)

    @property
    def game(self) -> Game:
        """The game that is played. It cannot be replaced."""
        return self._game

    def _allocate(self, count: int) -> "spaces.Discrete[np.int64]":
        # The rows hold each player's node in the sampler's tables, and its state.
        self._players, self._everyone = np.zeros((2, count), dtype=np.int64), np.ones(count, dtype=bool)
        return spaces.Discrete(self._n_actions)

    def _checked(self, actions: ArrayLike, name: str) -> Array:
        return as_actions(actions, len(self._everyone), self._n_actions)

    @abstractmethod
    def _cells(self) -> tuple[Array, Array]:
        """Each player's node and state."""

    def _current_nodes(self) -> Array:
        return self._cells()[0].copy()

    def action_masks(self) -> Array:
        """Say which actions are legal now.

        Returns:
            Booleans in shape (actions,), or for a vector (num_envs, actions). Without a mask they are all True.
        """
        masks = self._masks_at(*self._cells())
        return masks[0] if isinstance(self, SingleShell) else masks

    def _masks_at(self, nodes: Array | int, states: Array | int, dtype: type = bool) -> Array:
        """A new array of the legal actions at a node and a state, or at a batch of them."""
        legal = self._legal_table
        if legal is None:
            return np.ones((*np.shape(states), self._n_actions), dtype)
        return np.array(legal[nodes if len(legal) > 1 else 0, states], dtype)

    def _info(self, episodes: Array | None = None) -> Info:
        if self._legal_table is None:
            return {}
        masks = self._masks_at(*self._cells(), np.int8)
        if episodes is None:
            return {"action_mask": masks, "_action_mask": self._everyone.copy()}
        return {"action_mask": masks * episodes[:, None], "_action_mask": episodes.copy()}


class FrozenEnv(FiniteEpisodes[FrozenMDP]):
    """A finite game at a fixed flow."""

    def __init__(
        self,
        game: Game | str,
        flow: ArrayLike | FrozenMDP | None,
        observation: str,
        render_mode: str | None,
        game_arguments: Mapping[str, object],
    ) -> None:
        game = as_game(game_from(game, game_arguments))
        self.observer = make_observer(observation, game)
        super().__init__(game, self.observer, render_mode)
        self.flow_shape = flow_shape(game)
        # Only a game with no horizon is cut short.
        self.step_limit = episode_length(game) if game.horizon is None else -1
        self.set_mdp(flow if isinstance(flow, FrozenMDP) else freeze(game, flow))

    @property
    def flow(self) -> Flow:
        """The crowd that the player meets. It is read-only: use `set_flow`.

        It comes in shape (nodes, states), or with a crowd of actions (nodes, states, actions).
        """
        return self.mdp.flow

    def set_flow(self, flow: ArrayLike) -> None:
        """Play against another flow from the next step on. Through wrappers, use `mfg_envs.set_flow`.

        Args:
            flow: The crowd, in shape (nodes, states), or with a crowd of actions (nodes, states, actions). It is
                checked and copied.
        """
        self.set_mdp(FrozenMDP(self._game, as_flow(flow, self.flow_shape)))

    def set_mdp(self, mdp: FrozenMDP) -> None:
        """Do what `set_flow` does, with tables that a solver has already built.

        Args:
            mdp: This environment's game, frozen at the new flow. It is neither checked nor copied.
        """
        self.mdp = mdp

    def set_crowd(self, crowd: FrozenMDP) -> None:
        self.set_mdp(crowd)

    def observe(self, nodes: ArrayLike, states: ArrayLike) -> Array:
        """Compute what a player would see at a batch of nodes and states, under the present flow.

        Args:
            nodes: Integers in shape (batch,).
            states: Integers in shape (batch,).

        Returns:
            The observations, in shape (batch, observation size).
        """
        rows = np.asarray(nodes)
        return self.observer.observe(rows, np.asarray(states), self.mdp.flow, rows)

    def _cells(self) -> tuple[Array, Array]:
        return self._players[0], self._players[1]

    def _asked_start(self, options: Options) -> tuple[int, int | None]:
        """The node (or `INITIAL`) and the state (or None) that the options of `reset` ask for."""
        node, state = start_options(options, self.flow_shape[0])
        return (
            INITIAL if node is None else node,
            None if state is None else as_integer("state", state, 0, self.flow_shape[1] - 1),
        )

    def _start(self, episodes: Array, options: Options) -> None:
        node, state = self._asked_start(options)
        if state is None:
            self._start_at(episodes, node, self.np_random.random(np.count_nonzero(episodes)))
        else:
            self._players[0][episodes], self._players[1][episodes] = max(node, 0), state

    def _start_after_step(self, episodes: Array) -> None:
        self._start_at(episodes, INITIAL, self._step_uniforms[episodes])  # Their own numbers of that step are unused.

    def _start_at(self, episodes: Array, node: int, uniforms: Array) -> None:
        states = np.full(len(uniforms), node)
        draw_starts(self.mdp.sampler, states, uniforms, states)  # Each state takes its node's place.
        self._players[0][episodes], self._players[1][episodes] = max(node, 0), states

    def _advance(self, actions: Array, running: Array | None) -> tuple[Array, Array, Array]:
        count, moving = len(actions), self._everyone if running is None else running
        rewards, terminated = np.zeros(count), np.zeros(count, bool)
        self._step_uniforms = self.np_random.random(count)
        draw_steps(self.mdp.sampler, moving, actions, self._step_uniforms, self._players, rewards, terminated)
        return rewards, terminated, np.zeros(count, bool)

    def _observe(self) -> Array:
        return self.observe(self._players[0], self._players[1])

    def _frames(self) -> tuple[Array, ...]:
        from mfg_envs.rendering import render_frame

        cells = zip(*self._cells(), strict=True)
        return tuple(render_frame(self._game, node, self.mdp.state_flow[node], state) for node, state in cells)

    def _single_maker(self) -> Callable[[], SingleShell[FrozenMDP]]:
        from mfg_envs.envs.single import MeanFieldEnv

        return partial(MeanFieldEnv, self._game, self.mdp, self.observer.kind, self.render_mode)
