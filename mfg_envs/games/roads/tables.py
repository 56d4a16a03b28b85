"""Many routes in flat arrays, and as the lines of text that a run stores."""

from collections.abc import Iterable, Sequence
from itertools import chain, pairwise
from typing import Any, NamedTuple, Self

import numpy as np

from mfg_envs.arrays import Array
from mfg_envs.errors import InputError
from mfg_envs.games.roads.tntp import Network

#: The columns of `RouteTable.shares`.
EQUILIBRIUM, OPTIMUM = 0, 1


class RouteTable(NamedTuple):
    """Route r serves `pair[r]` and takes `links[starts[r]:starts[r + 1]]`, in that order.

    `shares[r]` is the part of its pair's demand that takes it at the equilibrium and at the optimum, or 0 if unknown.
    """

    pair: Array
    starts: Array
    links: Array
    shares: Array

    @classmethod
    def of(cls, pair: Array, lengths: Array, links: Array) -> Self:
        return cls(pair, np.concatenate([[0], np.cumsum(lengths)]), links.astype(np.int32), np.zeros((len(pair), 2)))

    @classmethod
    def joined(cls, tables: Iterable["RouteTable"]) -> Self:
        pair, starts, links, shares = zip(*tables, strict=True)
        lengths = np.concatenate([np.diff(each) for each in starts])
        return cls.of(np.concatenate(pair), lengths, np.concatenate(links))._replace(shares=np.concatenate(shares))

    def take(self, routes: Array) -> Self:
        lengths = np.diff(self.starts)[routes]
        places = np.repeat(self.starts[routes + 1] - np.cumsum(lengths), lengths) + np.arange(lengths.sum())
        return self.of(self.pair[routes], lengths, self.links[places])._replace(shares=self.shares[routes])

    def by_pair(self) -> Self:
        return self.take(np.argsort(self.pair, kind="stable"))

    def pair_starts(self) -> Array:
        """Where each pair's routes start, and the last ones end, in a table that is in the order of the pairs."""
        return np.concatenate([[0], np.cumsum(np.bincount(self.pair))])

    def sums(self, of_links: Array) -> Array:
        return np.add.reduceat(of_links[self.links], self.starts[:-1])

    def each(self, of_links: Array) -> list[list[Any]]:
        """For each route, the entries of its links."""
        flat = of_links[self.links].tolist()
        return [flat[start:stop] for start, stop in pairwise(self.starts.tolist())]


def as_lines(table: RouteTable) -> list[str]:
    """A line for each route: its two shares, a colon, and its links by their place in the file from 0."""
    routes = table.each(np.arange(table.links.max() + 1).astype(str).astype(object))
    shares = table.shares.tolist()
    return [f"{one!r} {two!r}: {' '.join(links)}" for (one, two), links in zip(shares, routes, strict=True)]


def from_lines(lines: Sequence[str], network: Network, pairs: Sequence[tuple[int, int]]) -> RouteTable:
    """The inverse of `as_lines`. The lines must serve exactly these pairs, along open links of this network."""
    refusal = InputError(
        "routes must be a number, 'auto', or the routes that `arguments()` gave for the same links and pairs. "
        "After a change to the network or the trips, give routes='auto' again."
    )
    state = {pair: index for index, pair in enumerate(pairs)}
    try:
        parts = [line.split(":") for line in lines]
        shares = np.array([given.split() for given, _ in parts], dtype=float).reshape(len(parts), 2)
        routes = [list(map(int, links.split())) for _, links in parts]
        links = np.fromiter(chain.from_iterable(routes), int)
        tail, head = network.tail[links], network.head[links]
        pair = np.array([state[network.tail[route[0]], network.head[route[-1]]] for route in routes], dtype=int)
    except (AttributeError, LookupError, OverflowError, ValueError):
        raise refusal from None
    table = RouteTable.of(pair, np.array(list(map(len, routes))), links)._replace(shares=shares)
    onward = np.setdiff1d(np.arange(len(links)), table.starts, assume_unique=True)
    totals = [np.bincount(pair, column, len(pairs)) for column in shares.T]
    are_routes = (tail[onward] == head[onward - 1]).all() and (tail[onward] >= network.first_thru_node).all()
    are_open = (links >= 0).all() and network.is_open[links].all()
    if not (are_routes and are_open and (shares >= 0).all() and np.allclose(totals, 1)):
        raise refusal
    return table.by_pair()
