"""The search behind `solve`: methods that run side by side, and the rule that stops them."""

import math
import time
from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Any

import numpy as np

from mfg_agents.problems.tables import TabularProblem
from mfg_agents.solvers.averaging import Averaging
from mfg_agents.solvers.line_search import LineSearch
from mfg_agents.solvers.proximal_newton import NewtonStepper
from mfg_agents.solvers.regret_matching import RegretStepper
from mfg_agents.solvers.settling import Settling
from mfg_agents.solvers.stepper import Stepper, random_policy, reward_variation, rewards_tie
from mfg_envs import uniform_policy
from mfg_envs._support.checks import as_number
from mfg_envs.arrays import Array, Policy
from mfg_envs.diagnosis import check_rewards_keep_to_their_node
from mfg_envs.finite.mdp import FrozenMDP
from mfg_envs.finite.tables import is_stationary, statistics_of
from mfg_envs.game import Game

_METHODS: dict[str, Callable[[TabularProblem, Policy | None], Stepper]] = {
    "line-search": LineSearch,
    "averaging": Averaging,
    "newton": NewtonStepper,
    "regret-matching": partial(RegretStepper, shrinks=True),
}
DEFAULT_TOLERANCE = 1e-6
# A step takes these sweeps and this share of those so far, so that 100 steps reach any default limit.
_SHORTEST_STEP = 40
_GROWTH = 0.1
# The sweeps without halving its exploitability after which a method loses its lead, starts again, or is given up.
_SWEEPS_TO_LOSE_LEAD = 300
_SWEEPS_TO_RESTART = 1500
_SWEEPS_TO_GIVE_UP = {"line-search": 60, "averaging": 20}
# From this many actions on, a best response is taken to be nearly smooth in the crowd.
_MANY_ACTIONS = 20
# What the method that is behind gets, as a share of the other's sweeps.
_SHARE_BEHIND = 0.1
# The first method's policy is a warm start for the others below this relative exploitability.
_WORTH_KEEPING = 1e-3
# The error of an exploitability, as a share of the rewards' summed magnitude.
_ROUNDING = 1e-13
# It has not converged if rounding stops it above this relative exploitability.
_FEW_DIGITS = 1e-6
# A reference this many times the rewards' variation comes from a penalty that does not bind.
_INFLATED = 100
# Statistics have settled once they change by less than this many tolerances, or in any case than this share.
_STATISTICS_SLACK = 100
_FINEST_CHANGE = 1e-8
_OVER_TIME = 1e-4


def default_sweeps(game: Game) -> int:
    """80,000, or on a large game as many sweeps as cover 2.5·10¹⁰ cells, but at least 500."""
    return min(max(int(2.5e10 / math.prod(game.shape)), 500), 80_000)


def chosen_tolerance(game: Game, given: object, default: float = DEFAULT_TOLERANCE) -> float | None:
    """None means that the game's own `target_gap` decides."""
    if given is None:
        return default if game.target_gap is None else None
    return as_number("tolerance", given, 0)


def goal_text(game: Game, tolerance: float | None) -> str:
    return f"gap of {game.target_gap:g}" if tolerance is None else f"tolerance of {tolerance:g}"


