"""What the single and the vector environment share: a game, and the flow that is injected into it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mfg_envs._support.checks import as_integer
from mfg_envs.arrays import Array, Flow, as_flow
from mfg_envs.envs.conventions import (
    OwnLuck,
    as_render_mode,
    check_start_options,
)
from mfg_envs.envs.observations import make_observer
from mfg_envs.envs.shared_steps import SharedSteps
from mfg_envs.finite.exact.tools import freeze
from mfg_envs.finite.flows import flow_shape, has_crowd_actions, is_stationary
from mfg_envs.finite.masks import legal_actions
from mfg_envs.finite.mdp import FrozenMDP
from mfg_envs.finite.sampling import INITIAL, episode_length
from mfg_envs.game import Game, as_game
from mfg_envs.games.registry import game_from


class FrozenEnv(OwnLuck):
    """A finite game at a fixed flow. `steps_taken` counts the transitions of `step` and of compiled agents alike."""

    #: The steps of the environments that `env_factory` made from this one.
    _factory_steps: SharedSteps | None = None

    def __init__(
        self,
        game: Game | str,
        flow: ArrayLike | FrozenMDP | None,
        observation: str,
        render_mode: str | None,
        game_arguments: Mapping[str, Any],
    ) -> None:
        self._game = game = as_game(game_from(game, game_arguments))
        self.observer = make_observer(
            observation, game.scenarios, game.grid, len(game.populations), has_crowd_actions(game)
        )
        self.render_mode = as_render_mode(render_mode)
        self.flow_shape, self.discount = flow_shape(game), game.discount
        self._table_shape, self._legal_table = game.shape, legal_actions(game)
        self._long_run_start = game.initial if is_stationary(game) else None
        self.steps_taken = 0
        # Only a game with no horizon is cut short.
        self.step_limit = episode_length(game) if game.horizon is None else -1
        self.set_mdp(flow if isinstance(flow, FrozenMDP) else freeze(game, flow))

    @property
    def game(self) -> Game:
        """The game that is played. It cannot be replaced."""
        return self._game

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

    def _masks_at(self, nodes: Any, states: Any, dtype: type = bool) -> Array:
        """A new array of the legal actions at a node and a state, or at a batch of them."""
        legal = self._legal_table
        if legal is None:
            return np.ones((*np.shape(states), self._table_shape[2]), dtype)
        return np.array(legal[nodes if len(legal) > 1 else 0, states], dtype)

    def _start(self, options: Mapping[str, Any] | None) -> tuple[int, int | None]:
        """The node (or `INITIAL`) and the state (or None) that the options of `reset` ask for."""
        if not options:
            return INITIAL, None
        check_start_options(options)
        node, state = options.get("node"), options.get("state")
        return (
            INITIAL if node is None else as_integer("node", node, 0, self.flow_shape[0] - 1),
            None if state is None else as_integer("state", state, 0, self.flow_shape[1] - 1),
        )

    def _draw(self, node: int, state: int) -> Array:
        from mfg_envs.rendering import render_frame

        return render_frame(self._game, node, self.mdp.state_flow[node], state)
