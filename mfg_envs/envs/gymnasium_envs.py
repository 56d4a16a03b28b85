"""A game from `from_gymnasium` against a frozen flow: the user's own episodes, with the crowd's terms added."""

from collections.abc import Callable
from functools import partial

import numpy as np
from gymnasium import spaces

from mfg_envs.arrays import Array
from mfg_envs.continuous.copies import Copies
from mfg_envs.continuous.density import Density
from mfg_envs.continuous.gymnasium_game import GymnasiumGame
from mfg_envs.continuous.particles import FrozenCrowd
from mfg_envs.envs.continuous import ContinuousEnv, ContinuousVectorEnv, ParticleEnv, groups
from mfg_envs.envs.conventions import Options, start_options
from mfg_envs.envs.shell import SingleShell
from mfg_envs.errors import InputError


class GymnasiumEpisodes(ParticleEnv):
    """An episode is `terminated` when its player leaves, or at the horizon."""

    _game: GymnasiumGame
    players_leave = True

    def set_crowd(self, crowd: FrozenCrowd) -> None:
        if crowd is not getattr(self, "crowd", None) and (game := self._game).aversion:
            self._density = Density(crowd.flow.states, game.axes, game.width)
        super().set_crowd(crowd)

    def _allocate(self, count: int) -> spaces.Space[object]:
        self._copies = Copies(self._game.source, count, self._game.is_native and count > 1, {})
        return super()._allocate(count)

    def _start(self, episodes: Array, options: Options) -> None:
        node, state = start_options(options, self.flow_shape[0])
        if node or state is not None:
            raise InputError("A Gymnasium environment cannot be put in a state, so reset takes no node and no state")
        self._copies.start(episodes, self.np_random)
        self._nodes[episodes], self._states = 0, self._copies.states

    def _start_after_step(self, episodes: Array) -> None:
        self._copies.start_after_step(episodes, self.np_random)
        self._nodes[episodes], self._states = 0, self._copies.states

    def _advance(self, actions: Array, running: Array | None) -> tuple[Array, Array, Array]:
        game, nodes, crowds = self._game, self._nodes, self.crowd.summaries
        added = -game.aversion * self._density.at(nodes, self._states) if game.aversion else None
        if game.crowd_reward is not None:
            added = np.zeros(len(nodes)) if added is None else added
            rows = np.arange(len(nodes)) if running is None else np.flatnonzero(running)
            for time, members in groups(nodes[rows]):
                at = rows[members]
                added[at] += game.own_crowd_reward(time, self._states[at], actions[at], crowds[time])
        rewards, ends = self._copies.step(nodes, actions, running, game.preparation(crowds))
        if added is not None:
            rewards += added if running is None else added * running
        self._nodes, self._states = np.minimum(nodes + 1, self._n_nodes - 1), self._copies.states
        return rewards, ends, np.zeros(len(nodes), dtype=bool)

    def _single_maker(self) -> Callable[[], SingleShell[FrozenCrowd]]:
        return partial(GymnasiumEnv, self._game, self.crowd, self.observer.kind, self.render_mode)


class GymnasiumEnv(GymnasiumEpisodes, ContinuousEnv):
    """What `make_env` returns for such a game."""

    def close(self) -> None:
        """Close the user's environment."""
        self._copies.close()


class GymnasiumVectorEnv(GymnasiumEpisodes, ContinuousVectorEnv):
    """What `make_vec_env` returns for such a game."""

    def close_extras(self, **kwargs: object) -> None:
        self._copies.close()
