"""An equilibrium to a stated accuracy, with nothing to tune."""

import math
import os
import time
import warnings
from dataclasses import replace
from typing import Any

from mfg_agents.problems import as_tabular_problem
from mfg_agents.problems.merged_paths import fails_on_true_paths, merges_equal_crowds
from mfg_agents.protocols import OnRound
from mfg_agents.runs.folder import RunFolder
from mfg_agents.runs.result import Result
from mfg_agents.runs.storage import Json
from mfg_agents.scoring import Scoring
from mfg_agents.solvers.moments import MOST_SWEEPS, MomentSolver
from mfg_agents.solvers.race import DEFAULT_TOLERANCE, Race, chosen_tolerance, default_sweeps, goal_text
from mfg_agents.solvers.stepper_solvers import StepperSolver
from mfg_agents.solvers.warm_starts import sees_the_crowd
from mfg_envs import GameWarning
from mfg_envs._support.checks import as_flag, as_integer, as_number, as_positive
from mfg_envs.arrays import Policy
from mfg_envs.errors import InputError
from mfg_envs.game import Game

_FAILS_ON_TRUE_PATHS = (
    "It has not converged: the table solves the merged game, and is no equilibrium under the true common noise. Solve "
    "the tree of all paths, or without a temperature use solve(game, sees_crowd=True) or `mfg solve --sees-crowd`."
)


