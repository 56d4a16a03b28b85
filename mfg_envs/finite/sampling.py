"""Drawing starts and steps from a frozen game. Environments and compiled agents all draw through here.

Each draw takes one uniform number in [0, 1), so one stream of them gives the same episode everywhere.
"""

import itertools
import math
from bisect import bisect_right
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mfg_envs._support.kernels import inlined
from mfg_envs.arrays import Array, read_only
from mfg_envs.finite.tables import Dynamics, played_actions
from mfg_envs.game import Game

#: The node after the last step.
END = -1
#: In place of a node: start at the root, from the game's initial distribution, or in a stationary game from its flow.
INITIAL = -1
_BELOW_ONE = math.nextafter(1.0, 0.0)
_NEGLIGIBLE_WEIGHT = 1e-4


class Sampler(NamedTuple):
    """A frozen game with cumulative probabilities. Only the functions of this module read its fields."""

    reward: Array
    row: Array
    law: Array
    successors: Array
    cumulative: Array
    edge_tables: Array
    first_edge: Array
    child: Array
    edge_cumulative: Array
    start_cumulative: Array  # the `starts` of `make_sampler`
    played: Array  # (nodes or 1, states, actions): the action that a step takes for each one; empty without a mask


def cumulate(probabilities: Array) -> Array:
    """Cumulative sums that end on exactly 1, so that no draw lands on an outcome of probability 0."""
    sums = np.cumsum(probabilities, axis=-1)
    sums /= np.maximum(sums[..., -1:], np.finfo(float).tiny)
    return read_only(sums)


def draw_rows(cumulative: Array, rng: np.random.Generator) -> Array:
    """One index from each row of cumulative probabilities."""
    return np.asarray((cumulative <= rng.random(len(cumulative))[:, None]).sum(axis=1))


def draw_from_rows(probabilities: Array, rows: Array, rng: np.random.Generator) -> Array:
    """One index from `probabilities[row]` for each of `rows`, in memory that never reaches rows × outcomes."""
    if len(rows) <= len(probabilities):
        return draw_rows(cumulate(probabilities[rows]), rng)
    cumulative, draws = cumulate(probabilities), rng.random(len(rows))
    # A binary search in all rows at once.
    low, span = np.zeros(len(rows), dtype=np.int64), cumulative.shape[1]
    while span > 1:
        half = span // 2
        low[cumulative[rows, low + half - 1] <= draws] += half
        span -= half
    return low


def make_sampler(d: Dynamics, reward: Array, starts: Array, legal: Array | None) -> Sampler:
    """`starts` has a row over states for each node at which a player may start. `INITIAL` takes the last."""
    played = np.empty((0, 0, 0), np.int64) if legal is None else played_actions(legal)
    edge_cumulative = np.ones(len(d.child))
    for node in np.flatnonzero(np.diff(d.first_edge) > 1):
        edges = slice(d.first_edge[node], d.first_edge[node + 1])
        edge_cumulative[edges] = cumulate(d.edge_probability[edges])
    return Sampler(
        reward, d.row, d.law, d.successors, cumulate(d.probabilities), d.edge_tables, d.first_edge, d.child,
        read_only(edge_cumulative), cumulate(starts), read_only(played),
    )  # fmt: skip


def discounted_length(discount: float) -> int:
    """The first t with γᵗ < 1e-4."""
    estimate = max(int(math.log(_NEGLIGIBLE_WEIGHT) / math.log(discount)), 1) if discount else 1
    return next(t for t in itertools.count(estimate) if discount**t < _NEGLIGIBLE_WEIGHT)


def episode_length(game: Game) -> int:
    """The steps of an episode from the root."""
    return discounted_length(game.discount) if game.horizon is None else game.horizon + 1


@inlined
def draw_start(s: Sampler, node: int, u: float) -> int:
    """A state from the flow at `node`, or for `INITIAL` from the initial distribution."""
    cumulative = s.start_cumulative[node]
    low, span = 0, len(cumulative)
    while span > 1:
        half = span // 2
        low += half * (cumulative[low + half - 1] <= u)
        span -= half
    return low


@inlined
def draw_move(s: Sampler, edge: int, state: int, action: int, u: float) -> int:
    """The next state along a given edge."""
    afterstate = s.row[state, action]
    moves, law_table, law = s.edge_tables[edge, 0], s.edge_tables[edge, 1], s.law[afterstate]
    outcome = 0
    for k in range(s.cumulative.shape[2] - 1):
        outcome += s.cumulative[law_table, law, k] <= u
    return int(s.successors[moves, afterstate, outcome])


@inlined
def draw_step(s: Sampler, node: int, state: int, action: int, u: float) -> tuple[float, int, int]:
    """The reward, the next node (`END` after the last step) and the next state."""
    if len(s.played):
        action = s.played[node if len(s.played) > 1 else 0, state, action]
    reward = s.reward[node, state, action if s.reward.shape[2] > 1 else 0]
    edge, stop = s.first_edge[node], s.first_edge[node + 1]
    child, after = END, state
    if edge < stop:
        if stop - edge > 1:
            low = 0.0
            while s.edge_cumulative[edge] <= u:
                low = s.edge_cumulative[edge]
                edge += 1
            u = min((u - low) / (s.edge_cumulative[edge] - low), _BELOW_ONE)
        child, after = s.child[edge], np.int64(draw_move(s, edge, state, action, u))  # type: ignore[assignment]
    return reward, child, after


def python_start(s: Sampler, node: int, u: float) -> int:
    """`draw_start` without a kernel."""
    return bisect_right(s.start_cumulative[node].data, u)


def python_step(s: Sampler) -> Callable[[int, int, int, float], tuple[float, int, int]]:
    """`draw_step` in plain Python. For one step it is faster than the call into a kernel."""
    # Memory views and lists give Python's own numbers, far faster than arrays do.
    rewards, rows, laws, successors, cumulative = (
        table.reshape(-1).data for table in (s.reward, s.row, s.law, s.successors, s.cumulative)
    )
    tables, first_edge, children, edge_cumulative = (
        table.tolist() for table in (s.edge_tables, s.first_edge, s.child, s.edge_cumulative)
    )
    _, n_states, n_rewards = s.reward.shape
    n_actions, stride = s.row.shape[1], 1 if n_rewards > 1 else 0
    (_, n_afterstates, width), n_laws = s.successors.shape, s.cumulative.shape[1]

    def step(node: int, state: int, action: int, u: float) -> tuple[float, int, int]:
        reward = rewards[(node * n_states + state) * n_rewards + action * stride]
        edge, stop = first_edge[node], first_edge[node + 1]
        if stop - edge != 1:
            if edge == stop:
                return reward, END, state
            first, edge = edge, bisect_right(edge_cumulative, u, edge, stop)
            low = edge_cumulative[edge - 1] if edge > first else 0.0
            u = min((u - low) / (edge_cumulative[edge] - low), _BELOW_ONE)
        afterstate = rows[state * n_actions + action]
        moves, law_table = tables[edge]
        start = (law_table * n_laws + laws[afterstate]) * width
        outcome = bisect_right(cumulative, u, start, start + width) - start
        return reward, children[edge], successors[(moves * n_afterstates + afterstate) * width + outcome]

    if not len(s.played):
        return step
    played = np.broadcast_to(s.played, (len(s.reward), *s.played.shape[1:]))
    return lambda node, state, action, u: step(node, state, int(played[node, state, action]), u)
