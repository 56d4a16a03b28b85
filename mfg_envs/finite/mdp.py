"""A game frozen at a flow: an ordinary Markov decision process."""

from contextlib import suppress
from functools import cached_property

import numpy as np

from mfg_envs.arrays import Array, Flow, Policy, read_only, total_variation
from mfg_envs.errors import InputError
from mfg_envs.finite.exact import induction, no_horizon
from mfg_envs.finite.exact.induction import Values
from mfg_envs.finite.exact.long_run import long_run
from mfg_envs.finite.sampling import Sampler, make_sampler
from mfg_envs.finite.tables import (
    Dynamics,
    dynamics_at,
    edge_transition,
    fixed_dynamics,
    flow_under,
    legal_actions,
    reward_table,
    stack,
    state_flow,
)
from mfg_envs.game import Game
from mfg_envs.transition import Transition

#: The total variation above which the crowds of merged paths count as different.
MERGE_TOLERANCE = 0.05
_FIXED_POINT_STEPS, _FIXED_POINT_TOLERANCE = 20_000, 1e-13
_FIRST_LEAP, _BETWEEN_LEAPS = 200, 20
_SAME_CROWD, _NEAR_CROWD = 1e-9, 1e-3


def _flow_of(game: Game, dynamics: Dynamics, policy: Policy) -> Flow:
    if game.horizon is None:
        return flow_under(game, no_horizon.forward(game, dynamics, policy), policy)
    return flow_under(game, induction.forward(game.initial[None], dynamics, policy), policy)


class FrozenMDP:
    """The tables of `game` at `flow`, and what follows from them. It trusts the arrays that it is given.

    `flow` has the game's own form, and `state_flow` is over states alone. `start` is where a player begins. With no
    horizon, a `guess` of the optimal values saves work.
    """

    def __init__(self, game: Game, flow: Flow, dynamics: Dynamics | None = None, guess: Array | None = None) -> None:
        self.game, self.guess = game, guess
        self.flow = read_only(flow)
        self.state_flow = read_only(state_flow(self.flow))
        self.start = self.state_flow[0] if game.stationary else game.initial
        self.reward = reward_table(game, np.arange(len(flow)), self.flow)
        self.dynamics = dynamics_at(game, self.flow) if dynamics is None else dynamics

    @classmethod
    def at_own_flow(cls, game: Game, policy: Policy) -> "FrozenMDP":
        """The game as it is when the whole crowd plays `policy`."""
        if not game.crowd_in_transitions:
            dynamics = fixed_dynamics(game)
            return cls(game, _flow_of(game, dynamics, policy), dynamics)
        if game.horizon is None:
            return cls(game, _stationary_flow(game, policy))
        scenarios = game.scenarios
        flow = np.zeros(game.shape[:2])
        flow[0] = game.initial
        so_far, policy, is_joint = read_only(flow), read_only(policy), game.crowd_actions
        steps: list[Transition] = []
        arrays = (scenarios.parent, scenarios.child, scenarios.edge_share, scenarios.first_with_shock)
        for node, child, share, first, shock in zip(*(each.tolist() for each in arrays), scenarios.shock, strict=True):
            density = so_far[node]
            crowd = density[:, None] * policy[node] if is_joint else density
            steps.append(steps[first] if first < len(steps) else edge_transition(game, node, shock, crowd))
            induction.push(steps[-1], density, policy[node], share, flow[child])
        return cls(game, flow_under(game, flow, policy), stack(game, steps))

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.game, self.flow)

    def charged(self, tolls: Array) -> "FrozenMDP":
        """The same crowd, for a player who pays these tolls too."""
        other = FrozenMDP(self.game, self.flow, self.dynamics)
        other.reward = read_only(self.reward - tolls)
        return other

    def flow_of(self, policy: Policy) -> Flow:
        """Where players go under `policy` while the crowd stays frozen."""
        return _flow_of(self.game, self.dynamics, policy)

    def values(self, policy: Policy | None = None) -> Values:
        """The values of `policy`, or the optimal ones."""
        if policy is None:
            return self._optimal
        if self.game.horizon is None:
            return no_horizon.values_of(self.game, self.dynamics, self.reward, policy)
        return induction.backup(self.dynamics, self.reward, self.game.discount, policy=policy)

    @cached_property
    def _optimal(self) -> Values:
        if self.game.horizon is None:
            return no_horizon.optimal(self.game, self.dynamics, self.reward, self.guess)
        return induction.backup(self.dynamics, self.reward, self.game.discount)

    def q_values(self, policy: Policy | None = None) -> Array:
        return self.values(policy).q_table(self.dynamics, self.reward)

    def best_response(self) -> Policy:
        return induction.greedy(self.dynamics, self.reward, self._optimal)

    def bellman_residual(self, values: Array) -> Array:
        """(nodes, states): `values` less one optimal Bellman step from them."""
        return values - induction.backup(self.dynamics, self.reward, self.game.discount, values, np.abs(values)).state

    def returns_and_gains(self, policy: Policy) -> tuple[list[float], list[float]]:
        """For each population, the return of `policy` and its exploitability. The flow must be the policy's own."""
        return induction.returns_and_gains(
            self.game, self.dynamics, self.reward, self.state_flow, policy, self._optimal, self.start
        )

    def exploitability(self, policy: Policy) -> float:
        """The mean over the populations, by mass. The flow must be the policy's own."""
        return float(np.dot(self.returns_and_gains(policy)[1], self.game.population_mass))

    def gap(self, policy: Policy) -> float:
        """The best return against this crowd, less that of `policy`. Rounding never makes it negative."""
        return max(float(self.start @ (self._optimal.state[0] - self.values(policy).state[0])), 0.0)

    @cached_property
    def sampler(self) -> Sampler:
        starts = np.vstack([self.state_flow, self.start])
        return make_sampler(self.dynamics, self.reward, starts, legal_actions(self.game))


