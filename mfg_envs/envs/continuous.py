"""A continuous game against a frozen flow of particles, as a Gymnasium environment and as a vector of them."""

import copy
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode
from numpy.typing import ArrayLike

from mfg_envs.arrays import Array, as_floats, read_only
from mfg_envs.continuous.histograms import cells_of, histogram, histogram_layout
from mfg_envs.continuous.observations import make_observer
from mfg_envs.continuous.particles import (
    FrozenCrowd,
    Particles,
    as_particles,
    own_crowd,
    particle_count,
    uniform_strategy,
)
from mfg_envs.continuous.rules import Rules
from mfg_envs.continuous_game import ContinuousGame
from mfg_envs.envs.conventions import Options, start_options
from mfg_envs.envs.shell import Episodes, SingleShell, VectorShell
from mfg_envs.errors import InputError


def groups(keys: Array) -> Iterator[tuple[int, Array | slice]]:
    """Each distinct key, and the index of its entries."""
    if not len(keys):
        return
    if (keys == keys[0]).all():
        yield int(keys[0]), slice(None)
        return
    order = np.argsort(keys, kind="stable")
    for members in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
        yield int(keys[members[0]]), members


def draw_particles(game: ContinuousGame, node: int, crowd: Array, player: Array) -> Array:
    """An RGB image of the states `crowd`, with the state `player` marked."""
    from mfg_envs.rendering import render_frame

    layout = histogram_layout(game)
    return render_frame(layout, node, histogram(layout.grid, crowd[None])[0], int(cells_of(layout.grid, player)))


class ParticleEnv(Episodes[FrozenCrowd]):
    """Players of a continuous game among a fixed flow of particles."""

    def __init__(self, game: ContinuousGame, flow: object, observation: str, render_mode: str | None) -> None:
        self._rules, self._game, self.observer = Rules(game), game, make_observer(observation, game)
        super().__init__(game.scenarios.n_nodes, game.discount, self.observer, render_mode)
        self.flow_shape = (game.scenarios.n_nodes,)
        if flow is None:
            flow = own_crowd(game, uniform_strategy(game), particle_count(game), 0)
        self.set_crowd(flow if isinstance(flow, FrozenCrowd) else FrozenCrowd(game, as_particles(game, flow)))

    @property
    def game(self) -> ContinuousGame:
        """The game that is played. It cannot be replaced."""
        return self._game

    @property
    def flow(self) -> Particles:
        """The crowd that the player meets, as `Particles`. It is read-only: use `set_flow`."""
        return self.crowd.flow

    def set_flow(self, flow: object) -> None:
        """Play against another flow from the next step on. Through wrappers, use `mfg_envs.set_flow`.

        Args:
            flow: The crowd, as `Particles`. It is checked and copied.
        """
        self.set_crowd(FrozenCrowd(self._game, as_particles(self._game, flow)))

    def _flow_refusal(self, flow: object) -> str | None:
        """Why `set_flow` would refuse `flow`, or None. It serves a worker process, which an error would kill."""
        try:
            FrozenCrowd(self._game, as_particles(self._game, flow))
        except Exception as error:  # The game's own summarise may raise anything.
            return str(error) if isinstance(error, InputError) else f"summarise fails on this flow: {error!r}"
        return None

    def set_crowd(self, crowd: FrozenCrowd) -> None:
        if crowd is not getattr(self, "crowd", None):
            self.crowd = crowd
            # A function of (nodes, states). It keeps this crowd when the environment gets another.
            self._observe_now = self.observer.at(crowd.flow.states)

    def observe(self, nodes: ArrayLike, states: ArrayLike) -> Array:
        """Compute what a player would see at a batch of nodes and states, under the present flow.

        Args:
            nodes: Integers in shape (batch,).
            states: Numbers in shape (batch, state dimension).

        Returns:
            The observations, in shape (batch, observation size).
        """
        return self._observe_now(np.asarray(nodes), np.asarray(states))

    def _allocate(self, count: int) -> spaces.Space[object]:
        self._nodes, self._states = np.zeros(count, dtype=np.int64), np.zeros((count, self._rules.dimension))
        return copy.deepcopy(self._game.action_space)

    def _checked(self, actions: ArrayLike, name: str) -> Array:
        return self._rules.actions.checked(name, actions, len(self._nodes))

    def _start(self, episodes: Array, options: Options) -> None:
        (node, state), count = start_options(options, self.flow_shape[0]), int(np.count_nonzero(episodes))
        if state is not None:
            states = self._rules.checked_states("state", as_floats("state", state).reshape(1, -1), 1)
        elif node is None:
            states = self._rules.sample_initial(count, self.np_random)
        else:
            states = self.np_random.choice(self.flow.states[node], count)
        self._nodes[episodes], self._states[episodes] = node or 0, states

    def _advance(self, actions: Array, running: Array | None) -> tuple[Array, Array, Array]:
        truncated = np.zeros(len(actions), dtype=bool)
        if running is None:
            return *self._move(self._nodes, self._states, actions), truncated
        rewards, terminated = np.zeros(len(actions)), truncated.copy()
        nodes, states = self._nodes[running], self._states[running]
        rewards[running], terminated[running] = self._move(nodes, states, actions[running])
        self._nodes[running], self._states[running] = nodes, states
        return rewards, terminated, truncated

    def _move(self, nodes: Array, states: Array, actions: Array) -> tuple[Array, Array]:
        """Step these players in place, grouped by node and shock. Returns their rewards, and who has finished."""
        graph, rng = self._game.scenarios, self.np_random
        rewards, finished = np.empty(len(nodes)), np.zeros(len(nodes), dtype=bool)
        for node, members in list(groups(nodes)):
            here, acts, crowd = read_only(states[members]), read_only(actions[members]), self.crowd.summaries[node]
            rewards[members] = self._rules.reward(node, here, acts, crowd)
            first, stop = graph.first_edge[node : node + 2].tolist()
            if first == stop:
                finished[members] = True
            elif stop - first == 1:
                states[members], nodes[members] = self._rules.step(first, here, acts, crowd, rng), graph.child[first]
            else:
                thresholds = np.cumsum(graph.edge_probability[first : stop - 1])
                edges = first + thresholds.searchsorted(rng.random(len(here)), "right")
                following = np.empty(here.shape)
                for edge, movers in groups(edges):
                    following[movers] = self._rules.step(
                        edge, read_only(here[movers]), read_only(acts[movers]), crowd, rng
                    )
                states[members], nodes[members] = following, graph.child[edges]
        return rewards, finished

    def _observe(self) -> Array:
        return self._observe_now(self._nodes, self._states)

    def _current_nodes(self) -> Array:
        return self._nodes.copy()

    def _frames(self) -> tuple[Array, ...]:
        players = zip(self._nodes.tolist(), self._states, strict=True)
        return tuple(draw_particles(self._game, node, self.flow.states[node], state) for node, state in players)

    def _single_maker(self) -> Callable[[], SingleShell[FrozenCrowd]]:
        return partial(ContinuousEnv, self._game, self.crowd, self.observer.kind, self.render_mode)


