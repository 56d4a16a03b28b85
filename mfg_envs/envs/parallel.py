"""A finite crowd as a PettingZoo environment."""

import operator
from typing import Any

import numpy as np
from gymnasium import spaces

from mfg_envs.arrays import Array
from mfg_envs.envs.conventions import as_actions
from mfg_envs.envs.observations import make_observer
from mfg_envs.envs.players import PlayersEnv
from mfg_envs.errors import InputError
from mfg_envs.finite.crowd import Crowd
from mfg_envs.finite.flows import has_crowd_actions
from mfg_envs.game import Game


class CrowdEnv(PlayersEnv):
    """Players of a finite game who are each other's crowd, as `parallel_env` returns them.

    With a crowd of actions, features show the mean action of the step before, since this step's is not yet chosen.

    Args:
        game: A finite game with a horizon.
        n_players: The number of players.
        observation: What a player sees, as in `make_env`.
        render_mode: None, or `"rgb_array"` to let `render` draw the crowd.
    """

    def __init__(self, game: Game, n_players: int, observation: str, render_mode: str | None) -> None:
        self._crowd = Crowd(game, n_players)
        self.game = game
        self.state_space = spaces.Box(0.0, 1.0, (game.n_states,), np.float64)
        self._observer = make_observer(
            observation, game.scenarios, game.grid, len(game.populations), has_crowd_actions(game)
        )
        actions = spaces.Discrete(game.n_actions)
        super().__init__("mfg_crowd_v0", self._crowd.n_players, self._observer.space, actions, render_mode)

    def _observations(self) -> dict[str, Array]:
        crowd = self._crowd
        rows = np.zeros(crowd.n_players, dtype=np.int64)
        density = np.outer(crowd.density, crowd.felt.sum(axis=0)) if crowd.felt.ndim == 2 else crowd.density
        seen = self._observer.observe(rows + crowd.node, crowd.states, density[None], rows)
        return dict(zip(self.possible_agents, seen, strict=True))

    def action_masks(self) -> dict[str, Array]:
        """Say which actions are legal now.

        Returns:
            A dict from each player to booleans in shape (actions,).
        """
        return dict(zip(self.possible_agents, self._crowd.action_masks(), strict=True))

    def _infos(self) -> dict[str, dict[str, Any]]:
        if self._crowd.legal is None:
            return {agent: {} for agent in self.possible_agents}
        return {agent: {"action_mask": mask.astype(np.int8)} for agent, mask in self.action_masks().items()}

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Array], dict[str, dict[str, Any]]]:
        """Start an episode at time 0, with each player's state drawn from the game's start.

        Args:
            seed: The seed of all draws from now on. Until one is given, each episode takes new entropy.
            options: It is ignored.

        Returns:
            Two dicts by player: the observations and the infos.
        """
        self._seed_episode(seed)
        self._crowd.start(self._rng)
        self.agents = list(self.possible_agents)
        return self._observations(), self._infos()

    def step(self, actions: dict[str, Any]) -> tuple[dict[str, Any], ...]:
        """Let all players act at once, against the crowd that they form.

        Args:
            actions: A dict from each player to an integer. A masked action is taken as the first legal one.

        Returns:
            Five dicts by player: the observations, the undiscounted rewards, `terminated`, `truncated` and the infos.
            All players end together.

        Raises:
            InputError: If a player is missing or unknown, or an action has the wrong form.
            ResetNeeded: If no episode is running.
        """
        players, given = self.agents, self._in_player_order(actions)
        try:
            chosen = [operator.index(action) for action in given]
        except TypeError as error:
            raise InputError(f"actions must map each player to an integer: {error}") from None
        rewards, over = self._crowd.step(as_actions(chosen, len(players), self.game.n_actions), self._rng)
        if over:
            self.agents = []
        return (
            self._observations(),
            dict(zip(players, rewards.tolist(), strict=True)),
            dict.fromkeys(players, over),
            dict.fromkeys(players, False),
            self._infos(),
        )

    def state(self) -> Array:
        """Give the crowd as it is now.

        Returns:
            The share of the players in each state, in shape (states,).
        """
        return self._crowd.density.copy()

    def render(self) -> Array | None:
        """Draw the crowd, with `player_0` as a red dot.

        Returns:
            An RGB image in shape (height, width, 3), or None without a `render_mode`.
        """
        from mfg_envs.rendering import render_frame

        crowd = self._crowd
        return render_frame(self.game, crowd.node, crowd.density, crowd.states[0]) if self.render_mode else None
