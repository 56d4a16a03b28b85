"""A finite game as whole episodes have shown it, with its flows and action values. `LearnedModel` gives the method.

An *edge* is a node with a next node that has been seen. A *move* is a pair with a next state that has been seen, at any
node. Both are kept in the order of their keys, which are flat indices into `branches` and `moves`.
"""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from mfg_agents.estimators.counts import Counts
from mfg_agents.estimators.rollouts import Steps
from mfg_envs.arrays import Array, Flow, Policy
from mfg_envs.errors import InputError
from mfg_envs.finite.exact.chains import LargeChain
from mfg_envs.finite.sampling import END

# A weight that counts only where there is nothing else.
_TRACE = 1e-30
# A slope, or an edge's difference from the pool, is believed as far as its square is over this many times its noise.
_SLOPE_BAR, _EDGE_BAR = 16.0, 2.0
# The occupancy of a chain that ends this rarely stands for its long run.
_ENDING = 1e-9
_TABLES = ("starts", "tried_in", "own", "own_share", "share_sums")


class CrowdCounts(Counts):
    """The counts, and what a model of the whole crowd needs besides. A step's *share* is the crowd's in its state."""

    def __init__(self, shape: tuple[int, int, int]) -> None:
        super().__init__(shape)
        _, n_states, n_actions = shape
        pairs = np.arange(n_states * n_actions)
        # A pair that was never tried stays where it is.
        self.moves += csr_array((np.full(len(pairs), _TRACE), (pairs, pairs // n_actions)), shape=self.moves.shape)
        self.starts = np.zeros(n_states)
        #: (nodes, states, actions): the last round that tried each cell.
        self.tried_in = np.zeros(shape)
        #: Each edge's fading counts in shape (edges, moves), and the sums of their shares in shape (edges, pairs).
        self.own, self.own_share = np.zeros((0, len(pairs))), np.zeros((0, len(pairs)))
        #: (2, moves): the sums of all steps' shares, and of their squares.
        self.share_sums = np.zeros((2, len(pairs)))

    def add(self, steps: Steps, flow: Flow, round: int) -> None:
        """Count one round's episodes, which were played against `flow`."""
        n_nodes, n_states, n_actions = shape = self.reward.shape
        goes_on = ~steps.terminated
        if steps.node[steps.time == 0].any() or (n_nodes > 1 and (steps.next_node <= steps.node)[goes_on].any()):
            raise InputError("LearnedModel needs episodes that start at node 0, and nodes numbered in time order")
        cells = np.ravel_multi_index((steps.node, steps.state, steps.action), shape)
        self.starts += np.bincount(steps.state[steps.time == 0], minlength=n_states)
        self.set_rewards(np.bincount(cells, steps.reward, self.reward.size), np.bincount(cells, None, self.reward.size))
        self.tried_in.flat[cells] = round

        old_edges, old_moves = _keys(self.branches), _keys(self.moves)
        self.add_moves(cells, np.where(goes_on, steps.next_node, END), steps.next_state)
        edges, moves = _keys(self.branches), _keys(self.moves)
        self.own = _widened(_widened(self.own, old_edges, edges, 0), old_moves, moves, 1)
        self.own_share = _widened(self.own_share, old_edges, edges, 0)
        self.share_sums = _widened(self.share_sums, old_moves, moves, 1)

        pair, share = cells[goes_on] % (n_states * n_actions), flow[steps.node, steps.state][goes_on]
        edge = edges.searchsorted((steps.node * n_nodes + steps.next_node)[goes_on])
        move = moves.searchsorted(pair * (n_states + 1) + steps.next_state[goes_on])
        self.share_sums += [np.bincount(move, share**power, len(moves)) for power in (1, 2)]
        for table, column, amount in ((self.own, move, 1.0), (self.own_share, pair, share)):
            table *= round / (round + 2)  # So the counts of round j weigh about as j².
            np.add.at(table.reshape(-1), edge * table.shape[1] + column, amount)

    def filled_rewards(self) -> Array:
        """Each cell's latest reward. One that was never tried gets the mean of its state's, or else of its node's."""
        is_tried = self.tried_in > 0
        known = np.where(is_tried, self.reward, 0.0)
        total, count = np.einsum("nxa->nx", known), np.einsum("nxa->nx", is_tried.astype(float))
        of_node = total.sum(axis=1, keepdims=True) / (count.sum(axis=1, keepdims=True) + _TRACE)
        return np.where(is_tried, known, np.where(count > 0, total / (count + _TRACE), of_node)[:, :, None])

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {name: getattr(self, name).copy() for name in _TABLES}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        vars(self).update({name: np.array(state[name], float) for name in _TABLES})


def _keys(counts: csr_array) -> Array:
    return np.asarray(np.repeat(np.arange(counts.shape[0]), np.diff(counts.indptr)) * counts.shape[1] + counts.indices)


def _widened(table: Array, old: Array, keys: Array, axis: int) -> Array:
    """`table` has a place along `axis` for each of the `old` keys. Give it zeros for the other `keys`."""
    return table if len(old) == len(keys) else np.insert(table, old.searchsorted(np.setdiff1d(keys, old)), 0.0, axis)


class CountedGame:
    """The game that the counts describe, when everyone plays `policy`. `flow` is that crowd's, over states.

    `long_run_start` is where a stationary crowd sets out from, and None in any other game.
    """

    def __init__(self, seen: CrowdCounts, policy: Policy, discount: float, long_run_start: Array | None) -> None:
        n_nodes, n_states, n_actions = policy.shape
        self._seen, self._discount = seen, discount
        self._pair, self._after = np.divmod(_keys(seen.moves), n_states + 1)
        self._state = self._pair // n_actions
        parent, child = np.divmod(_keys(seen.branches), n_nodes)
        chance = seen.branches.data / np.bincount(parent, seen.branches.data)[parent]
        self._edges = list(zip(parent.tolist(), child.tolist(), chance.tolist(), strict=True))
        self._is_endless = n_nodes == 1 and len(self._edges) == 1
        self._fit_pool()

        # Each row holds the probability of its node together with each state, and is normalised at the end.
        mass = np.zeros((n_nodes, n_states))
        mass[0] = seen.starts / (seen.starts.sum() + _TRACE)
        self._laws = np.empty(seen.own.shape)
        if self._is_endless:
            self._laws[0] = self._law(0, None)
            start, ending = (mass[0], 1 - discount) if long_run_start is None else (long_run_start, _ENDING)
            mass[0] = np.maximum(self._chain(policy, ending).visits(start), 0)
        else:
            for edge, (node, following, probability) in enumerate(self._edges):
                self._laws[edge] = law = self._law(edge, mass[node] / (mass[node].sum() + _TRACE))
                leaving = (probability * mass[node, :, None] * policy[node]).ravel()
                mass[following] += np.bincount(self._after, leaving[self._pair] * law, n_states)
        mass += _TRACE  # A node that nobody has reached gets an even crowd.
        self.flow: Flow = mass / mass.sum(axis=1, keepdims=True)

    def _of_pair(self, per_move: Array) -> Array:
        """For each move, the sum over the moves of its pair."""
        return np.bincount(self._pair, per_move)[self._pair]

    def _fit_pool(self) -> None:
        """Regress each move on the share, over all edges together."""
        counts, (shares, squares) = self._seen.moves.data, self._seen.share_sums
        tries = self._of_pair(counts)
        frequency, mean = counts / tries, self._of_pair(shares) / tries
        self._variance = frequency * (1 - frequency)
        # Shares that differ by rounding alone say nothing.
        spread = self._of_pair(squares) - (1 - 1e-6) * tries * mean**2 + _TRACE
        slope = (shares - counts * mean) / spread
        explained, noise = self._of_pair(slope**2) * spread, self._of_pair(self._variance)
        self._slope = slope * np.maximum(explained - _SLOPE_BAR * noise, 0) * (noise > 0) / (explained + _TRACE)
        self._intercept = frequency - self._slope * mean

    def _law(self, edge: int, crowd: Array | None) -> Array:
        """The probability of each move on an edge: the pool's at this crowd, shifted towards the edge's own counts.

        None stands for the mean of the crowds that the edge has met lately.
        """
        own, shares = self._seen.own[edge], self._seen.own_share[edge, self._pair]
        tries = self._of_pair(own) + _TRACE
        residual = own - tries * self._intercept - self._slope * shares
        law = self._intercept + self._slope * (shares / tries if crowd is None else crowd[self._state])
        excess = residual @ (residual / tries) - _EDGE_BAR * self._variance @ np.minimum(tries, 1)
        if excess > 0:
            # The moment estimate of the correlation within an edge, in a Dirichlet-multinomial model.
            correlation = min(excess / (self._variance @ tries + _TRACE), 0.999)
            law += residual * correlation / (1 - correlation + correlation * tries)
        law = np.maximum(law, 0)
        return np.asarray(law / self._of_pair(law))

    def _chain(self, policy: Policy, ending: float) -> LargeChain:
        """With no horizon: a player's chain over the states, which ends with this probability at each step."""
        entries = (1 - ending) * policy.ravel()[self._pair] * self._laws[0]
        return LargeChain(csr_array((entries, (self._state, self._after)), shape=(policy.shape[1],) * 2), ending)

    def advantages(self, reward: Array, policy: Policy) -> Array:
        """Q − V of a player who earns `reward` and follows `policy`, in shape (nodes, states, actions)."""
        q = reward.copy()
        values = np.einsum("nxa,nxa->nx", q, policy)
        if self._is_endless:
            values = self._chain(policy, 1 - self._discount).values(values[0], np.abs(values[0]))[0][None]
        for (node, child, probability), law in zip(self._edges[::-1], self._laws[::-1], strict=True):
            ahead = np.bincount(self._pair, law * values[child, self._after])
            q[node] += self._discount * probability * ahead.reshape(q.shape[1:])
            values[node] = np.einsum("xa,xa->x", q[node], policy[node])
        return np.asarray(q - values[:, :, None])
