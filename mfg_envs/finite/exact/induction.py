"""Forward flow and backward induction over a finite scenario graph.

An edge e leads from node n to node c. It has the probability pₑ given n, the share sₑ of the probability of c, and the
transition Pₑ. The flow of a policy π follows from the root onward, by a sum over the edges into c:

    μ_c(x′) = Σₑ sₑ Σₓ Σₐ μₙ(x) πₙ(a | x) Pₑ(x′ | x, a)

Values follow from the last time backward, by a sum over the edges out of n:

    Qₙ(x, a) = rₙ(x, a) + γ Σₑ pₑ Σₓ′ Pₑ(x′ | x, a) V_c(x′)
    Vₙ(x) = maxₐ Qₙ(x, a) for a best response, or Σₐ πₙ(a | x) Qₙ(x, a) for a policy

Both sums go through the afterstates of a `Transition`, so pairs of state and action that share one share its work.
Beside V, the same induction on |r| along the best actions gives V's magnitude: the size of the terms that were summed
into it, against which rounding and ties are judged.

In the kernels, `len(d.actions) or ...` is the number of actions as a constant for the compiler: see `unrolled`.
`stride` is 0 where one column of rewards serves all actions.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from mfg_envs._support.kernels import inlined, kernel, share_out, summing_kernel, unsigned
from mfg_envs.arrays import Array, Flow, Policy, read_only
from mfg_envs.finite.tables import Dynamics, legal_actions
from mfg_envs.game import Game
from mfg_envs.transition import Transition

#: Actions tie within this share of the magnitude of the best one's Q: the rest is rounding.
TIE = 1e-13
# A difference of returns below this share of their magnitude has lost too many digits.
_CANCELLATION = 1e-6
_NO_POLICY = read_only(np.empty((0, 0, 0)))


class Values(NamedTuple):
    state: Array  # (nodes, states): V
    ahead: Array  # (nodes, afterstates): the discounted expected value that follows an afterstate
    magnitude: Array  # (nodes, states): up to its sign, the optimal V of the rewards' absolute values

    def q_table(self, dynamics: Dynamics, reward: Array) -> Array:
        q: Array = np.take(self.ahead, dynamics.row, axis=1)
        q += reward
        return q


@inlined
def _gather(row: Array, n_actions: int, density: Array, policy: Array, after: Array) -> None:
    """The crowd's mass on each afterstate."""
    after[:] = 0.0
    for x in range(row.shape[0]):
        mass = density[x]
        if mass != 0.0:
            for a in range(n_actions):
                after[unsigned(row[x, a])] += mass * policy[x, a]


@inlined
def _scatter(
    after: Array, law: Array, successors: Array, probabilities: Array, width: int, share: float, out: Array
) -> None:
    for r in range(len(after)):
        mass, own = share * after[r], unsigned(law[r])
        if mass != 0.0:
            for k in range(width):
                out[unsigned(successors[r, k])] += mass * probabilities[own, k]


@kernel
def _push(
    row: Array, law: Array, successors: Array, probabilities: Array, density: Array, policy: Array, share: float,
    after: Array, out: Array,
) -> None:  # fmt: skip
    _gather(row, row.shape[1], density, policy, after)
    _scatter(after, law, successors, probabilities, probabilities.shape[1], share, out)


def push(step: Transition, density: Array, policy: Array, share: float, out: Array) -> None:
    """Add to `out` a `share` of the crowd after one step from `density`."""
    after = np.empty(len(step.law))
    _push(step.row, step.law, step.successors, step.probabilities, density, policy, share, after, out)


@kernel
def _forward(d: Dynamics, policy: Policy, after: Array, flow: Flow, out: Flow) -> None:
    n_actions, width = len(d.actions) or d.row.shape[1], len(d.outcomes) or d.successors.shape[2]
    for node in range(len(flow)):
        if d.first_edge[node] < d.first_edge[node + 1]:
            _gather(d.row, n_actions, flow[node], policy[node], after)
        for edge in range(d.first_edge[node], d.first_edge[node + 1]):
            successors, probabilities = d.successors[d.edge_tables[edge, 0]], d.probabilities[d.edge_tables[edge, 1]]
            _scatter(after, d.law, successors, probabilities, width, d.edge_share[edge], out[d.child[edge]])


def forward(starts: Array, dynamics: Dynamics, policy: Policy) -> Flow:
    """`starts` has the distribution at each root. The roots are the first nodes."""
    flow = np.zeros(policy.shape[:2])
    flow[: len(starts)] = starts
    _forward(dynamics, read_only(policy), np.empty(len(dynamics.law)), flow, flow)
    return flow


