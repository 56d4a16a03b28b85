"""A search over settings: suggesting trials, measuring them, and the files that hold them."""

import json
import math
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mfg_agents.recipes.user_code import short_name
from mfg_agents.runs.storage import reading, write_text
from mfg_envs._support.text import read_text
from mfg_envs.errors import InputError, import_extra, plain_name
from mfg_scripts.outputs import discard, require_replaceable, write_csv, write_output
from mfg_scripts.scoring.comparison import interquartile_mean
from mfg_scripts.scoring.entrants import TABLES, by_setting
from mfg_scripts.scoring.measuring import measure, plan_tasks
from mfg_scripts.scoring.scores import Track
from mfg_scripts.scoring.space import Space, value_of
from mfg_scripts.sweeps.jobs import Job
from mfg_scripts.sweeps.running import Executor

# A smaller lead over the defaults is rounding.
_TIE = 1e-9
# TPE takes this share of all trials as its good examples, failed ones too if fewer have finished.
_GOOD_SHARE = 0.1
# The draws after which a space counts as used up, and those that must all be refused for it to count as wrong.
_MAX_DRAWS, _FIRST_DRAWS = 1000, 30


class Trial(NamedTuple):
    """Trial 0 is the defaults."""

    number: int
    #: What Optuna drew for each argument: a number, or a choice as JSON.
    drawn: dict[str, float | str]
    #: The interquartile mean of each of the track's measures that is known. Empty if the trial failed.
    figures: dict[str, float]
    failure: str | None = None

    @property
    def settings(self) -> dict[str, object]:
        return {name: value_of(each) for name, each in self.drawn.items()}


@dataclass(frozen=True)
class Search:
    #: The name of the agent or of the solver.
    agent: str
    space: Space
    fixed: Mapping[str, object]
    track: Track
    objective: str
    seed: int
    #: The tasks as planned for the defaults.
    reference: Mapping[str, Job | str]

    def identity(self) -> dict[str, object]:
        """What all trials of a folder have in common, by its name in a refusal."""
        return {
            "release": f"mfg-envs {metadata.version('mfg-envs')}",
            "track": self.track.name,
            self.track.entrant: plain_name(short_name(self.agent)),
            "track version": self.track.version,
            "set of tasks (see --quick)": f"{len(self.track.tasks)} tasks, {self.track.digest}",
            "objective": self.objective,
            "seed": self.seed,
            "space": {name: repr(each) for name, each in self.space.items()},
            "set of fixed arguments": self.fixed,
            "code or set of defaults": [job.settings_id for job in self.reference.values() if isinstance(job, Job)],
        }

    def new_trial(self, earlier: Sequence[Trial]) -> Trial | None:
        """One that is not among `earlier`, if any is left. It depends only on them and the seed, and on no break."""
        import optuna

        optuna.logging.set_verbosity(optuna.logging.WARNING)
        if not earlier:
            return Trial(0, {}, {})
        searched = earlier[1:]
        seed = int(np.random.SeedSequence([self.seed, len(earlier)]).generate_state(1)[0])
        at_random = optuna.samplers.RandomSampler(seed)
        is_guided = sum(trial.failure is None for trial in searched) >= _GOOD_SHARE * len(searched)
        sampler = optuna.samplers.TPESampler(seed=seed) if is_guided else at_random
        study = optuna.create_study(direction="maximize", sampler=sampler)
        for trial in searched:
            # TPE ranks a pruned trial last. It would ignore a failed one, and so keep drawing where trials fail.
            state = optuna.trial.TrialState["COMPLETE" if trial.failure is None else "PRUNED"]
            value = trial.figures.get(self.objective)
            study.add_trial(
                optuna.trial.create_trial(state=state, value=value, params=trial.drawn, distributions=self.space)
            )
        tried = [trial.drawn for trial in searched]
        for _ in range(_MAX_DRAWS):
            if (drawn := study.ask(self.space).params) not in tried:
                return Trial(len(earlier), drawn, {})
            study.sampler = at_random  # TPE would keep returning to its favourite.
        return None

    def _planned(self, trial: Trial) -> dict[str, Job | str] | str:
        """Its tasks, or why its settings are refused."""
        try:
            return plan_tasks(self.track, self.agent, {**self.fixed, **trial.settings})
        except Exception as error:  # A plug-in refuses a value with any error that it likes.
            return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"

    def require_playable_space(self) -> None:
        """Refuse a space of which nothing can be built, as with a misspelt argument of PPO's."""
        trials = [Trial(0, {}, {})]
        while len(trials) <= _FIRST_DRAWS and (trial := self.new_trial(trials)):
            if not isinstance(refusal := self._planned(trial), str):
                return
            trials.append(trial._replace(failure=refusal))
        raise InputError(f"{self.agent} takes no setting that was tried from the space: {trials[-1].failure}")

    def play(self, trial: Trial, out: Path, executor: Executor) -> Trial:
        """The trial with its figures, or with its failure."""
        if isinstance(planned := self._planned(trial), str):
            return trial._replace(failure=planned)
        # A task that refuses the defaults too is treated as in a score, and is no fault of these settings.
        playable = [task for task, job in self.reference.items() if isinstance(job, Job)]
        for task in playable:
            if isinstance(planned[task], str):
                return trial._replace(failure=f"{task}: {planned[task]}")
        if self.track.scores_solvers:  # All trials must be judged on the same tasks.
            planned = {**self.reference, **{task: planned[task] for task in playable}}
        # A folder of their own, since `measure` locks it and the search holds the lock of `out`.
        runs = measure(self.track, planned, out / "trials", executor)
        for run in runs:
            if run.failure is not None and run.task in playable:
                return trial._replace(failure=f"{run.task}: {run.failure}")
        figures = {}
        for name in self.track.measures:
            values = (getattr(run, name) for run in runs if not run.is_bound)
            known = np.array([value for value in values if value is not None])
            if known.size and np.isfinite(known).all():
                figures[name] = float(interquartile_mean([known]))
        if self.objective not in figures:
            name = self.track.measures[self.objective]
            return trial._replace(failure=f"Its {name} is not known. Try another --objective.")
        return trial._replace(figures=figures, failure=None)

    def best(self, trials: Sequence[Trial]) -> Trial | None:
        """The best trial if it beats the defaults, and else the defaults. None if all but the defaults failed."""
        defaults, *searched = trials
        finished = [trial for trial in searched if trial.failure is None]
        if not finished:
            return None
        leader = max(finished, key=lambda trial: trial.figures[self.objective])
        to_beat = defaults.figures.get(self.objective, -math.inf)
        return leader if leader.figures[self.objective] > to_beat + _TIE else defaults


