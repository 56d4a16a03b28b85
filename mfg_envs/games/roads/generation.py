"""The routes that the equilibrium and the social optimum of a road network use.

The method is gradient projection with column generation: Jayakrishnan et al. (1994), "A faster path-based algorithm
for traffic assignment". The optimum is the equilibrium at the links' marginal costs.
"""

from collections.abc import Callable

import numpy as np

from mfg_envs._support.kernels import inlined, kernel
from mfg_envs.arrays import Array
from mfg_envs.games.roads.cheapest import CheapestRoutes, RoadGraph
from mfg_envs.games.roads.tables import EQUILIBRIUM, OPTIMUM, RouteTable
from mfg_envs.games.roads.tntp import Network

_NAMES = {EQUILIBRIUM: "equilibrium", OPTIMUM: "optimum"}
_MOST_SEARCHES, _MOST_PASSES = 200, 100
# Between two searches, flow is shifted until the known routes account for this share of the gap.
_GAP_LEFT = 0.02
# A network with fewer pairs takes no time, and shows no progress.
_MANY_PAIRS = 1000
# Sums of the same costs in another order differ by rounding.
_ROUNDING = 1e-13
# A power below 1 has an infinite slope on an empty road.
_LEAST_LOAD = 1e-12
# The columns of the kernel's table of links. A link costs BASE + SCALE · (VOLUME / CAPACITY)^POWER.
_BASE, _SCALE, _CAPACITY, _POWER, _VOLUME, _COST, _SLOPE = range(7)


def generate_routes(network: Network, graph: RoadGraph, demand: Array, gap: float) -> RouteTable:
    """In the order of the pairs, and within a pair by the cost on empty roads."""
    from tqdm import tqdm

    table = CheapestRoutes(graph, network.free_flow_cost).routes(np.arange(len(demand)))
    table.shares[:, EQUILIBRIUM] = 1
    form, is_quick = "Finding routes  {desc}  {elapsed}", len(demand) < _MANY_PAIRS
    with tqdm(bar_format=form, delay=1, mininterval=0.5, miniters=0, leave=False, disable=is_quick) as bar:

        def show(column: int, reached: float) -> None:
            bar.set_description_str(f"{_NAMES[column]}: gap {reached:.1e}, goal {gap:g}", refresh=False)
            bar.update()

        table = _equilibrate(table, EQUILIBRIUM, network, graph, demand, gap, show)
        table.shares[:, OPTIMUM] = table.shares[:, EQUILIBRIUM]
        table = _equilibrate(table, OPTIMUM, network, graph, demand, gap, show)
    return table.take(np.lexsort((table.sums(network.free_flow_cost), table.pair)))


def _equilibrate(
    table: RouteTable,
    column: int,
    plain: Network,
    graph: RoadGraph,
    demand: Array,
    gap: float,
    show: Callable[[int, float], None],
) -> RouteTable:
    """Bring one column of the shares to an equilibrium, adding routes and dropping those that neither column uses."""
    network = plain.at_marginal_cost() if column == OPTIMUM else plain
    roads = np.zeros((len(network.tail), 7))
    rules = (network.free_flow_cost, network.free_flow_time * network.b, network.capacity, network.power)
    roads[:, :_VOLUME] = np.column_stack(rules)
    for _ in range(_MOST_SEARCHES):
        vehicles = np.repeat(table.shares[:, column] * demand[table.pair], np.diff(table.starts))
        roads[:, _VOLUME] = volumes = np.bincount(table.links, vehicles, len(roads))
        costs = network.costs(volumes)
        cheapest, paid = CheapestRoutes(graph, costs), plain.costs(volumes) @ volumes
        excess = costs @ volumes - demand @ cheapest.costs
        show(column, excess / (paid or 1))
        if excess <= gap * paid:
            break
        known = np.minimum.reduceat(table.sums(costs), table.pair_starts()[:-1])
        if len(lacking := np.flatnonzero(cheapest.costs < known * (1 - _ROUNDING))):
            table = RouteTable.joined([table, cheapest.routes(lacking)]).by_pair()
        routes = (table.pair_starts(), table.starts, table.links, table.shares[:, column])
        _shift_flow(*routes, demand, roads, _GAP_LEFT * excess, *np.zeros((2, len(roads)), dtype=np.int64))
        table = table.take(np.flatnonzero(table.shares.any(axis=1)))
    return table


@inlined
def _load(roads: Array, link: int, vehicles: float) -> None:
    roads[link, _VOLUME] += vehicles
    if roads[link, _SCALE] == 0:
        roads[link, _COST] = roads[link, _BASE]
        return
    load = max(roads[link, _VOLUME] / roads[link, _CAPACITY], 0.0)
    delay = roads[link, _SCALE] * load ** roads[link, _POWER]
    roads[link, _COST] = roads[link, _BASE] + delay
    if load < _LEAST_LOAD:
        load, delay = _LEAST_LOAD, roads[link, _SCALE] * _LEAST_LOAD ** roads[link, _POWER]
    roads[link, _SLOPE] = delay * roads[link, _POWER] / (load * roads[link, _CAPACITY])


@inlined
def _move(roads: Array, dear: Array, cheap: Array, most: float, sign: Array, differing: Array) -> float:
    """Move up to `most` vehicles between two routes, by a Newton step on the difference of their costs."""
    for link in dear:
        sign[link] -= 1
    for link in cheap:
        sign[link] += 1
    count, saving, slope = 0, 0.0, 0.0
    for route in (dear, cheap):
        for link in route:
            if sign[link]:
                differing[count] = link
                count += 1
                saving -= sign[link] * roads[link, _COST]
                slope += roads[link, _SLOPE]
    moved, wanted = 0.0, min(most, saving / slope) if saving > 0 else 0.0
    while wanted != moved:
        loss = 0.0
        for link in differing[:count]:
            _load(roads, link, sign[link] * (wanted - moved))
            loss += sign[link] * roads[link, _COST]
        moved = wanted
        # An empty road has no slope, so the step may be far too long.
        if loss > saving / 2 and moved > _ROUNDING * most:
            wanted = moved / 2
    for link in differing[:count]:
        sign[link] = 0
    return moved


@kernel
def _shift_flow(
    pair_starts: Array,
    starts: Array,
    links: Array,
    shares: Array,
    demand: Array,
    roads: Array,
    goal: float,
    sign: Array,
    differing: Array,
) -> None:
    """Shift each pair's flow to its cheapest route, until all drivers together pay at most `goal` too much."""
    for link in range(len(roads)):
        _load(roads, link, 0.0)
    for _ in range(_MOST_PASSES):
        excess = 0.0
        for pair in range(len(demand)):
            first, stop = pair_starts[pair], pair_starts[pair + 1]
            if stop - first == 1:
                continue
            best, least, paid = first, np.inf, 0.0
            for route in range(first, stop):
                cost = 0.0
                for link in links[starts[route] : starts[route + 1]]:
                    cost += roads[link, _COST]
                paid += shares[route] * cost
                if cost < least:
                    best, least = route, cost
            excess += demand[pair] * (paid - least)
            if demand[pair] * (paid - least) <= goal / len(demand):
                continue
            for route in range(first, stop):
                if route != best and shares[route] > 0:
                    dear, cheap = links[starts[route] : starts[route + 1]], links[starts[best] : starts[best + 1]]
                    most = shares[route] * demand[pair]
                    share = shares[route] * (_move(roads, dear, cheap, most, sign, differing) / most)
                    shares[route] -= share
                    shares[best] += share
        if excess <= goal:
            return
