"""Episodes that each draw a start and a path of the true common noise, along which the crowd moves exactly."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode

from mfg_envs._support.checks import check_cells
from mfg_envs.arrays import Array
from mfg_envs.envs.conventions import Options
from mfg_envs.envs.frozen import FiniteEpisodes, draw_starts, draw_steps
from mfg_envs.envs.shell import SingleShell, VectorShell
from mfg_envs.errors import InputError
from mfg_envs.finite.masks import legal_actions, legal_at
from mfg_envs.finite.sampling import Sampler, make_sampler
from mfg_envs.game import Game
from mfg_envs.paths.forest import drawn_paths
from mfg_envs.paths.observations import CrowdObserver
from mfg_envs.paths.policies import CrowdPolicy, as_crowd_policy, crowd_observer
from mfg_envs.paths.starts import Starts
from mfg_envs.paths.unrolling import Unrolled, as_game_with_horizon


class CrowdPaths(Unrolled):
    """Crowds on drawn paths, one from each of `count` drawn starts, with what environments need of them."""

    def __init__(self, game: Game, policy: CrowdPolicy, starts: Starts, count: int, rng: np.random.Generator) -> None:
        super().__init__(game, policy, starts.draw(count, rng), drawn_paths(game.scenarios, count, rng))
        self._observations: dict[str, Array] = {}

    def observations(self, observer: CrowdObserver) -> Array:
        """(copies, states, features)"""
        if observer.kind not in self._observations:
            size = (observer.space.shape or (1,))[0]
            check_cells("The crowds' observations", nodes=len(self.flow), states=self.game.n_states, features=size)
            self._observations[observer.kind] = observer.everywhere(self.forest.node, self.flow)
        return self._observations[observer.kind]

    @cached_property
    def sampler(self) -> Sampler:
        legal = legal_actions(self.game)
        legal = None if legal is None else legal_at(legal, self.forest.node)
        return make_sampler(self.dynamics, self.reward, self.starts, legal)


class CrowdEpisodes(FiniteEpisodes[CrowdPaths]):
    """Players who each have a crowd of their own. In `_players`, a node is one of its copies in `CrowdPaths`."""

    def __init__(self, game: Game, policy: object, starts: object, observation: str, render_mode: str | None) -> None:
        self.observer = crowd_observer(as_game_with_horizon(game), observation)
        super().__init__(game, self.observer, render_mode)
        # A solver gives `CrowdPaths` in place of a policy, and episodes then draw among those crowds.
        self._paths = policy if isinstance(policy, CrowdPaths) else None
        if self._paths is None:
            self._policy, self._starts = as_crowd_policy(game, policy), Starts(game, starts)
        # Episodes that began together share a batch of paths: each entry has one, and marks its episodes.
        self._batches: list[tuple[CrowdPaths, Array]] = []

    def set_crowd(self, crowd: CrowdPaths) -> None:
        self._paths = crowd  # Running episodes end on the paths on which they began.

    @property
    def _copies(self) -> Array:
        return self._players[0, :]

    @property
    def _states(self) -> Array:
        return self._players[1, :]

    def _cells(self) -> tuple[Array, Array]:
        nodes = np.zeros(len(self._everyone), dtype=np.int64)
        for paths, members in self._batches:
            nodes[members] = paths.forest.node[self._copies[members]]
        return nodes, self._states

    def _densities(self) -> Array:
        crowds = np.zeros((len(self._everyone), self.game.n_states))
        for paths, members in self._batches:
            crowds[members] = paths.flow[self._copies[members]]
        return crowds

    def _observe(self) -> Array:
        count = len(self._everyone)
        if self._paths is None:
            return self.observer.observe(*self._cells(), self._densities(), np.arange(count))
        seen = np.empty((count, *(self.observer.space.shape or ())), np.float32)
        for paths, members in self._batches:
            seen[members] = paths.observations(self.observer)[self._copies[members], self._states[members]]
        return seen

    def _start(self, episodes: Array, options: Options) -> None:
        if {"node", "state"} & (options or {}).keys():
            raise InputError("An episode that draws its crowd starts at time 0, so reset takes no node or state")
        count, rng = int(np.count_nonzero(episodes)), self.np_random
        if self._paths is None:
            paths, roots = CrowdPaths(self.game, self._policy, self._starts, count, rng), np.arange(count)
        else:
            paths, roots = self._paths, rng.integers(self._paths.forest.n_roots, size=count)
        states = np.empty(count, dtype=np.int64)
        draw_starts(paths.sampler, roots, rng.random(count), states)
        self._copies[episodes], self._states[episodes] = roots, states
        self._move_to_batch(paths, episodes)

    def _move_to_batch(self, paths: CrowdPaths, episodes: Array) -> None:
        """Make `episodes` members of the batch of `paths`, and drop the batches that this leaves empty."""
        joined, others = episodes.copy(), []
        for each, members in self._batches:
            if each is paths:
                joined |= members
            elif (staying := members & ~episodes).any():
                others.append((each, staying))
        self._batches = [(paths, joined), *others]

    def _advance(self, actions: Array, running: Array | None) -> tuple[Array, Array, Array]:
        count = len(actions)
        rewards, terminated, uniforms = np.zeros(count), np.zeros(count, bool), self.np_random.random(count)
        for paths, members in self._batches:
            moving = members if running is None else members & running
            draw_steps(paths.sampler, moving, actions, uniforms, self._players, rewards, terminated)
        return rewards, terminated, np.zeros(count, bool)

    def _frames(self) -> tuple[Array, ...]:
        from mfg_envs.rendering import render_frame

        moments = zip(self._current_nodes().tolist(), self._densities(), self._states.tolist(), strict=True)
        return tuple(render_frame(self.game, *moment) for moment in moments)

    def _single_maker(self) -> Callable[[], SingleShell[CrowdPaths]]:
        if self._paths is None:
            raise InputError("env_factory copies a solver's environment. For more like this one, call make_crowd_env.")
        return partial(CrowdPathsEnv, self.game, self._paths, None, self.observer.kind, self.render_mode)


class CrowdPathsVectorEnv(CrowdEpisodes, VectorShell[CrowdPaths]):
    """Many episodes that each have their own start and path of the common noise, as `make_crowd_env` returns them.

    Args:
        game: A finite game with a horizon.
        policy: What the crowd plays, as in `make_crowd_env`.
        starts: Where each episode's initial distribution comes from, as in `make_crowd_env`.
        num_envs: The number of episodes that run side by side.
        observation: What a player sees, as in `make_crowd_env`.
        render_mode: None, or `"rgb_array"` to let `render` draw the crowd.
        autoreset_mode: When a finished episode restarts, as in `make_vec_env`.
    """

    def __init__(
        self,
        game: Game,
        policy: object,
        starts: object = "bumps",
        num_envs: int = 1,
        observation: str = "crowd",
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = "NextStep",
    ) -> None:
        super().__init__(game, policy, starts, observation, render_mode)
        self._open(num_envs, autoreset_mode)

    @property
    def densities(self) -> Array:
        """The crowd's distribution in each episode at this moment, in shape (num_envs, states)."""
        return self._densities()


