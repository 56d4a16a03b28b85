"""A continuous game as a PettingZoo environment, in which the players are the particles."""

import numpy as np
from gymnasium import spaces

from mfg_envs._support.checks import as_integer, check_cells
from mfg_envs.arrays import Array
from mfg_envs.continuous.copies import Copies
from mfg_envs.continuous.density import still_playing
from mfg_envs.continuous.gymnasium_game import GymnasiumGame
from mfg_envs.continuous.observations import make_observer
from mfg_envs.continuous.rules import Rules
from mfg_envs.continuous_game import ContinuousGame
from mfg_envs.envs.continuous import draw_particles
from mfg_envs.envs.parallel import PlayersEnv
from mfg_envs.errors import call_rule

# A player has a name and entries in dictionaries, so it counts as many cells.
_CELLS_PER_PLAYER = 200


class ContinuousCrowdEnv(PlayersEnv):
    """Players of a continuous game who are each other's crowd, as `parallel_env` returns them.

    All meet the same shocks. Features show the crowd of the moment in place of its future.

    Args:
        game: A continuous game.
        n_players: The number of players.
        observation: What a player sees, as in `make_env`.
        render_mode: None, or `"rgb_array"` to let `render` draw the crowd.
    """

    def __init__(self, game: ContinuousGame, n_players: int, observation: str, render_mode: str | None) -> None:
        self._rules, self.game, count = Rules(game), game, as_integer("n_players", n_players, 1)
        check_cells("n_players", players=count, cells=_CELLS_PER_PLAYER)
        self._observer = make_observer(observation, game)
        super().__init__("mfg_continuous_crowd_v0", count, self._observer.space, game.action_space, render_mode)
        low, high = (np.tile(bound, (count, 1)) for bound in (game.state_space.low, game.state_space.high))
        self.state_space = spaces.Box(low, high, dtype=low.dtype.type)
        self.node, self._states = 0, self._rules.sample_initial(count, self._rng)

    def _start(self) -> None:
        self.node, self._states = 0, self._rules.sample_initial(len(self._states), self._rng)

    def _advance(self, actions: list[object]) -> tuple[Array, Array | bool]:
        chosen = self._rules.actions.checked("actions", actions, len(actions))
        graph = self.game.scenarios
        crowd = call_rule("summarise", self.game.summarise, self.node, self._states, chosen)
        rewards = self._rules.reward(self.node, self._states, chosen, crowd)
        if edges := graph.edges_from(self.node):
            edge = int(self._rng.choice(edges, p=graph.edge_probability[edges]))
            self._states = self._rules.step(edge, self._states, chosen, crowd, self._rng)
            self.node = int(graph.child[edge])
        return rewards, not edges

    def _observe(self) -> Array:
        return self._observer.at(self._states[None])(np.full(len(self._states), self.node), self._states)

    def _frame(self) -> Array:
        return draw_particles(self.game, self.node, self._states, np.nan_to_num(self._states[0]))

    def state(self) -> Array:
        """Give the crowd as it is now.

        Returns:
            The players' states, in shape (players, state dimension).
        """
        return self._states.astype(self.state_space.dtype)


class GymnasiumCrowdEnv(ContinuousCrowdEnv):
    """The same for a game from `from_gymnasium`. A player who leaves drops out of `agents`, and is NaN in `state`."""

    game: GymnasiumGame

    def __init__(self, game: GymnasiumGame, n_players: int, observation: str, render_mode: str | None) -> None:
        super().__init__(game, n_players, observation, render_mode)
        self._copies = Copies(game.source, len(self._states), game.is_native)

    def _start(self) -> None:
        self._acted = np.ones(len(self._states), dtype=bool)
        self._copies.start(self._acted, self._rng)
        self.node, self._states = 0, self._copies.states.copy()

    def _advance(self, actions: list[object]) -> tuple[Array, Array | bool]:
        game, time, count, playing = self.game, self.node, len(self._states), still_playing(self._states)
        given = self._rules.actions.checked("actions", actions, len(actions))
        chosen = given[:1].repeat(count, axis=0)  # A native vector form steps those who have left too.
        chosen[playing] = given
        crowd = game.summarise(time, self._states, chosen)
        added = self._rules.reward(time, self._states, chosen, crowd)
        paid, ends = self._copies.step(np.full(count, time), chosen, playing, game.preparation({time: crowd}))
        self._states = np.where((playing & ~ends)[:, None], self._copies.states, np.nan)
        self.node, self._acted = min(time + 1, game.horizon), playing
        return (paid + added)[playing], ends[playing]

    def _observe(self) -> Array:
        seen = self._copies.states[self._acted]
        return self._observer.at(seen[None])(np.full(len(seen), self.node), seen)

    def close(self) -> None:
        """Close the players' environments."""
        self._copies.close()
