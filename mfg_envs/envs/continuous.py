"""The episodes of a continuous game, and of a Gymnasium game, against a frozen flow of particles."""

import copy
from collections.abc import Iterator

import numpy as np
from numpy.random import Generator

from mfg_envs.arrays import Array, as_floats, read_only
from mfg_envs.continuous.copies import Copies
from mfg_envs.continuous.density import Density
from mfg_envs.continuous.gymnasium_game import GymnasiumGame
from mfg_envs.continuous.histograms import cells_of, histogram, histogram_layout, shown_axes
from mfg_envs.continuous.observations import make_observer
from mfg_envs.continuous.particles import (
    FrozenCrowd,
    as_particles,
    own_crowd,
    particle_count,
    uniform_strategy,
)
from mfg_envs.continuous.rules import Rules
from mfg_envs.continuous_game import SampledGame
from mfg_envs.envs.episodes import Episodes, Options, start_options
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


def draw_particles(game: SampledGame, node: int, crowd: Array, player: Array) -> Array:
    """An RGB image of the states `crowd`, with the state `player` marked."""
    from mfg_envs.rendering import render_frame

    layout, shown = histogram_layout(game), shown_axes(crowd, game.n_observed)
    shares = histogram(layout.grid, crowd[None, :, shown])[0]
    return render_frame(layout, node, shares, int(cells_of(layout.grid, player[shown])))


class ParticleEpisodes(Episodes[FrozenCrowd]):
    """Players of a continuous game. With the flow None, the crowd is a sample that acts at random.

    Each rule of the game is called once for all the episodes at the same node and shock.
    """

    def __init__(self, game: SampledGame, crowd: object, observation: str, count: int) -> None:
        self._rules = Rules(game)
        super().__init__(game, make_observer(observation, game), count)
        self.action_space = copy.deepcopy(game.action_space)
        self.nodes, self.states = np.zeros(self.count, dtype=np.int64), np.zeros((self.count, self._rules.dimension))
        if crowd is None:
            crowd = own_crowd(game, uniform_strategy(game), particle_count(game), 0)
        self.set_crowd(crowd if isinstance(crowd, FrozenCrowd) else self.freeze(crowd))

    def freeze(self, flow: object) -> FrozenCrowd:
        return FrozenCrowd(self.game, as_particles(self.game, flow))

    def set_crowd(self, crowd: FrozenCrowd) -> None:
        if crowd is not getattr(self, "crowd", None):
            self.crowd = crowd
            #: A function of (nodes, states). It keeps this crowd when the episodes get another.
            self.view = self.observer.at(crowd.flow.states)

    def observe(self, nodes: Array, states: Array) -> Array:
        return np.asarray(self.view(nodes, states))

    def checked(self, actions: object, name: str) -> Array:
        return self._rules.actions.checked(name, actions, self.count)

    def start(self, rows: Array, options: Options, rng: Generator) -> None:
        (node, state), count = start_options(options, self.game.scenarios.n_nodes), int(np.count_nonzero(rows))
        if state is not None:
            states = self._rules.checked_states("state", as_floats("state", state).reshape(1, -1), 1)
        elif node is None:
            states = self._rules.sample_initial(count, rng)
        else:
            states = rng.choice(self.flow.states[node], count)
        self.nodes[rows], self.states[rows] = node or 0, states

    def advance(self, actions: Array, running: Array | None, rng: Generator) -> tuple[Array, Array, Array]:
        truncated = np.zeros(len(actions), dtype=bool)
        if running is None:
            return *self._move(self.nodes, self.states, actions, rng), truncated
        rewards, terminated = np.zeros(len(actions)), truncated.copy()
        nodes, states = self.nodes[running], self.states[running]
        rewards[running], terminated[running] = self._move(nodes, states, actions[running], rng)
        self.nodes[running], self.states[running] = nodes, states
        return rewards, terminated, truncated

    def _move(self, nodes: Array, states: Array, actions: Array, rng: Generator) -> tuple[Array, Array]:
        """Step these players in place, grouped by node and shock. Returns their rewards, and who has finished."""
        graph = self.game.scenarios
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

    def frames(self) -> tuple[Array, ...]:
        players = zip(self.nodes.tolist(), self.states, strict=True)
        return tuple(draw_particles(self.game, node, self.flow.states[node], state) for node, state in players)


class GymnasiumEpisodes(ParticleEpisodes):
    """The user's own episodes with the crowd's terms added. One ends when its player leaves, or at the horizon."""

    game: GymnasiumGame
    players_leave = True

    def __init__(self, game: GymnasiumGame, crowd: object, observation: str, count: int) -> None:
        super().__init__(game, crowd, observation, count)
        self._copies = Copies(game.source, self.count, game.is_native and self.count > 1)

    def set_crowd(self, crowd: FrozenCrowd) -> None:
        if crowd is not getattr(self, "crowd", None) and self.game.aversion:
            self._density = Density(
                crowd.flow.states[..., self.game.source.crowd_axes], self.game.axes, self.game.width
            )
        super().set_crowd(crowd)

    def observe(self, nodes: Array, states: Array) -> Array:
        return super().observe(nodes, states[:, : self.game.n_observed])

    def start(self, rows: Array, options: Options, rng: Generator) -> None:
        node, state = start_options(options, self.game.scenarios.n_nodes)
        if node or state is not None:
            raise InputError("A Gymnasium environment cannot be put in a state, so reset takes no node and no state")
        self._copies.start(rows, rng)
        self.nodes[rows], self.states = 0, self._copies.states

    def start_after_step(self, rows: Array, rng: Generator) -> None:
        self._copies.start_after_step(rows, rng)
        self.nodes[rows], self.states = 0, self._copies.states

    def advance(self, actions: Array, running: Array | None, rng: Generator) -> tuple[Array, Array, Array]:
        game, nodes, crowds = self.game, self.nodes, self.crowd.summaries
        places = self.states[:, game.source.crowd_axes]
        added = -game.aversion * self._density.at(nodes, places) if game.aversion else None
        if game.crowd_reward is not None:
            added = np.zeros(len(nodes)) if added is None else added
            rows = np.arange(len(nodes)) if running is None else np.flatnonzero(running)
            for time, members in groups(nodes[rows]):
                at = rows[members]
                added[at] += game.own_crowd_reward(time, self.states[at], actions[at], crowds[time])
        rewards, ends = self._copies.step(nodes, actions, running, game.preparation(crowds))
        if added is not None:
            rewards += added if running is None else added * running
        self.nodes, self.states = np.minimum(nodes + 1, game.horizon), self._copies.states
        return rewards, ends, np.zeros(len(nodes), dtype=bool)

    def close(self) -> None:
        self._copies.close()