def step_forward(dynamics: Dynamics, crowds: Flow, policy: Policy) -> Flow:
    """(edges, states): the crowd after each edge, where the nodes are `crowds` and edge e has the child e."""
    out = np.zeros((len(dynamics.child), crowds.shape[1]))
    _forward(dynamics, read_only(policy), np.empty(len(dynamics.law)), np.array(crowds), out)
    return out


@inlined
def expect(d: Dynamics, node: int, discount: float, later: Array, ahead: Array) -> None:
    """For each afterstate of `node`, the discounted mean of the children's `later` values."""
    width = len(d.outcomes) or d.successors.shape[2]
    ahead[:] = 0.0
    for edge in range(d.first_edge[node], d.first_edge[node + 1]):
        successors, probabilities = d.successors[d.edge_tables[edge, 0]], d.probabilities[d.edge_tables[edge, 1]]
        weight, child = discount * d.edge_probability[edge], later[d.child[edge]]
        for r in range(len(ahead)):
            expected = 0.0
            for k in range(width):
                expected += probabilities[unsigned(d.law[r]), k] * child[unsigned(successors[r, k])]
            ahead[r] += weight * expected


@kernel
def _step_back(d: Dynamics, edges: Array, weights: Array, later: Array, sums: Array, ahead: Array, q: Array) -> None:
    for i in range(len(edges)):
        for x in range(later.shape[1]):
            sums[edges[i], x] += weights[i] * later[i, x]
    for node in range(len(q)):
        expect(d, node, 1.0, sums, ahead)
        for x in range(q.shape[1]):
            for a in range(q.shape[2]):
                q[node, x, a] = ahead[unsigned(d.row[x, a])]


def step_back(dynamics: Dynamics, edges: Array, weights: Array, later: Array) -> Array:
    """(nodes, states, actions): Σ weights[i] · P later[i], over the `edges[i]` out of each node."""
    q = np.empty((len(dynamics.first_edge) - 1, *dynamics.row.shape))
    sums = np.zeros((len(dynamics.child), later.shape[1]))
    _step_back(dynamics, edges, weights, np.ascontiguousarray(later), sums, np.empty(len(dynamics.law)), q)
    return q


@kernel
def _backward(
    d: Dynamics, reward: Array, discount: float, policy: Policy, later: Array, values: Array, aheads: Array
) -> None:
    """Fill `values` and `aheads` from the children's `later` values, last node first."""
    n_actions, stride = len(d.actions) or d.row.shape[1], 1 if reward.shape[2] > 1 else 0
    for node in range(len(reward) - 1, -1, -1):
        ahead = aheads[node]
        expect(d, node, discount, later, ahead)
        for x in range(d.row.shape[0]):
            best, mean = -math.inf, 0.0
            for a in range(n_actions):
                q = reward[node, x, a * stride] + ahead[unsigned(d.row[x, a])]
                best = max(best, q)
                if len(policy) and policy[node, x, a] != 0.0:
                    mean += policy[node, x, a] * q
            values[node, x] = mean if len(policy) else best


@kernel
def _magnitudes(
    d: Dynamics, reward: Array, discount: float, best: Values, later: Array, magnitudes: Array, ahead: Array
) -> None:
    """Backward induction on the rewards' absolute values, along the first best action of each state."""
    n_actions, stride = len(d.actions) or d.row.shape[1], 1 if reward.shape[2] > 1 else 0
    for node in range(len(reward) - 1, -1, -1):
        expect(d, node, discount, later, ahead)
        for x in range(d.row.shape[0]):
            a = 0
            while (
                a < n_actions - 1 and reward[node, x, a * stride] + best.ahead[node, d.row[x, a]] < best.state[node, x]
            ):
                a += 1
            magnitudes[node, x] = abs(reward[node, x, a * stride]) + ahead[d.row[x, a]]


@kernel
def _has_both_signs(rewards: Array) -> bool:
    gains = losses = False
    for i in range(len(rewards)):
        gains |= rewards[i] > 0.0
        losses |= rewards[i] < 0.0
    return gains and losses


