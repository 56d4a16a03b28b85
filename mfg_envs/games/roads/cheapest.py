"""Each pair's cheapest route through the whole of a road network."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mfg_envs.arrays import Array
from mfg_envs.games.roads.tables import RouteTable
from mfg_envs.games.roads.tntp import Network


class RoadGraph:
    """The network as SciPy's searches take it.

    The links out of a node that no route may pass leave a copy of it, which no link enters.
    """

    def __init__(self, network: Network, pairs: Sequence[tuple[int, int]]) -> None:
        nodes = np.union1d(network.tail, network.head)
        self.size = len(nodes) + int((nodes < network.first_thru_node).sum())

        def left_from(numbers: Array) -> Array:
            return np.asarray(np.searchsorted(nodes, numbers) + len(nodes) * (numbers < network.first_thru_node))

        ends: Array = np.array(pairs)
        #: The vertices at the ends of each link, and of each pair.
        self.tail, self.head = left_from(network.tail), np.searchsorted(nodes, network.head)
        self.source, self.sink = left_from(ends[:, 0]), np.searchsorted(nodes, ends[:, 1])
        self.open_links = np.flatnonzero(network.is_open)

    def matrix(self, costs: Array) -> tuple[Any, Array]:
        """The costs between vertices, and the link of each entry: of parallel links, that is the cheapest."""
        from scipy.sparse import csr_array

        links = self.open_links[np.argsort(costs[self.open_links], kind="stable")]
        links = links[np.unique(self.tail[links] * self.size + self.head[links], return_index=True)[1]]
        ends = (self.tail[links].astype(np.int32), self.head[links].astype(np.int32))
        return csr_array((costs[links], ends), shape=(self.size, self.size)), links


class CheapestRoutes:
    """One search from each origin. `costs` has the cost for each pair, which is infinite if it has no route."""

    def __init__(self, graph: RoadGraph, link_costs: Array) -> None:
        from scipy.sparse.csgraph import dijkstra

        self._graph = graph
        matrix, self._links = graph.matrix(link_costs)
        sources, self._search = np.unique(graph.source, return_inverse=True)
        distances, self._previous = dijkstra(matrix, indices=sources, return_predecessors=True)
        self.costs: Array = distances[self._search, graph.sink]

    def routes(self, pairs: Array) -> RouteTable:
        """They are traced back from their destinations, all at once."""
        graph = self._graph
        edges = graph.tail[self._links] * graph.size + graph.head[self._links]
        walking, vertex, steps = np.arange(len(pairs)), graph.sink[pairs], []
        while len(walking):
            previous = self._previous[self._search[pairs[walking]], vertex].astype(int)
            steps.append((walking, self._links[np.searchsorted(edges, previous * graph.size + vertex)]))
            goes_on = previous != graph.source[pairs[walking]]
            walking, vertex = walking[goes_on], previous[goes_on]
        route, links = map(np.concatenate, zip(*reversed(steps), strict=True))
        return RouteTable.of(pairs, np.bincount(route), links[np.argsort(route, kind="stable")])