class AutoSolver(StepperSolver):
    """The solver behind `solve`. It runs two methods side by side, and keeps the best policy that either meets.

    The exploitability φ(π) is what one player gains by responding best while everyone else plays π. It is 0 exactly at
    a Nash equilibrium. With the uniform policy u, and the best response b to the flow of u, the solver ends the run
    once

        φ(π) ≤ tolerance · min(φ(u), φ(b))

    A penalty that binds at u and b, but not near π, would loosen that goal. So the rewards' variation at π
    replaces the minimum if it is under a hundredth of it. That variation is how much the rewards that are earned there
    differ within a node, plus their slope in the crowd, summed over the nodes as a return is.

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
            unless that rounding hides the differences between the rewards. The default is that of `solve`.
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

    _stepper: Race

    def __init__(
        self,
        game: Game,
        tolerance: float | None = None,
        max_sweeps: int | None = None,
        max_seconds: float | None = None,
        initial_policy: object = None,
        seed: int = 0,
        temperature: float = 0.0,
        merged_game: bool = False,
    ) -> None:
        started, tables = time.perf_counter(), as_tabular_problem(game, "solve")
        self.temperature = tables.temperature = as_number("temperature", temperature, 0)
        tables.scoring = Scoring(game="regularised" if temperature else "")
        self.tolerance = chosen_tolerance(
            tables.game, DEFAULT_TOLERANCE if temperature and tolerance is None else tolerance
        )
        self.merged_game = as_flag("merged_game", merged_game)
        self.max_sweeps = default_sweeps(tables.game) if max_sweeps is None else as_integer("max_sweeps", max_sweeps, 1)
        self.max_seconds = None if max_seconds is None else as_positive("max_seconds", max_seconds)
        self.stable: bool | None = None
        # The last policy that was searched for missing actions, and what the game said.
        self._missing: tuple[Policy | None, str | None] = (None, None)
        # The last policy that was tried under the true noise, and whether it failed.
        self._tried: tuple[Policy | None, bool] = (None, False)
        super().__init__(tables, initial_policy, seed)
        self.finished = self._stepper.finished
        self._setup_seconds = time.perf_counter() - started

    def _begin(self, start: Policy | None) -> Race:
        return Race(self._tables, start, self.tolerance, self.max_sweeps, self.seed)

    def play_round(self) -> None:
        """Run one of the methods for 40 sweeps plus a tenth of all sweeps so far, or until the run is over."""
        seconds_left = (self.max_seconds or math.inf) - self.history.last("seconds") - self._setup_seconds
        self._stepper.step(time.perf_counter() + seconds_left)
        self.policy, self.finished = self._stepper.policy, self._stepper.finished

    def solves_its_graph(self) -> bool:
        """Say whether the best policy has reached the tolerance, on the game's own graph and beyond rounding."""
        return self._stepper.is_within_tolerance() and not self._stepper.is_lost_in_rounding()

    def needs_to_see_the_crowd(self) -> bool:
        """Say whether the true common noise is the question, and the best table fails under it."""
        if self._tried[0] is not self.policy:
            # Entropy alone makes a policy exploitable in the plain game, which is all that the bounds measure.
            is_true_game = self.temperature and merges_equal_crowds(self._tables.at_own_flow(self.policy), self.policy)
            is_judged = not (self.merged_game or is_true_game)
            self._tried = self.policy, is_judged and fails_on_true_paths(self.game, self.policy, self.seed)
        return self._tried[1]

    def _shortfall(self) -> str | None:
        """Why it has not converged, or None if it has."""
        race = self._stepper
        if not race.is_within_tolerance():
            return (
                f"The {goal_text(self.game, self.tolerance)} was not reached: after {race.sweeps:,} sweeps the best "
                f"policy has an exploitability of {race.exploitability:.3g}, and the goal was {race.goal:.3g}. "
                + ("Solve again with higher limits, starting from this run." if self.finished else "Play more rounds.")
            )
        if race.is_lost_in_rounding():
            return (
                f"Rounding stopped it at an exploitability of {race.exploitability:.2g}, and the policy may be far "
                "from an equilibrium, because the rewards are huge beside their differences. "
                "Subtract their common part."
            )
        if unsettled := race.unsettled_statistics():
            listed = ", ".join(
                f"{name} by {f'about {change:.2g}' if math.isfinite(change) else 'an unknown amount'}"
                for name, change in unsettled.items()
            )
            return f"The tolerance was reached, but statistics have not settled. They may be off: {listed}."
        if self._missing[0] is not self.policy:
            self._missing = self.policy, self.game.missing_actions(self._tables.own_flow(self.policy), False)
        return self._missing[1] or (_FAILS_ON_TRUE_PATHS if self.needs_to_see_the_crowd() else None)

    def metrics(self) -> dict[str, float]:
        """Report how far the search has come.

        Returns:
            Four numbers by name. `sweeps` is the work so far. `relative_exploitability` is the figure that must fall to
            `tolerance`, and `converged` is 1 once the policy is the answer. `progress` is the share of the wanted
            digits that it has, or of `max_sweeps` that it has spent, whichever is larger.
        """
        race = self._stepper
        share = race.exploitability / race.reference if race.reference else math.nan if race.exploitability else 0.0
        progress = 1.0
        if share > 0 and not self.finished:
            digits = math.log(share) / math.log(min(max(race.goal / race.reference, 1e-13), 0.5))
            progress = min(max(digits, race.sweeps / self.max_sweeps), 1.0)
        converged = float(self._shortfall() is None)
        return {"sweeps": race.sweeps, "converged": converged, "progress": progress, "relative_exploitability": share}

    def caveats(self) -> list[str]:
        """Return the game's caveats, and why the search fell short if it did."""
        return list(dict.fromkeys([*super().caveats(), *filter(None, [self._shortfall()])]))

    def result(self, config: Json, copy: bool = True) -> Result:
        """Collect the result as any solver does, with `converged` and `stable`.

        Args:
            config: the settings for the result to hold.
            copy: whether to copy the arrays.

        Returns:
            The result, as `run` returns it.
        """
        return replace(super().result(config, copy), converged=self._shortfall() is None, stable=self.stable)

    def state_dict(self) -> dict[str, Any]:
        """Return all that the next round needs: the best policy, and the state of both methods."""
        return super().state_dict() | {"stable": self.stable}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore the best policy, and the state of both methods.

        Args:
            state: what `state_dict` returned.
        """
        super().load_state_dict(state)
        self.finished, self.stable = self._stepper.finished, state["stable"]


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
    tolerance: float | None = None,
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
            differences between the rewards. By default it is 1e-6, but a game with a `target_gap`, such as a road
            network, is solved to that gap unless there is a temperature.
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
        raise InputError("A policy table suits only one initial distribution. To use starts, give sees_crowd=True too.")
    if sees_crowd and temperature:
        raise InputError(
            "A temperature needs a table as the policy, so that exploitability is exact. Leave out sees_crowd or "
            "temperature."
        )
    if sees_crowd:
        return MomentSolver(*settings, starts).run(ENOUGH_ROUNDS, out, on_round=on_round, progress=progress)
    solver = after_the_table(AutoSolver(*settings, temperature, sees_crowd is False), out, on_round, progress)
    if solver.iteration:  # The table serves, and its rounds have been shown.
        return solver.run(0, out, progress=False)
    return solver.run(ENOUGH_ROUNDS, out, on_round=on_round, progress=progress)
