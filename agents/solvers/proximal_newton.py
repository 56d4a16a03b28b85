"""Proximal steps on the policy, each solved by Newton's method."""

import math
from typing import NamedTuple

import numpy as np

from mfg_agents.problems.tables import TabularProblem
from mfg_agents.solvers.gmres import gmres
from mfg_agents.solvers.stepper import Stepper
from mfg_envs.arrays import Array, Policy
from mfg_envs.finite.mdp import FrozenMDP
from mfg_envs.finite.soft import soft_response

# Added to a flow before its logarithm is taken.
_EMPTY = 1e-14
# No action's prior falls below exp of this, so one that was dropped can come back.
_LEAST_LOG_PRIOR = -20.0
_WARM_FLOOR = 0.01
# A step is solved once its error is this share of its length.
_ACCURACY = 0.35
# That error can hold exploitability up, so the share falls after a step that found no better policy.
_TIGHTENING, _LOOSENING, _FINEST_ACCURACY = 0.4, 1.2, 0.003
# A proximal step is easy within this many Newton iterations, if the last took at most this many sweeps.
_EASY_ITERATIONS, _EASY_SWEEPS = 4, 50
_MAX_ITERATIONS = 10
# GMRES stops at this share of the residual, or when its basis has this many vectors or bytes.
_KRYLOV_REDUCTION = 0.3
_KRYLOV_STEPS, _KRYLOV_BYTES = 100, 1e9
# The shares of Newton's direction that are tried, and the most that one logarithm may move.
_STEP_LENGTHS = (1.0, 0.5, 0.25, 0.1)
_LONGEST_MOVE = 8.0
_SOLVED = 1e-14


class _Point(NamedTuple):
    """The logarithms of a crowd, and of the flow of the soft best response to it."""

    crowd: Array
    flow: Array
    #: The distance between the two.
    error: float


