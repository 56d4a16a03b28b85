import json
import shlex
from dataclasses import dataclass
from typing import Annotated

from tyro.conf import Positional, arg

from mfg_agents.recipes.user_code import short_name
from mfg_agents.runs.folder import as_folder
from mfg_agents.runs.storage import to_json
from mfg_envs._support.arguments import Typed
from mfg_envs._support.text import as_path
from mfg_envs.errors import InputError
from mfg_scripts.options import (
    FigureFormat,
    Pairs,
    Workers,
    arguments_beside,
    as_text,
    default_is,
    merged,
    read_pairs,
    read_toml,
)
from mfg_scripts.scoring.comparison import compare
from mfg_scripts.scoring.measuring import announce_refusals, measure, plan_tasks, versions_in
from mfg_scripts.scoring.report import require_room_for_report, summary, write_report
from mfg_scripts.scoring.scores import TRACKS, RunScore, Score, Track, baselines_of, load_track, read_score
from mfg_scripts.scoring.space import as_agent_reads
from mfg_scripts.sweeps.jobs import Job
from mfg_scripts.sweeps.running import Executor
from mfg_scripts.text import tell


@dataclass
class Command:
    """Score an agent on a fixed track, beside the baselines. Run again, it reuses what is done."""

    agent: Annotated[Positional[str], arg(metavar="AGENT")]
    """A built-in agent such as ppo, or your own as MODULE:NAME or path/to/file.py:NAME."""
    out: str
    """The folder for the runs, the tables and the figures."""
    track: Annotated[str, arg(metavar=f"{{{','.join(TRACKS)}}}")] = "tables"
    """Finite games, continuous ones, or policies that see the crowd."""
    quick: bool = False
    """A first answer from a few tasks, rounds and seeds. It is not comparable."""
    agent_args: Pairs = ()
    """Arguments of the agent, such as learning_rate=1e-3. The track sets steps."""
    settings: Annotated[str | None, default_is("no file", "FILE")] = None
    """A TOML file with the table agent_args, as `mfg tune` writes it. --agent-args wins."""
    label: Annotated[str | None, default_is("the agent's name and arguments")] = None
    """The agent's name in tables and figures."""
    against: Annotated[tuple[str, ...], default_is("only the baselines", "[SCORE ...]")] = ()
    """Other scores of yours to compare with, each as its folder or its score.json."""
    format: FigureFormat = "png"
    """The format of the figures."""
    workers: Workers = None
    """Local processes."""
    scheduler: Annotated[str | None, default_is("local processes")] = None
    """The address of a Dask scheduler, to use its cluster instead."""

    def _arguments(self) -> dict[str, object]:
        from_file: dict[str, object] = {}
        if self.settings is not None:
            path = as_path(self.settings)
            settings = read_toml(path, ["agent_args"])
            if "agent_args" not in settings:
                raise InputError(f"{path} has no table [agent_args]. Give the settings.toml that `mfg tune` wrote.")
            from_file = arguments_beside(path.parent, "agent_args", settings["agent_args"])
        return merged(from_file, read_pairs("--agent-args", self.agent_args))

    def _pair(self, key: str, value: object) -> str:
        """A word that gives the agent this value. Typed plainly, the text "1" is a number, and `inf` is text."""
        word = Typed(value)
        if not isinstance(value, Typed) and [*as_agent_reads(self.agent, {key: word}).values()] != [value]:
            word = Typed(json.dumps(value, default=str))
        return f"{key}={word}"

    def _label(self) -> str:
        if self.label is not None:
            return " ".join(as_text("--label", self.label).split())
        words = [short_name(self.agent), *(["tuned"] if self.settings else []), *self.agent_args]
        return " ".join(" ".join(words).split())

    def _command(self, track: Track, arguments: dict[str, object]) -> str:
        """The command that measures the same runs, with no file of settings."""
        pairs = [self._pair(key, value) for key, value in arguments.items()]
        words = ["mfg", "score", self.agent, "--track", track.name]
        words += ["--quick"] if self.quick else []
        words += ["--agent-args", *pairs] if pairs else []
        return f"{shlex.join(words)} --out DIR"

    def run(self) -> int:
        out, executor = as_folder(self.out), Executor(self.workers, self.scheduler)
        track, arguments = load_track(self.track, quick=self.quick), self._arguments()
        label = self._label()
        if self.quick and self.against:
            raise InputError("A quick score compares with no other. Drop --quick or --against.")
        baselines, others = baselines_of(track), [read_score(as_path(each), track) for each in self.against]
        require_room_for_report(out, self.format)
        planned = plan_tasks(track, self.agent, arguments)
        as_read, command = as_agent_reads(self.agent, arguments), self._command(track, arguments)
        announce_refusals(planned)
        runs = measure(track, planned, out, executor)
        score = Score(
            track=track.name,
            track_version=track.version,
            track_digest=track.digest,
            comparable=not self.quick,
            label=label,
            agent=self.agent,
            # JSON has no infinity and no NaN, so these are stored as text.
            arguments=json.loads(json.dumps(to_json(as_read)), parse_constant=str),
            uses=max(job.uses for job in planned.values() if isinstance(job, Job)),
            command=command,
            versions=versions_in(track, planned, out),
            runs=runs,
        )
        first_with_cause: dict[str | None, RunScore] = {}
        for run in score.failures:
            first_with_cause.setdefault(run.failure, run)
        for failure, run in first_with_cause.items():
            tell(f"FAILED: {run.task}, seed {run.seed}: {failure}")
        comparison = compare(track, score, baselines, others)
        write_report(comparison, out, self.format)
        print(summary(comparison))
        print(f"\nscore.json, the tables and the figures are in {out}")
        return int(bool(score.failures))