def backup(
    dynamics: Dynamics,
    reward: Array,
    discount: float,
    later: Array | None = None,
    later_magnitude: Array | None = None,
    policy: Policy | None = None,
) -> Values:
    """The values of `policy`, or the optimal ones: by backward induction, or one Bellman step from `later`."""
    values, ahead = np.empty(reward.shape[:2]), np.empty((len(reward), len(dynamics.law)))
    source = values if later is None else np.array(later, dtype=np.float64, order="C")
    _backward(dynamics, reward, discount, _NO_POLICY if policy is None else read_only(policy), source, values, ahead)
    found = Values(values, ahead, values)
    # Rewards of one sign never cancel, so a value is then its own magnitude.
    if policy is not None or not _has_both_signs(reward.ravel()):
        return found
    magnitudes = np.empty(values.shape)
    source = magnitudes if later_magnitude is None else np.array(later_magnitude, dtype=np.float64, order="C")
    _magnitudes(dynamics, reward, discount, found, source, magnitudes, np.empty(ahead.shape[1]))
    return Values(values, ahead, magnitudes)


@kernel
def _greedy(d: Dynamics, reward: Array, best: Values, policy: Policy, first: int, last: int) -> None:
    values, ahead, magnitude = best
    n_actions, stride = len(d.actions) or d.row.shape[1], 1 if reward.shape[2] > 1 else 0
    for node in range(unsigned(first), unsigned(last)):
        for x in range(d.row.shape[0]):
            floor, ties = values[node, x] - TIE * abs(magnitude[node, x]), 0.0
            for a in range(n_actions):
                q = reward[node, x, a * stride] + ahead[node, unsigned(d.row[x, a])]
                is_best = 1.0 if q >= floor else 0.0
                policy[node, x, a] = is_best
                ties += is_best
            if ties > 1.0:
                for a in range(n_actions):
                    policy[node, x, a] /= ties


def greedy(dynamics: Dynamics, reward: Array, best: Values) -> Policy:
    """The policy that spreads evenly over the best actions."""
    policy = np.empty((len(reward), *dynamics.row.shape))
    share_out(partial(_greedy, dynamics, reward, best, policy), len(policy), policy.size)
    return policy


@summing_kernel
def _returns(
    actions: tuple[int, ...], reward: Array, flow: Flow, policy: Policy, weight: Array, initial: Array, best: Values,
    start: int, stop: int,
) -> tuple[float, float, float]:  # fmt: skip
    """In the states from `start` up to `stop`: the return of `policy`, the best return, and that one's magnitude."""
    n_actions, states = len(actions) or reward.shape[2], range(unsigned(start), unsigned(stop))
    total = best_total = magnitude = 0.0
    for x in states:
        best_total += initial[x] * best.state[0, x]
        magnitude += initial[x] * best.magnitude[0, x]
    for node in range(len(flow)):
        earned = 0.0
        if reward.shape[2] == 1:
            for x in states:
                earned += flow[node, x] * reward[node, x, 0]
        else:
            for x in states:
                mean = 0.0
                for a in range(n_actions):
                    mean += policy[node, x, a] * reward[node, x, a]
                earned += flow[node, x] * mean
        total += weight[node] * earned
    return total, best_total, abs(magnitude)


@kernel
def _regret(
    row: Array, reward: Array, flow: Flow, policy: Policy, weight: Array, best: Values, start: int, stop: int
) -> float:
    """The sum of V − Q over the decisions that `policy` takes in the states from `start` up to `stop`."""
    total, stride = 0.0, 1 if reward.shape[2] > 1 else 0
    for node in range(len(flow)):
        lost = 0.0
        for x in range(start, stop):
            for a in range(row.shape[1]):
                q = reward[node, x, a * stride] + best.ahead[node, row[x, a]]
                if policy[node, x, a] != 0.0:  # A masked action's Q is −inf.
                    lost += flow[node, x] * policy[node, x, a] * (best.state[node, x] - q)
        total += weight[node] * lost
    return total


def returns_and_gains(
    game: Game, dynamics: Dynamics, reward: Array, flow: Flow, policy: Policy, best: Values, start_from: Array
) -> tuple[list[float], list[float]]:
    """For each population, the return of `policy`, whose flow is `flow`, and what a best response gains on it.

    `flow` is over states, and players start from the distribution `start_from`.
    """
    finite_reward = reward if legal_actions(game) is None else read_only(np.where(policy > 0, reward, 0.0))
    returns, gains = [], []
    policy, initial, size = read_only(policy), read_only(start_from), game.grid.size
    for population, mass in enumerate(game.population_mass.tolist()):
        start, stop = population * size, (population + 1) * size
        earned, most, magnitude = _returns(
            dynamics.actions, finite_reward, flow, policy, game.node_weight, initial, best, start, stop
        )
        gain = most - earned
        if gain < _CANCELLATION * magnitude:
            # The same number as a sum of terms that are never negative, which costs another pass.
            gain = _regret(dynamics.row, reward, flow, policy, game.node_weight, best, start, stop)
        returns.append(earned / mass)
        gains.append(gain / mass)
    return returns, gains
