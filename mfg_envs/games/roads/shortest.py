"""The shortest loop-free routes through a road network."""

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import chain, islice, pairwise

import numpy as np

from mfg_envs._support.kernels import kernel
from mfg_envs.arrays import Array
from mfg_envs.games.roads.cheapest import RoadGraph
from mfg_envs.games.roads.tables import RouteTable
from mfg_envs.games.roads.tntp import Network

#: The links that a route takes, by their place in the network.
Route = tuple[int, ...]
# Sums of the same times in another order differ by rounding.
_TIE = 1e-12
# After this many steps for each route that is wanted, Yen's method is the quicker.
_STEPS_PER_ROUTE = 100_000


def shortest_routes(network: Network, graph: RoadGraph, pairs: Sequence[tuple[int, int]], count: int) -> RouteTable:
    """Up to `count` routes of each pair, by their cost on empty roads, and where that ties by their nodes.

    A depth-first search is far quicker than Yen's method on most pairs, but can get lost among dead ends.
    """
    from scipy.sparse.csgraph import dijkstra

    costs, size = network.free_flow_cost, graph.size
    sinks, search = np.unique(graph.sink, return_inverse=True)
    remaining = dijkstra(graph.matrix(costs)[0].T, indices=sinks)
    leaving = graph.open_links[np.lexsort((graph.head[graph.open_links], graph.tail[graph.open_links]))]
    roads = (np.searchsorted(graph.tail[leaving], np.arange(size + 1)), graph.head[leaving], costs[leaving])
    kept, lengths, order = np.zeros((count, size), np.int32), np.zeros(count, int), np.arange(count)
    room = (kept, lengths, order, np.zeros(count), *np.zeros((3, size + 1), int), np.zeros(size + 1))
    yen_from = cache(lambda origin: RoutesFrom(network, origin))
    tables = []
    for pair, (origin, destination) in enumerate(pairs):
        found = _search(graph.source[pair], graph.sink[pair], remaining[search[pair]], *roads, *room)
        if found >= 0:
            sizes = lengths[order[:found]]
            links = leaving[kept[order[:found], : sizes.max()][np.arange(sizes.max()) < sizes[:, None]]]
        else:
            routes = yen_from(origin).shortest(destination, count)
            sizes, links = np.array(list(map(len, routes))), np.fromiter(chain.from_iterable(routes), int)
        tables.append(RouteTable.of(np.full(len(sizes), pair), sizes, links))
    return RouteTable.joined(tables)


@kernel
def _search(
    source: int,
    sink: int,
    remaining: Array,
    first_edge: Array,
    heads: Array,
    costs: Array,
    kept: Array,
    lengths: Array,
    order: Array,
    totals: Array,
    path: Array,
    vertices: Array,
    is_on_path: Array,
    spent: Array,
) -> int:
    """Walk all routes below a limit in the order of their nodes, and raise the limit until there are enough.

    The k-th shortest is row `order[k]` of `kept`, and costs `totals[k]`. Returns their number, or -1 if it gives up.
    """
    count, steps, limit = len(order), 0, remaining[source]
    while True:
        is_on_path[:] = 0
        found, depth, next_limit = 0, 0, np.inf
        path[0], vertices[0], is_on_path[source] = first_edge[source] - 1, source, 1
        while depth >= 0:
            path[depth] += 1
            edge = path[depth]
            if edge == first_edge[vertices[depth] + 1]:
                is_on_path[vertices[depth]] = 0
                depth -= 1
                continue
            if (steps := steps + 1) > _STEPS_PER_ROUTE * count:
                return -1
            head, cost = heads[edge], spent[depth] + costs[edge]
            least = cost + remaining[head]
            if is_on_path[head] or (found == count and least * (1 + _TIE) >= totals[count - 1]):
                continue
            if least > limit * (1 + 2 * _TIE):
                next_limit = min(next_limit, least)
            elif head != sink:
                depth += 1
                path[depth], vertices[depth], spent[depth], is_on_path[head] = first_edge[head] - 1, head, cost, 1
            else:
                found = min(found + 1, count)
                place, row = found - 1, order[found - 1]
                while place and totals[place - 1] > cost * (1 + _TIE):
                    order[place], totals[place] = order[place - 1], totals[place - 1]
                    place -= 1
                order[place], totals[place], lengths[row] = row, cost, depth + 1
                for index in range(depth + 1):
                    kept[row, index] = path[index]
        if found == count or next_limit == np.inf:
            return found
        limit = max(next_limit, limit + (limit - remaining[source]) / 2)