class ContinuousEnv(ParticleEnv, SingleShell[FrozenCrowd]):
    """One player of a continuous game against a fixed flow, as `make_env` returns it.

    An episode has horizon + 1 steps. The last is `terminated`, and its observation repeats the one before. Rewards are
    not discounted.

    Args:
        game: A continuous game.
        flow: The crowd, as `Particles`. None gives a sample of the flow of uniformly random actions.
        observation: What a player sees, as in `make_env`.
        render_mode: None, or `"rgb_array"` to let `render` draw the crowd.
    """

    def __init__(
        self, game: ContinuousGame, flow: object = None, observation: str = "raw", render_mode: str | None = None
    ) -> None:
        super().__init__(game, flow, observation, render_mode)
        self._open()

    @property
    def node(self) -> int:
        """The node of the scenario graph at which the episode stands."""
        return int(self._nodes[0])


class ContinuousVectorEnv(ParticleEnv, VectorShell[FrozenCrowd]):
    """Many episodes of `ContinuousEnv`, as `make_vec_env` returns them.

    Each rule of the game is called once for all the episodes at the same node and shock.

    Args:
        game: A continuous game.
        flow: The crowd, as `Particles`. None gives a sample of the flow of uniformly random actions.
        num_envs: The number of episodes that run side by side.
        observation: What a player sees, as in `make_env`.
        render_mode: None, or `"rgb_array"` to let `render` draw the crowd.
        autoreset_mode: When a finished episode restarts, as in `make_vec_env`.
        max_episode_steps: The number of steps after which an episode is truncated, as by Gymnasium's `TimeLimit`. None
            sets no limit.
    """

    def __init__(
        self,
        game: ContinuousGame,
        flow: object = None,
        num_envs: int = 1,
        observation: str = "raw",
        render_mode: str | None = None,
        *,
        autoreset_mode: AutoresetMode | str = "NextStep",
        max_episode_steps: int | None = None,
    ) -> None:
        super().__init__(game, flow, observation, render_mode)
        self._open(num_envs, autoreset_mode, max_episode_steps)
