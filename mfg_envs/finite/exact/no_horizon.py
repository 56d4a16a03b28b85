"""Flows and values of a discounted game with no horizon, whose one node leads to itself.

A policy π gives a Markov chain P over the states, and a mean reward r in each. Its flow from the start μ₀ is the
normalised discounted occupancy, and its values solve a linear system:

    μᵀ = (1 − γ) μ₀ᵀ (I − γ P)⁻¹        V = (I − γ P)⁻¹ r

In a stationary game the flow is the chain's long-run distribution instead. The optimal values solve

    V(x) = maxₐ (r(x, a) + γ Σₓ′ P(x′ | x, a) V(x′))

Policy iteration finds them: it evaluates a deterministic policy exactly, improves it, and stops when that gives a
policy which it has already tried.
"""

import numpy as np

from mfg_envs._support.kernels import kernel, kernel_using
from mfg_envs.arrays import Array, Flow, Policy, read_only
from mfg_envs.finite.exact.chains import make_chain
from mfg_envs.finite.exact.induction import TIE, Values, backup, expect
from mfg_envs.finite.exact.long_run import long_run
from mfg_envs.finite.tables import Dynamics
from mfg_envs.game import Game

# Sweeps only choose the next policy to evaluate, so their number affects the speed alone.
_MAX_SWEEPS = 24
# From this many actions to an afterstate on, sweeps go through the afterstates.
_SHARED = 16
# Each sweep is then followed by a step of evaluation for every this many actions.
_CHEAPER = 4
# A smaller gain is rounding. It lies below a tie, so that what is left of it breaks none.
_LEAST_GAIN = TIE / 8


def forward(game: Game, dynamics: Dynamics, policy: Policy) -> Flow:
    """The normalised occupancy (1 − γ) μ₀ᵀ (I − γ P)⁻¹, or in a stationary game the long-run distribution."""
    if game.stationary:
        return long_run(dynamics, read_only(policy[0]), game.initial)[None]
    visits = np.maximum(make_chain(dynamics, read_only(policy[0]), game.discount).visits(game.initial), 0)
    return np.asarray(visits[None] / visits.sum())


def _evaluate(game: Game, dynamics: Dynamics, reward: Array, policy: Array) -> tuple[Array, Array]:
    """The values of `policy` and their magnitudes. The arguments and results have no axis of nodes."""
    earned, magnitudes = np.zeros((2, len(policy)))
    _earn(read_only(policy), reward, earned, magnitudes)
    return make_chain(dynamics, read_only(policy), game.discount).values(earned, magnitudes)


@kernel
def _earn(policy: Array, reward: Array, earned: Array, magnitudes: Array) -> None:
    stride = 1 if reward.shape[1] > 1 else 0
    for x in range(policy.shape[0]):
        for a in range(policy.shape[1]):
            if policy[x, a] != 0.0:  # A masked action pays −inf.
                earned[x] += policy[x, a] * reward[x, a * stride]
                magnitudes[x] += policy[x, a] * abs(reward[x, a * stride])


@kernel_using(expect)
def _improve(
    d: Dynamics, reward: Array, discount: float, magnitudes: Array, table: Array, choice: Array, ahead: Array
) -> None:
    """Gauss-Seidel sweeps of value iteration, up and down the states in turn, until they change no action.

    A greedy step passes news of a better action on by one move, and a sweep can pass it along a whole line. Where
    many actions share each afterstate, it is cheaper to value those once a sweep, in `ahead`. It is empty otherwise.
    Steps that keep the chosen actions then cost little, and many follow each sweep, as in modified policy iteration.
    """
    successors, probabilities, values = d.successors[0], d.probabilities[0], table[0]
    n_actions, width = len(d.actions) or d.row.shape[1], len(d.outcomes) or successors.shape[1]
    stride = 1 if reward.shape[1] > 1 else 0
    for sweep in range(_MAX_SWEEPS):
        has_changed = False
        if len(ahead):
            expect(d, 0, 1.0, table, ahead)
        for index in range(len(values)):
            x = len(values) - 1 - index if sweep % 2 else index
            best, best_action, current = -np.inf, 0, 0.0
            for a in range(n_actions):
                if reward[x, a * stride] == -np.inf:  # It is masked.
                    continue
                afterstate, expected = d.row[x, a], 0.0
                if len(ahead):
                    expected = ahead[afterstate]
                else:
                    for k in range(width):
                        expected += probabilities[d.law[afterstate], k] * values[successors[afterstate, k]]
                q = reward[x, a * stride] + discount * expected
                if q > best:
                    best, best_action = q, a
                if a == choice[x]:
                    current = q
            if best - current > _LEAST_GAIN * magnitudes[x]:
                current, choice[x], has_changed = best, best_action, True
            values[x] = current
        if not has_changed:
            return
        for _ in range(n_actions // _CHEAPER if len(ahead) else 0):
            expect(d, 0, discount, table, ahead)
            for x in range(len(values)):
                values[x] = reward[x, choice[x] * stride] + ahead[d.row[x, choice[x]]]


def values_of(game: Game, dynamics: Dynamics, reward: Array, policy: Policy) -> Values:
    values, magnitudes = _evaluate(game, dynamics, reward[0], policy[0])
    return backup(dynamics, reward, game.discount, values[None], magnitudes[None], policy)


def optimal(game: Game, dynamics: Dynamics, reward: Array, guess: Array | None = None) -> Values:
    """By policy iteration, from a `guess` of the values if there is one."""
    choice, magnitudes = reward[0].argmax(axis=1), np.zeros(game.n_states)
    values = reward[0].max(axis=1) if guess is None else guess[0]
    ahead = np.empty(len(dynamics.law) if _SHARED * len(dynamics.law) <= dynamics.row.size else 0)
    tried = set()
    while True:
        _improve(dynamics, reward[0], game.discount, magnitudes, values[None].copy(), choice, ahead)
        # The policy stays if nothing improves. An older one comes back only through rounding.
        if choice.tobytes() in tried:
            return backup(dynamics, reward, game.discount, values[None], magnitudes[None])
        tried.add(choice.tobytes())
        chosen = np.zeros(game.shape[1:])
        chosen[np.arange(game.n_states), choice] = 1
        values, magnitudes = _evaluate(game, dynamics, reward[0], chosen)
