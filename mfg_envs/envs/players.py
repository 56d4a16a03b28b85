"""Finitely many players who are each other's crowd, for each kind of game. `CrowdEnv` gives them names."""

import operator
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.random import Generator

from mfg_envs._support.checks import as_integer, check_cells
from mfg_envs.arrays import Array
from mfg_envs.continuous import observations as continuous_observations
from mfg_envs.continuous.copies import Copies
from mfg_envs.continuous.density import still_playing
from mfg_envs.continuous.gymnasium_game import GymnasiumGame
from mfg_envs.continuous.rules import Rules
from mfg_envs.envs.continuous import draw_particles
from mfg_envs.envs.frozen import as_actions
from mfg_envs.envs.observations import make_observer
from mfg_envs.errors import InputError, call_rule
from mfg_envs.finite.crowd import LiveCrowd
from mfg_envs.game import Game

# A player has a name and entries in dictionaries, so it counts as many cells.
_CELLS_PER_PLAYER = 200


class FinitePlayers:
    """With a crowd of actions, features show the mean action of the step before, as this step's is not yet chosen."""

    def __init__(self, game: Game, count: int, observation: str) -> None:
        self.crowd, self.game = LiveCrowd(game, count), game
        self.count, self.observer = self.crowd.n_players, make_observer(observation, game)
        self.action_space = spaces.Discrete(game.n_actions)
        self.state_space = spaces.Box(0.0, 1.0, (game.n_states,), np.float64)

    def start(self, rng: Generator) -> None:
        self.crowd.start(rng)

    def advance(self, actions: list[Any], rng: Generator) -> tuple[Array, Array | bool]:
        """The reward of each player who still plays, and whether the game is over: for each of them, or for all."""
        try:
            chosen = [operator.index(action) for action in actions]
        except TypeError as error:
            raise InputError(f"actions must map each player to an integer: {error}") from None
        return self.crowd.step(as_actions(chosen, len(chosen), self.game.n_actions), rng)

    def observations(self) -> Array:
        """A row for each player who took the last step."""
        crowd, rows = self.crowd, np.zeros(self.count, dtype=np.int64)
        density = np.outer(crowd.density, crowd.felt.sum(axis=0)) if crowd.felt.ndim == 2 else crowd.density
        return self.observer.observe(rows + crowd.node, crowd.states, density[None], rows)

    def frame(self) -> Array:
        from mfg_envs.rendering import render_frame

        return render_frame(self.game, self.crowd.node, self.crowd.density, self.crowd.states[0])

    def state(self) -> Array:
        return self.crowd.density


class ParticlePlayers:
    """The same for a continuous game, whose particles they are."""

    def __init__(self, game: Any, count: int, observation: str) -> None:
        self._rules, self.game, self.count = Rules(game), game, as_integer("n_players", count, 1)
        check_cells("n_players", players=self.count, cells=_CELLS_PER_PLAYER)
        self.observer, self.action_space = continuous_observations.make_observer(observation, game), game.action_space
        low, high = (np.tile(bound, (self.count, 1)) for bound in (game.state_space.low, game.state_space.high))
        self.state_space = spaces.Box(low, high, dtype=low.dtype.type)
        self.node, self._states = 0, np.zeros(low.shape).clip(low, high)

    def start(self, rng: Generator) -> None:
        self.node, self._states = 0, self._rules.sample_initial(self.count, rng)

    def advance(self, actions: list[Any], rng: Generator) -> tuple[Array, Array | bool]:
        chosen = self._rules.actions.checked("actions", actions, len(actions))
        graph = self.game.scenarios
        crowd = call_rule("summarise", self.game.summarise, self.node, self._states, chosen)
        rewards = self._rules.reward(self.node, self._states, chosen, crowd)
        if edges := graph.edges_from(self.node):
            edge = int(rng.choice(edges, p=graph.edge_probability[edges]))
            self._states = self._rules.step(edge, self._states, chosen, crowd, rng)
            self.node = int(graph.child[edge])
        return rewards, not edges

    def observations(self) -> Array:
        return self.observer.at(self._states[None])(np.full(self.count, self.node), self._states)

    def frame(self) -> Array:
        return draw_particles(self.game, self.node, self._states, np.nan_to_num(self._states[0]))

    def state(self) -> Array:
        return self._states


class GymnasiumPlayers(ParticlePlayers):
    """The same for a game from `from_gymnasium`. A player who has left has the state NaN."""

    def __init__(self, game: GymnasiumGame, count: int, observation: str) -> None:
        super().__init__(game, count, observation)
        self.copies = Copies(game.source, self.count, game.is_native)

    def start(self, rng: Generator) -> None:
        self._acted = np.ones(self.count, dtype=bool)
        self.copies.start(self._acted, rng)
        self.node, self._states = 0, self.copies.states.copy()

    def advance(self, actions: list[Any], rng: Generator) -> tuple[Array, Array | bool]:
        game, time, count, playing = self.game, self.node, self.count, still_playing(self._states)
        given = self._rules.actions.checked("actions", actions, len(actions))
        chosen = given[:1].repeat(count, axis=0)  # A native vector form steps those who have left too.
        chosen[playing] = given
        crowd = game.summarise(time, self._states, chosen)
        added = self._rules.reward(time, self._states, chosen, crowd)
        paid, ends = self.copies.step(np.full(count, time), chosen, playing, game.preparation({time: crowd}))
        self._states = np.where((playing & ~ends)[:, None], self.copies.states, np.nan)
        self.node, self._acted = min(time + 1, game.horizon), playing
        return (paid + added)[playing], ends[playing]

    def observations(self) -> Array:
        seen = self.copies.states[self._acted, : self.game.n_observed]
        return self.observer.at(seen[None])(np.full(len(seen), self.node), seen)
