"""An equilibrium to a stated accuracy, with nothing to tune."""

import math
import os
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from mfg_agents.problems import as_tabular_problem
from mfg_agents.problems.merged_paths import fails_on_true_paths, merges_equal_crowds
from mfg_agents.runs.folder import RunFolder
from mfg_agents.runs.loop import OnRound
from mfg_agents.runs.result import Result
from mfg_agents.runs.storage import Json
from mfg_agents.scoring import Scoring
from mfg_agents.solvers.line_search import LineSearch
from mfg_agents.solvers.moments import MOST_SWEEPS, MomentSolver
from mfg_agents.solvers.proximal_newton import ProximalNewton
from mfg_agents.solvers.regret_matching import RegretMatching
from mfg_agents.solvers.search import OutOfTime, Search, random_policy, stakes_at
from mfg_agents.solvers.settling import Settling
from mfg_agents.solvers.warm_starts import sees_the_crowd
from mfg_envs import GameWarning, uniform_policy
from mfg_envs._support.checks import as_flag, as_integer, as_number, as_positive
from mfg_envs.arrays import Policy
from mfg_envs.diagnosis import check_rewards_keep_to_their_node
from mfg_envs.errors import InputError
from mfg_envs.finite.flows import is_stationary
from mfg_envs.finite.mdp import FrozenMDP
from mfg_envs.finite.statistics import statistics_of
from mfg_envs.game import Game, hook_of

_METHODS: tuple[Callable[..., Search], ...] = (ProximalNewton, RegretMatching)
# The default limit: this many sweeps, or on a large game as many as pass over this many cells.
_MOST_SWEEPS, _MOST_CELLS, _FEWEST_SWEEPS = 80_000, 2.5e10, 500
# A round is this share of the sweeps so far, so that 100 rounds reach any default limit.
_SHORTEST_ROUND, _GROWTH = 40, 0.1
# A method is slow, and then stuck, after this many sweeps without halving its exploitability.
_SLOW, _STUCK = 300, 1500
# What the method that is behind gets, as a share of the other's sweeps.
_SHARE_BEHIND = 0.1
_ROUNDING = 1e-13
# It has not converged if rounding stops it above this relative exploitability.
_FEW_DIGITS = 1e-6
# Rewards tie if a move of this share of the crowd shows only rounding, unless that is this large in their own unit.
_WIDE_NUDGE, _LARGEST_TIE = 0.25, 1e-3
# A reference this many times the stakes comes from a penalty that does not bind, and gives way to them.
_INFLATED = 100
# The line search goes on while it halves exploitability this often, and is a warm start once it has gained this much.
_SLOW_LINES, _WORTH_KEEPING = 60, 1e-3
# Statistics have settled once they change by less than this many tolerances, or in any case than this share.
_STATISTICS_SLACK, _FINEST_CHANGE, _FINEST_SQUARE = 100, 1e-8, 1e-18
_FAILS_ON_TRUE_PATHS = (
    "It has not converged: the table solves the merged game, and is no equilibrium under the true common noise. Solve "
    "the tree of all paths, or without a temperature use solve(game, sees_crowd=True) or `mfg solve --sees-crowd`."
)


class _Attempt:
    """One method since its last start."""

    def __init__(self, method: Search, restarts: int = 0, earlier_sweeps: int = 0) -> None:
        self.method, self.restarts, self.earlier_sweeps = method, restarts, earlier_sweeps
        #: Its exploitability and its sweeps at the time when it last halved its exploitability.
        self.milestone = (method._lowest, 0)

    @property
    def sweeps(self) -> int:
        return self.earlier_sweeps + self.method._sweeps

    def step(self, deadline: float) -> None:
        self.method._deadline = deadline
        with suppress(OutOfTime):
            self.method.play_round()
        if self.method._lowest <= self.milestone[0] / 2:
            self.milestone = (self.method._lowest, self.method._sweeps)

    def state(self) -> tuple[Any, ...]:
        return self.method.state_dict(), self.restarts, self.earlier_sweeps, self.milestone

    @classmethod
    def restored(cls, method: Search, state: tuple[Any, ...]) -> "_Attempt":
        method.load_state_dict(state[0])
        attempt = cls(method, *state[1:3])
        attempt.milestone = state[3]
        return attempt

    def has_waited(self, sweeps: int) -> bool:
        """Whether it has not halved its exploitability for this many sweeps, nor for as long as that last took."""
        return self.method._sweeps - self.milestone[1] > max(sweeps, self.milestone[1])