class Race(Stepper):
    """A step gives some sweeps to one of the methods, and keeps its policy if that is the best. See `AutoSolver`.

    Attributes:
        reference: the exploitability that `tolerance` is a share of.
        finished: whether it has its answer, or has reached a limit.
    """

    def __init__(
        self, problem: TabularProblem, start: Policy | None, tolerance: float | None, max_sweeps: int, seed: int
    ) -> None:
        super().__init__(problem, start)
        self._tolerance, self._follows_gap = DEFAULT_TOLERANCE if tolerance is None else tolerance, tolerance is None
        self._max_sweeps, self._seed = max_sweeps, seed
        self._start = None if start is None else self.policy
        # The methods in play, and for each its restarts and its sweeps since the race began.
        self._methods: dict[str, Stepper] = {}
        self._restarts, self._spent = dict.fromkeys(_METHODS, 0), dict.fromkeys(_METHODS, 0)
        # The sweeps when it first reached the tolerance, and whether the best policy is the game's own guess.
        self._reached_at, self._is_guess = math.inf, False

        uniform = self.policy if start is None else uniform_policy(self.game)
        aside = copy(problem)  # So that the problem keeps the tables of the start, which are needed next.
        flow, other = aside.own_flow(uniform), FrozenMDP.at_own_flow(self.game, random_policy(uniform, 0)).flow
        check_rewards_keep_to_their_node(self.game, flow, other)
        self._first_reference = min(map(aside.exploitability, (uniform, aside.response_to(aside.at_own_flow(uniform)))))
        self.sweeps += 2
        self._settling = Settling(self.game.node_weight, statistics_of(self.game, flow))
        self._note_best()
        # A warm start may be within the tolerance, and yet have the statistics of another game's equilibrium.
        is_exact = self.exploitability <= self._rounding
        self.finished = self._is_done() and (is_exact or self._follows_gap or not self._statistics())

    # Sharing the work

    def _advance(self) -> None:
        last_sweep, name = self.sweeps * (1 + _GROWTH) + _SHORTEST_STEP, None
        if not self._methods:
            self._try_guesses()
        while True:
            is_late = time.perf_counter() >= self._deadline
            self.finished = self._is_done() or self.sweeps >= self._max_sweeps or is_late
            if self.finished or self.sweeps >= last_sweep:
                return
            name = name or self._choose()
            method = self._methods[name]
            before = method.sweeps
            method.step(self._deadline)
            self._charge(name, method.sweeps - before)
            self._take(method.policy, method.exploitability)

    def _charge(self, name: str, sweeps: int) -> None:
        self.sweeps += sweeps
        self._spent[name] += sweeps

    def _launch(self, name: str, start: Policy | None) -> None:
        self._methods[name] = _METHODS[name](self.problem, start)
        self._charge(name, self._methods[name].sweeps)

    def _take(self, policy: Policy, exploitability: float, is_guess: bool = False) -> None:
        if exploitability < self.exploitability:
            self.policy, self.exploitability, self._is_guess = policy, exploitability, is_guess
            self._note_best()

    def _try_guesses(self) -> None:
        """The game's own guess may serve. A best response alone solves a game in which the crowd hardly matters."""
        problem = self.problem
        if self._start is None and (given := self.game.guess_equilibrium()) is not None:
            self._start = problem.valid.add(problem.check_policy(given, "guess_equilibrium's policy").copy())
            self._take(self._start, problem.exploitability(self._start), is_guess=True)
        if self._suits_averaging():  # Its steps are best responses too.
            return
        response = problem.response_to(problem.at_own_flow(self.policy))
        self._take(response, problem.exploitability(response))
        self.sweeps += 1

    def _suits_averaging(self) -> bool:
        game, is_plain = self.game, not self.problem.temperature
        return bool(is_plain and game.horizon and game.n_actions >= _MANY_ACTIONS and not game.crowd_in_transitions)

    def _choose(self) -> str:
        """The name of the method that gets the next sweeps."""
        methods = self._methods
        if not methods and is_stationary(self.game) and not self.problem.temperature:
            self._launch("line-search", self.policy)
        if not methods and self._suits_averaging():
            self._launch("averaging", self.policy)
        for name in methods.keys() & _SWEEPS_TO_GIVE_UP:
            if not methods[name].has_stalled(_SWEEPS_TO_GIVE_UP[name]):
                return name
            del methods[name]
            if self.exploitability < _WORTH_KEEPING * self.reference:
                self._start = self.policy
        for name in ("newton",) if self.problem.temperature else ("newton", "regret-matching"):
            if name not in methods:
                self._launch(name, self._start)
            elif methods[name].has_stalled(_SWEEPS_TO_RESTART):
                self._restarts[name] += 1
                rng = np.random.default_rng([self._seed, self.sweeps])
                is_odd = self._restarts[name] % 2
                self._launch(name, self.policy if is_odd else random_policy(uniform_policy(self.game), rng))
        for name, method in methods.items():  # A method may be slow to start, so each gets a first turn of some length.
            if method.sweeps < _SWEEPS_TO_LOSE_LEAD and not method.has_stalled(_SHORTEST_STEP):
                return name
        ranked = sorted(methods, key=lambda name: methods[name].exploitability)
        ahead, behind = ranked[0], ranked[-1]
        share = 1.0 if methods[ahead].has_stalled(_SWEEPS_TO_LOSE_LEAD) else _SHARE_BEHIND
        return behind if self._spent[behind] < share * self._spent[ahead] else ahead

    # Knowing when to stop

    def _note_best(self) -> None:
        """Find the best policy's rounding error, its reference and its statistics."""
        mdp = self.problem.at_own_flow(self.policy)
        self._rounding = _ROUNDING * abs(float(mdp.start @ mdp.values().magnitude[0]))
        self.reference = self._first_reference
        self._goal_of_gap = self.game.gap_and_goal(mdp.flow, False)[1] if self._follows_gap else math.nan
        self._known_variation: float | None = None
        self._settling.add(self.exploitability, self._statistics())
        # The variation is costly, and matters only once the search might otherwise end.
        is_near = self.exploitability and self.is_within_tolerance() and not self.unsettled_statistics()
        if is_near and _INFLATED * self._variation() < self.reference:
            self.reference = self._variation()
        if self.is_within_tolerance():
            self._reached_at = min(self._reached_at, self.sweeps)

    def _variation(self) -> float:
        if self._known_variation is None:
            self._known_variation = reward_variation(self.problem.at_own_flow(self.policy), self.policy)
        return self._known_variation

    @property
    def goal(self) -> float:
        """The exploitability to reach. Without a tolerance, the game gives it."""
        return self._goal_of_gap if self._follows_gap else self._tolerance * self.reference

    def is_within_tolerance(self) -> bool:
        return self.exploitability <= max(self.goal, self._rounding)

    def unsettled_statistics(self) -> dict[str, float]:
        """For each statistic that has not settled, an estimate of its error. It is infinite if there is none."""
        slack = max(_STATISTICS_SLACK * self._tolerance, _FINEST_CHANGE)
        # A statistic may move over time by far less than its level, so neither a guess nor a loose tolerance will do.
        is_trusted, error = (False, min(slack, _OVER_TIME)) if self.game.horizon else (self._is_guess, slack)
        is_fine = self.exploitability <= max(self._rounding, (error / 10) ** 2 * self.reference)
        if self._follows_gap or is_trusted or is_fine:
            return {}
        return self._settling.changes_over(slack)

    def is_lost_in_rounding(self) -> bool:
        """Whether the rewards are so large beside their differences that a small exploitability proves nothing."""
        mdp, noise = self.problem.at_own_flow(self.policy), self._rounding / 10
        variation = self._variation()
        goal = max(self._tolerance, _FEW_DIGITS) * max(self.reference, variation)
        # Where the uniform policy is an equilibrium, the reference itself is only noise.
        is_coarse = self.reference > noise and self.exploitability > goal
        is_lost = not self._follows_gap and (is_coarse or 0 < variation < 10 * self._rounding)
        return is_lost and not rewards_tie(mdp, self.policy, noise)

    def _statistics(self) -> dict[str, Array]:
        return statistics_of(self.game, self.problem.own_flow(self.policy))

    def _is_done(self) -> bool:
        if not self.is_within_tolerance():
            return False
        # With a temperature, exploitability is the square of the policy's error.
        fine_enough = max(self._tolerance / 100, _FINEST_CHANGE / 10) ** 2 * self.reference
        is_rough = self.problem.temperature > 0 and self.exploitability > fine_enough
        # Both methods get the sweeps after which one counts as stalled.
        is_overdue = self.sweeps > 2 * (self._reached_at + _SWEEPS_TO_RESTART)
        return not (is_rough or self.unsettled_statistics()) or is_overdue

    def state_dict(self) -> dict[str, Any]:
        methods = {name: method.state_dict() for name, method in self._methods.items()}
        return super().state_dict() | {"_methods": methods, "_settling": list(self._settling.trail)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        methods = {name: _METHODS[name](self.problem, self.policy) for name in state["_methods"]}
        for name, method in methods.items():
            method.load_state_dict(state["_methods"][name])
        self._settling.trail = list(state["_settling"])
        super().load_state_dict(state | {"_methods": methods, "_settling": self._settling})
