"""Drivers on a road network."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mfg_envs._support.checks import as_integer, as_number, check_size
from mfg_envs.arrays import Array, Flow, Policy
from mfg_envs.errors import InputError
from mfg_envs.finite.tables import checked_flow
from mfg_envs.game import Game
from mfg_envs.games.roads.cheapest import CheapestRoutes, RoadGraph
from mfg_envs.games.roads.generation import generate_routes
from mfg_envs.games.roads.shortest import shortest_routes
from mfg_envs.games.roads.tables import EQUILIBRIUM, OPTIMUM, RouteTable, as_lines, from_lines
from mfg_envs.games.roads.tntp import Document, Network, Source, parse_network, parse_trips, stated_factor
from mfg_envs.grid import Grid
from mfg_envs.scenarios import ScenarioGraph
from mfg_envs.transition import Transition

_BRAESS_NETWORK = ("1 2 1 0 1 1 1", "1 3 1 0 2 0 1", "2 3 1 0 0.25 0 1", "2 4 1 0 2 0 1", "3 4 1 0 1 1 1")
_BRAESS_TRIPS = ("Origin 1", "4 : 1")
# The links of each route, as the search finds them. The search imports SciPy, which would slow `mfg list`.
_BRAESS_ROUTES = RouteTable.of(np.zeros(3, int), np.array([3, 2, 2]), np.array([0, 2, 4, 0, 3, 1, 4]))
_MAX_ROUTES = 10_000
# Rounding hides a smaller gap.
_LEAST_GAP = 1e-12
# Tolls are those of the optimum if they differ from the marginal costs by less than this share of the highest,
# and of each route's marginal cost.
_SAME_TOLLS = 1e-2


class Routing(Game):
    """Drivers choose routes through a road network, and each road slows with its traffic.

    - **States.** A state is a pair of origin and destination. Pairs without demand, and trips within a zone, are left
      out.
    - **Actions.** Action k is the pair's k-th route by its cost on empty roads, counted from 0, and missing routes are
      masked. No route has a loop, takes a closed link, or passes through a node below the network's
      `<FIRST THRU NODE>`.
    - **Dynamics.** There are none: the horizon is 0, so each driver chooses once.
    - **Reward.** It is minus the sum of the costs of the route's links: time + `toll_weight` · toll +
      `distance_weight` · length. A link that carries v vehicles takes the time t₀ (1 + b (v / capacity)^power), with
      t₀, b, the capacity and the power from the network. It is closed if t₀ is `inf`. Since v depends on the routes
      that the crowd takes, a flow is over states and actions.
    - **Start.** Each pair has mass in proportion to its demand.
    - **Common noise.** There is none.
    - **Statistics.** `mean_travel_time` is the mean over all drivers. `relative_gap` is the share of their cost that
      they would save on the cheapest routes of the whole network, whether or not those are actions. After
      `with_tolls`, only actions count. The vectors `link_flow` and `link_time` have an entry for each link.
    - **Equilibrium.** The default network has demand 1 from A to D, and the times AB = CD = 1 + v, AC = BD = 2 and
      BC = 0.25. At its equilibrium half the drivers take ABCD, and every route takes 3.75. Without the road BC they
      would take 3.5, which is Braess's paradox.
    - **Source.** The equilibrium is that of Wardrop (1952), *Some Theoretical Aspects of Road Traffic Research*. The
      paradox is from Braess (1968), *Über ein Paradoxon aus der Verkehrsplanung*.

    Args:
        network: The path of a TNTP file of links, or a list of its lines. None gives the default network.
        trips: The path of a TNTP file of demand, or a list of its lines. Give it together with `network`.
        routes: "auto" finds the routes that the equilibrium and the social optimum use, and `arguments()` then has
            them in its place, as lines of text. A number lists up to that many of each pair's shortest routes, with
            ties going by their nodes. A temperature needs a number, except on the default network.
        toll_weight: The time that one unit of toll is worth. Tolls are the network's ninth column. By default it is
            the files' `<TOLL FACTOR>`, or 0 if they state none.
        distance_weight: The time that one unit of length is worth. By default it is the files' `<DISTANCE FACTOR>`, or
            0 if they state none.
        gap: The relative gap to which "auto" finds its routes, from 1e-12 to 1. `solve` and `social_optimum` stop there
            too, unless they are given a tolerance.

    Attributes:
        pairs: The (origin, destination) of each state.
    """

    monotone = True
    target_gap: float

    def __init__(
        self,
        network: Source | None = None,
        trips: Source | None = None,
        routes: int | str | Sequence[str] = "auto",
        toll_weight: float | None = None,
        distance_weight: float | None = None,
        gap: float = 1e-6,
    ) -> None:
        if (network is None) != (trips is None):
            raise InputError("Give both network and trips, as TNTP files, or neither for Braess's network")
        self.target_gap = as_number("gap", gap, _LEAST_GAP, 1)
        network_file = Document("network", _BRAESS_NETWORK if network is None else network)
        trips_file = Document("trips", _BRAESS_TRIPS if trips is None else trips)
        self._as_given = {"routes": routes, "toll_weight": toll_weight, "distance_weight": distance_weight}
        files = (network_file, trips_file)
        self._weights = {
            name: stated_factor(key, files) if given is None else as_number(name, given, 0)
            for name, given, key in (
                ("toll_weight", toll_weight, "TOLL FACTOR"),
                ("distance_weight", distance_weight, "DISTANCE FACTOR"),
            )
        }
        self._links = parse_network(network_file, **self._weights)
        entries = parse_trips(trips_file)
        self._contents = {} if network is None else {"network": network_file.lines, "trips": trips_file.lines}
        self.pairs, demand = tuple(entries), np.array([amount for amount, _ in entries.values()])
        self._vehicles, self._graph = demand.sum(), RoadGraph(self._links, self.pairs)
        if network is not None:
            _require_routes(self._links, self._graph, {pair: line for pair, (_, line) in entries.items()}, trips_file)
        self._routes = table = self._find_routes(routes, demand)

        counts = np.bincount(table.pair)
        if network is None:
            pair_names = ["A to D"]
            route_names = ["".join(" ABCD"[node] for node in nodes) for nodes in self.route_nodes[0]]
        else:
            pair_names = [f"{origin} to {end}" for origin, end in self.pairs]
            route_names = [f"route {k}" for k in range(counts.max())]
        super().__init__(
            demand / self._vehicles,
            len(route_names),
            ScenarioGraph.chain(0),
            grid=Grid((len(demand),), names=tuple(pair_names), axes=("pair",)),
            crowd_actions=True,
            action_names=route_names,
        )
        self._exists = np.arange(self.n_actions) < counts[:, None]
        #: The policies that "auto" found, or None.
        self._equilibrium, self._optimum = self._policy(EQUILIBRIUM), self._policy(OPTIMUM)

    def _find_routes(self, routes: object, demand: Array) -> RouteTable:
        if isinstance(routes, list | tuple):
            return from_lines(routes, self._links, self.pairs)
        if isinstance(routes, str):
            if routes != "auto":
                raise InputError(f"routes must be 'auto' or the number of routes for one pair; got {routes!r}")
            if not self._contents:
                return _BRAESS_ROUTES
            self.refuses_temperature = (
                "With a temperature drivers take every route, but routes='auto' keeps only those of the exact "
                "equilibrium and the optimum. Give the number of routes for each pair, such as routes=20."
            )
            return generate_routes(self._links, self._graph, demand, self.target_gap)
        count = as_integer("routes", routes, 1, _MAX_ROUTES)
        check_size(1, len(demand), count)
        if not self._contents:
            return _BRAESS_ROUTES.take(np.arange(3)[:count])
        return shortest_routes(self._links, self._graph, count)

    def _policy(self, column: int) -> Policy | None:
        if not self._routes.shares.any():
            return None
        shares = np.zeros(self.shape)
        shares[0, self._exists] = self._routes.shares[:, column]
        return np.asarray(shares / shares.sum(axis=2, keepdims=True))

    @cached_property
    def route_nodes(self) -> tuple[tuple[tuple[int, ...], ...], ...]:
        """`route_nodes[state][action]` lists the network's nodes along that route."""
        heads, spans = self._routes.each(self._links.head), pairwise(self._routes.pair_starts().tolist())
        return tuple(
            tuple((origin, *route) for route in heads[start:stop])
            for (origin, _), (start, stop) in zip(self.pairs, spans, strict=True)
        )

    @cached_property
    def _route_links(self) -> Any:
        """(states · actions, links): 1 where the route takes the link. A missing route takes none."""
        from scipy.sparse import csr_array

        used, lengths = self._routes.links, np.zeros(self._exists.size + 1, int)
        lengths[1:][self._exists.ravel()] = np.diff(self._routes.starts)
        shape = (self._exists.size, len(self._links.tail))
        return csr_array((np.ones(len(used)), used.copy(), np.cumsum(lengths)), shape=shape)

    @cached_property
    def _link_routes(self) -> Any:
        return self._route_links.T.tocsr()

    def action_mask(self) -> Array:
        return np.asarray(self._exists)

    def reward(self, nodes: Array, flow: Flow) -> Array:
        return -self._along_routes(self._links.costs(self._volumes(flow)))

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
        volumes = self._volumes(flow)
        times = self._links.times(volumes)
        return {
            "mean_travel_time": (flow * self._along_routes(times)).sum(axis=(1, 2)),
            "relative_gap": np.array([self._gaps(crowd)[0] for crowd in flow]),
            "link_flow": volumes,
            "link_time": np.where(self._links.is_open, times, np.nan),
        }

    def statistic_labels(self) -> dict[str, dict[str, Array]]:
        return {name: {"from": self._links.tail, "to": self._links.head} for name in ("link_flow", "link_time")}

    def caveats(self, flow: Flow, policy: Policy) -> list[str]:
        # A learner that is far from the equilibrium may want other routes, although the equilibrium does not.
        missing, found = self.missing_actions(flow, False), self.guess_equilibrium()
        is_missing = missing and (found is None or self.missing_actions(self.initial[:, None] * found, False))
        return [missing] if missing and is_missing else []

    def gap_and_goal(self, flow: Flow, social: bool) -> tuple[float, float]:
        gap, listed, paid = self._gaps(flow[0], social)
        # What missing routes add is beyond a search, which must make up for it while it can.
        left = self.target_gap - (gap - listed)
        return gap, paid * (left if left > 0 else self.target_gap)

    def missing_actions(self, flow: Flow, social: bool) -> str | None:
        gap, listed, _ = self._gaps(flow[0], social)
        remedy = "Make the game with routes='auto'. If you already do, give it another gap."
        if self.charged_tolls is not None and not social:
            gap += self._gain_around_tolls(flow[0], self.charged_tolls[0])
            remedy = (
                "with_tolls charges nothing on routes that are not among the game's actions. Put the tolls in the "
                "network's file, with a toll_weight and routes='auto', or give a higher number of routes."
            )
        if gap - listed <= max(listed, self.target_gap):
            return None
        return (
            f"The relative gap{' in marginal costs' if social else ''} is {gap:.2g} over all routes of the network, "
            f"and {listed:.2g} over the game's own: cheaper routes are missing from its actions, so this is not the "
            f"network's {'optimum' if social else 'equilibrium'}. {remedy}"
        )

    def guess_optimum(self) -> Policy | None:
        return self._optimum

    def guess_equilibrium(self) -> Policy | None:
        return self._equilibrium if self.charged_tolls is None else self._optimum

    def marginal_costs(self, flow: Flow, policy: Policy) -> Array:
        volumes = self._volumes(flow)
        return self._along_routes(self._links.at_marginal_cost().costs(volumes) - self._links.costs(volumes))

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
        contents = {name: list(lines) for name, lines in self._contents.items()}
        found = {} if self._equilibrium is None else {"routes": list(self._lines)}
        return super().arguments() | contents | self._weights | found

    def _arguments_to_replace(self) -> dict[str, Any]:
        # Routes and weights that came from one network or demand need not suit another.
        return self.arguments() | self._as_given

    def _override(self, overrides: Mapping[str, Any]) -> dict[str, Any]:
        if "initial" in overrides and self._contents and self._as_given["routes"] == "auto":
            raise InputError(
                "routes='auto' found its routes for the demand in trips, and another start may need others. Change the "
                "demand with game.replace(trips=...), or give the number of routes for each pair, such as routes=20."
            )
        return super()._override(overrides)

    @cached_property
    def _lines(self) -> list[str]:
        return as_lines(self._routes)

    def _volumes(self, flow: Flow) -> Array:
        """(batch, links)"""
        return np.asarray(self._vehicles * (self._link_routes @ flow.reshape(len(flow), -1).T).T)

    def _along_routes(self, of_links: Array) -> Array:
        """Sums from (batch, links) to (batch, states, actions)."""
        return np.asarray((self._route_links @ of_links.T).T.reshape(len(of_links), *self.shape[1:]))

    def _gaps(self, crowd: Array, social: bool = False) -> tuple[float, float, float]:
        """The gap of one crowd (states, actions) over all routes and over actions, and the cost they are shares of."""
        volumes = self._volumes(crowd[None])
        link_costs = (self._links.at_marginal_cost() if social else self._links).costs(volumes)
        tolls = None if social else self.charged_tolls
        costs = self._along_routes(link_costs)[0] + (0 if tolls is None else tolls[0])
        listed = cheapest = costs.min(axis=1, initial=np.inf, where=self._exists)
        if tolls is None:  # Otherwise that search would find actions, without their tolls.
            cheapest = np.minimum(CheapestRoutes(self._graph, link_costs[0]).costs, listed)
        # Without the tolls, which may be subsidies that bring it to 0.
        paid = float(self._links.costs(volumes)[0] @ volumes[0] / self._vehicles) or 1.0
        over_all, over_listed = ((crowd * (costs - least[:, None])).sum() / paid for least in (cheapest, listed))
        return float(over_all), float(over_listed), paid

    def _gain_around_tolls(self, crowd: Array, tolls: Array) -> float:
        """What routes that are no action add to the gap. They pay no toll, unless the tolls are the marginal costs."""
        volumes = self._volumes(crowd[None])
        link_costs, (gap, listed, paid) = self._links.costs(volumes), self._gaps(crowd, social=True)
        external = self._along_routes(self._links.at_marginal_cost().costs(volumes) - link_costs)[0][self._exists]
        costs = self._along_routes(link_costs)[0]
        scale = np.minimum(np.ptp(external), costs[self._exists] + external)
        if (np.abs(tolls[self._exists] - (external - external.min())) <= _SAME_TOLLS * scale).all():
            return gap - listed
        least = (costs + tolls).min(axis=1, initial=np.inf, where=self._exists)
        states = np.flatnonzero(CheapestRoutes(self._graph, link_costs[0]).costs < least - paid * _LEAST_GAP)
        if not len(states):
            return 0.0
        # Of one more route than there are actions, at least one is no action.
        loaded = self._links._replace(free_flow_time=link_costs[0], charge=np.zeros_like(link_costs[0]))
        others = shortest_routes(loaded, RoadGraph(loaded, [self.pairs[state] for state in states]), self.n_actions + 1)
        ids, gains = np.arange(len(loaded.tail)), np.zeros(self.n_states)
        actions = set(map(tuple, self._routes.each(ids)))
        is_new = np.array([tuple(route) not in actions for route in others.each(ids)])
        np.maximum.at(gains, states[others.pair], is_new * (least[states[others.pair]] - others.sums(link_costs[0])))
        return float(crowd.sum(axis=1) @ gains / paid)


def _require_routes(links: Network, graph: RoadGraph, lines: dict[tuple[int, int], int], trips: Document) -> None:
    """Refuse demand that no route serves. `lines` says where `trips` gives each pair's."""
    nodes = {*links.tail.tolist(), *links.head.tolist()}
    for pair, line in lines.items():
        if missing := set(pair) - nodes:
            raise trips.fault(line, f"zone {min(missing)} has demand, but no link of the network touches it")
    if (is_cut_off := np.isinf(CheapestRoutes(graph, links.free_flow_cost).costs)).any():
        (origin, end), line = list(lines.items())[is_cut_off.argmax()]
        rule = "" if links.is_open.all() else " along open links"
        rule += f" and passes no node below {links.first_thru_node}" if links.first_thru_node > 1 else ""
        raise trips.fault(line, f"there is demand, but no route leads from {origin} to {end}{rule}")
