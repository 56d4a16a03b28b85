"""Market clearing along lines, for a stationary crowd that acts through a few prices."""

from typing import NamedTuple

import numpy as np

from mfg_agents.problems.tables import TabularProblem
from mfg_agents.solvers.stepper import Stepper
from mfg_envs import uniform_policy
from mfg_envs.arrays import Array, Flow, Policy
from mfg_envs.finite.exact.induction import backup
from mfg_envs.finite.exact.long_run import FEW_STATES
from mfg_envs.finite.mdp import FrozenMDP
from mfg_envs.finite.tables import state_flow

# The length of a finite difference, and of the shortest move, as shares of a line.
_NUDGE, _SHORTEST = 1e-4, 1e-11
_MOST_RESPONSES = 60
# With several prices, a line ends once the excess across it is this many times that along it.
_ACROSS = 10
# Responses that differ in so few states are near enough for their indifference to be linear.
_NEAR = 8
# A flow that differs by more is another one.
_SAME_FLOW = 1e-9
# The tremble links all states, and the trace is the share of the crowd that trembles.
_TREMBLE, _TRACE = 1e-20, 1e-12


class _Response(NamedTuple):
    #: Where on the line the crowd that it answered lies, and where the prices of its own flow do.
    place: float
    target: float
    #: How far those prices lie off the line, in the same unit.
    across: float
    mdp: FrozenMDP
    policy: Policy
    flow: Flow

    def loss_of(self, other: "_Response", mass: Array) -> float:
        """What the other's decisions lose against this crowd."""
        mdp, values = self.mdp, self.mdp.values().state
        earned = backup(mdp.dynamics, mdp.reward, mdp.game.discount, values, None, other.policy).state
        return float(np.vdot(mass, values - earned))


def _next_place(low: _Response, high: _Response, lean: float) -> float:
    """Where the root may lie, between a response with a positive excess and one with a negative one.

    It is the Illinois rule: a `lean` above 1 favours the high end, after the low one has moved several times in a row.
    """
    mass = state_flow(low.flow + high.flow)
    if np.count_nonzero(mass * (low.policy != high.policy).any(axis=2)) > _NEAR:
        first, second = low.target - low.place, high.place - high.target
        return low.place + (high.place - low.place) * min(max(first / (first + second), 0.2), 0.8)
    first, second = lean * max(low.loss_of(high, mass), 0), max(high.loss_of(low, mass), 0)
    indifferent = low.place + (high.place - low.place) * first / (first + second or 1)
    return min(max(indifferent, min(high.target, high.place)), max(low.target, low.place))


