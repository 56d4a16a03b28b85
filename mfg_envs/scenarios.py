"""The scenario graph: time, together with what everyone knows of the common noise."""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from mfg_envs._support.checks import DEFAULT_MAX_CELLS, as_horizon, as_integer, as_probability, max_cells
from mfg_envs.arrays import SUM_TOLERANCE, Array, read_only
from mfg_envs.errors import InputError

Branches = Callable[[int, Any], Iterable[tuple[float, Any, Hashable]]]
# Nodes are grown one by one in Python, so each counts as many cells.
_CELLS_PER_NODE = 1000


class Edge(NamedTuple):
    parent: int
    child: int
    probability: float
    shock: Any


class ScenarioGraph:
    """Time and the common noise as a graph. Build one with `chain` or `grow`.

    A node is a time together with a summary of what everyone knows of the common noise by then. An edge is one thing
    that may happen on the way to the next time. Nodes are numbered in the order of time from the root 0, and flows and
    policies have a row for each.

    Args:
        time: The time of each node, in rising order.
        summary: What is known at each node.
        edges: Named tuples of `parent`, `child`, `probability` and `shock`, in the order of their parents.

    Attributes:
        n_nodes: The number of nodes.
        horizon: The last time, or None if the one node leads to itself.
        has_common_noise: Whether some node has several edges out of it.
        merges: Whether some node has several edges into it. The flow there is a mixture of the crowds that arrive.
        time: The time of each node, in shape (nodes,).
        probability: The probability of reaching each node, in shape (nodes,).
        summary: What is known at each node, as a tuple.
        parent: The node that each edge leaves, in shape (edges,).
        child: The node that each edge enters, in shape (edges,).
        shock: The value that the game's dynamics get on each edge, as a tuple.
        edge_probability: The probability of each edge given its parent, in shape (edges,).
        edge_share: The part of the child's probability that comes along each edge, in shape (edges,).
        first_edge: The edges out of node n are `first_edge[n]` up to `first_edge[n + 1]`. Its shape is (nodes + 1,).
    """

    def __init__(self, time: Sequence[int], summary: Sequence[Any], edges: Sequence[Edge]) -> None:
        self.n_nodes = len(time)
        self.time = read_only(np.array(time, dtype=np.int64))
        self.summary = tuple(summary)
        self.parent = read_only(np.array([edge.parent for edge in edges], dtype=np.int64))
        self.child = read_only(np.array([edge.child for edge in edges], dtype=np.int64))
        self.shock = tuple(edge.shock for edge in edges)
        self.edge_probability = read_only(np.array([edge.probability for edge in edges], dtype=np.float64))
        self.first_edge = read_only(np.searchsorted(self.parent, np.arange(self.n_nodes + 1)))
        leads_to_itself = len(edges) > 0 and edges[0].child == 0
        self.horizon = None if leads_to_itself else int(self.time[-1])
        self.has_common_noise = bool(np.diff(self.first_edge).max() > 1)
        self.merges = bool(len(edges)) and bool(np.bincount(self.child).max() > 1)

        # In logarithms, since the probability of a long path underflows.
        log_reach = np.full(self.n_nodes, -np.inf)
        log_reach[0] = 0.0
        if self.horizon is not None:
            for edge in edges:
                arriving = log_reach[edge.parent] + math.log(edge.probability)
                log_reach[edge.child] = np.logaddexp(log_reach[edge.child], arriving)
        self.probability = read_only(np.exp(log_reach))
        log_share = log_reach[self.parent] + np.log(self.edge_probability) - log_reach[self.child]
        self.edge_share = read_only(np.exp(log_share))

    @classmethod
    def chain(cls, horizon: int | None) -> Self:
        """Build the graph of a game without common noise, in which node t is time t.

        Args:
            horizon: The last time. None gives one node that leads to itself, for a game with no end.

        Returns:
            A graph whose shocks and summaries are all None.
        """
        horizon = as_horizon(horizon)
        if horizon is None:
            return cls([0], [None], [Edge(0, 0, 1.0, None)])
        _check_nodes(horizon + 1)
        edges = [Edge(time, time + 1, 1.0, None) for time in range(horizon)]
        return cls(range(horizon + 1), [None] * (horizon + 1), edges)

    @classmethod
    def grow(cls, horizon: int, root: Hashable, branches: Branches) -> Self:
        """Build the graph of a common noise, from a rule for what may happen next.

        Paths that reach one time with equal summaries share a node. A summary that holds the whole past gives a tree,
        which is exact. A shorter one gives a smaller graph, which is an approximation unless the merged paths leave the
        same crowd.

        Args:
            horizon: The last time.
            root: The summary of what is known at time 0. Summaries must be hashable.
            branches: A function of `(time, summary)` that lists what may happen on the way to `time + 1`, each as
                (probability, shock, next summary).

        Returns:
            The graph, without the branches of probability 0.

        Raises:
            InputError: If the probabilities of a node's branches do not sum to 1, or the graph grows too large.
        """
        horizon = as_integer("horizon", horizon, 0)
        _check_nodes(horizon + 1)
        limit = _max_nodes()
        times, summaries = [0], [root]
        edges: list[Edge] = []
        layer = range(1)
        for time in range(horizon):
            found: dict[Hashable, int] = {}
            for parent in layer:
                for probability, shock, summary in _checked_branches(branches, time, summaries[parent]):
                    child = found.setdefault(summary, layer.stop + len(found))
                    edges.append(Edge(parent, child, probability, shock))
                if layer.stop + len(found) > limit:
                    _check_nodes(layer.stop + len(found))
            times += [time + 1] * len(found)
            summaries += found
            layer = range(layer.stop, len(times))
        return cls(times, summaries, edges)

    @cached_property
    def first_with_shock(self) -> Array:
        """For each edge, the first one from its node with the very same shock. They share their transition."""
        seen: dict[tuple[int, int], int] = {}
        keys = zip(self.parent.tolist(), map(id, self.shock), strict=True)
        return read_only(np.array([seen.setdefault(key, edge) for edge, key in enumerate(keys)], dtype=np.int64))

    def edges_from(self, node: int) -> range:
        """List the edges out of a node.

        Args:
            node: The node that they leave.

        Returns:
            Their indices into `child`, `shock` and `edge_probability`. There are none at the last time.
        """
        return range(self.first_edge[node], self.first_edge[node + 1])

    def path_to(self, node: int) -> list[int]:
        """Find a path from the root to a node. Where paths merge it is a typical one, and always the same.

        Args:
            node: The node at which the path ends.

        Returns:
            The path's nodes, one for each time up to that of `node`.
        """
        node = int(node)
        if self.n_nodes == self.time[-1] + 1 and not self.merges:
            return list(range(node + 1))
        by_child = np.argsort(self.child, kind="stable")
        first_arriving = np.searchsorted(self.child[by_child], np.arange(self.n_nodes + 1)).tolist()
        parents, shares = self.parent[by_child].tolist(), self.edge_share[by_child].tolist()
        path = [node]
        for draw in np.random.default_rng(node).random(self.time[node]).tolist():
            edge, stop = first_arriving[path[-1]], first_arriving[path[-1] + 1]
            while edge < stop - 1 and draw >= shares[edge]:
                draw -= shares[edge]
                edge += 1
            path.append(parents[edge])
        return path[::-1]

    def likely_path(self) -> list[int]:
        """Find a path to the likeliest node of the last time.

        Returns:
            The path's nodes, one for each time.
        """
        return self.path_to(int(np.where(self.time == self.time[-1], self.probability, -1).argmax()))

    def discounted_sum(self, per_node: Array, discount: float) -> Array:
        """Compute, from each node on, the expected discounted sum of a quantity that depends on the node alone.

        Args:
            per_node: The quantity at each node, in shape (nodes,).
            discount: The discount factor γ.

        Returns:
            The sums in shape (nodes,). Each includes its own node's term.
        """
        if self.horizon is None:
            return np.asarray(per_node / (1 - discount))
        total = np.array(per_node, dtype=np.float64)
        for edge in reversed(range(len(self.child))):
            total[self.parent[edge]] += discount * self.edge_probability[edge] * total[self.child[edge]]
        return total


