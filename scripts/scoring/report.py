"""The files that `mfg score` writes."""

import json
from collections.abc import Callable, Collection
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure

from mfg_agents.plots.plot import FIGURE_FORMATS
from mfg_agents.plots.style import save
from mfg_scripts.outputs import discard, output, require_replaceable, write_csv, write_output
from mfg_scripts.scoring.comparison import Comparison
from mfg_scripts.scoring.figures import plot_chances, plot_curves, plot_intervals, plot_profiles
from mfg_scripts.scoring.tables import (
    aggregates,
    curve_rows,
    latex_tables,
    leaderboard_rows,
    rules_of,
    run_rows,
    tables_of,
)
from mfg_scripts.text import as_markdown, markdown_figure, markdown_table, text_table

_TEXT_FILES = ("score.json", "score.csv", "runs.csv", "curves.csv", "score.md", "score.tex")
_FIGURES = ("curves", "intervals", "profiles", "probabilities")
QUICK_NOTE = "A quick score plays a few tasks, rounds and seeds. It compares with no baseline and no other score."


def require_room_for_report(out: Path, figure_format: str) -> None:
    """Refuse a folder in which the report would replace a file of the user's."""
    require_replaceable(out / name for name in _TEXT_FILES)
    require_replaceable(out / f"{name}.{figure_format}" for name in _FIGURES)


def _notes(comparison: Comparison) -> list[str]:
    score = comparison.own.score
    # The last line of a traceback is its error.
    causes = {run.task: str(run.failure).splitlines()[-1] for run in score.failures}
    failures = [f"Runs of the task {task} failed, and count as 0: {cause}" for task, cause in causes.items()]
    notes = failures if score.comparable else [QUICK_NOTE, *failures]
    track = comparison.track
    played = [run for run in score.runs if run.failure is None and run.refusal is None]
    if track.scores_solvers:
        notes += [f"It cannot play the task {task}: {cause}" for task, cause in score.refusals.items()]
        if unread := sum(run.rounds == 0 for run in played):
            notes.append(f"{unread} of {len(played)} runs ended no round within the budget. Take fewer steps in each.")
        if capped := sum(run.rounds == track.rounds and run.steps < track.budget for run in played):
            notes.append(f"{capped} of {len(played)} runs reached the limit of {track.rounds} rounds with steps left.")
    elif short := sum(run.rounds < track.rounds for run in played):
        notes.append(
            f"{short} of {len(score.runs)} runs passed the budget, so they are scored before round {track.rounds}. For "
            f"every round to count, take at most {track.round_steps:,} steps in each."
        )
    return notes


def summary(comparison: Comparison) -> str:
    """What the terminal shows."""
    parts = [f"{table.caption}\n{text_table(table.rows)}" for table in aggregates(comparison)]
    return "\n\n".join([f"{comparison.title} ({rules_of(comparison)})", *parts, *_notes(comparison)])


def _markdown(comparison: Comparison, figures: list[Path]) -> str:
    parts = [f"# Score of {as_markdown(comparison.own.name)}", f"{comparison.title} ({rules_of(comparison)})."]
    parts += map(as_markdown, _notes(comparison))
    for table in tables_of(comparison):
        parts += [as_markdown(table.caption), markdown_table(table.rows)]
    parts += [markdown_figure(path.stem, path.name) for path in figures]
    origins = [
        [each.name, each.score.command, ", ".join(" ".join(pair) for pair in each.score.versions.items())]
        for each in comparison.standings
    ]
    return "\n\n".join([*parts, markdown_table([[comparison.track.entrant, "command", "versions"], *origins])]) + "\n"


def write_report(comparison: Comparison, out: Path, figure_format: str, drawn: Collection[str]) -> None:
    """`drawn` names the methods in the picture of curves."""
    write_output(out / "score.json", json.dumps(comparison.to_tree(), indent=1) + "\n")
    write_csv(out / "score.csv", leaderboard_rows(comparison))
    write_csv(out / "runs.csv", run_rows(comparison))
    write_csv(out / "curves.csv", curve_rows(comparison))
    write_output(out / "score.tex", latex_tables(tables_of(comparison), comparison.title))
    # An earlier figure in another format would show other numbers.
    discard(out / f"{name}.{each}" for name in _FIGURES for each in FIGURE_FORMATS)
    plots: dict[str, Callable[[Comparison], Figure]] = {"curves": partial(plot_curves, methods=drawn)}
    plots |= {"intervals": plot_intervals, "profiles": plot_profiles}
    plots |= {"probabilities": plot_chances} if comparison.rivals else {}
    figures = [save(plot(comparison), out / f"{name}.{figure_format}", output) for name, plot in plots.items()]
    write_output(out / "score.md", _markdown(comparison, figures))
