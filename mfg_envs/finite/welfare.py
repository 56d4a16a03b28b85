"""Welfare, and the tolls that make each player pay what it costs the others (Pigou).

With the crowd's joint distribution L at node n, and the tolled game's values V under the same policy,

    tollₙ(z) = −∂/∂μₙ(z) Σₓₐ L(x, a) (rₙ(x, a, μₙ) + γ Σₑ pₑ Σₓ′ Pₑ(x′ | x, a, μₙ) V_c(x′))

where z is a state, or with a crowd of actions a state and an action. The tolled game's Q is then the gradient of
welfare in the policy, up to each state's weight.
"""

import math
from collections.abc import Iterator
from itertools import product

import numpy as np

from mfg_envs.arrays import Array, Flow, Policy, as_tolls, read_only
from mfg_envs.errors import InputError
from mfg_envs.finite.exact.induction import step_forward
from mfg_envs.finite.mdp import FrozenMDP
from mfg_envs.finite.tables import Dynamics, dynamics_at, flow_shape, legal_actions, reward_table
from mfg_envs.game import Game

# The mass that a finite difference moves, where the rules are in float64. In a rare state's own reward, such as a
# logarithm, it moves this many times that share of the state's mass.
FINEST_STEP, _OWN_STEPS = 2e-8, 50
# The cells that one set of tolls may pass over.
_MOST_WORK = 2e9
# Up to this many states, a call of the rules for each costs little.
_FEW_STATES = 16
# Rules that need a longer step than this may round away what they read of another state.
_COARSE_STEP = 1e-6


def total_of(mdp: FrozenMDP, policy: Policy, table: Array) -> float:
    """The discounted sum of a table over the decisions of a policy, whose flow must be that of `mdp`."""
    by_state = (policy * np.where(policy > 0, table, 0.0)).sum(axis=2)
    return float(mdp.game.node_weight @ (mdp.state_flow * by_state).sum(axis=1))


def welfare_of(mdp: FrozenMDP, policy: Policy) -> float:
    """The return against the policy's own flow. Tolls are transfers, and do not count."""
    tolls = mdp.game.charged_tolls
    return total_of(mdp, policy, mdp.reward if tolls is None else mdp.reward + tolls)


def _has_derivatives(game: Game) -> bool:
    return type(game).marginal_costs is not Game.marginal_costs


def _needs_differences(game: Game) -> bool:
    # Under a logarithmic aversion, one more player costs the others the same everywhere.
    return game.log_aversion is None and not _has_derivatives(game)


def require_tolls(game: Game) -> None:
    if game.stationary:
        raise InputError(
            "A stationary game has no social optimum that tolls bring about: its players discount, while its welfare "
            "ignores the way to the long run. Give it a horizon, or drop stationary=True."
        )
    work = math.prod(flow_shape(game)[1:]) * math.prod(game.shape)
    if (_needs_differences(game) or game.crowd_in_transitions) and work > _MOST_WORK:
        raise InputError(
            f"Finite differences would pass over {work:.2g} cells in each step, and the limit is {_MOST_WORK:.0g}. "
            "Take a smaller game, or give it the method marginal_costs."
        )


def _nudged(mdp: FrozenMDP, cell: int, step: Array) -> Flow:
    """The flow with more mass in one cell at each node. The rest of its population makes room."""
    game = mdp.game
    blocks = mdp.flow.reshape(len(mdp.flow), len(game.populations), -1).copy()
    population, place = divmod(cell, blocks.shape[2])
    blocks[:, population] *= 1 - step[:, None] / game.population_mass[population]
    blocks[:, population, place] += step
    return read_only(blocks.reshape(mdp.flow.shape))


def _steps(mdp: FrozenMDP, size: float) -> Iterator[tuple[int, Array]]:
    """Each cell of a node's crowd, and the step at each node. No mass goes to a masked action."""
    legal = legal_actions(mdp.game) if mdp.flow.ndim == 3 else None
    steps = size * np.broadcast_to(True if legal is None else legal, mdp.flow.shape).reshape(len(mdp.flow), -1)
    return ((cell, step) for cell, step in enumerate(steps.T) if step.any())


