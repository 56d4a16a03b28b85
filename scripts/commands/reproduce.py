from dataclasses import dataclass
from typing import Annotated

from mfg_agents import load_run
from mfg_agents.runs.folder import as_folder
from mfg_envs.errors import match_name
from mfg_scripts.options import FigureFormat, Workers, default_is
from mfg_scripts.paper.claims import Evidence
from mfg_scripts.paper.experiments import EXPERIMENTS, shortened
from mfg_scripts.paper.report import require_room_for_report, write_report
from mfg_scripts.sweeps.planning import Entry, make_job
from mfg_scripts.sweeps.running import Executor, report_failures, run_jobs
from mfg_scripts.text import text_table


@dataclass
class Command:
    """Run the experiments of Perrin et al. (2020), draw their figures, and test the paper's claims."""

    out: str
    """The folder for report.md, the figures and the runs. Run again, it reuses finished runs."""
    quick: bool = False
    """Run a few rounds of each experiment, to check that it works. The claims then get no verdicts."""
    only: Annotated[tuple[str, ...], default_is("all")] = ()
    """Some of: lq, lq-common-noise, beach-bar, closing, random-closing, discounted, maze."""
    workers: Workers = None
    """The number of processes to run at once."""
    format: FigureFormat = "png"
    """The figures' file type. Animations are GIFs. An experiment's earlier figures are deleted, in any type."""

    def run(self) -> int:
        out, executor = as_folder(self.out), Executor(self.workers)
        names = list(dict.fromkeys(match_name("experiment", name, EXPERIMENTS) for name in self.only or EXPERIMENTS))
        require_room_for_report(names, out, self.format)
        entries = [
            Entry(name, label, make_job(shortened(recipe) if self.quick else recipe))
            for name in names
            for label, recipe in EXPERIMENTS[name].runs.items()
        ]
        failures = run_jobs([entry.job for entry in entries], out, executor)
        if failures:
            return report_failures(entries, failures)
        evidence = {
            name: Evidence({entry.agent: load_run(entry.job.folder(out)) for entry in entries if entry.game == name})
            for name in names
        }
        command = "mfg reproduce --out DIR"
        if self.quick:
            command += " --quick"
        if self.only:
            command += f" --only {' '.join(names)}"
        if self.format != "png":
            command += f" --format {self.format}"
        rows = write_report(evidence, out, command, self.quick, self.format)
        print(text_table([(name, claim, verdict.partition(".")[0]) for name, claim, _, _, verdict in rows]))
        print(f"The report is {out / 'report.md'}")
        return 0
