"""A track fixes the tasks, rounds, seeds and budget. A score is an agent's runs on one, as `score.json` has them."""

import hashlib
import json
import math
import tomllib
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from mfg_agents.recipes.recipe import Recipe
from mfg_envs._support.text import read_text
from mfg_envs.arrays import Array
from mfg_envs.errors import InputError, match_name

TRACKS = ("tables", "continuous", "crowds")
FOLDER = Path(__file__).parents[1] / "tracks"


class Task(NamedTuple):
    name: str
    game: str
    arguments: Mapping[str, object]


@dataclass(frozen=True)
class Track:
    name: str
    version: int
    tasks: tuple[Task, ...]
    rounds: int
    #: The environment steps of a whole run.
    budget: int
    seeds: tuple[int, ...]
    #: The fields of a `Recipe` that fix the outer loop.
    loop: Mapping[str, Any]
    #: "quick" or "tuning" for a form whose figures compare with no other.
    form: str = "full"

    @property
    def round_steps(self) -> int:
        """Each round's equal part of the budget."""
        return self.budget // self.rounds

    @property
    def digest(self) -> str:
        """It changes with any rule, so it shows an edit that kept the version."""
        rules = [self.tasks, self.rounds, self.budget, self.seeds, self.loop]
        return hashlib.sha256(json.dumps(rules, sort_keys=True).encode()).hexdigest()[:12]

    def recipe(self, task: Task, agent: str, arguments: Mapping[str, object]) -> Recipe:
        """The run of an agent on one task, but for its seed."""
        return Recipe(
            task.game, task.arguments, agent, arguments, **self.loop, iterations=self.rounds, budget=self.budget
        )

    def with_rounds(self, rounds: int) -> Self:
        """The same steps a round, for another number of rounds."""
        return replace(self, rounds=rounds, budget=rounds * self.round_steps)


def load_track(name: str, *, quick: bool = False, tuning: bool = False) -> Track:
    """`quick` keeps a few tasks, rounds and seeds. `tuning` gives other arguments and seeds than those scored."""
    name = match_name("track", name, TRACKS)
    file = tomllib.loads((FOLDER / f"{name}.toml").read_text(encoding="utf-8"))
    tasks = tuple(Task(task, table.pop("game"), table) for task, table in file["tasks"].items())
    track = Track(name, file["version"], tasks, file["rounds"], file["budget"], tuple(file["seeds"]), file["loop"])
    if quick:
        kept = tuple(task for task in tasks if task.name in file["quick"]["tasks"])
        track = replace(track, tasks=kept, seeds=tuple(file["quick"]["seeds"]), form="quick")
        track = track.with_rounds(file["quick"]["rounds"])
    if tuning:
        changes = file["tuning"]["tasks"]
        changed = tuple(task._replace(arguments={**task.arguments, **changes[task.name]}) for task in track.tasks)
        track = replace(track, tasks=changed, seeds=tuple(file["tuning"]["seeds"]), form="tuning")
    return track


#: The two figures of a run, by their field, with their names in prose.
MEASURES = {"response_score": "response score", "digits": "digits gained"}
SCORE_FORMAT = 1
_MAX_BYTES = 10_000_000


class RunScore(NamedTuple):
    """One task with one seed, at its last round within the budget."""

    task: str
    seed: int
    #: None on a task whose best response is not known.
    response_score: float | None
    #: log₁₀ of round 0's exploitability over that round's.
    digits: float
    exploitability: float | None
    #: "exact", "sampled" or "sampled lower bound": what kind of figure that exploitability is.
    measure: str
    rounds: int
    env_steps: int
    cpu_seconds: float | None
    #: Why the run was refused or failed. Both of its figures then count as 0.
    failure: str | None = None


@dataclass(frozen=True)
class Score:
    track: str
    track_version: int
    track_digest: str
    #: False for a quick score.
    comparable: bool
    label: str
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

    def by_task(self, measure: str) -> dict[str, Array]:
        """For each task on which `measure` is known, its value for each seed."""
        values: dict[str, list[float]] = {}
        for run in self.runs:
            if (value := getattr(run, measure)) is not None:
                values.setdefault(run.task, []).append(value)
        return {task: np.array(each, dtype=float) for task, each in values.items()}

    def to_tree(self) -> dict[str, object]:
        return {"mfg_score": SCORE_FORMAT, **asdict(self), "runs": [run._asdict() for run in self.runs]}


def _parsed(text: str) -> Score:
    tree = json.loads(text)
    if tree["mfg_score"] != SCORE_FORMAT:
        raise ValueError(f"its format is {tree['mfg_score']}, and this release reads {SCORE_FORMAT}")
    tree["runs"] = tuple(RunScore(**run) for run in tree["runs"])
    score = Score(**{field.name: tree[field.name] for field in fields(Score)})
    if not isinstance(score.label, str) or not isinstance(score.uses, str):
        raise ValueError("its label is no text")
    for run in score.runs:
        optional = (run.response_score, run.exploitability, run.cpu_seconds)
        numbers = (run.digits, run.rounds, run.env_steps, *(each for each in optional if each is not None))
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
        raise InputError(f"{path} is no score.json of `mfg score`: {cause}") from None
    if not score.comparable:
        raise InputError(f"{path} is a quick score, which compares with no other. Score that agent without --quick.")
    if (score.track, score.track_version, score.track_digest) != (track.name, track.version, track.digest):
        raise InputError(
            f"{path} is for version {score.track_version} of the track {score.track} ({score.track_digest}), and this "
            f"is version {track.version} of {track.name} ({track.digest}). Score that agent again on this track."
        )
    if [(run.task, run.seed) for run in score.runs] != [(t.name, seed) for t in track.tasks for seed in track.seeds]:
        raise InputError(f"{path} does not hold one run for each task and seed of the track. Score that agent again.")
    return score


def baselines_of(track: Track) -> list[Score]:
    """The scores that come with the package. A quick track has none."""
    files = sorted((FOLDER / track.name).glob("*.json")) if track.form == "full" else []
    return [read_score(file, track) for file in files]