class LineSearch(Stepper):
    """A step clears the market along the line from a crowd μ to the flow g(μ) of its best response.

    The game does not name its prices. They show in how a small move of the crowd changes what each player's action is
    worth. By that measure, the *excess* at a point μₜ of the line is the part of g(μₜ) − μₜ that lies along the line.
    A bracket closes on its root. Discrete choices may make the excess jump there. The root is then where players are
    indifferent between the responses at the bracket's two ends, and the policy mixes their masses. With one price that
    is the equilibrium. With more, the next line starts from the root.
    """

    def __init__(self, problem: TabularProblem, start: Policy | None) -> None:
        super().__init__(problem, start)
        mdp = self.problem.at_own_flow(self.policy)
        self._values = mdp.values().state
        self._line = mdp.flow, mdp.flow_of(mdp.best_response())

    def _advance(self) -> None:
        # The responses at the bracket's ends, by whether their excess is positive.
        ends: dict[bool, _Response] = {}
        place, lean, side = 0.0, 1.0, None
        try:
            for count in range(_MOST_RESPONSES):
                found = self._respond(place, list(ends.values()))
                lean = lean * (2 if side else 0.5) if side == (found.target > place) else 1.0
                side = found.target > place
                ends[side] = found
                if _ACROSS * abs(found.target - place) < max(found.across, _SHORTEST) or (count and len(ends) == 1):
                    break
                following = _next_place(ends[True], ends[False], lean) if count else float(True in ends)
                if abs(following - place) < _SHORTEST:
                    break
                place = following
        finally:  # Also when time is up.
            if ends:
                self._mix(list(ends.values()), place)

    def _crowd_at(self, place: float) -> Flow:
        return np.asarray((1 - place) * self._line[0] + place * self._line[1])

    def _respond(self, place: float, ends: list[_Response]) -> _Response:
        self._count_sweep()
        mdp = FrozenMDP(self.game, self._crowd_at(place), guess=self._values)
        policy, self._values = mdp.best_response(), mdp.values().state
        for end in () if self.game.crowd_in_transitions else ends:
            if abs(end.place - place) < _NUDGE and np.array_equal(end.policy, policy):  # Its prices are known.
                return end._replace(place=place, mdp=mdp)
        return self._measure(place, mdp, policy, mdp.flow_of(policy))

    def _measure(self, place: float, mdp: FrozenMDP, policy: Policy, flow: Flow) -> _Response:
        """Where the prices of `flow` lie, as seen from the crowd at `place`, at which `mdp` is frozen."""

        def worth(at: FrozenMDP) -> Array:
            return backup(at.dynamics, at.reward, self.game.discount, self._values, None, policy).state.ravel()

        here, step = worth(mdp), _NUDGE if place < 0.5 else -_NUDGE
        along = (worth(FrozenMDP(self.game, self._crowd_at(place + step))) - here) / step
        onward = (worth(FrozenMDP(self.game, mdp.flow + _NUDGE * (flow - mdp.flow))) - here) / _NUDGE
        if not along.any():  # A price is at its floor, say, and the crowds themselves must serve.
            along, onward = (self._line[1] - self._line[0]).ravel(), (flow - mdp.flow).ravel()
            return _Response(place, place + float(along @ onward / (along @ along or 1)), 0.0, mdp, policy, flow)
        excess, size = float(along @ onward / (along @ along)), float(np.linalg.norm(along))
        across = float(np.linalg.norm(onward - excess * along)) / size
        # Less than this is the curvature of the rewards, or rounding.
        return _Response(place, place + excess, max(across - _NUDGE * (1 + abs(excess)), 0.0), mdp, policy, flow)

    def _mix(self, ends: list[_Response], place: float) -> None:
        first, second = ends[0], ends[-1]
        weight, span = 0.0, first.target - second.target
        if span:
            weight = (first.target - place) / span
            # The rewards' curvature biases a far target. The mixture's own is near, and so corrects the weight.
            mixed = first.flow + weight * (second.flow - first.flow)
            if 0 < weight < 1 and abs(first.place - second.place) < _NUDGE:
                weight += (self._measure(first.place, first.mdp, first.policy, mixed).target - place) / span
            weight = min(max(weight, 0), 1)
        # A state that neither visits takes their plain mean.
        masses = [
            share * (state_flow(each.flow)[:, :, None] + 1e-300)
            for share, each in ((1 - weight, first), (weight, second))
        ]
        mass, flow = masses[0] + masses[1], (1 - weight) * first.flow + weight * second.flow
        policy = (masses[0] * first.policy + masses[1] * second.policy) / mass
        mdp = self._consider(policy, self._values)
        self._line = self._crowd_at(place), flow
        is_trapped = not self.game.crowd_in_transitions and np.abs(mdp.flow - flow).sum() > _SAME_FLOW
        if is_trapped and self.game.n_states <= FEW_STATES:
            self._join_classes(mdp, policy, mass)

    def _join_classes(self, mdp: FrozenMDP, policy: Policy, mass: Array) -> None:
        """`mass` is stationary under `policy`, but is not its long run, since some states trap those who start there.

        Stationary flows mix. With a trace of one that links all states, the mixture is its policy's only one.
        """
        self._count_sweep()
        trembling = policy + _TREMBLE * uniform_policy(self.game)
        trace = _TRACE * state_flow(mdp.flow_of(trembling))[:, :, None]
        self._consider((mass * policy + trace * trembling) / (mass + trace), self._values)
