"""Finitely many players who are each other's crowd, as a PettingZoo environment."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.error import ResetNeeded
from pettingzoo import ParallelEnv

from mfg_envs.arrays import Array, take_rows
from mfg_envs.continuous.gymnasium_game import GymnasiumGame
from mfg_envs.continuous_game import SampledGame
from mfg_envs.envs.env import NOT_RUNNING, as_render_mode, as_seed, new_metadata
from mfg_envs.envs.episodes import Info, Options
from mfg_envs.envs.players import FinitePlayers, GymnasiumPlayers, ParticlePlayers
from mfg_envs.errors import InputError


class CrowdEnv(ParallelEnv):  # type: ignore[misc]
    """Players `player_0`, `player_1`, … who are each other's crowd, as `parallel_env` returns them.

    All meet the same shocks. Features show the crowd of the moment in place of its future, and with a crowd of actions
    the mean action of the step before.

    Args:
        game: A finite or a continuous game with a horizon.
        n_players: The number of players.
        observation: What a player sees, as in `make_env`.
        render_mode: None, or `"rgb_array"` to let `render` draw the crowd.
    """

    def __init__(self, game: Any, n_players: int, observation: str, render_mode: str | None) -> None:
        self._players: FinitePlayers | ParticlePlayers
        if isinstance(game, SampledGame):
            kind = GymnasiumPlayers if isinstance(game, GymnasiumGame) else ParticlePlayers
            self._players, name = kind(game, n_players, observation), "mfg_continuous_crowd_v0"  # type: ignore[arg-type]
        else:
            self._players, name = FinitePlayers(game, n_players, observation), "mfg_crowd_v0"
        self.game, self.state_space = game, self._players.state_space
        self.metadata = {**new_metadata(), "name": name, "is_parallelizable": True}
        self.render_mode = as_render_mode(render_mode)
        self.possible_agents = [f"player_{index}" for index in range(self._players.count)]
        self.agents: list[str] = []
        # Each player has spaces of its own, to seed apart. They are made when first asked for.
        self._observation_spaces: dict[str, spaces.Space[Any]] = {}
        self._action_spaces: dict[str, spaces.Space[Any]] = {}
        self._rng, self._is_seeded = np.random.default_rng(), False

    def observation_space(self, agent: str) -> spaces.Space[Any]:
        """Give a player's observation space.

        Args:
            agent: The player's name, such as `"player_0"`.

        Returns:
            A space that is equal for all players, but is this player's own object.
        """
        if agent not in self._observation_spaces:
            self._observation_spaces[agent] = copy.deepcopy(self._players.observer.space)
        return self._observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.Space[Any]:
        """Give a player's action space.

        Args:
            agent: The player's name, such as `"player_0"`.

        Returns:
            A space that is equal for all players, but samples from this player's own generator.
        """
        if agent not in self._action_spaces:
            self._action_spaces[agent] = space = copy.deepcopy(self._players.action_space)
            space.seed()  # A copy of a space that has been sampled would repeat its draws.
        return self._action_spaces[agent]

    @property
    def action_masks(self) -> Callable[[], dict[str, Array]]:
        """In a finite game, `action_masks()` gives each player's booleans, True for the actions that are legal now."""
        masks = self._players.crowd.action_masks  # type: ignore[union-attr]  # Libraries ask whether there is one.
        return lambda: dict(zip(self.possible_agents, masks(), strict=True))

    def _observations(self, players: list[str]) -> dict[str, Array]:
        seen = self._players.observations()
        rows = (take_rows(seen, row) for row in range(len(players))) if isinstance(seen, dict) else seen
        return dict(zip(players, rows, strict=True))

    def _infos(self) -> dict[str, Info]:
        if isinstance(self._players, FinitePlayers) and self._players.crowd.legal is not None:
            return {agent: {"action_mask": mask.astype(np.int8)} for agent, mask in self.action_masks().items()}
        return {agent: {} for agent in self.agents}

    def reset(self, seed: int | None = None, options: Options = None) -> tuple[dict[str, Array], dict[str, Info]]:
        """Start an episode at time 0, with each player's state drawn from the game's start.

        Args:
            seed: The seed of all draws from now on. Until one is given, each episode takes new entropy.
            options: It is ignored.

        Returns:
            Two dicts by player: the observations and the infos.
        """
        seed = as_seed(seed)
        # Until it is seeded, each episode takes new entropy, so that copies do not share their draws.
        if seed is not None or not self._is_seeded:
            self._rng, self._is_seeded = np.random.default_rng(seed), seed is not None
        self._players.start(self._rng)
        self.agents = list(self.possible_agents)
        return self._observations(self.agents), self._infos()

    def step(
        self, actions: Mapping[str, object]
    ) -> tuple[dict[str, Array], dict[str, float], dict[str, bool], dict[str, bool], dict[str, Info]]:
        """Let all players act at once, against the crowd that they form.

        Args:
            actions: A dict from each player to its action, as `step` of `make_env` takes it.

        Returns:
            Five dicts by player: the observations, the undiscounted rewards, `terminated`, `truncated` and the infos.
            All players end together, except in a game from `from_gymnasium`.

        Raises:
            InputError: If a player is missing or unknown, or an action has the wrong form.
            ResetNeeded: If no episode is running.
        """
        players = self.agents
        rewards, is_over = self._players.advance(self._in_player_order(actions), self._rng)
        ends = dict(zip(players, np.broadcast_to(is_over, len(players)).tolist(), strict=True))
        seen, infos = self._observations(players), self._infos()
        self.agents = [agent for agent in players if not ends[agent]]
        return seen, dict(zip(players, rewards.tolist(), strict=True)), ends, dict.fromkeys(players, False), infos

    def _in_player_order(self, actions: object) -> list[object]:
        """The actions that `step` was given, one for each player."""
        if not self.agents:
            raise ResetNeeded(NOT_RUNNING)
        if not isinstance(actions, Mapping):
            raise InputError(f"actions must be a dict from each player to its action; got {type(actions).__name__}")
        try:
            chosen = [actions[agent] for agent in self.agents]
        except KeyError as error:
            raise InputError(f"actions must have an entry for every player; {error} has none") from None
        if len(actions) > len(self.agents):
            raise InputError(f"actions names an unknown player: {min(map(str, actions.keys() - self.agents))}")
        return chosen

    def render(self) -> Array | None:
        """Draw the crowd, with `player_0` as a red dot.

        Returns:
            An RGB image in shape (height, width, 3), or None without a `render_mode`.
        """
        return self._players.frame() if self.render_mode else None

    def state(self) -> Array:
        """Give the crowd as it is now.

        Returns:
            The share of the players in each state, in shape (states,). In a continuous game, the players' states in
            shape (players, state dimension), with NaN for those who have left.
        """
        return self._players.state().astype(self.state_space.dtype)

    def close(self) -> None:
        """Close the players' own environments, if they have any."""
        if isinstance(self._players, GymnasiumPlayers):
            self._players.copies.close()