RECORD, TRIALS, SETTINGS = "tuning.json", "trials.csv", "settings.toml"


def _as_toml(tables: Mapping[str, Mapping[str, object]]) -> str:
    written = {name: {key: "none" if each is None else each for key, each in tables[name].items()} for name in tables}
    return str(import_extra("tomli_w", "tune").dumps(written))


def _settings_text(search: Search, trial: Trial) -> str:
    """The tables that `mfg score --settings` reads."""
    track = search.track
    settings = by_setting(track, search.agent, {**search.fixed, **trial.settings})
    return _as_toml({name: settings[name] for name in TABLES if settings[name] or name == f"{track.entrant}_args"})


def as_stored(fixed: Mapping[str, object]) -> dict[str, object]:
    """The fixed arguments as the settings file gives them back, so that what is tuned is what is scored."""
    stored: dict[str, object] = {}
    for name, value in fixed.items():
        try:
            stored[name] = None if value is None else tomllib.loads(_as_toml({"all": {name: value}}))["all"][name]
        except TypeError:
            raise InputError(
                f"{SETTINGS} cannot hold {name}={value}. Use numbers, text, lists and tables, with no None inside."
            ) from None
    return stored


def read_trials(search: Search, out: Path) -> list[Trial]:
    """The trials that `out` holds. Those of another search are refused."""
    require_replaceable([out / TRIALS, out / SETTINGS])
    path = out / RECORD
    if not path.exists():
        return []
    with reading(path):
        record = json.loads(read_text(path, 100_000_000))
        for name, value in search.identity().items():
            stored = record["search"].get(name, "an earlier one")
            # As text, since Python takes 1, 1.0 and True to be equal.
            there, here = (json.dumps(each, sort_keys=True) for each in (stored, value))
            if there != here:
                raise InputError(
                    f"{out} holds a search with another {name}: {there} there, and {here} here. Choose another --out."
                )
        return [Trial(**each) for each in record["trials"]]


def _rows(search: Search, trials: Sequence[Trial]) -> list[list[object]]:
    rows: list[list[object]] = [["trial", "status", *search.track.measures, *search.space, "failure"]]
    for trial in trials:
        status = "finished" if trial.failure is None else "failed"
        figures = [trial.figures.get(name, "") for name in search.track.measures]
        values = (trial.settings.get(name, "") for name in search.space)
        settings = [each if isinstance(each, int | float) else str(each) for each in values]
        # The last line of a traceback is its error.
        cause = (trial.failure or "").rpartition("\n")[2]
        rows.append([trial.number or "defaults", status, *figures, *settings, cause])
    return rows


def write_trials(search: Search, trials: Sequence[Trial], out: Path) -> None:
    """The record, the table, and the best settings so far."""
    record = {"search": search.identity(), "trials": [trial._asdict() for trial in trials]}
    write_text(out / RECORD, json.dumps(record, indent=1) + "\n")
    write_csv(out / TRIALS, _rows(search, trials))
    best = search.best(trials)
    if best is None:
        discard([out / SETTINGS])
        return
    origin = f"trial {best.number} of {len(trials) - 1}" if best.number else "the defaults, which no trial beat"
    write_output(out / SETTINGS, f"# Written by mfg tune: {origin}.\n{_settings_text(search, best)}")