def _max_nodes() -> int:
    return max(max_cells(), DEFAULT_MAX_CELLS) // _CELLS_PER_NODE


def _check_nodes(count: int) -> None:
    if count > _max_nodes():
        raise InputError(
            f"The scenario graph is too large: {count:,} nodes or more, and the limit is {_max_nodes():,}. "
            "Shorten the horizon, let paths share a summary, or raise the environment variable "
            f"MFG_MAX_CELLS (a node counts as {_CELLS_PER_NODE:,} cells)."
        )


def _checked_branches(branches: Branches, time: int, summary: Any) -> list[tuple[float, Any, Hashable]]:
    """The branches that can happen."""
    where = f"branches(time={time}, summary={summary!r})"
    listed = branches(time, summary)
    options = list(listed) if isinstance(listed, Iterable) else [listed]
    for option in options:
        if not isinstance(option, tuple | list) or len(option) != 3:
            raise InputError(f"{where} must list (probability, shock, next summary); got {option!r}")
        as_probability(f"Each probability of {where}", option[0])
        if not isinstance(option[2], Hashable):
            raise InputError(f"{where} must give hashable summaries, such as tuples; got {option[2]!r}")
    total = math.fsum(option[0] for option in options)
    if abs(total - 1) > SUM_TOLERANCE:
        raise InputError(f"The probabilities of {where} must sum to 1; got {total:.7g}")
    return [(probability / total, shock, after) for probability, shock, after in options if probability > 0]