class NewtonStepper(Stepper):
    """Proximal steps on the policy, each solved by Newton's method with finite differences and GMRES.

    A step keeps a prior policy and a temperature τ, and finds the equilibrium of the game in which every decision also
    costs τ · KL(π ‖ prior). That game is smooth, and the logarithm of its equilibrium flow is the fixed point of

        y ↦ log flow(the soft best response to the crowd exp y)

    Its policy becomes the next prior, so the penalty vanishes as the steps converge, at any τ. A lower τ takes a longer
    step and is harder to solve: τ falls after an easy solve and rises after a failure.

    One call of `step` is one Newton iteration, of up to about 100 sweeps. The start is the first prior, and `boldness`
    divides the first temperature.

    References:
        - Rockafellar (1976), *Monotone Operators and the Proximal Point Algorithm*.
        - Knoll and Keyes (2004), *Jacobian-free Newton-Krylov methods: a survey of approaches and applications*.
    """

    def __init__(self, problem: TabularProblem, start: Policy | None, boldness: float = 1.0) -> None:
        super().__init__(problem, start)
        mdp = self.problem.at_own_flow(self.policy)
        shares = np.maximum(self.game.node_weight / self.game.node_weight.sum(), 1e-12)
        self._node_shares = shares.reshape(-1, *[1] * (mdp.flow.ndim - 1))
        self._log_prior = _log_prior(self.policy)
        # The logarithm of the flow from which the present proximal step starts.
        self._anchor = np.log(mdp.flow + _EMPTY)
        temperature = _spread_of_q(mdp, self.policy)
        if start is not None:
            # The further off a warm start is, the likelier it has dropped an action that is needed.
            self._log_prior = _log_prior(np.maximum(self.policy, min(self.exploitability / temperature, _WARM_FLOOR)))
            temperature = min(temperature, self.exploitability or math.inf)
        self._temperature = temperature / boldness
        self._least_temperature = 1e-30 * self._temperature
        self._values: Array | None = None
        # A checkpoint gives it back as a plain tuple.
        self._point: tuple[Array, Array, float] | None = None
        self._iterations = 0
        self._accuracy, self._lowest_before_step = _ACCURACY, self.exploitability

    def _advance(self) -> None:
        sweeps_before = self.sweeps
        if self._point is None:
            point, policy = self._evaluate(self._anchor)
        elif (found := self._newton_iteration(_Point(*self._point))) is not None:
            point, policy = found
            self._iterations += 1
        else:
            self._start_step(2.0)
            return
        self._consider(policy)
        self._point = point
        if point.error <= max(self._accuracy * self._distance(point.flow, self._anchor), _SOLVED):
            self._log_prior = _log_prior(policy)
            self._anchor = point.crowd if self._iterations else point.flow
            was_easy = self._iterations <= _EASY_ITERATIONS and self.sweeps - sweeps_before <= _EASY_SWEEPS
            factor = _LOOSENING if self.exploitability < self._lowest_before_step else _TIGHTENING
            self._accuracy = min(max(factor * self._accuracy, _FINEST_ACCURACY), _ACCURACY)
            self._lowest_before_step = self.exploitability
            self._start_step(0.5 if was_easy else 1.0)
        elif self._iterations == _MAX_ITERATIONS:
            self._start_step(2.0)

    def _start_step(self, factor: float) -> None:
        """Begin a proximal step from the anchor, at `factor` times the temperature."""
        self._temperature = min(max(factor * self._temperature, self._least_temperature), 1e300)
        self._point, self._iterations = None, 0

    def _respond(self, log_crowd: Array) -> tuple[Array, Policy]:
        """One sweep: the soft best response to a crowd, and the logarithm of its flow."""
        self._count_sweep()
        game = self.game
        blocks = np.exp(log_crowd).reshape(game.shape[0], len(game.populations), -1)
        blocks *= game.population_mass[:, None] / blocks.sum(axis=2, keepdims=True)
        mdp = FrozenMDP(game, blocks.reshape(log_crowd.shape))
        # The game's own entropy is a pull towards an even prior.
        total = self._temperature + self.problem.temperature
        log_prior = self._log_prior * (self._temperature / total) if self.problem.temperature else self._log_prior
        policy, values = soft_response(mdp, log_prior, total, self._values)
        self._values = values if game.horizon is None else None
        flow = mdp.flow_of(policy) + _EMPTY
        return np.log(flow, out=flow), policy

    def _evaluate(self, log_crowd: Array) -> tuple[_Point, Policy]:
        log_flow, policy = self._respond(log_crowd)
        return _Point(log_crowd, log_flow, self._distance(log_crowd, log_flow)), policy

    def _distance(self, first: Array, second: Array) -> float:
        """Hellinger's distance between two flows that are given by their logarithms."""
        return math.sqrt((self._node_shares * (np.exp(first / 2) - np.exp(second / 2)) ** 2).sum())

    def _newton_iteration(self, point: _Point) -> tuple[_Point, Policy] | None:
        """A point with a smaller error, and its policy. None if Newton's direction has none."""
        # Each cell counts by the root of its mass, or the empty ones would decide the direction.
        weight = np.sqrt(self._node_shares * (np.exp(point.crowd) + np.exp(point.flow)))

        def product(vector: Array) -> Array:
            direction = vector.reshape(weight.shape) / weight
            step = min(1e-7, 1e-3 / max(direction.max(), -direction.min()))
            direction -= (self._respond(point.crowd + step * direction)[0] - point.flow) / step
            return np.asarray((weight * direction).ravel())

        steps = int(min(_KRYLOV_STEPS, max(_KRYLOV_BYTES / weight.nbytes, 10)))
        right = (weight * (point.flow - point.crowd)).ravel()
        direction = gmres(product, right, _KRYLOV_REDUCTION, steps).reshape(weight.shape) / weight
        for length in _STEP_LENGTHS:
            move = np.clip(length * direction, -_LONGEST_MOVE, _LONGEST_MOVE)
            found = self._evaluate(np.clip(point.crowd + move, math.log(_EMPTY), 0.0))
            if found[0].error < (1 - 0.05 * length) * point.error:
                return found
        return None


def _log_prior(policy: Policy) -> Array:
    floored = np.maximum(policy, math.exp(_LEAST_LOG_PRIOR))
    return np.log(floored, out=floored)


def _spread_of_q(mdp: FrozenMDP, policy: Policy) -> float:
    """The largest difference between two legal actions of one state, or 1 if there is none."""
    q = mdp.q_values(policy)
    return float((q.max(axis=2) - q.min(axis=2, where=np.isfinite(q), initial=math.inf)).max()) or 1.0