class RoutesFrom:
    """The routes from one origin. None passes through a node below the network's first thru node."""

    def __init__(self, network: Network, origin: int) -> None:
        from scipy.sparse import csr_array

        self._origin = origin
        self._heads, self._times = network.head.tolist(), network.free_flow_cost.tolist()
        nodes = np.union1d(network.tail, network.head).tolist()
        self._vertex = {node: vertex for vertex, node in enumerate(nodes)}
        self._leaving: dict[int, list[int]] = {node: [] for node in nodes}
        # A matrix has one entry for two nodes, so a parallel link gets a vertex of its own, and then a free edge.
        self._link: dict[tuple[int, int], int | None] = {}
        size = len(nodes)
        for link, (tail, head) in enumerate(zip(network.tail.tolist(), self._heads, strict=True)):
            if (
                head in (tail, origin)
                or (tail < network.first_thru_node and tail != origin)
                or not network.is_open[link]
            ):
                continue
            self._leaving[tail].append(link)
            start, end = self._vertex[tail], self._vertex[head]
            if (start, end) in self._link:
                self._link[size, end] = None
                end, size = size, size + 1
            self._link[start, end] = link
        times = [0.0 if link is None else self._times[link] for link in self._link.values()]
        ends = np.array(list(self._link), dtype=np.int32).reshape(-1, 2)
        self._graph = csr_array((np.array(times), (ends[:, 0], ends[:, 1])), shape=(size, size))

    def shortest(self, destination: int, count: int) -> list[Route]:
        """Up to `count` routes, by their cost on empty roads, and where that ties by their nodes."""
        routes = sorted(self._yen(destination, count + 1), key=self._time)
        ties: list[list[Route]] = []
        for route in routes:
            if not ties or self._time(route) > self._time(ties[-1][0]) * (1 + _TIE):
                ties.append([])
            ties[-1].append(route)
        if len(routes) > count and len(ties[-1]) > 1:
            # The cut falls within a tie, of which Yen's method gives arbitrary members.
            shorter = {route for tie in ties[:-1] for route in tie}
            within = self._within(destination, self._time(ties[-1][0]) * (1 + _TIE))
            ties[-1] = list(islice((route for route in within if route not in shorter), len(ties[-1])))
        return [route for tie in ties for route in sorted(tie, key=self._order)][:count]

    def _time(self, route: Route) -> float:
        return float(sum(self._times[link] for link in route))

    def _order(self, route: Route) -> list[tuple[int, int]]:
        return [(self._heads[link], link) for link in route]

    def _yen(self, destination: int, count: int) -> Iterator[Route]:
        from scipy.sparse.csgraph import yen

        source, sink = self._vertex[self._origin], self._vertex[destination]
        for previous in yen(self._graph, source, sink, count, return_predecessors=True)[1]:
            path = [sink]
            while path[-1] != source:
                path.append(int(previous[path[-1]]))
            yield tuple(link for edge in pairwise(reversed(path)) if (link := self._link[edge]) is not None)

    def _within(self, destination: int, limit: float) -> Iterator[Route]:
        """Every route that takes at most `limit`, in the order of their nodes."""
        from scipy.sparse.csgraph import dijkstra

        remaining = dijkstra(self._graph.T, indices=self._vertex[destination]).tolist()
        stack: list[tuple[Route, tuple[int, ...], float]] = [((), (self._origin,), 0.0)]
        while stack:
            route, nodes, time = stack.pop()
            if nodes[-1] == destination:
                yield route
                continue
            for head, link in sorted(self._order(tuple(self._leaving[nodes[-1]])), reverse=True):
                arrival = time + self._times[link]
                if head not in nodes and arrival + remaining[self._vertex[head]] <= limit:
                    stack.append(((*route, link), (*nodes, head), arrival))
