"""The loop over rounds: play, evaluate, log, checkpoint, stop."""

import math
import os
import time
import warnings
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from numbers import Real
from typing import Protocol

from mfg_agents.problems.base import AnyProblem, Evaluation, statistic_column
from mfg_agents.problems.ledger import Ledger
from mfg_agents.problems.merged_paths import true_exploitability
from mfg_agents.protocols import OnRound, State
from mfg_agents.runs.folder import RunFolder, Snapshot
from mfg_agents.runs.history import History
from mfg_agents.runs.interrupts import Interrupts
from mfg_agents.runs.progress import as_progress, watched
from mfg_agents.runs.result import Result
from mfg_agents.runs.storage import Json
from mfg_envs import GameWarning
from mfg_envs.continuous_game import SampledGame
from mfg_envs.errors import InputError
from mfg_envs.finite.tables import mean_over_nodes, scalars


class Algorithm(Protocol):
    """What a run asks of a `Solver`, which describes these members."""

    problem: AnyProblem
    ledger: Ledger
    history: History
    evaluation: Evaluation | None
    finished: bool
    uses_model: bool

    def play_round(self) -> None: ...
    def measure(self) -> dict[str, float]: ...
    def is_measured(self) -> bool: ...
    def metrics(self) -> Mapping[str, float]: ...
    def caveats(self) -> list[str]: ...
    def result(self, config: Json, copy: bool = True) -> Result: ...
    def state_dict(self) -> State | None: ...


class Run:
    """Plays a solver's rounds until `config` says to stop, or a signal does."""

    def __init__(self, solver: Algorithm, config: Json, on_round: OnRound | None, progress: bool | None) -> None:
        self._solver, self._config, self._on_round, self._has_bar = solver, config, on_round, as_progress(progress)
        self._problem, self._ledger, self._history = solver.problem, solver.ledger, solver.history

    def start(self, out: str | os.PathLike[str] | None) -> Result:
        """Play from the solver's present round, and write to the folder `out` if there is one."""
        folder = None if out is None else RunFolder.unused(out, self._history)
        with self._reusing_copies():
            # Round 0 comes before the folder, so that a faulty game leaves nothing behind.
            if len(self._history) <= self._ledger.round:
                self._record(time.perf_counter())
            if folder is None:
                return self.play(None)
            with folder.created(self._config, self.snapshot(), self._problem.fingerprint()):
                return self.play(folder)

    def play(self, folder: RunFolder | None) -> Result:
        """Play on from the last round in the history, into a folder that is open."""
        with (
            self._reusing_copies(),
            watched(self._has_bar, self._config["iterations"], self._problem.scoring) as show,
            Interrupts(folder is not None) as interrupts,
        ):
            row = self._history.row(-1)
            self._report(show, row, folder)
            while not (self._is_over(row) or interrupts.received):
                row = self._play_round(folder)
                self._report(show, row, folder)
            self._save_if_behind(folder)
        return self._conclude(folder)

    def _reusing_copies(self) -> AbstractContextManager[None]:
        """A Gymnasium game's environments serve the whole run, and are closed at its end."""
        game = self._problem.game
        return game.reusing_copies() if isinstance(game, SampledGame) else nullcontext()

    def snapshot(self) -> Snapshot:
        result = self._solver.result(self._config, copy=False)
        return Snapshot(result, self._history, self._solver.state_dict(), self._problem.last_flow)

    def _is_over(self, row: Mapping[str, float]) -> bool:
        target, budget = self._config["target"], self._config.get("budget", math.inf)
        if self._solver.finished or (target is not None and row["exploitability"] <= target):
            return True
        return bool(row["iteration"] >= self._config["iterations"] or row["env_steps"] >= budget)

    def _play_round(self, folder: RunFolder | None) -> dict[str, float]:
        started = time.perf_counter()
        try:
            with self._ledger.next_round():
                self._solver.play_round()
            row = self._record(started)
            if "budget" in self._config and not row["env_steps"]:
                self._require_no_samples()
        except BaseException:
            # The agent may be half updated, so there is no checkpoint. The rounds so far are kept.
            if folder is not None:
                folder.salvage(self._history, self._last_whole_result)
            raise
        if folder is not None:
            folder.log(self._history)
            if folder.is_checkpoint_due(self._history):
                folder.save(self.snapshot())
        return row

    def _record(self, started: float) -> dict[str, float]:
        """Evaluate the solver's policy, and add the round's row to the history."""
        row = {"iteration": self._ledger.round, **self._solver.measure()}
        assert self._solver.evaluation is not None
        statistics = {}
        for name, each in scalars(self._solver.evaluation.statistics).items():
            column = f"statistic_{name}" if name in row else statistic_column(name)
            statistics[column] = mean_over_nodes(each, self._problem.game.scenarios.probability)
        more: dict[str, float] = {}
        try:
            given = dict(self._solver.metrics())
            if taken := given.keys() & {*row, "seconds"}:
                raise InputError(f"The metric {taken.pop()!r} is the solver's own: give yours another name")
            more = {f"agent_{name}" if name in statistics else name: value for name, value in given.items()}
        finally:  # The round is played and measured, whatever became of the other metrics.
            seconds = time.perf_counter() - started + self._history.last("seconds")
            totals = self._ledger.totals()
            # A solver may report steps that nothing has counted, but never fewer than were counted.
            more |= {name: n for name, n in totals.items() if isinstance(own := more.get(name), Real) and own < n}
            row |= {**statistics, **totals, **self._ledger.take_grades(), **more, "seconds": seconds}
            self._history.append(row)
        return row

    def _require_no_samples(self) -> None:
        if self._ledger.expects_steps and not self._solver.uses_model:
            raise InputError(
                f"A budget cannot stop {type(self._solver).__name__}, since none of its steps were counted. Take its "
                "environments from make_envs or a Responder, and an agent's from env_factory, or log the steps as "
                "the metric env_steps. Give a solver or an agent that reads the model the attribute uses_model = True."
            )

    def _last_whole_result(self) -> Result | None:
        """After a failure: the result, if the policy is still that of the last round in the history."""
        is_whole = len(self._history) > self._ledger.round and self._solver.is_measured()
        return self._solver.result(self._config, copy=False) if is_whole else None

    def _report(self, show: OnRound | None, row: Mapping[str, float], folder: RunFolder | None) -> None:
        try:
            for report in filter(None, (show, self._on_round)):
                report(row)
        except BaseException:
            # The round is whole, so a closed terminal or a faulty callback costs no work.
            self._save_if_behind(folder)
            raise

    def _save_if_behind(self, folder: RunFolder | None) -> None:
        if folder is not None and folder.saved_round != len(self._history) - 1:
            folder.save(self.snapshot())

    def _conclude(self, folder: RunFolder | None) -> Result:
        for caveat in self._solver.caveats():
            warnings.warn(caveat, GameWarning, stacklevel=5)
        result = self._solver.result(self._config)
        if (bounds := true_exploitability(self._problem.game, result.policy, self._ledger.seed)) is not None:
            result = replace(result, true_exploitability=bounds)
            if folder is not None:
                folder.save_result(result)
        return result
