import json
import shlex
from dataclasses import dataclass
from typing import Annotated

from mfg_agents.recipes.user_code import short_name
from mfg_agents.runs.arguments import to_json
from mfg_agents.runs.folder import as_folder
from mfg_envs._support.checks import as_integer
from mfg_envs._support.text import as_path
from mfg_envs.errors import InputError, match_name
from mfg_scripts.options import FigureFormat, arguments_beside, as_text, default_is, merged, read_toml
from mfg_scripts.scoring.comparison import by_name, compare
from mfg_scripts.scoring.entrants import PARTS, TABLES, EntrantOptions, as_read, flattened
from mfg_scripts.scoring.measuring import announce_refusals, measure, plan_tasks, powers_used, versions_in
from mfg_scripts.scoring.report import require_room_for_report, summary, write_report
from mfg_scripts.scoring.scores import RunScore, Score, Track, baselines_of, load_track, read_score
from mfg_scripts.sweeps.running import Executor
from mfg_scripts.text import flag_of, tell


@dataclass
class Command(EntrantOptions):
    """Score an agent or a solver on a fixed track, beside the baselines. Run again, it reuses what is done."""

    out: str
    """The folder for the runs, the tables and the figures."""
    quick: bool = False
    """A first answer from a few tasks, rounds and seeds. It is not comparable."""
    budget: Annotated[int | float | None, default_is("the track's", "STEPS")] = None
    """With --track solvers, stop each run after this many environment steps, below the track's own budget."""
    settings: Annotated[str | None, default_is("no file", "FILE")] = None
    """A TOML file with tables of arguments, as `mfg tune` writes it. The command line wins."""
    label: Annotated[str | None, default_is("its name and arguments")] = None
    """The name of your agent or solver in tables and figures."""
    against: Annotated[tuple[str, ...], default_is("only the baselines", "[SCORE ...]")] = ()
    """Other scores of yours to compare with, each as its folder or its score.json."""
    curves: Annotated[tuple[str, ...], default_is("all but the controls", "[METHOD ...]")] = ()
    """The methods to draw beside yours in the picture of curves, by their names in the tables."""
    format: FigureFormat = "png"
    """The figures' file type. Those of an earlier score in --out are deleted, whatever their type."""

    def _arguments(self, track: Track) -> dict[str, object]:
        tables = {}
        if self.settings is not None:
            path, own = as_path(self.settings), f"{track.entrant}_args"
            settings = read_toml(path, TABLES if track.scores_solvers else [own])
            if own not in settings:
                raise InputError(f"{path} has no table [{own}]. Give the settings.toml that `mfg tune` wrote.")
            tables = {name: arguments_beside(path.parent, name, table) for name, table in settings.items()}
        return merged(flattened(track, tables), self.arguments_on(track))

    def _budget(self, track: Track) -> int | None:
        if self.budget is not None and not track.scores_solvers:
            raise InputError("--budget is for the track solvers. Give an agent fewer steps with --agent-args steps=N.")
        return None if self.budget is None else as_integer("budget", self.budget, 1, track.budget)

    def _label(self) -> str:
        if self.label is not None:
            return " ".join(as_text("--label", self.label).split())
        words = [short_name(each) for each in (self.name, self.agent, self.density) if each]
        words += [*(["tuned"] if self.settings else []), *self.solver_args, *self.agent_args, *self.density_args]
        words += [f"{name}={getattr(self, name):.0f}" for name in ("players", "budget") if getattr(self, name)]
        return " ".join(" ".join(words).split())

    def _command(self, track: Track) -> str:
        """The command that measures the same runs."""
        words = ["mfg", "score", self.name, "--track", track.name, *(["--quick"] if self.quick else [])]
        for name in (*PARTS, "players", "budget", "settings", *TABLES):
            if value := getattr(self, name):
                words += [flag_of(name), *(value if name in TABLES else [str(value)])]
        return f"{shlex.join(words)} --out DIR"

    def run(self) -> int:
        out, executor = as_folder(self.out), Executor(self.workers, self.scheduler)
        track = load_track(self.track, quick=self.quick)
        arguments, budget, label = self._arguments(track), self._budget(track), self._label()
        if self.quick and self.against:
            raise InputError("A quick score compares with no other. Drop --quick or --against.")
        baselines, others = baselines_of(track), [read_score(as_path(each), track) for each in self.against]
        rivals = by_name(label, baselines, others)
        hint = " A quick score has no baselines. Drop --quick or --curves." if self.quick else ""
        drawn = [match_name("method", each, [label, *rivals], hint) for each in self.curves]
        drawn = drawn or [name for name, score in rivals.items() if score in others or not score.is_control]
        require_room_for_report(out, self.format)
        planned = plan_tasks(track, self.name, arguments, budget)
        announce_refusals(track, planned)
        runs = measure(track, planned, out, executor)
        score = Score(
            track=track.name,
            track_version=track.version,
            track_digest=track.digest,
            comparable=not self.quick,
            label=label,
            agent=self.name,
            # JSON has no infinity and no NaN, so these are stored as text.
            arguments=json.loads(json.dumps(to_json(as_read(track, self.name, arguments))), parse_constant=str),
            uses=powers_used(track, planned, out),
            command=self._command(track),
            versions=versions_in(track, planned, out),
            runs=runs,
        )
        first_with_cause: dict[str | None, RunScore] = {}
        for run in score.failures:
            first_with_cause.setdefault(run.failure, run)
        for failure, run in first_with_cause.items():
            tell(f"FAILED: {run.task}, seed {run.seed}: {failure}")
        comparison = compare(track, score, baselines, others)
        write_report(comparison, out, self.format, [label, *drawn])
        print(summary(comparison))
        print(f"\nscore.json, the tables and the figures are in {out}")
        return int(bool(score.failures))
