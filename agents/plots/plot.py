"""Drawing results with one call. Matplotlib is imported by that call, and not with the package."""

import os
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from mfg_agents.recipes.completing import views_of
from mfg_agents.runs.folder import as_folder, load_run
from mfg_agents.runs.result import Result
from mfg_envs._support.text import as_path
from mfg_envs.errors import InputError, match_name

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FIGURE_FORMATS = ("png", "pdf", "svg")
Run: TypeAlias = Result | str | os.PathLike[str]


def plot(
    runs: Run | Mapping[str, Run],
    what: str = "exploitability",
    out: str | os.PathLike[str] | None = None,
    *,
    paths: Sequence[str | int] = (),
    game: object = None,
) -> "Figure":
    """Draw a result, or compare several.

    Args:
        runs: a `Result`, a run's folder, or a dict of them by their labels. Several runs can share a figure of
            their exploitability or their statistics, and one of their flows if they are on the same finite game.
        what: "exploitability" or "flow"; or, where the result has the numbers, "policy", "values", "statistics",
            "tolls", "anarchy" (a social optimum's flow beside the equilibrium's),
            "histories" (what players who see only signals do after the likeliest ones),
            "actions" (a crowd of actions), "densities" (each axis of a continuous state) or "starts" (the flows
            of a policy that sees the crowd, from its test starts).
        out: a file to write as well, which ends in .png, .pdf or .svg. An existing one is replaced.
        paths: the outcomes of the common noise to draw, by name or by number from 0. By default a few.
        game: your own game again, as an object or as "path/to/file.py:NAME". It is needed only for the policy and
            the values of a policy that sees the crowd, and for a run that was stored without its values.

    Returns:
        The Matplotlib figure. As the last value of a notebook's cell it shows by itself. pyplot does not know of it.

    Raises:
        ValueError: if the runs have no such figure. The message lists those that they have.
    """
    from mfg_agents.plots.convergence import plot_convergence
    from mfg_agents.plots.results import Figures, figures_of, shared_figures
    from mfg_agents.plots.style import save

    file = None if out is None else _as_picture_file(out)
    labelled = _labelled(runs)
    if not isinstance(what, str):
        raise InputError(
            f"what must be the name of a figure, such as 'flow'; got {type(what).__name__}. "
            "To compare runs, give one dict of them by their labels."
        )
    results = {label: run if isinstance(run, Result) else load_run(run) for label, run in labelled.items()}
    figures: Figures = {"exploitability": partial(plot_convergence, results)}
    # Messages call a result in memory by its label.
    places = {label: Path(label) if isinstance(run, Result) else as_folder(run) for label, run in labelled.items()}
    views = {label: views_of(results[label], place, game) for label, place in places.items()}
    wanted_paths, hint = _as_path_names(paths), " To write a file, give it as out=." if "." in what else ""
    if len(views) == 1:
        ((label, own_views),) = views.items()
        while what not in figures and (view := next(own_views, None)):  # A later view needs the game.
            figures |= figures_of(view, label, wanted_paths)
    elif what not in figures:
        figures |= shared_figures({label: next(each) for label, each in views.items()}, wanted_paths)
        hint += " Or draw one run at a time."
    figure = figures[match_name("figure", what, figures, hint)]()
    if file is not None:
        file.parent.mkdir(parents=True, exist_ok=True)
        save(figure, file)
    return figure


def _as_picture_file(out: object) -> Path:
    if not isinstance(out, str | os.PathLike) or Path(out).suffix.lower().removeprefix(".") not in FIGURE_FORMATS:
        raise InputError(f"out must name a file that ends in one of .{', .'.join(FIGURE_FORMATS)}; got {out!r}")
    file = as_path(out)
    as_folder(file.parent)
    if file.is_dir():
        raise InputError(f"{file} is a folder, where out must name a file. Choose another path.")
    return file


def _as_path_names(paths: object) -> list[str]:
    if paths is None:
        return []
    return list(map(str, paths)) if isinstance(paths, Iterable) and not isinstance(paths, str) else [str(paths)]


def _labelled(runs: object) -> dict[str, Run]:
    """A lone result is labelled with its solver, and a lone folder with its name."""
    if isinstance(runs, Result):
        return {runs.config["solver"]["name"]: runs}
    if isinstance(runs, str | os.PathLike):
        return {as_folder(runs).resolve().name: runs}
    if not (isinstance(runs, Mapping) and runs):
        got = "an empty dict" if isinstance(runs, Mapping) else type(runs).__name__
        raise InputError(f"plot draws a Result, a run's folder, or a dict of them by their labels; got {got}")
    for label, run in runs.items():
        if not isinstance(run, Result | str | os.PathLike):
            raise InputError(f"The run {label!r} must be a Result or a run's folder; got {type(run).__name__}")
    return {str(label): run for label, run in runs.items()}
