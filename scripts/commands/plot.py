import os
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated

from tyro.conf import Positional, arg

from mfg_agents import load_run, plot
from mfg_agents.plots.results import Write, pictures_of, write_figure
from mfg_agents.plots.statistics import plot_shared_statistics, shared_statistics
from mfg_agents.plots.style import save
from mfg_agents.recipes.completing import views_of
from mfg_agents.runs.folder import as_folder
from mfg_envs.errors import InputError
from mfg_scripts.options import FigureFormat, OwnCode, default_is
from mfg_scripts.outputs import has_room, output, require_replaceable
from mfg_scripts.plug_ins import restoring_folder
from mfg_scripts.text import slug


@dataclass
class Command:
    """Draw the exploitability of runs on one log-log plot, and the flow, policy, values and statistics of each."""

    runs: Annotated[Positional[tuple[str, ...]], arg(metavar="RUN [RUN ...]", help_behavior_hint="(required)")]
    """The runs' folders."""
    out: Annotated[str | None, default_is("plots/ in the first run's folder")] = None
    """The folder for the pictures."""
    paths: Annotated[tuple[str, ...], default_is("a few")] = ()
    """The outcomes of the common noise to draw, by name ("closed at 15") or by number from 0."""
    game: OwnCode = None
    """If the game is your own code, name it again: path/to/file.py:NAME.
    With it, a policy that sees the crowd is turned into a table, and values that a run lacks are worked out."""
    format: FigureFormat = "png"
    """The figures' file type. Animations are GIFs."""

    def run(self) -> None:
        if not self.runs:
            raise InputError("Name at least one run, as in `mfg plot runs/beach`")
        folders = list(dict.fromkeys(as_folder(run).resolve() for run in self.runs))
        out = as_folder(self.out or Path(self.runs[0], "plots"))
        stored = dict(zip(_labels(folders), folders, strict=True))
        results = {label: load_run(folder) for label, folder in stored.items()}
        curves = out / f"exploitability.{self.format}"
        flows: dict[Path, Write] = {}
        others: dict[Path, Write] = {}
        for number, (label, result) in enumerate(results.items(), 1):
            ending = "" if len(results) == 1 else f"-{number}-{slug(label)}"
            with restoring_folder():
                views = list(views_of(result, stored[label], self.game))
            results[label] = views[0]
            for view in views:
                for name, draw in pictures_of(view, label, self.paths, self.format).items():
                    (flows if name.startswith("flow") else others)[out / name.replace(".", f"{ending}.")] = draw
        if shared_statistics(results):
            shared = partial(plot_shared_statistics, results, self.paths)
            others[out / f"statistics.{self.format}"] = partial(write_figure, shared)
        require_replaceable([curves, *flows])
        pictures_to_draw = flows | {path: draw for path, draw in others.items() if has_room(path)}
        out.mkdir(parents=True, exist_ok=True)
        print(save(plot(results), curves, output))
        for path, draw in pictures_to_draw.items():
            print(draw(path, output))


def _labels(folders: list[Path]) -> list[str]:
    """Each folder's path, without the start that all share."""
    if len({folder.anchor for folder in folders}) > 1:  # Drives, on Windows.
        return [str(folder) for folder in folders]
    common = os.path.commonpath([folder.parent for folder in folders])
    return [str(folder.relative_to(common)) for folder in folders]
