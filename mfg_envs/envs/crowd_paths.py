"""Episodes that each draw a start and a path of the true common noise, along which the crowd moves exactly."""

from functools import cached_property
from typing import NamedTuple, NoReturn

import numpy as np
from numpy.random import Generator

from mfg_envs._support.checks import check_cells
from mfg_envs.arrays import Array, Batch
from mfg_envs.envs.episodes import Options
from mfg_envs.envs.frozen import FiniteEpisodes, draw_starts, draw_steps
from mfg_envs.errors import InputError
from mfg_envs.finite.sampling import Sampler, make_sampler
from mfg_envs.finite.tables import legal_actions, legal_at
from mfg_envs.game import Game
from mfg_envs.paths.forest import drawn_paths
from mfg_envs.paths.observations import CrowdObserver, View, is_image, numbers_in
from mfg_envs.paths.policies import CrowdPolicy, crowd_observer
from mfg_envs.paths.starts import Starts
from mfg_envs.paths.unrolling import Unrolled


class CrowdPaths(Unrolled):
    """Crowds on drawn paths, one from each of `count` drawn starts, with what environments need of them."""

    def __init__(self, game: Game, policy: CrowdPolicy, starts: Starts, count: int, rng: np.random.Generator) -> None:
        super().__init__(game, policy, starts.draw(count, rng), drawn_paths(game.scenarios, count, rng))
        self._views: dict[str, View] = {}

    def view(self, observer: CrowdObserver) -> View:
        """What players see, by copy and state."""
        if observer.kind not in self._views:
            size = 1 if is_image(observer.space) else numbers_in(observer.space)
            check_cells("The crowds' observations", nodes=len(self.flow), states=self.game.n_states, features=size)
            self._views[observer.kind] = observer.view(self.forest.node, self.flow)
        return self._views[observer.kind]

    @cached_property
    def sampler(self) -> Sampler:
        legal = legal_actions(self.game)
        legal = None if legal is None else legal_at(legal, self.forest.node)
        return make_sampler(self.dynamics, self.reward, self.starts, legal)


class CrowdLaw(NamedTuple):
    """What each episode draws a new crowd from."""

    policy: CrowdPolicy
    starts: Starts


class CrowdEpisodes(FiniteEpisodes[CrowdPaths | CrowdLaw]):
    """Players who each have a crowd of their own: a new one, or one of the `CrowdPaths` that a solver has fixed.

    After `set_crowd`, running episodes end on the paths on which they began.
    """

    def __init__(self, game: Game, crowd: CrowdPaths | CrowdLaw, observation: str, count: int) -> None:
        super().__init__(game, crowd_observer(game, observation), count)
        self.crowd = crowd
        # Episodes that began together share a batch of paths: each entry has one, and marks its episodes.
        self._batches: list[tuple[CrowdPaths, Array]] = []

    def freeze(self, flow: object) -> NoReturn:
        raise InputError("Each episode here draws its own crowd, so set_flow has no flow to replace")

    @property
    def copies(self) -> Array:
        """Each episode's node, as one of that node's copies in its `CrowdPaths`."""
        return self._players[0, :]

    @property
    def nodes(self) -> Array:  # type: ignore[override]
        nodes = np.zeros(self.count, dtype=np.int64)
        for paths, members in self._batches:
            nodes[members] = paths.forest.node[self.copies[members]]
        return nodes

    def densities(self) -> Array:
        crowds = np.zeros((self.count, self.game.n_states))
        for paths, members in self._batches:
            crowds[members] = paths.flow[self.copies[members]]
        return crowds

    def observations(self) -> Batch:
        if isinstance(self.crowd, CrowdLaw) or is_image(self.observer.space):
            return self.observer.observe(self.nodes, self.states, self.densities(), np.arange(self.count))
        seen = np.empty((self.count, *self.observer.space.shape), np.float32)
        for paths, members in self._batches:
            seen[members] = paths.view(self.observer)(self.copies[members], self.states[members])
        return seen

    def start(self, rows: Array, options: Options, rng: Generator) -> None:
        if {"node", "state"} & (options or {}).keys():
            raise InputError("An episode that draws its crowd starts at time 0, so reset takes no node or state")
        count = int(np.count_nonzero(rows))
        if isinstance(self.crowd, CrowdLaw):
            paths, roots = CrowdPaths(self.game, *self.crowd, count, rng), np.arange(count)
        else:
            paths, roots = self.crowd, rng.integers(self.crowd.forest.n_roots, size=count)
        states = np.empty(count, dtype=np.int64)
        draw_starts(paths.sampler, roots, rng.random(count), states)
        self.copies[rows], self.states[rows] = roots, states
        self._move_to_batch(paths, rows)

    def _move_to_batch(self, paths: CrowdPaths, episodes: Array) -> None:
        """Make `episodes` members of the batch of `paths`, and drop the batches that this leaves empty."""
        joined, others = episodes.copy(), []
        for each, members in self._batches:
            if each is paths:
                joined |= members
            elif (staying := members & ~episodes).any():
                others.append((each, staying))
        self._batches = [(paths, joined), *others]

    def advance(self, actions: Array, running: Array | None, rng: Generator) -> tuple[Array, Array, Array]:
        count = len(actions)
        rewards, terminated, uniforms = np.zeros(count), np.zeros(count, bool), rng.random(count)
        for paths, members in self._batches:
            moving = members if running is None else members & running
            draw_steps(paths.sampler, moving, actions, uniforms, self._players, rewards, terminated)
        return rewards, terminated, np.zeros(count, bool)

    def frames(self) -> tuple[Array, ...]:
        from mfg_envs.rendering import render_frame

        moments = zip(self.nodes.tolist(), self.densities(), self.states.tolist(), strict=True)
        return tuple(render_frame(self.game, *moment) for moment in moments)
