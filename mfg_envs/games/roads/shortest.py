"""The shortest loop-free routes through a road network."""

from collections.abc import Iterator
from heapq import heappop, heappush
from itertools import chain, islice
from typing import Any

import numpy as np

from mfg_envs._support.kernels import kernel
from mfg_envs.arrays import Array
from mfg_envs.games.roads.cheapest import RoadGraph
from mfg_envs.games.roads.tables import RouteTable
from mfg_envs.games.roads.tntp import Network

# Sums of the same times in another order differ by rounding.
_TIE = 1e-12
# After this many steps for each route that is wanted, `_best_first` is the quicker.
_STEPS_PER_ROUTE = 100_000


def shortest_routes(network: Network, graph: RoadGraph, count: int) -> RouteTable:
    """Up to `count` routes of each pair, by their cost on empty roads, and where that ties by their nodes.

    A depth-first search is far quicker than a best-first one on most pairs, but can get lost among dead ends.
    """
    from scipy.sparse.csgraph import dijkstra

    costs, size = network.free_flow_cost, graph.size
    sinks, search = np.unique(graph.sink, return_inverse=True)
    backward = graph.matrix(costs)[0].T.tocsr()
    remaining = dijkstra(backward, indices=sinks)
    leaving = graph.open_links[np.lexsort((graph.head[graph.open_links], graph.tail[graph.open_links]))]
    roads = (np.searchsorted(graph.tail[leaving], np.arange(size + 1)), graph.head[leaving], costs[leaving])
    kept, lengths, order = np.zeros((count, size), np.int32), np.zeros(count, int), np.arange(count)
    room = (kept, lengths, order, np.zeros(count), *np.zeros((3, size + 1), int), np.zeros(size + 1))
    tables = []
    for pair, (source, sink) in enumerate(zip(graph.source.tolist(), graph.sink.tolist(), strict=True)):
        found = _search(source, sink, remaining[search[pair]], *roads, *room)
        if found >= 0:
            sizes = lengths[order[:found]]
            links = leaving[kept[order[:found], : sizes.max()][np.arange(sizes.max()) < sizes[:, None]]]
        else:
            routes = list(islice(_best_first(source, sink, backward, *roads), count))
            sizes, links = np.array(list(map(len, routes))), leaving[list(chain.from_iterable(routes))]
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


def _best_first(
    source: int, sink: int, backward: Any, first_edge: Array, heads: Array, costs: Array
) -> Iterator[tuple[int, ...]]:
    """The edges of every route, in the order of `shortest_routes`. `backward` has the costs from heads to tails.

    It extends the partial route with the least bound on its whole cost. One that leaves the tree of shortest paths gets
    a new tree, without the vertices that it has passed, so no dead end is explored.
    """
    from scipy.sparse.csgraph import dijkstra

    later: list[Any] = [(0.0, (), (source,), 0.0, None)]
    tied: list[Any] = []
    while later or tied:
        if not tied:
            limit = later[0][0] * (1 + _TIE)
        while later and later[0][0] <= limit:
            heappush(tied, heappop(later)[1:])
        edges, vertices, spent, tree = heappop(tied)
        if (last := vertices[-1]) == sink:
            yield edges
            continue
        if tree is None:
            unvisited = backward.copy()
            unvisited.data[np.isin(backward.indices, vertices[:-1])] = np.inf
            tree = dijkstra(unvisited, indices=sink, return_predecessors=True)
        remaining, following = tree
        for edge in range(first_edge[last], first_edge[last + 1]):
            head, cost = int(heads[edge]), spent + costs[edge]
            if head not in vertices and remaining[head] < np.inf:
                kept = tree if head == following[last] else None
                heappush(later, (cost + remaining[head], (*edges, edge), (*vertices, head), cost, kept))