def _own_state_costs(mdp: FrozenMDP, mass: Array, size: float) -> Array | None:
    """(nodes, states), from 2 log₂(states) calls of the rules. None unless each reward reads only its state's crowd.

    In each call, the states with one value of one binary digit give a little mass to the others. Any two states part in
    some call, so a reward that reads another state's crowd does not come out the same in all.
    """
    game, flow, rng = mdp.game, mdp.flow, np.random.default_rng(0)
    if flow.ndim == 3 or len(game.populations) > 1 or game.n_states <= _FEW_STATES or size > _COARSE_STEP:
        return None
    step, after = np.minimum(size, _OWN_STEPS * size * flow), np.full(mass.shape, np.nan)
    for digit, value in product(range((game.n_states - 1).bit_length()), (0, 1)):
        gives = np.arange(game.n_states) >> digit & 1 == value
        shares = rng.exponential(size=game.n_states) * ~gives
        moved = flow - step * gives + np.outer(step @ gives, shares / shares.sum())
        rewards = reward_table(game, np.arange(len(flow)), read_only(moved))
        rewards, earlier = np.where(mass > 0, rewards, 0.0)[:, gives], after[:, gives]
        if digit and not np.array_equal(rewards, earlier):
            return None
        after[:, gives] = rewards
    gained = np.einsum("nxa,nxa->nx", mass, after - np.where(mass > 0, mdp.reward, 0.0))
    return np.asarray(gained / np.where(step, step, 1))


def _through_rewards(mdp: FrozenMDP, policy: Policy, size: float) -> Array:
    game, nodes = mdp.game, np.arange(len(mdp.flow))
    if _has_derivatives(game):
        return as_tolls("marginal_costs", game.marginal_costs(mdp.flow, read_only(policy)), game.shape)
    costs = np.zeros((len(nodes), mdp.flow[0].size))
    mass = mdp.state_flow[:, :, None] * policy if mdp.reward.shape[2] > 1 else mdp.state_flow[:, :, None]
    if _needs_differences(game) and (own := _own_state_costs(mdp, mass, size)) is not None:
        return own[:, :, None]
    before = np.where(mass > 0, mdp.reward, 0.0)

    def losses(cell: int, step: Array) -> Array:
        after = np.where(mass > 0, reward_table(game, nodes, _nudged(mdp, cell, step)), 0.0)
        return np.asarray(np.einsum("nxa,nxa->nx", mass, before - after) / np.where(step, step, 1)[:, None])

    for cell, step in _steps(mdp, size) if _needs_differences(game) else ():
        by_state, state = losses(cell, step), cell * game.n_states // costs.shape[1]
        own_step = np.minimum(step, _OWN_STEPS * size * mdp.state_flow[:, state])
        if ((own_step > 0) & (own_step < step)).any():
            by_state[:, state] = losses(cell, own_step)[:, state]
        costs[:, cell] = by_state.sum(axis=1)
    return costs.reshape(*game.shape[:2], -1)


def _shifts(mdp: FrozenMDP, policy: Policy, size: float) -> Array:
    """(edges, cells, states): how the others' next states change, for each unit of mass in a cell."""

    def after(d: Dynamics) -> Array:
        return step_forward(d.unmerged(d.first_edge, d.edge_probability), mdp.state_flow, policy)

    before = after(mdp.dynamics)
    shifts = np.zeros((len(before), mdp.flow[0].size, mdp.game.n_states))
    for cell, step in _steps(mdp, size):
        shifts[:, cell] = (after(dynamics_at(mdp.game, _nudged(mdp, cell, step))) - before) / size
    return shifts


def tolls_at(mdp: FrozenMDP, policy: Policy, step: float = FINEST_STEP) -> Array:
    """(nodes, states, actions), for a policy whose flow is that of `mdp`. They come on top of the game's own tolls."""
    game, graph, d = mdp.game, mdp.game.scenarios, mdp.dynamics
    tolls = np.zeros(game.shape) + _through_rewards(mdp, policy, step)
    if game.charged_tolls is not None:
        tolls -= game.charged_tolls
    if game.crowd_in_transitions:
        shifts, values = _shifts(mdp, policy, step), np.zeros(game.shape[:2])
        for node in reversed(range(graph.n_nodes)):
            q = np.where(policy[node] > 0, mdp.reward[node], 0.0)
            for edge in graph.edges_from(node):
                later = game.discount * graph.edge_probability[edge] * values[graph.child[edge]]
                moves, laws = d.edge_tables[edge]
                q += (d.probabilities[laws][d.law] * later[d.successors[moves]]).sum(axis=1)[d.row]
                tolls[node] -= (shifts[edge] @ later).reshape(game.n_states, -1)
            values[node] = (policy[node] * (q - tolls[node])).sum(axis=1)
    # A constant for each node and population changes no decision, so the least legal toll is 0.
    blocks = np.where(np.isfinite(mdp.reward), tolls, np.inf).reshape(len(tolls), len(game.populations), -1)
    return np.asarray(np.nan_to_num(blocks - blocks.min(axis=2, keepdims=True), posinf=0).reshape(game.shape))
