"""The soft best response: the policy that maximises the return less τ · KL(π ‖ prior) at every decision.

With Q(x, a) = r(x, a) + γ E V(x′) as in backward induction, the maximum over actions becomes a soft one:

    V(x) = τ log Σₐ prior(a | x) exp(Q(x, a) / τ)
    π(a | x) = prior(a | x) exp((Q(x, a) − V(x)) / τ)

With a horizon, one backward pass solves this. With none, Newton's method finds its fixed point.
"""

import math

import numpy as np

from mfg_envs._support.kernels import inlined, kernel_using
from mfg_envs.arrays import Array, Policy, read_only
from mfg_envs.errors import InputError
from mfg_envs.finite.exact.chains import make_chain
from mfg_envs.finite.exact.induction import backup, expect
from mfg_envs.finite.mdp import FrozenMDP
from mfg_envs.finite.tables import Dynamics
from mfg_envs.game import Game

# An action whose weight is this far below the largest, in logarithms, is lost to rounding.
_NEGLIGIBLE = -45.0
_MAX_ITERATIONS, _ROUNDING = 50, 1e-14


@inlined
def _soften(
    d: Dynamics, reward: Array, ahead: Array, log_prior: Array, temperature: float, policy: Array, values: Array
) -> None:
    """Fill `policy` and `values` at one node."""
    n_actions, stride = len(d.actions) or d.row.shape[1], 1 if reward.shape[1] > 1 else 0
    for x in range(d.row.shape[0]):
        top = -math.inf
        for a in range(n_actions):
            policy[x, a] = reward[x, a * stride] + ahead[d.row[x, a]] + temperature * log_prior[x, a]
            top = max(top, policy[x, a])
        total = 0.0
        for a in range(n_actions):
            exponent = (policy[x, a] - top) / temperature
            policy[x, a] = 1.0 if exponent == 0.0 else math.exp(exponent) if exponent > _NEGLIGIBLE else 0.0
            total += policy[x, a]
        values[x] = top if total == 1.0 else top + temperature * math.log(total)
        for a in range(n_actions):
            policy[x, a] /= total


@kernel_using(expect)
def _soft_backward(
    d: Dynamics, reward: Array, discount: float, log_prior: Array, temperature: float, later: Array,
    ahead: Array, policy: Policy, values: Array,
) -> None:  # fmt: skip
    for node in range(len(reward) - 1, -1, -1):
        expect(d, node, discount, later, ahead)
        _soften(d, reward[node], ahead, log_prior[node], temperature, policy[node], values[node])


def soft_response(
    mdp: FrozenMDP, log_prior: Array, temperature: float, guess: Array | None = None
) -> tuple[Policy, Array]:
    """The soft best response to `mdp`'s crowd, and its values. With no horizon, a `guess` of those saves work."""
    game, dynamics = mdp.game, mdp.dynamics
    policy, values, ahead = np.empty(game.shape), np.empty(game.shape[:2]), np.empty(len(dynamics.law))
    if exits := list(game.exit_states):
        # An even prior that sums to 1 adds nothing to the value of equal actions.
        log_prior = log_prior.copy()
        log_prior[:, exits] = -math.log(game.n_actions)

    def back_up(later: Array) -> None:
        _soft_backward(
            dynamics, mdp.reward, game.discount, read_only(log_prior), temperature, later, ahead, policy, values
        )

    if game.horizon is not None:
        back_up(values)
        return policy, values
    # Newton's method on the Bellman equation, which is policy iteration.
    estimate = np.zeros(values.shape) if guess is None else guess.copy()
    for _ in range(_MAX_ITERATIONS):
        back_up(estimate)
        residual = (values - estimate)[0]
        if np.abs(residual).max() <= _ROUNDING * np.abs(values).max():
            break
        estimate += make_chain(dynamics, read_only(policy[0]), game.discount).values(residual, np.abs(residual))[0]
    return policy, values


def check_temperature(game: object, temperature: float) -> None:
    """Refuse a temperature above 0 on a game that has no entropy-regularised equilibrium."""
    if temperature and isinstance(game, Game) and game.refuses_temperature:
        raise InputError(game.refuses_temperature)


def regularised_exploitability(mdp: FrozenMDP, policy: Policy, temperature: float) -> float:
    """What a deviation gains where each decision also earns τ times its entropy. The flow must be the policy's own.

    It is τ · KL(π ‖ the soft best response), summed over the decisions as a return is.
    """
    check_temperature(mdp.game, temperature)
    _, values = soft_response(mdp, np.zeros(mdp.game.shape), temperature)
    q = backup(mdp.dynamics, mdp.reward, mdp.game.discount, values, np.abs(values)).q_table(mdp.dynamics, mdp.reward)
    best, is_played = (q - values[:, :, None]) / temperature, policy > 1e-200
    # Each term is π log(π / b) − π + b, which is never negative, in a form that keeps its digits.
    excess = np.where(is_played, np.log(np.where(is_played, policy, 1)) - best, 0.0)
    terms = np.where(is_played, policy * (excess + np.expm1(-excess)), np.exp(best)).sum(axis=2)
    terms[:, list(mdp.game.exit_states)] = 0
    return temperature * float(mdp.game.node_weight @ (mdp.state_flow * terms).sum(axis=1))
