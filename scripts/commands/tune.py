import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from tyro.conf import arg

from mfg_agents.runs.folder import as_folder, locked
from mfg_envs._support.checks import as_integer
from mfg_envs._support.text import as_path
from mfg_envs.errors import InputError, import_extra, match_name
from mfg_scripts.options import Count, default_is
from mfg_scripts.scoring.entrants import PARTS, EntrantOptions, as_read
from mfg_scripts.scoring.measuring import announce_refusals, plan_tasks
from mfg_scripts.scoring.scores import load_track
from mfg_scripts.scoring.space import read_space
from mfg_scripts.scoring.tuning import SETTINGS, TRIALS, Search, Trial, as_stored, read_trials, write_trials
from mfg_scripts.sweeps.running import Executor
from mfg_scripts.text import flag_of, tell


@dataclass
class Command(EntrantOptions):
    """Search settings with Optuna, on other games and seeds than those scored. Run again, it goes on."""

    space: Annotated[str, arg(metavar="FILE")]
    """A TOML file with lines such as `decay = { low = 0.1, high = 0.9 }` and `n_steps = [8, 16]`."""
    trials: Count
    """The total number of trials, counting those already in --out. The run of the defaults is not counted."""
    out: str
    """The folder for the runs, trials.csv and settings.toml."""
    quick: bool = False
    """Tune on a few tasks and rounds, to try out a space."""
    objective: Annotated[str | None, default_is("the one that ranks the track", "FIGURE")] = None
    """The figure to maximise: response_score or digits; for a solver digits_tenth, digits_third or digits."""
    seed: Count = 0
    """The seed of the search. The track sets those of the runs."""

    def search(self) -> Search:
        track, seed = load_track(self.track, quick=self.quick, tuning=True), as_integer("seed", self.seed, 0)
        objective = match_name(
            "objective", track.main_measure if self.objective is None else self.objective, track.measures
        )
        fixed = as_stored(as_read(track, self.name, self.arguments_on(track)))
        parts = {part: fixed[part] for part in PARTS if track.scores_solvers and part in fixed}
        written = read_space(as_path(self.space), track.scores_solvers)
        space = {key: each for key, each in as_read(track, self.name, {**parts, **written}).items() if key not in parts}
        if both := space.keys() & fixed.keys():
            raise InputError(f"{min(both)} is both in the space and on the command line. Leave it out of one.")
        return Search(self.name, space, fixed, track, objective, seed, plan_tasks(track, self.name, fixed))

    def run(self) -> int:
        for module in ("optuna", "tomli_w"):
            import_extra(module, "tune")
        out, executor = as_folder(self.out), Executor(self.workers, self.scheduler)
        total, search = as_integer("trials", self.trials, 1), self.search()
        read_trials(search, out)  # A folder that is refused gets no lock file.
        search.require_playable_space()
        out.mkdir(parents=True, exist_ok=True)
        with locked(out):
            trials = read_trials(search, out)
            print(f"Tuning {', '.join(search.space)} of {self.name} on the tuning tasks of the track {self.track}")
            announce_refusals(search.track, search.reference)
            # The machine may have been at fault, as with a full disk or a killed worker, and no error proves otherwise.
            for failed in [trial for trial in trials if trial.failure is not None]:
                trials[failed.number] = _play(search, failed, total, out, executor)
                write_trials(search, trials, out)
            while len(trials) <= total and (trial := search.new_trial(trials)):
                trials.append(_play(search, trial, total, out, executor))
                write_trials(search, trials, out)
            if len(trials) <= total:
                print("\nNo setting of the space is left to try.")
            # Even with no new trial, since a kill may have come between the record and the other files.
            write_trials(search, trials, out)
        return _conclude(search, trials, out)


def _pairs(trial: Trial) -> str:
    return " ".join(f"{name}={value}" for name, value in trial.settings.items())


def _outcome(search: Search, trial: Trial) -> str:
    name = search.track.measures[search.objective]
    return "failed" if trial.failure is not None else f"{name} {trial.figures[search.objective]:.4g}"


def _play(search: Search, trial: Trial, total: int, out: Path, executor: Executor) -> Trial:
    name = f"Trial {trial.number}" if trial.number else "The defaults"
    heading = f"{name} of {total}: {_pairs(trial)}" if trial.number else name
    print(f"\n{heading}{'' if trial.failure is None else ' (again, after a failure)'}")
    trial = search.play(trial, out, executor)
    if trial.failure is None:
        print(f"{name}: {_outcome(search, trial)}", flush=True)
    else:
        tell(f"{name} FAILED: {trial.failure}")
    return trial


def _conclude(search: Search, trials: Sequence[Trial], out: Path) -> int:
    defaults, *searched = trials
    failed = sum(trial.failure is not None for trial in searched)
    print(f"\nTrials: {len(searched) - failed} finished and {failed} failed. They are listed in {out / TRIALS}")
    print(f"The defaults: {_outcome(search, defaults)}")
    best = search.best(trials)
    if best is None:
        tell(f"Every trial failed, so there are no settings. The reasons are in {out / TRIALS}")
        return 1
    if best is defaults:
        print("No trial beat the defaults, so the settings are the defaults.")
    elif defaults.failure is not None:
        print(f"Trial {best.number} is the best: {_outcome(search, best)} with {_pairs(best)}")
        print("The defaults may be better still. Run the command again to measure them.")
    else:
        print(f"Trial {best.number} beat the defaults: {_outcome(search, best)} with {_pairs(best)}")
    words = ["mfg", "score", search.agent, "--settings", str(out / SETTINGS), "--track", search.track.name]
    for part in (part for part in PARTS if search.track.scores_solvers and part in search.fixed):
        words += [flag_of(part), str(search.fixed[part])]
    print(f"Score the settings with: {shlex.join([*words, '--out', str(out / 'score')])}")
    return 0
