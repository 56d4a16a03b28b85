from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from tyro.conf import Positional, arg

from mfg_agents.runs.folder import as_folder
from mfg_envs._support.text import as_path
from mfg_scripts.options import FigureFormat, Workers, default_is
from mfg_scripts.plug_ins import restoring_folder
from mfg_scripts.sweeps.jobs import status_of
from mfg_scripts.sweeps.planning import Entry, plan, plan_true_flows
from mfg_scripts.sweeps.results import require_room_for_results, write_results
from mfg_scripts.sweeps.running import Executor, report_failures, run_jobs
from mfg_scripts.sweeps.study import read_study
from mfg_scripts.text import text_table

_SHIPPED = Path(__file__).parents[1] / "studies"


@dataclass
class Command:
    """Run a study of games × agents × settings × seeds, and rank the agents. Run again, it reuses what is done."""

    study: Annotated[Positional[str], arg(metavar="STUDY")]
    """A TOML file, or a study that comes with the package: standard or solvers."""
    out: str
    """The folder for the runs and the results."""
    workers: Workers = None
    """The number of processes to run at once on this machine."""
    scheduler: Annotated[str | None, default_is("local processes")] = None
    """The address of a Dask scheduler, to use its cluster instead."""
    dry_run: bool = False
    """Check the study and list its runs, and write nothing."""
    format: FigureFormat = "png"
    """The figures' file type. The plots of an earlier sweep in --out are deleted, whatever their type."""

    def run(self) -> int:
        out, executor = as_folder(self.out), Executor(self.workers, self.scheduler)
        path = as_path(self.study)
        if not path.is_file() and self.study in (each.stem for each in _SHIPPED.iterdir()):
            path = _SHIPPED / f"{self.study}.toml"
        with restoring_folder():
            lines = read_study(path)
        entries = plan(lines)
        require_room_for_results(entries, out, self.format)
        if self.dry_run:
            rows = [
                (e.game, e.agent, e.job.recipe.seed, e.job.recipe.iterations, status_of(e.job, out)) for e in entries
            ]
            print(text_table([("game", "agent", "seed", "rounds", "status"), *rows]))
            print(f"{len(entries)} runs. Nothing was started.")
            return 0
        references, reasons = plan_true_flows(entries)
        jobs = [*(entry.job for entry in entries), *references.values()]
        if unused := set(out.glob("runs/*/")) - {job.folder(out) for job in jobs}:
            print(f"Earlier runs with other settings, code or versions are kept and not used: {len(unused)}")
        failures = run_jobs(jobs, out, executor)
        finished = [entry for entry in entries if entry.job.name not in failures]
        solved = {game: job for game, job in references.items() if job.name not in failures}
        print(write_results(finished, solved, reasons, out, self.format))
        print(f"results.csv, leaderboard.md and the plots are in {out}")
        true_flows = [Entry(game, "the solver auto, for the true flow", job) for game, job in references.items()]
        return report_failures([*entries, *(each for each in true_flows if each.job.name in failures)], failures)