class CrowdPathsEnv(CrowdEpisodes, SingleShell[CrowdPaths]):
    """One episode at a time, each with its own start and path of the common noise, as `make_crowd_env` returns it.

    Args:
        game: A finite game with a horizon.
        policy: What the crowd plays, as in `make_crowd_env`.
        starts: Where each episode's initial distribution comes from, as in `make_crowd_env`.
        observation: What a player sees, as in `make_crowd_env`.
        render_mode: None, or `"rgb_array"` to let `render` draw the crowd.
    """

    def __init__(
        self,
        game: Game,
        policy: object,
        starts: object = "bumps",
        observation: str = "crowd",
        render_mode: str | None = None,
    ) -> None:
        super().__init__(game, policy, starts, observation, render_mode)
        self._open()


def make_crowd_env(
    game: Game,
    policy: object,
    starts: object = "bumps",
    num_envs: int | None = None,
    observation: str = "crowd",
    render_mode: str | None = None,
    autoreset_mode: AutoresetMode | str = "NextStep",
) -> Any:
    """Make an environment in which each episode draws its own initial distribution and path of the common noise.

    The crowd moves exactly along that path under `policy`. No tree is built, and no paths merge. This is where a policy
    that sees the crowd is trained.

    Args:
        game: A finite game with a horizon.
        policy: What the crowd plays: a table in shape (nodes, states, actions), a run's result, or a function from a
            batch of `"crowd"` observations to actions or their probabilities.
        starts: Where each episode's initial distribution comes from: `"bumps"` for random Gaussian bumps, an array of
            distributions in shape (starts, states), or a function of a NumPy generator that returns one.
        num_envs: The number of episodes of a vector environment. None gives a single environment.
        observation: `"crowd"` describes the present crowd near and far from the player, `"crowd-density"` adds its log
            density in every state, and `"no-crowd"` leaves it out. `"index-density"` gives the unscaled row
            `[node, state, *density]`, which the policy of `solve(game, sees_crowd=True)` takes.
        render_mode: None, or `"rgb_array"` to let `render` draw the crowd.
        autoreset_mode: When a vector's finished episode restarts, as in `make_vec_env`.

    Returns:
        A `CrowdPathsEnv`, or with `num_envs` a `CrowdPathsVectorEnv`.
    """
    if num_envs is None:
        return CrowdPathsEnv(game, policy, starts, observation, render_mode)
    return CrowdPathsVectorEnv(game, policy, starts, num_envs, observation, render_mode, autoreset_mode)
