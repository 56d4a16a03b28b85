"""Paths of a scenario graph, laid side by side without merging: a tree or one path for each start."""

from typing import NamedTuple

import numpy as np

from mfg_envs.arrays import Array
from mfg_envs.scenarios import ScenarioGraph


class Forest(NamedTuple):
    """Its *copies* of the graph's nodes are in time order, and within a time in the order of their parents.

    The roots come first. `parent`, `edge` and `chance` have an entry for each later copy: where it comes from, along
    which edge of the graph, and with what probability within the forest.
    """

    node: Array
    root: Array
    parent: Array
    edge: Array
    chance: Array
    #: The copies of time t are `first[t]` up to `first[t + 1]`.
    first: Array

    @property
    def n_roots(self) -> int:
        return int(self.first[1])

    def layers(self) -> list[slice]:
        return list(map(slice, self.first[:-1].tolist(), self.first[1:].tolist()))

    def probability(self) -> Array:
        """Of each copy, given its root."""
        reach = np.ones(len(self.node))
        for layer in self.layers()[1:]:
            arrivals = slice(layer.start - self.n_roots, layer.stop - self.n_roots)
            reach[layer] = reach[self.parent[arrivals]] * self.chance[arrivals]
        return reach


def edges_out(graph: ScenarioGraph, nodes: Array) -> tuple[Array, Array]:
    """Every edge out of each of `nodes`: the place of its parent among them, and its number."""
    start, stop = graph.first_edge[nodes], graph.first_edge[nodes + 1]
    parent = np.repeat(np.arange(len(nodes)), stop - start)
    return parent, start[parent] + np.arange(len(parent)) - np.searchsorted(parent, parent)


def _grow(graph: ScenarioGraph, n_roots: int, rng: np.random.Generator | None) -> Forest:
    nodes, roots, first = [np.zeros(n_roots, np.int64)], [np.arange(n_roots)], [0, n_roots]
    parents, edges = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
    # The probabilities of each node's edges sum to 1, so those of node n span n to n + 1.
    cumulative = np.cumsum(graph.edge_probability)
    for _ in range(int(graph.time[-1])):
        if rng is None:
            parent, edge = edges_out(graph, nodes[-1])
        else:
            parent, start, stop = np.arange(n_roots), graph.first_edge[nodes[-1]], graph.first_edge[nodes[-1] + 1]
            edge = cumulative.searchsorted(nodes[-1] + rng.random(n_roots), "right").clip(start, stop - 1)
        parents.append(first[-2] + parent)
        edges.append(edge)
        nodes.append(graph.child[edge])
        roots.append(roots[-1][parent])
        first.append(first[-1] + len(edge))
    taken = np.concatenate(edges)
    chance = graph.edge_probability[taken] if rng is None else np.ones(len(taken))
    return Forest(np.concatenate(nodes), np.concatenate(roots), np.concatenate(parents), taken, chance, np.array(first))


def full_trees(graph: ScenarioGraph, n_roots: int) -> Forest:
    """Every path, from each root."""
    return _grow(graph, n_roots, None)


def drawn_paths(graph: ScenarioGraph, n_roots: int, rng: np.random.Generator) -> Forest:
    """One path from each root, drawn with the common noise's own probabilities."""
    return _grow(graph, n_roots, rng)


def tree_size(graph: ScenarioGraph) -> float:
    """The nodes of the full tree, as a float, which may be inf."""
    paths_to = [1.0] + [0.0] * (graph.n_nodes - 1)
    for parent, child in zip(graph.parent.tolist(), graph.child.tolist(), strict=True):
        paths_to[child] += paths_to[parent]
    return sum(paths_to)
