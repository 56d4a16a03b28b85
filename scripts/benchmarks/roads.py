"""A road network's equilibrium from its TNTP files, beside AequilibraE's bi-conjugate Frank-Wolfe method."""

import os
import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from importlib.util import find_spec
from itertools import permutations, product
from pathlib import Path

import numpy as np

from mfg_agents import Result, social_optimum, solve
from mfg_envs.arrays import Array
from mfg_envs.games import Routing
from mfg_envs.games.roads.tntp import Document, Network, Source, parse_network, parse_trips
from mfg_scripts.benchmarks.scaling import peak_memory
from mfg_scripts.benchmarks.timing import Clock, Row

_GAP = 1e-5
Weights = tuple[float, float]


def grid_city(side: int = 16) -> tuple[list[str], list[str]]:
    """Two-way streets of random capacities and times, and trips between the crossings of every third street."""
    rng, nodes = np.random.default_rng(0), np.arange(1, side**2 + 1).reshape(side, side)
    blocks = [ends for rows in (nodes, nodes.T) for ends in zip(rows[:-1].flat, rows[1:].flat, strict=True)]
    links = [
        f"{tail} {head} {rng.uniform(500, 1500):.0f} 1 {rng.uniform(1, 2):.2f} 0.15 4"
        for ends in blocks
        for tail, head in permutations(ends)
    ]
    zones = nodes[::3, ::3].ravel()
    return links, [f"Origin {start} {end} : {rng.integers(1, 20)};" for start, end in product(zones, zones)]


def beckmann(links: Network, volumes: Array) -> float:
    """The sum of the integrals of the links' costs, which the equilibrium minimises."""
    return float(volumes @ links._replace(b=links.b / (1 + links.power)).costs(volumes))


def _solved(network: Source, trips: Source, weights: Weights) -> Result:
    return solve(Routing(network, trips, "auto", *weights), progress=False)


def _assigned(network: Source, trips: Source, weights: Weights) -> tuple[Array, float]:
    """AequilibraE's link flows on one core, and the relative gap that it reports."""
    os.environ.setdefault("AEQ_SHOW_PROGRESS", "FALSE")
    import pandas as pd
    from aequilibrae.matrix import AequilibraeMatrix
    from aequilibrae.paths import Graph, TrafficAssignment, TrafficClass

    links, demand = parse_network(Document("network", network), *weights), parse_trips(Document("trips", trips))
    pairs, ids = np.array(list(demand)), np.arange(1, len(links.tail) + 1)
    zones = np.union1d(pairs, links.tail[links.tail < links.first_thru_node])
    columns = {"link_id": ids, "a_node": links.tail, "b_node": links.head, "direction": 1, "charge": links.charge}
    # It refuses a time of 0, and a power below 1 even where b is 0.
    columns |= {"time": np.maximum(links.free_flow_time, 1e-9), "power": np.where(links.b > 0, links.power, 1)}
    graph = Graph()
    graph.network = pd.DataFrame(columns | {"capacity": links.capacity, "b": links.b})[links.is_open]
    matrix = AequilibraeMatrix()
    matrix.create_empty(zones=len(zones), matrix_names=["trips"], memory_only=True)
    matrix.index[:], matrix.matrices[:] = zones, 0
    matrix.matrices[*np.searchsorted(zones, pairs.T), 0] = [amount for amount, _ in demand.values()]
    matrix.computational_view(["trips"])
    with warnings.catch_warnings(action="ignore"):
        graph.prepare_graph(zones)
        graph.set_graph("time")
        graph.set_blocked_centroid_flows(links.first_thru_node > 1)
        drivers, assignment = TrafficClass("drivers", graph, matrix), TrafficAssignment()
        drivers.set_fixed_cost("charge")
        assignment.set_classes([drivers])
        assignment.set_vdf("BPR")
        assignment.set_vdf_parameters({"alpha": "b", "beta": "power"})
        assignment.set_capacity_field("capacity")
        assignment.set_time_field("time")
        assignment.set_algorithm("bfw")
        assignment.set_cores(1)
        assignment.max_iter, assignment.rgap_target = 10_000, _GAP
        assignment.execute()
    return assignment.results()["PCE_AB"].reindex(ids).fillna(0).to_numpy(), assignment.assignment.rgap


def roads(clock: Clock, files: Sequence[str] = (), weights: Weights = (0, 0)) -> Iterator[Row]:
    network, trips = (files[0], files[1]) if files else grid_city()
    ours, theirs = partial(_solved, network, trips, weights), partial(_assigned, network, trips, weights)
    found, links = ours().statistics, parse_network(Document("network", network), *weights)
    name = f"{Path(files[0]).name if files else 'a grid city'}, {len(links.tail):,} links"
    gap, objective = float(found["relative_gap"][0]), beckmann(links, found["link_flow"][0])
    yield Row(f"{name}: relative gap", gap, "relative", target=("at most", _GAP))
    yield peak_memory(f"{name}: peak memory", ours)
    slow, has_peer = clock.for_slow_work(), find_spec("aequilibrae") is not None
    volumes, reached = theirs() if has_peer else (None, None)
    peer = f"AequilibraE at a gap of {reached:.1e}" if has_peer else "AequilibraE is not installed"
    least = None if volumes is None else beckmann(links, volumes)
    yield Row(f"{name}: Beckmann objective", objective, "in units of time", peer, least)
    seconds = slow.least_processor_seconds(ours, theirs) if has_peer else [*slow.least_processor_seconds(ours), None]
    yield Row(f"{name}: processor time", seconds[0], "s", peer, seconds[1], ("at least", 3), speed_up=True)
    optimum = partial(social_optimum, Routing(network, trips, "auto", *weights), progress=False)
    yield Row(f"{name}: processor time of the optimum", slow.least_processor_seconds(optimum)[0])
