import os
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from tyro.conf import Positional, arg

from mfg_agents import load_run
from mfg_agents.runs.folder import as_folder
from mfg_envs.errors import InputError
from mfg_scripts.display import slug
from mfg_scripts.plots.convergence import plot_convergence
from mfg_scripts.plots.flows import choose_paths, plot_flows
from mfg_scripts.plots.maps import save_animation


@dataclass
class Command:
    """Draw the exploitability of runs on one log-log plot, and the flow of each over time."""

    runs: Annotated[Positional[tuple[str, ...]], arg(metavar="RUN [RUN ...]")]
    """The runs' folders."""
    out: str | None = None
    """The folder for the pictures; by default plots/ in the first run's folder."""
    paths: tuple[str, ...] = ()
    """The outcomes of the common noise to draw, by name ("closed at 15") or by number from 0."""

    def run(self) -> None:
        if not self.runs:
            raise InputError("Name at least one run, as in `mfg plot runs/beach`")
        folders = list(dict.fromkeys(as_folder(run).resolve() for run in self.runs))
        out = as_folder(self.out or Path(self.runs[0], "plots"))
        common = os.path.commonpath([folder.parent for folder in folders])
        results = {str(folder.relative_to(common)): load_run(folder) for folder in folders}
        paths = {label: choose_paths(result.scenarios, self.paths) for label, result in results.items()}
        out.mkdir(parents=True, exist_ok=True)
        print(plot_convergence(results, out / "exploitability.png"))
        for number, (label, result) in enumerate(results.items(), 1):
            stem = "flow" if len(results) == 1 else f"flow-{number}-{slug(label)}"
            print(plot_flows(result, {label: result.flow}, paths[label], out / f"{stem}.png"))
            if len(result.grid.shape) == 2 and len(paths[label][0]) > 1:
                print(save_animation(result, result.flow, paths[label][0], out / f"{stem}.gif"))
