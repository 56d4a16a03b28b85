"""Crowds of the true common noise, one time at a time. Only the crowds are kept, so any horizon fits in memory."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mfg_envs.arrays import Array, Flow, read_only
from mfg_envs.finite.exact import induction
from mfg_envs.finite.tables import edge_transition, fixed_dynamics, flow_under, reward_table, stack
from mfg_envs.game import Game
from mfg_envs.paths.forest import Forest, edges_out
from mfg_envs.paths.policies import CrowdPolicy
from mfg_envs.scenarios import ScenarioGraph

# The work that one time may take, in cells, and what it costs to have a game build a transition.
_CELLS_A_TIME, _CELLS_A_TRANSITION = 1_000_000, 3000


class Layer(NamedTuple):
    """The crowds of one time: each one's node, and its distribution over the states."""

    nodes: Array
    crowds: Flow


class Step:
    """A layer in which everyone plays a policy, and its *arrivals* at the next time.

    Arrival i leaves crowd `parent[i]` along `edge[i]`. By default every crowd takes every edge, and the parents rise.
    """

    def __init__(self, game: Game, policy: CrowdPolicy, layer: Layer, arrivals: tuple[Array, Array] | None = None):
        self.game, self.nodes, self.crowds = game, read_only(layer.nodes), read_only(layer.crowds)
        self.policy = read_only(policy(self.nodes, self.crowds))
        self.flow = read_only(flow_under(game, self.crowds, self.policy))
        graph = game.scenarios
        self.parent, self.edge = edges_out(graph, self.nodes) if arrivals is None else arrivals
        self.chance = graph.edge_probability[self.edge]
        if not len(self.edge):
            return
        # Arrivals with one parent and one transition share a *move*, and its work.
        kind = graph.first_with_shock[self.edge]
        if not game.crowd_in_transitions:
            kind = fixed_dynamics(game).edge_tables[self.edge] @ [len(graph.child), 1]
        _, first, self._move = np.unique(self.parent * (kind.max() + 1) + kind, return_index=True, return_inverse=True)
        parents, edges = self.parent[first], self.edge[first]
        if game.crowd_in_transitions:
            pairs = zip(parents.tolist(), edges.tolist(), strict=True)
            steps = [edge_transition(game, int(self.nodes[i]), graph.shock[edge], self.flow[i]) for i, edge in pairs]
            tables = stack(game, steps)
        else:
            tables = fixed_dynamics(game).of_edges(edges)
        self._dynamics = tables.unmerged(np.searchsorted(parents, np.arange(len(self.nodes) + 1)), np.ones(len(first)))

    @cached_property
    def reward(self) -> Array:
        return reward_table(self.game, self.nodes, self.flow)

    def mean_of(self, q: Array) -> Array:
        """(crowds, states): the policy's mean of a table over actions, in which masked ones may have −inf."""
        return np.asarray(np.einsum("bxa,bxa->bx", self.policy, np.where(self.policy > 0, q, 0.0)))

    @cached_property
    def following(self) -> Layer:
        """Where each arrival is."""
        if not len(self.edge):
            return Layer(self.edge, np.empty((0, self.game.n_states)))
        moved = induction.step_forward(self._dynamics, self.crowds, self.policy)
        return Layer(self.game.scenarios.child[self.edge], moved[self._move])

    def ahead(self, later: Array, weight: Array) -> Array:
        """(crowds, states, actions): γ Σ weight · P later, over a crowd's arrivals. `later` has a row for each."""
        if not len(self.edge):
            return np.zeros(self.policy.shape)
        return induction.step_back(self._dynamics, self._move, self.game.discount * weight, later)


def crowds_along(
    game: Game, policy: CrowdPolicy, starts: Array, arrivals: Iterable[tuple[Array, Array]]
) -> list[Layer]:
    """A layer for each time. `arrivals` has the parent and the edge of each later crowd, time by time."""
    layers = [Layer(np.zeros(len(starts), np.int64), starts)]
    for each in arrivals:
        layers.append(Step(game, policy, layers[-1], each).following)
    return layers


def arrivals_in(forest: Forest) -> list[tuple[Array, Array]]:
    later = [slice(layer.start - forest.n_roots, layer.stop - forest.n_roots) for layer in forest.layers()[1:]]
    return [(forest.parent[each] - first, forest.edge[each]) for each, first in zip(later, forest.first, strict=False)]


def crowds_at_nodes(game: Game, policy: CrowdPolicy, starts: Array, rng: np.random.Generator) -> list[Layer]:
    """At every node in turn as many crowds as there are `starts`, each drawn from those that reach it."""
    return crowds_along(game, policy, starts, _drawn_arrivals(game.scenarios, len(starts), rng))


def _drawn_arrivals(graph: ScenarioGraph, count: int, rng: np.random.Generator) -> Iterator[tuple[Array, Array]]:
    by_child = np.argsort(graph.child, kind="stable")
    first_into = np.searchsorted(graph.child[by_child], np.arange(graph.n_nodes + 1))
    # The shares of the edges into a node sum to 1, so those into node n span n − 1 to n.
    cumulative = np.cumsum(graph.edge_share[by_child])
    first_of_time = np.searchsorted(graph.time, np.arange(graph.time[-1] + 2))
    for earlier, (start, stop) in zip(first_of_time, pairwise(first_of_time[1:]), strict=False):
        nodes = np.arange(start, stop)[:, None]
        # Evenly spaced draws, and no crowd twice along one edge, keep the sample varied.
        draws = nodes - 1 + (np.arange(count) + rng.random(nodes.shape)) / count
        edge = by_child[cumulative.searchsorted(draws).clip(first_into[nodes], first_into[nodes + 1] - 1)]
        parent = (graph.parent[edge] - earlier) * count + rng.random(edge.shape).argsort(axis=1)
        yield parent.ravel(), edge.ravel()


def affordable_crowds(game: Game, fewest: int, most: int, nodes: int | None = None) -> int:
    """How many crowds one time has room for, at each of `nodes`. By default those are the most that any time has."""
    graph, cost = game.scenarios, game.n_states * game.n_actions
    if game.crowd_in_transitions:
        shocks = np.bincount(graph.parent[np.unique(graph.first_with_shock)]).max(initial=1)
        cost = int(shocks) * (3 * cost + _CELLS_A_TRANSITION)
    return min(max(_CELLS_A_TIME // (cost * (nodes or int(np.bincount(graph.time).max()))), fewest), most)
