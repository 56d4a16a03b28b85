"""A track fixes the tasks, rounds, seeds and budget. A score is the runs on one, as `score.json` has them."""

import hashlib
import json
import math
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mfg_envs._support.text import read_text
from mfg_envs.arrays import Array
from mfg_envs.errors import InputError, match_name

TRACKS = ("tables", "continuous", "crowds", "solvers")
FOLDER = Path(__file__).parents[1] / "tracks"
#: The figures of a run, by their field, with their names in prose.
_OF_AGENTS = {"response_score": "response score", "digits": "digits gained"}
_OF_SOLVERS = {"digits_tenth": "digits at a tenth", "digits_third": "digits at a third", "digits": "digits gained"}
# A solver's curve has this many points, evenly spaced in the logarithm from a hundredth of the budget to all of it.
_CURVE_POINTS = 25


class Task(NamedTuple):
    name: str
    game: str
    arguments: Mapping[str, object]


@dataclass(frozen=True)
class Track:
    name: str
    version: int
    tasks: tuple[Task, ...]
    #: For a solver, the most that it may play.
    rounds: int
    #: The steps of a whole run: an agent's `env_steps`, or a solver's with its `density_steps`.
    budget: int
    seeds: tuple[int, ...]
    #: The fields of a `Recipe` that fix the outer loop. A track without any scores solvers.
    loop: Mapping[str, Any]
    #: The figure that ranks, and that `mfg tune` maximises by default.
    main_measure: str
    #: "quick" or "tuning" for a form whose figures compare with no other.
    form: str = "full"
    #: A solver's argument `starts`, for the tasks that have many.
    starts: Mapping[str, str] = field(default_factory=dict)

    @property
    def scores_solvers(self) -> bool:
        return not self.loop

    @property
    def entrant(self) -> str:
        """The word for what it scores."""
        return "solver" if self.scores_solvers else "agent"

    @property
    def measures(self) -> dict[str, str]:
        return _OF_SOLVERS if self.scores_solvers else _OF_AGENTS

    @property
    def curve_steps(self) -> list[int]:
        """Where each run is read: after each round's part, or for a solver also at 0, a tenth and a third."""
        if not self.scores_solvers:
            return list(range(0, self.budget + 1, self.round_steps))
        spaced = np.geomspace(self.budget / 100, self.budget, _CURVE_POINTS).round().astype(int).tolist()
        return sorted({0, self.budget // 10, self.budget // 3, *spaced})

    @property
    def round_steps(self) -> int:
        """Each round's equal part of the budget."""
        return self.budget // self.rounds

    @property
    def digest(self) -> str:
        """It changes with any rule, so it shows an edit that kept the version."""
        rules = [self.tasks, self.rounds, self.budget, self.seeds, self.loop, *sorted(self.starts.items())]
        return hashlib.sha256(json.dumps(rules, sort_keys=True).encode()).hexdigest()[:12]


def load_track(name: str, *, quick: bool = False, tuning: bool = False) -> Track:
    """`quick` keeps a few tasks, rounds and seeds. `tuning` gives other arguments and seeds than those scored."""
    name = match_name("track", name, TRACKS)
    file = tomllib.loads((FOLDER / f"{name}.toml").read_text(encoding="utf-8"))
    starts = {task: table.pop("starts") for task, table in file["tasks"].items() if "starts" in table}
    tasks = tuple(Task(task, table.pop("game"), table) for task, table in file["tasks"].items())
    rules = file["rounds"], file["budget"], tuple(file["seeds"]), file.get("loop", {})
    track = Track(name, file["version"], tasks, *rules, file["ranked_by"], starts=starts)
    if quick:
        short = file["quick"]
        kept = tuple(task for task in tasks if task.name in short["tasks"])
        budget = short.get("budget", short["rounds"] * track.round_steps)
        track = replace(
            track, tasks=kept, rounds=short["rounds"], budget=budget, seeds=tuple(short["seeds"]), form="quick"
        )
    if tuning:
        changes = file["tuning"]["tasks"]
        changed = tuple(task._replace(arguments={**task.arguments, **changes[task.name]}) for task in track.tasks)
        track = replace(track, tasks=changed, seeds=tuple(file["tuning"]["seeds"]), form="tuning")
    return track


SCORE_FORMAT = 1
_MAX_BYTES = 10_000_000


class RunScore(NamedTuple):
    """One task with one seed, at its last round within the budget."""

    task: str
    seed: int
    #: None on a task whose best response is not known.
    response_score: float | None
    #: log₁₀ of the uniform policy's exploitability over that round's. None on a task that a solver cannot play.
    digits: float | None
    exploitability: float | None
    #: "exact", "sampled" or "sampled lower bound": what kind of figure that exploitability is.
    measure: str
    rounds: int
    env_steps: int
    cpu_seconds: float | None
    #: Why the run failed, or an agent was refused. Its figures then count as 0.
    failure: str | None = None

    # Only a solver's run has the next four.
    #: Why it cannot play the task, which then counts in no aggregate.
    refusal: str | None = None
    digits_tenth: float | None = None
    digits_third: float | None = None
    density_steps: int | None = None

    uniform_exploitability: float | None = None
    #: The digits at each of the track's `curve_steps`. A run that failed has none.
    curve: Sequence[float] | None = None

    @property
    def steps(self) -> int:
        """Those that the budget covers."""
        return self.env_steps + (self.density_steps or 0)

    @property
    def is_bound(self) -> bool:
        """Such a run enters no aggregate, since a weak deviator makes a lower bound small."""
        return "bound" in self.measure

    def to_tree(self) -> dict[str, object]:
        optional = self._fields[self._fields.index("refusal") :]
        return {name: each for name, each in self._asdict().items() if each is not None or name not in optional}


@dataclass(frozen=True)
class Score:
    track: str
    track_version: int
    track_digest: str
    #: False for a quick score.
    comparable: bool
    label: str
    #: The name of the agent or of the solver.
    agent: str
    arguments: Mapping[str, object]
    #: "model", "resets" or "".
    uses: str
    command: str
    versions: Mapping[str, str]
    runs: tuple[RunScore, ...]

    @property
    def failures(self) -> list[RunScore]:
        return [run for run in self.runs if run.failure is not None]

    @property
    def is_control(self) -> bool:
        """It is meant to do badly: it acts at random, or stops short of the budget."""
        return self.agent == "random" or " --budget " in self.command

    @property
    def refusals(self) -> dict[str, str]:
        """The tasks that it cannot play, each with the reason."""
        return {run.task: run.refusal for run in self.runs if run.refusal is not None}

    def by_task(self, measure: str, *, with_bounds: bool = False) -> dict[str, Array]:
        """For each task on which `measure` is known, its value for each seed."""
        values: dict[str, list[float]] = {}
        for run in self.runs:
            if (value := getattr(run, measure)) is not None and (with_bounds or not run.is_bound):
                values.setdefault(run.task, []).append(value)
        return {task: np.array(each, dtype=float) for task, each in values.items()}

    def to_tree(self) -> dict[str, object]:
        return {"mfg_score": SCORE_FORMAT, **asdict(self), "runs": [run.to_tree() for run in self.runs]}


def _parsed(text: str) -> Score:
    tree = json.loads(text)
    if tree["mfg_score"] != SCORE_FORMAT:
        raise ValueError(f"its format is {tree['mfg_score']}, and this release reads {SCORE_FORMAT}")
    tree["runs"] = tuple(RunScore(**run) for run in tree["runs"])
    score = Score(**{each.name: tree[each.name] for each in fields(Score)})
    if not isinstance(score.label, str) or not isinstance(score.uses, str):
        raise ValueError("its label is not text")
    for run in score.runs:
        optional = (run.response_score, run.digits, run.digits_tenth, run.digits_third, run.density_steps)
        others = (run.exploitability, run.uniform_exploitability, run.cpu_seconds, *(run.curve or ()))
        numbers = (run.rounds, run.env_steps, *(each for each in (*optional, *others) if each is not None))
        if not all(map(math.isfinite, numbers)):
            raise ValueError(f"a figure of the task {run.task} is not finite")
    return score


def read_score(path: Path, track: Track) -> Score:
    """A stored score, from its file or its folder. One that was made under other rules is refused."""
    path = path / "score.json" if path.is_dir() else path
    text = read_text(path, _MAX_BYTES)
    try:
        score = _parsed(text)
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{path} is not a score.json from `mfg score`: {cause}") from None
    if not score.comparable:
        raise InputError(f"{path} is a quick score, which compares with no other. Score it without --quick.")
    if (score.track, score.track_version, score.track_digest) != (track.name, track.version, track.digest):
        raise InputError(
            f"{path} is for version {score.track_version} of the track {score.track} ({score.track_digest}), and this "
            f"is version {track.version} of {track.name} ({track.digest}). "
            f"Score that {track.entrant} again on this track."
        )
    if [(run.task, run.seed) for run in score.runs] != [(t.name, seed) for t in track.tasks for seed in track.seeds]:
        raise InputError(f"{path} does not hold one run for each task and seed of the track. Score it again.")
    for run in (run for run in score.runs if not (track.scores_solvers and run.refusal)):
        figures = (run.digits, run.digits_tenth, run.digits_third) if track.scores_solvers else (run.digits,)
        is_whole = run.curve is None or (len(run.curve) == len(track.curve_steps) and run.uniform_exploitability)
        if None in figures or not is_whole:
            raise InputError(f"{path} lacks a figure of the task {run.task}. Score that {track.entrant} again.")
    return score


def baselines_of(track: Track) -> list[Score]:
    """The scores that come with the package. A quick track has none."""
    files = sorted((FOLDER / track.name).glob("*.json")) if track.form == "full" else []
    return [read_score(file, track) for file in files]