def merge_difference(mdp: FrozenMDP, policy: Policy) -> tuple[float, int]:
    """How far the crowds of merged paths differ, in a game frozen at `policy`'s own flow.

    The flow at a node c is the mixture μ_c = Σₑ sₑ νₑ over the edges e into it, where νₑ is the crowd that arrives
    along e and sₑ is that edge's share of the node's probability. The merged graph has the flows of the full tree if
    every νₑ equals μ_c. This returns the largest total variation ½ Σₓ |νₑ(x) − μ_c(x)| and its node c, or (0.0, 0)
    where no paths merge.
    """
    graph = mdp.game.scenarios
    if not graph.merges:
        return 0.0, 0
    worst = (0.0, 0)
    for edge, (node, child) in enumerate(zip(graph.parent.tolist(), graph.child.tolist(), strict=True)):
        arriving = np.zeros(mdp.game.n_states)
        induction.push(mdp.dynamics.transition(edge), mdp.state_flow[node], read_only(policy[node]), 1.0, arriving)
        worst = max(worst, (float(total_variation(arriving, mdp.state_flow[child])), child))
    return worst


def _stationary_flow(game: Game, policy: Policy) -> Flow:
    """The long run of a crowd that changes its own transitions.

    A fixed point is quick to find, and serves if its chain forgets the start. Otherwise the way there decides where
    the crowd ends, as in an epidemic that burns out, and so the crowd is followed step by step.
    """
    with suppress(_NoFixedPoint):
        flow = _fixed_point(game, policy, game.initial)
        everywhere = np.repeat(game.population_mass / game.grid.size, game.grid.size)
        from_everywhere = long_run(dynamics_at(game, read_only(flow)), read_only(policy[0]), everywhere)
        if total_variation(from_everywhere, state_flow(flow)[0]) <= _SAME_CROWD:
            return flow
    return _followed(game, read_only(policy))


def _followed(game: Game, policy: Policy) -> Flow:
    """Where the real dynamics take the crowd from the game's start."""
    states, late_mean, half = game.initial, np.zeros(game.n_states), _FIXED_POINT_STEPS // 2
    for count in range(2 * half):
        step = edge_transition(game, 0, game.scenarios.shock[0], read_only(flow_under(game, states, policy[0])))
        following = np.zeros(game.n_states)
        induction.push(step, states, policy[0], 1.0, following)
        following /= following.sum()
        move, states = following - states, read_only(following)
        # A tiny share that still grows, such as the first of the infected, has not settled.
        if np.abs(move).sum() <= _FIXED_POINT_TOLERANCE and (move <= _SAME_CROWD * states).all():
            return flow_under(game, following[None], policy)
        if count >= half:
            late_mean += states / half
    # It cycles or creeps. A fixed point counts only if the crowd stays about it.
    flow = _fixed_point(game, policy, late_mean)
    if (distance := total_variation(state_flow(flow)[0], late_mean)) > _NEAR_CROWD:
        raise InputError(
            f"No stationary crowd was found for this policy: after {2 * half:,} steps the crowd is still "
            f"{distance:.2g} from a fixed point in total variation. Take longer steps of time, or give a horizon."
        )
    return flow


class _NoFixedPoint(InputError):
    pass


def _fixed_point(game: Game, policy: Policy, start: Array) -> Flow:
    """A flow that is the long-run distribution from `start`, under the transitions that it brings about."""
    states, step, last_move = start[None], 1.0, np.zeros((1, game.n_states))
    leap, last_leap = 1.0, last_move
    for count in range(_FIXED_POINT_STEPS):
        flow = read_only(flow_under(game, states, policy))
        following = long_run(dynamics_at(game, flow), read_only(policy[0]), start)[None]
        move = following - states
        if np.abs(move).sum() <= _FIXED_POINT_TOLERANCE:
            return flow_under(game, following, policy)
        # Shorter steps where it swings back and forth.
        step = step / 2 if np.vdot(move, last_move) < 0 else min(1.2 * step, 1.0)
        if step < _FIXED_POINT_TOLERANCE:
            break
        length = step
        if count >= _FIRST_LEAP and count % _BETWEEN_LEAPS == 0:
            # Longer ones where it creeps, as an epidemic does near its threshold. None takes over half a state's mass.
            leap = 2 * leap if np.vdot(move, last_leap) > 0 else max(leap / 4, 1.0)
            room = np.min(states[move < 0] / -move[move < 0], initial=np.inf) / 2
            length = max(step, min(leap * step, room))
            leap, last_leap = length / step, move
        states, last_move = states + length * move, move
    raise _NoFixedPoint(
        "No stationary crowd was found for this policy: the long-run distribution still differs from the crowd that "
        f"causes it by {np.abs(move).sum() / 2:.2g} in total variation. Smooth the transitions' dependence on the "
        "crowd, or give a horizon."
    )