class AutoSolver(Search):
    """The solver behind `solve`. It runs two methods side by side, and keeps the best policy that either meets.

    The exploitability φ(π) is what one player gains by responding best while everyone else plays π. It is 0 exactly at
    a Nash equilibrium. With the uniform policy u, and the best response b to the flow of u, the solver ends the run
    once

        φ(π) ≤ tolerance · min(φ(u), φ(b))

    A penalty that binds at u and b, but not near π, would loosen that goal. So the stakes at π replace the
    minimum if they are under a hundredth of it: how much the rewards that are earned there differ, and how steeply they
    change with the crowd.

    The first method, `proximal-newton`, is quick where an equilibrium mixes its actions. It takes proximal steps
    (Rockafellar): it adds the cost τ · KL(π ‖ prior) to every decision, solves that smooth game by the Newton-Krylov
    method (Knoll and Keyes), and makes the solution the next prior. The second, `regret-matching`, is quick where an
    equilibrium is mostly pure. It is predictive regret matching+ (Farina et al.) in each node and state.

    A stationary game first gets a line search, which clears the market where the crowd acts through a few prices. The
    two methods follow only if that stalls.

    Exploitability can be tiny while a statistic is still off in its third digit. So it goes on until no statistic has
    changed by more than 100 · tolerance of its size since exploitability was four times as high. If that takes too
    long, it has not converged, and a warning gives those changes.

    Where paths of the common noise merge, it solves the merged game. It has then converged only if the table's lower
    bound under the true noise is at most a thousandth of the uniform policy's.

    The method with the lower exploitability gets most of the work. One that has long made no progress starts again, in
    turn from the best policy so far and from a random one. Work is counted in sweeps, each of which is one backward and
    one forward pass over the game.

    Args:
        game: a finite game.
        tolerance: the relative exploitability to reach. An exploitability within rounding of 0 counts as reached,
            unless that rounding hides the differences between the rewards.
        max_sweeps: the limit on work, which may be passed by about 100. By default it is 80,000, or on a large game as
            many sweeps as cover 2.5·10¹⁰ cells, but at least 500.
        max_seconds: a limit on time as well, set-up included. A run that it stops cannot be repeated exactly.
        initial_policy: the policy of round 0, as a table of shape (nodes, states, actions), a `Result` or a run's
            folder. By default it is the uniform policy.
        seed: the seed of the random restarts.
        temperature: above 0, it solves the entropy-regularised game, by proximal steps alone.
        merged_game: whether the merged game itself is the question, so that the true noise does not decide whether it
            has converged.

    Attributes:
        stable: what `find_equilibria` found out about its policy, for the result to hold. Otherwise it is None.

    Raises:
        ValueError: if the game is not a finite one with a model, or a reward reads the crowd of another node.

    References:
        - Rockafellar (1976), *Monotone Operators and the Proximal Point Algorithm*.
        - Knoll and Keyes (2004), *Jacobian-free Newton-Krylov methods: a survey of approaches and applications*.
        - Farina, Kroer and Sandholm (2021), *Faster Game Solving via Predictive Blackwell Approachability: Connecting
          Regret Matching and Mirror Descent*.
    """

    def __init__(
        self,
        game: Game,
        tolerance: float = 1e-6,
        max_sweeps: int | None = None,
        max_seconds: float | None = None,
        initial_policy: object = None,
        seed: int = 0,
        temperature: float = 0.0,
        merged_game: bool = False,
    ) -> None:
        self.merged_game = as_flag("merged_game", merged_game)
        self.stable: bool | None = None
        started, tables = time.perf_counter(), as_tabular_problem(game, "solve")
        self.temperature = tables.temperature = as_number("temperature", temperature, 0)
        tables.scoring = Scoring(game="regularised" if temperature else "")
        self._methods = _METHODS[:1] if temperature else _METHODS
        super().__init__(tables, initial_policy, seed, "solve")
        self.tolerance = as_number("tolerance", tolerance, 0)
        affordable = min(max(int(_MOST_CELLS / math.prod(self.game.shape)), _FEWEST_SWEEPS), _MOST_SWEEPS)
        self.max_sweeps = affordable if max_sweeps is None else as_integer("max_sweeps", max_sweeps, 1)
        self.max_seconds = None if max_seconds is None else as_positive("max_seconds", max_seconds)
        self._start = None if initial_policy is None else self.policy
        self._attempts: list[_Attempt] = []
        self._lines: _Attempt | None = None
        #: The sweeps when it first reached its goal, and whether the best policy is the game's own guess.
        self._reached_at, self._is_guess = math.inf, False

        uniform = self.policy if initial_policy is None else uniform_policy(self.game)
        at_uniform, other = tables.at_own_flow(uniform), FrozenMDP.at_own_flow(self.game, random_policy(uniform, 0))
        check_rewards_keep_to_their_node(self.game, at_uniform.flow, other.flow)
        self._first_reference = min(map(tables.exploitability, (uniform, tables.response_to(at_uniform))))
        self._sweeps += 2
        self._settling = Settling(self.game.node_weight, statistics_of(self.game, at_uniform.flow))
        self._note_best()
        # A warm start may be within the tolerance, and yet have the statistics of another game's equilibrium.
        self.finished = self._is_done() and (self._lowest <= self._rounding or not self._tables.statistics(self.policy))
        self._setup_seconds = time.perf_counter() - started

    def _note_best(self) -> None:
        self._fails: bool | None = None
        self._set_goal()
        self._settling.add(self._lowest, self._tables.statistics(self.policy))
        if self._has_converged():
            self._reached_at = min(self._reached_at, self._sweeps)

    def _set_goal(self) -> None:
        """Find the best policy's rounding error, and the reference that its exploitability is a share of."""
        mdp = self._tables.at_own_flow(self.policy)
        self._rounding = _ROUNDING * abs(float(mdp.start @ mdp.values().magnitude[0]))
        self._reference = self._first_reference
        if self._lowest and self._has_converged():
            stakes = stakes_at(mdp, self.policy)
            self._reference = stakes if _INFLATED * stakes < self._reference else self._reference

    def _has_converged(self) -> bool:
        return self._lowest <= max(self.tolerance * self._reference, self._rounding)

    def solves_its_graph(self) -> bool:
        """Say whether the best policy has reached the tolerance, on the game's own graph and beyond rounding."""
        return self._has_converged() and not self._rounding_caveats()

    def needs_to_see_the_crowd(self) -> bool:
        """Say whether the true common noise is the question, and the best table fails under it."""
        if self._fails is None:
            # Entropy alone makes a policy exploitable in the plain game, which is all that the bounds measure.
            is_true_game = self.temperature and merges_equal_crowds(self._tables.at_own_flow(self.policy), self.policy)
            is_judged = not (self.merged_game or is_true_game)
            self._fails = is_judged and fails_on_true_paths(self.game, self.policy, self.seed)
        return self._fails

    def _is_answer(self) -> bool:
        return self.solves_its_graph() and not self._statistics_caveats() and not self.needs_to_see_the_crowd()

    def _unsettled(self) -> list[str]:
        """The statistics that have not settled."""
        slack = max(_STATISTICS_SLACK * self.tolerance, _FINEST_CHANGE)
        if self._is_guess or self._lowest <= max(self._rounding, (slack / 10) ** 2 * self._reference):
            return []
        return [name for name, change in self._settling.relative_changes().items() if change > slack]

    def _is_done(self) -> bool:
        if not self._has_converged():
            return False
        # With a temperature, exploitability is the square of the policy's error.
        fine_enough = max((self.tolerance / 100) ** 2, _FINEST_SQUARE) * self._reference
        is_rough = self.temperature > 0 and self._lowest > fine_enough
        return not (is_rough or self._unsettled()) or self._sweeps > 2 * self._reached_at + _STUCK

    def play_round(self) -> None:
        """Run one of the methods for 40 sweeps plus a tenth of all sweeps so far, or until the run is over."""
        seconds_left = (self.max_seconds or math.inf) - self.history.last("seconds") - self._setup_seconds
        deadline = time.perf_counter() + seconds_left
        last_sweep = self._sweeps * (1 + _GROWTH) + _SHORTEST_ROUND
        if not (self._attempts or self._lines):
            self._begin()
        attempt = None
        while True:
            self.finished = self._is_done() or self._sweeps >= self.max_sweeps or time.perf_counter() >= deadline
            if self.finished or self._sweeps >= last_sweep:
                return
            attempt = attempt or self._choose()
            before = attempt.sweeps
            attempt.step(deadline)
            self._sweeps += attempt.sweeps - before
            self._take(attempt.method.policy, attempt.method._lowest)

    def _take(self, policy: Policy, exploitability: float, is_guess: bool = False) -> None:
        if exploitability < self._lowest:
            self.policy, self._lowest, self._is_guess = policy, exploitability, is_guess
            self._note_best()

    def _begin(self) -> None:
        """The game's own guess may serve. A best response alone solves a game in which the crowd hardly matters."""
        offer = hook_of(self.game, "guess_equilibrium")
        if self._start is None and offer is not None and (given := offer()) is not None:
            guess = self._tables.valid.add(self._tables.check_policy(given, "guess_equilibrium's policy").copy())
            self._take(guess, self._tables.exploitability(guess), is_guess=True)
            self._start = guess
        response = self._tables.response_to(self._tables.at_own_flow(self.policy))
        self._take(response, self._tables.exploitability(response))
        self._sweeps += 1

    def _choose(self) -> _Attempt:
        if not self._attempts and is_stationary(self.game) and not self.temperature:
            self._lines = self._lines or _Attempt(LineSearch(self._tables, self.policy))
            if not self._lines.has_waited(_SLOW_LINES):
                return self._lines
            if self._lowest < _WORTH_KEEPING * self._reference:
                self._start = self.policy
        if not self._attempts:
            self._attempts, self._lines = [_Attempt(kind(self._tables, self._start)) for kind in self._methods], None
            self._sweeps += sum(attempt.sweeps for attempt in self._attempts)
        for index, attempt in enumerate(self._attempts):
            if attempt.has_waited(_STUCK):
                self._attempts[index] = self._restarted(attempt)
        ranked = sorted(self._attempts, key=lambda attempt: attempt.method._lowest)
        ahead, behind = ranked[0], ranked[-1]
        # A method may be slow to start, so each gets a first turn of some length.
        for attempt in self._attempts:
            if attempt.method._sweeps < _SLOW and not attempt.has_waited(_SHORTEST_ROUND):
                return attempt
        share = 1.0 if ahead.has_waited(_SLOW) else _SHARE_BEHIND
        return behind if behind.sweeps < share * ahead.sweeps else ahead

    def _restarted(self, attempt: _Attempt) -> _Attempt:
        start = random_policy(uniform_policy(self.game), self._draw_seed(0)) if attempt.restarts % 2 else self.policy
        method = self._methods[self._attempts.index(attempt)](self._tables, start)
        self._sweeps += method._sweeps
        return _Attempt(method, attempt.restarts + 1, attempt.sweeps)

    def metrics(self) -> dict[str, float]:
        """Report how far the search has come.

        Returns:
            Four numbers by name. `sweeps` is the work so far. `relative_exploitability` is the figure that must fall to
            `tolerance`, and `converged` is 1 once the policy is the answer. `progress` is the share of the wanted
            digits that it has, or of `max_sweeps` that it has spent, whichever is larger.
        """
        row = {**super().metrics(), "converged": float(self._is_answer()), "progress": 1.0}
        if not (self._reference and self._lowest):
            return {**row, "relative_exploitability": math.nan if self._lowest else 0.0}
        share = self._lowest / self._reference
        if not self.finished:
            digits = math.log(share) / math.log(min(max(self.tolerance, _ROUNDING), 0.5))
            row["progress"] = min(max(digits, self._sweeps / self.max_sweeps), 1.0)
        return {**row, "relative_exploitability": share}

    def _caveats(self) -> list[str]:
        if self._has_converged():
            merged = [_FAILS_ON_TRUE_PATHS] if self.needs_to_see_the_crowd() else []
            return [*super()._caveats(), *self._rounding_caveats(), *self._statistics_caveats(), *merged]
        shortfall = (
            f"The tolerance of {self.tolerance:g} was not reached: after {self._sweeps:,} sweeps the best policy has "
            f"an exploitability of {self._lowest:.3g}, and the goal was {self.tolerance * self._reference:.3g}. "
            + ("Solve again with higher limits, starting from this run." if self.finished else "Play more rounds.")
        )
        return [*super()._caveats(), shortfall]

    def _statistics_caveats(self) -> list[str]:
        if not (self._settling.trail and (unsettled := self._unsettled())):
            return []
        changes = self._settling.changes()
        listed = ", ".join(
            f"{name} by {f'about {changes[name]:.2g}' if math.isfinite(changes[name]) else 'an unknown amount'}"
            for name in unsettled
        )
        return [f"The tolerance was reached, but statistics have not settled. They may be off: {listed}."]

    def _rounding_caveats(self) -> list[str]:
        mdp, noise = self._tables.at_own_flow(self.policy), self._rounding / 10
        stakes = stakes_at(mdp, self.policy)
        # Where the uniform policy is an equilibrium, the reference itself is only noise.
        is_real = self._reference > noise
        is_coarse = is_real and self._lowest > max(self.tolerance, _FEW_DIGITS) * max(self._reference, stakes)
        is_hidden = 0 < stakes < 10 * self._rounding
        # The slope along a short move magnifies the noise of rewards that tie, and would pass for stakes.
        if not (is_coarse or is_hidden) or stakes_at(mdp, self.policy, _WIDE_NUDGE) <= min(noise, _LARGEST_TIE):
            return []
        return [
            f"Rounding stopped it at an exploitability of {self._lowest:.2g}, and the policy may be far from an "
            "equilibrium, because the rewards are huge beside their differences. Subtract their common part."
        ]

    def result(self, config: Json, copy: bool = True) -> Result:
        """Collect the result as any solver does, with `stable`.

        Args:
            config: the settings for the result to hold.
            copy: whether to copy the arrays.

        Returns:
            The result, as `run` returns it.
        """
        return replace(super().result(config, copy), stable=self.stable)

    def state_dict(self) -> dict[str, Any]:
        """Return all that the next round needs: the best policy, and the state of both methods."""
        own = {"start": self._start, "rounding": self._rounding, "finished": self.finished, "stable": self.stable}
        own |= {"trail": self._settling.trail, "reached_at": self._reached_at, "is_guess": self._is_guess}
        lines = self._lines and self._lines.state()
        return {**super().state_dict(), **own, "lines": lines, "attempts": [each.state() for each in self._attempts]}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore the best policy, and the state of both methods.

        Args:
            state: what `state_dict` returned.
        """
        super().load_state_dict(state)
        self._start, self.finished = state["start"], bool(state["finished"])
        self._set_goal()
        self._fails, self.stable = None, state.get("stable")
        # Runs of formats 1 and 2 may lack these.
        self._settling.trail = list(state.get("trail", []))
        self._reached_at, self._is_guess = state.get("reached_at", math.inf), state.get("is_guess", False)
        self._lines = state.get("lines") and _Attempt.restored(LineSearch(self._tables, self.policy), state["lines"])
        pairs = zip(self._methods, state["attempts"], strict=False)
        self._attempts = [_Attempt.restored(kind(self._tables), each) for kind, each in pairs]


#: More rounds than any limit on sweeps can take, since each round is longer than the last.
ENOUGH_ROUNDS = 1000
#: Where a run's folder keeps the search for a table, on a game whose paths merge.
TABLE_FOLDER = "table"


def after_the_table(
    table: AutoSolver, out: str | os.PathLike[str] | None, on_round: OnRound | None, progress: bool | None
) -> AutoSolver | MomentSolver:
    """The solver whose run answers the question. Where paths merge, the table is found first, as a run of its own."""
    if table.merged_game or table.temperature or not table.game.scenarios.merges:
        return table
    folder = None if out is None else RunFolder.unused(out).path / TABLE_FOLDER
    with warnings.catch_warnings(action="ignore", category=GameWarning):  # The last run gives those that still hold.
        table.run(ENOUGH_ROUNDS, folder, on_round=on_round, progress=progress)
    seconds = None if table.max_seconds is None else table.max_seconds - table.history.last("seconds")
    if (seconds is not None and seconds <= 0) or not table.needs_to_see_the_crowd():
        return table
    try:
        following = MomentSolver(
            table.game, table.tolerance, min(table.max_sweeps, MOST_SWEEPS), seconds, seed=table.seed
        )
    except InputError:  # Its policy would be too large. The table's run says that it has not converged.
        return table
    following.sources = table.sources
    return following


def solve(
    game: Game,
    tolerance: float = 1e-6,
    *,
    out: str | os.PathLike[str] | None = None,
    max_sweeps: int | None = None,
    max_seconds: float | None = None,
    initial_policy: object = None,
    seed: int = 0,
    on_round: OnRound | None = None,
    progress: bool | None = None,
    sees_crowd: bool | None = None,
    starts: object = None,
    temperature: float = 0.0,
) -> Result:
    """Find a Nash equilibrium of a finite game from its model, with nothing to tune. `AutoSolver` gives the method.

    Args:
        game: any finite game.
        tolerance: the exploitability to reach, as a share of the smaller of two others: the uniform policy's, and that
            of the best response to its flow. Where a penalty inflates both, it is a share of how much the rewards
            vary at the answer. An exploitability within rounding of 0 counts as reached, unless that rounding hides the
            differences between the rewards.
        out: a new folder for the run. None writes nothing.
        max_sweeps: the limit on work, which may be passed by about 100. A sweep is one backward and one forward pass
            over the game. By default it is 80,000, or on a large game as many sweeps as cover 2.5·10¹⁰ cells, but at
            least 500.
        max_seconds: a limit on time as well, set-up included. A run that it stops cannot be repeated exactly.
        initial_policy: where to start, as a table of shape (nodes, states, actions), a `Result` or a run's folder. By
            default it is the uniform policy.
        seed: the seed of the random restarts.
        on_round: a function that is called with each round's metrics, as a dict.
        progress: whether to show a progress bar. None shows one in a Jupyter kernel, and nowhere else.
        sees_crowd: whether to find a policy that reads the crowd, in place of a table. That serves a long common noise,
            whose paths the game merges. `MomentSolver` gives the method, and its meaning of the limits. By default
            `solve` finds the table first, and goes on to such a policy if the table's true lower bound is over a
            thousandth of the uniform policy's. The table's run is then in the folder `table` under `out`. False asks
            for the table of the merged game itself.
        starts: with `sees_crowd`, the initial distributions that the one policy must serve, as in `SelfPlay`.
        temperature: τ. Above 0, each decision also earns τ times its entropy, so that V = τ log Σ exp(Q / τ).
            `exploitability` is then that game's, and `metrics["plain_exploitability"]` the game's own.

    Returns:
        The result, with the best policy that it met. `result.exploitability[-1]` is that policy's exact exploitability.
        If it falls short of the tolerance, or statistics have not settled, `result.converged` is False and there is a
        warning. Where paths merge, `result.true_exploitability` bounds the figure under the true noise. For a policy
        that sees the crowd, `converged` is None.

    Raises:
        ValueError: if the game is not a finite one with a model, a reward reads the crowd of another node, or `out`
            already holds a run.
    """
    settings = (game, tolerance, max_sweeps, max_seconds, initial_policy, seed)
    if sees_crowd is not None:
        sees_crowd = as_flag("sees_crowd", sees_crowd)
    elif sees_the_crowd(initial_policy):
        sees_crowd = True
    if not sees_crowd and starts is not None:
        raise InputError("A table serves one start. For many, give sees_crowd=True too.")
    if sees_crowd and temperature:
        raise InputError("A temperature needs a table, whose certificate is exact. Leave out sees_crowd.")
    if sees_crowd:
        return MomentSolver(*settings, starts).run(ENOUGH_ROUNDS, out, on_round=on_round, progress=progress)
    solver = after_the_table(AutoSolver(*settings, temperature, sees_crowd is False), out, on_round, progress)
    if solver.iteration:  # The table serves, and its rounds have been shown.
        return solver.run(0, out, progress=False)
    return solver.run(ENOUGH_ROUNDS, out, on_round=on_round, progress=progress)
