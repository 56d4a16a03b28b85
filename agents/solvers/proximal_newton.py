"""Proximal steps on the policy, each solved by Newton's method."""

import math
from typing import Any, NamedTuple

import numpy as np

from mfg_agents.solvers.gmres import gmres
from mfg_agents.solvers.search import Search
from mfg_envs.arrays import Array, Policy
from mfg_envs.finite.mdp import FrozenMDP
from mfg_envs.finite.soft import soft_response
from mfg_envs.game import Game

# Added to a flow before its logarithm is taken.
_EMPTY = 1e-14
# No action's prior falls below exp of this, so one that was dropped can come back.
_LEAST_LOG_PRIOR = -20.0
_WARM_FLOOR = 0.01
# A step is solved once its error is this share of its length.
_ACCURACY = 0.35
# That error can hold exploitability up, so the share falls after a step that found no better policy.
_TIGHTENING, _LOOSENING, _FINEST_ACCURACY = 0.4, 1.2, 0.003
_EASY_ITERATIONS, _EASY_SWEEPS, _MAX_ITERATIONS = 4, 50, 10
_KRYLOV_REDUCTION, _KRYLOV_STEPS, _KRYLOV_BYTES = 0.3, 100, 1e9
_STEP_LENGTHS, _LONGEST_MOVE = (1.0, 0.5, 0.25, 0.1), 8.0
_SOLVED = 1e-14


class _Point(NamedTuple):
    """The logarithms of a crowd, and of the flow of the soft best response to it."""

    crowd: Array
    flow: Array
    #: The distance between the two.
    error: float


class ProximalNewton(Search):
    """Proximal steps on the policy, each solved by Newton's method with finite differences and GMRES.

    A step keeps a prior policy and a temperature τ, and finds the equilibrium of the game in which every decision also
    costs τ · KL(π ‖ prior). That game is smooth, and the logarithm of its equilibrium flow is the fixed point of

        y ↦ log flow(the soft best response to the crowd exp y)

    Its policy becomes the next prior, so the penalty vanishes as the steps converge, at any τ. A lower τ takes a longer
    step and is harder to solve: τ falls after an easy solve and rises after a failure.

    A round is one Newton iteration, of up to about 100 sweeps. The result is the best policy that it met.

    Args:
        game: a finite game.
        initial_policy: the policy of round 0, as a table of shape (nodes, states, actions), a `Result` or a run's
            folder. By default it is the uniform policy. It is the first prior.
        seed: the seed that the run records. The solver draws nothing from it.

    References:
        - Rockafellar (1976), *Monotone Operators and the Proximal Point Algorithm*.
        - Knoll and Keyes (2004), *Jacobian-free Newton-Krylov methods: a survey of approaches and applications*.
    """

    def __init__(self, game: Game, initial_policy: object = None, seed: int = 0) -> None:
        super().__init__(game, initial_policy, seed, "The proximal Newton solver")
        mdp = self._tables.at_own_flow(self.policy)
        shares = np.maximum(self.game.node_weight / self.game.node_weight.sum(), 1e-12)
        self._node_shares = shares.reshape(-1, *[1] * (mdp.flow.ndim - 1))
        self._log_prior = _log_prior(self.policy)
        # The logarithm of the flow from which the present proximal step starts.
        self._anchor = np.log(mdp.flow + _EMPTY)
        self._temperature = _first_temperature(mdp, self.policy, self._lowest if initial_policy is not None else None)
        if initial_policy is not None:
            # The further off a warm start is, the likelier it has dropped an action that is needed.
            floor = min(self._lowest / _first_temperature(mdp, self.policy, None), _WARM_FLOOR)
            self._log_prior = _log_prior(np.maximum(self.policy, floor))
        self._least_temperature = 1e-30 * self._temperature
        self._values: Array | None = None
        self._point: _Point | None = None
        self._iterations = 0
        self._accuracy, self._lowest_before_step = _ACCURACY, self._lowest

    def play_round(self) -> None:
        sweeps_before = self._sweeps
        if self._point is None:
            point, policy = self._evaluate(self._anchor)
        elif (found := self._newton_iteration(self._point)) is not None:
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
            was_easy = self._iterations <= _EASY_ITERATIONS and self._sweeps - sweeps_before <= _EASY_SWEEPS
            factor = _LOOSENING if self._lowest < self._lowest_before_step else _TIGHTENING
            self._accuracy = min(max(factor * self._accuracy, _FINEST_ACCURACY), _ACCURACY)
            self._lowest_before_step = self._lowest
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
        total = self._temperature + self._tables.temperature
        log_prior = self._log_prior * (self._temperature / total) if self._tables.temperature else self._log_prior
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

    def metrics(self) -> dict[str, float]:
        """The sweeps so far, and the temperature."""
        return {**super().metrics(), "temperature": self._temperature}

    def state_dict(self) -> dict[str, Any]:
        point = None if self._point is None else tuple(self._point)
        step = {"log_prior": self._log_prior, "anchor": self._anchor, "point": point, "iterations": self._iterations}
        temperatures = (self._temperature, self._least_temperature)
        more = {"accuracy": (self._accuracy, self._lowest_before_step), "values": self._values}
        return {**super().state_dict(), **step, **more, "temperatures": temperatures}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._log_prior, self._anchor, self._values = state["log_prior"], state["anchor"], state["values"]
        self._accuracy, self._lowest_before_step = state["accuracy"]
        self._point = None if state["point"] is None else _Point(*state["point"])
        self._iterations, (self._temperature, self._least_temperature) = int(state["iterations"]), state["temperatures"]


def _log_prior(policy: Policy) -> Array:
    floored = np.maximum(policy, math.exp(_LEAST_LOG_PRIOR))
    return np.log(floored, out=floored)


def _first_temperature(mdp: FrozenMDP, policy: Policy, exploitability: float | None) -> float:
    """The spread of the first policy's Q. A warm start that is less `exploitability` away begins at that."""
    q = mdp.q_values(policy)
    spread = float((q.max(axis=2) - q.min(axis=2, where=np.isfinite(q), initial=math.inf)).max())
    return min(spread, exploitability or math.inf) or 1.0
