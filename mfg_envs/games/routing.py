"""Drivers on a road network."""

from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mfg_envs._support.checks import as_integer, check_size
from mfg_envs.arrays import Array, Flow
from mfg_envs.errors import InputError
from mfg_envs.finite.flows import checked_flow
from mfg_envs.game import Game
from mfg_envs.games.routes import Route, RoutesFrom
from mfg_envs.games.tntp import Document, Network, Source, parse_network, parse_trips
from mfg_envs.grid import Grid
from mfg_envs.scenarios import ScenarioGraph
from mfg_envs.transition import Transition

_BRAESS_NETWORK = ("1 2 1 0 1 1 1", "1 3 1 0 2 0 1", "2 3 1 0 0.25 0 1", "2 4 1 0 2 0 1", "3 4 1 0 1 1 1")
_BRAESS_TRIPS = ("Origin 1", "4 : 1")
# The links of each route, as the search finds them. The search imports SciPy, which would slow `mfg list`.
_BRAESS_ROUTES: list[Route] = [(0, 2, 4), (0, 3), (1, 4)]
_BRAESS_ROUTE_NAMES = ["ABCD", "ABD", "ACD"]
_MAX_ROUTES = 10_000


class Routing(Game):
    """Drivers choose routes through a road network, and each road slows with its traffic.

    - **States.** A state is a pair of origin and destination. Pairs without demand, and trips within a zone, are left
      out.
    - **Actions.** Action k is the pair's k-th shortest loop-free route by free-flow time, counted from 0. Ties go by
      the routes' nodes, and missing routes are masked. No route passes through a node below the network's
      `<FIRST THRU NODE>`.
    - **Dynamics.** There are none: the horizon is 0, so each driver chooses once.
    - **Reward.** It is minus the sum of the times on the route's links. A link that carries v vehicles takes t₀ (1 + b
      (v / capacity)^power), with t₀, b, the capacity and the power from the network. Tolls and lengths cost nothing.
      Since v depends on the routes that the crowd takes, a flow is over states and actions.
    - **Start.** Each pair has mass in proportion to its demand.
    - **Common noise.** There is none.
    - **Statistics.** `mean_travel_time` is the mean over all drivers.
    - **Equilibrium.** The default network has demand 1 from A to D, and the times AB = CD = 1 + v, AC = BD = 2 and
      BC = 0.25. At its equilibrium half the drivers take ABCD, and every route takes 3.75. Without the road BC they
      would take 3.5, which is Braess's paradox.
    - **Source.** The equilibrium is that of Wardrop (1952), *Some Theoretical Aspects of Road Traffic Research*. The
      paradox is from Braess (1968), *Über ein Paradoxon aus der Verkehrsplanung*.

    Args:
        network: The path of a TNTP file of links, or a list of its lines. None gives the default network.
        trips: The path of a TNTP file of demand, or a list of its lines. Give it together with `network`.
        routes: The largest number of routes for one pair.

    Attributes:
        pairs: The (origin, destination) of each state.
        route_nodes: `route_nodes[state][action]` lists the network's nodes along that route.
    """

    monotone = True
    _derived = (*Game._derived, "pairs", "route_nodes")

    def __init__(self, network: Source | None = None, trips: Source | None = None, routes: int = 20) -> None:
        count = as_integer("routes", routes, 1, _MAX_ROUTES)
        if (network is None) != (trips is None):
            raise InputError("Give both network and trips, as TNTP files, or neither for Braess's network")
        network_file = Document("network", _BRAESS_NETWORK if network is None else network)
        self._links = links = parse_network(network_file)
        trips_file = Document("trips", _BRAESS_TRIPS if trips is None else trips)
        entries = parse_trips(trips_file)
        self._contents = {} if network is None else {"network": network_file.lines, "trips": trips_file.lines}
        check_size(1, len(entries), count)
        if network is None:
            found = [_BRAESS_ROUTES[:count]]
        else:
            found = _find_routes(links, {pair: line for pair, (_, line) in entries.items()}, trips_file, count)
        self.pairs = tuple(entries)
        self.route_nodes = tuple(
            tuple((origin, *links.head[list(route)].tolist()) for route in options)
            for (origin, _), options in zip(self.pairs, found, strict=True)
        )

        demand, width = np.array([amount for amount, _ in entries.values()]), max(map(len, found))
        self._vehicles = demand.sum()
        if network is None:
            pair_names, route_names = ["A to D"], _BRAESS_ROUTE_NAMES[:width]
        else:
            pair_names = [f"{origin} to {end}" for origin, end in self.pairs]
            route_names = [f"route {k}" for k in range(width)]
        super().__init__(
            demand / self._vehicles,
            width,
            ScenarioGraph.chain(0),
            grid=Grid((len(demand),), names=tuple(pair_names), axes=("pair",)),
            crowd_actions=True,
            action_names=route_names,
        )

        self._exists = np.arange(width) < np.array([len(options) for options in found])[:, None]
        # A missing route takes no link.
        padded = [options[k] if k < len(options) else () for options in found for k in range(width)]
        self._used_links = np.array([link for route in padded for link in route])
        self._route_starts = np.cumsum([0, *map(len, padded)])

    @cached_property
    def _route_links(self) -> Any:
        """(states · actions, links): 1 where the route takes the link."""
        from scipy.sparse import csr_array

        used, starts = self._used_links, self._route_starts
        return csr_array((np.ones(len(used)), used, starts), shape=(len(starts) - 1, len(self._links.tail)))

    @cached_property
    def _link_routes(self) -> Any:
        return self._route_links.T.tocsr()

    def action_mask(self) -> Array:
        return np.asarray(self._exists)

    def reward(self, nodes: Array, flow: Flow) -> Array:
        return -self._route_times(flow)

    def transition(self, node: int, shock: object, density: Array) -> Transition:
        """Keep each driver with its pair. No step is taken at a horizon of 0, so this only completes the interface.

        Args:
            node: It is ignored.
            shock: It is ignored.
            density: It is ignored.

        Returns:
            The transition in which every action stays put.
        """
        states = np.arange(self.n_states)[:, None]
        return Transition(states.repeat(self.n_actions, axis=1), states, [1.0])

    def statistics(self, nodes: Array, flow: Flow) -> dict[str, Array]:
        return {"mean_travel_time": (flow * self._route_times(flow)).sum(axis=(1, 2))}

    def link_flows(self, flow: ArrayLike) -> Array:
        """Count the vehicles on each link.

        Args:
            flow: A flow of this game, in shape (1, states, actions).

        Returns:
            The volume v of each link, in shape (links,) and in the order of the network's file.
        """
        return np.asarray(self._volumes(checked_flow(self, flow))[0])

    def arguments(self) -> dict[str, Any]:
        # The contents, since the files may move or change.
        return super().arguments() | {name: list(lines) for name, lines in self._contents.items()}

    def _volumes(self, flow: Flow) -> Array:
        """(batch, links)"""
        return np.asarray(self._vehicles * (self._link_routes @ flow.reshape(len(flow), -1).T).T)

    def _route_times(self, flow: Flow) -> Array:
        links = self._links
        times = links.free_flow_time * (1 + links.b * (self._volumes(flow) / links.capacity) ** links.power)
        return np.asarray((self._route_links @ times.T).T.reshape(flow.shape))


def _find_routes(links: Network, lines: dict[tuple[int, int], int], trips: Document, count: int) -> list[list[Route]]:
    """The routes of each pair. `lines` says where `trips` gives its demand."""
    nodes = {*links.tail.tolist(), *links.head.tolist()}
    for pair, line in lines.items():
        if missing := set(pair) - nodes:
            raise trips.fault(line, f"zone {min(missing)} has demand, but no link of the network touches it")
    found = []
    for origin, pairs in groupby(lines, key=lambda pair: pair[0]):
        search = RoutesFrom(links, origin)
        for pair in pairs:
            found.append(search.shortest(pair[1], count))
            if not found[-1]:
                rule = f" and passes no node below {links.first_thru_node}" if links.first_thru_node > 1 else ""
                raise trips.fault(lines[pair], f"there is demand, but no route leads from {origin} to {pair[1]}{rule}")
    return found
