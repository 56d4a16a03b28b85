"""Finitely many players who are each other's crowd, as a PettingZoo environment: the shell, and finite games."""

import copy
import operator
from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np
from gymnasium import spaces
from gymnasium.error import ResetNeeded
from pettingzoo import ParallelEnv

from mfg_envs.arrays import Array
from mfg_envs.envs.env import NOT_RUNNING, as_render_mode, as_seed, new_metadata
from mfg_envs.envs.episodes import Info, Options
from mfg_envs.envs.frozen import as_actions
from mfg_envs.envs.observations import make_observer
from mfg_envs.errors import InputError
from mfg_envs.finite.crowd import LiveCrowd
from mfg_envs.game import Game


class PlayersEnv(ParallelEnv, ABC):  # type: ignore[misc]
    """Players `player_0`, `player_1`, … with their spaces. A kind of game gives the abstract methods."""

    def __init__(
        self,
        name: str,
        n_players: int,
        observation_space: spaces.Space[object],
        action_space: spaces.Space[object],
        render_mode: str | None,
    ) -> None:
        self.metadata = {**new_metadata(), "name": name, "is_parallelizable": True}
        self.render_mode = as_render_mode(render_mode)
        self.possible_agents = [f"player_{index}" for index in range(n_players)]
        self.agents: list[str] = []
        self._shared_observation_space, self._shared_action_space = observation_space, action_space
        # Each player has spaces of its own, to seed apart. They are made when first asked for.
        self._observation_spaces: dict[str, spaces.Space[object]] = {}
        self._action_spaces: dict[str, spaces.Space[object]] = {}
        self._rng, self._is_seeded = np.random.default_rng(), False

    def observation_space(self, agent: str) -> spaces.Space[object]:
        """Give a player's observation space.

        Args:
            agent: The player's name, such as `"player_0"`.

        Returns:
            A space that is equal for all players, but is this player's own object.
        """
        if agent not in self._observation_spaces:
            self._observation_spaces[agent] = copy.deepcopy(self._shared_observation_space)
        return self._observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.Space[object]:
        """Give a player's action space.

        Args:
            agent: The player's name, such as `"player_0"`.

        Returns:
            A space that is equal for all players, but samples from this player's own generator.
        """
        if agent not in self._action_spaces:
            self._action_spaces[agent] = space = copy.deepcopy(self._shared_action_space)
            space.seed()  # A copy of a space that has been sampled would repeat its draws.
        return self._action_spaces[agent]

    @abstractmethod
    def _start(self) -> None:
        """Draw the players' first states."""

    @abstractmethod
    def _advance(self, actions: list[object]) -> tuple[Array, Array | bool]:
        """The reward of each of `agents`, and whether the game is over: for each of them, or for all."""

    @abstractmethod
    def _observe(self) -> Array:
        """A row for each of `agents`."""

    @abstractmethod
    def _frame(self) -> Array:
        """A picture of the crowd."""

    def _infos(self) -> dict[str, Info]:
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
        self._start()
        self.agents = list(self.possible_agents)
        return dict(zip(self.agents, self._observe(), strict=True)), self._infos()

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
        rewards, is_over = self._advance(self._in_player_order(actions))
        ends = dict(zip(players, np.broadcast_to(is_over, len(players)).tolist(), strict=True))
        seen, infos = dict(zip(players, self._observe(), strict=True)), self._infos()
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
        return self._frame() if self.render_mode else None

    def close(self) -> None:
        """Do nothing, since the environment holds nothing to release."""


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
        self._crowd = LiveCrowd(game, n_players)
        self.game = game
        self.state_space = spaces.Box(0.0, 1.0, (game.n_states,), np.float64)
        self._observer = make_observer(observation, game)
        actions = spaces.Discrete(game.n_actions)
        super().__init__("mfg_crowd_v0", self._crowd.n_players, self._observer.space, actions, render_mode)

    def _start(self) -> None:
        self._crowd.start(self._rng)

    def _advance(self, actions: list[object]) -> tuple[Array, bool]:
        try:
            chosen = [operator.index(action) for action in actions]  # type: ignore[arg-type]
        except TypeError as error:
            raise InputError(f"actions must map each player to an integer: {error}") from None
        return self._crowd.step(as_actions(chosen, len(chosen), self.game.n_actions), self._rng)

    def _observe(self) -> Array:
        crowd = self._crowd
        rows = np.zeros(crowd.n_players, dtype=np.int64)
        density = np.outer(crowd.density, crowd.felt.sum(axis=0)) if crowd.felt.ndim == 2 else crowd.density
        return self._observer.observe(rows + crowd.node, crowd.states, density[None], rows)

    def _frame(self) -> Array:
        from mfg_envs.rendering import render_frame

        return render_frame(self.game, self._crowd.node, self._crowd.density, self._crowd.states[0])

    def action_masks(self) -> dict[str, Array]:
        """Say which actions are legal now.

        Returns:
            A dict from each player to booleans in shape (actions,).
        """
        return dict(zip(self.possible_agents, self._crowd.action_masks(), strict=True))

    def _infos(self) -> dict[str, Info]:
        if self._crowd.legal is None:
            return super()._infos()
        return {agent: {"action_mask": mask.astype(np.int8)} for agent, mask in self.action_masks().items()}

    def state(self) -> Array:
        """Give the crowd as it is now.

        Returns:
            The share of the players in each state, in shape (states,).
        """
        return self._crowd.density.copy()
