"""The files that `mfg score` writes."""

import json
from pathlib import Path

from mfg_agents.plots.plot import FIGURE_FORMATS
from mfg_agents.runs.logs import csv_text
from mfg_scripts.outputs import discard, output, require_replaceable, starts_with, write_output
from mfg_scripts.scoring.comparison import Comparison
from mfg_scripts.scoring.tables import (
    LATEX_OPENING,
    chances,
    latex_tables,
    leaderboard,
    leaderboard_rows,
    rules_of,
    run_rows,
    tables_of,
)
from mfg_scripts.text import as_markdown, markdown_table, text_table

_HEADING = "# Score of "
_OPENINGS = {
    "score.json": '{\n "mfg_score":',
    "score.csv": "track,version,comparable,agent,uses,",
    "runs.csv": "track,version,comparable,agent,task,",
    "score.md": _HEADING,
    "score.tex": LATEX_OPENING,
}
_FIGURES = ("intervals", "profiles", "probabilities")
QUICK_NOTE = "A quick score plays a few tasks, rounds and seeds. It compares with no baseline and no other score."


def require_room_for_report(out: Path, figure_format: str) -> None:
    """Refuse a folder in which the report would replace a file of the user's."""
    for name, opening in _OPENINGS.items():
        require_replaceable([out / name], starts_with(opening))
    require_replaceable(out / f"{name}.{figure_format}" for name in _FIGURES)


def _notes(comparison: Comparison) -> list[str]:
    score = comparison.own.score
    # The last line of a traceback is its error.
    causes = {run.task: str(run.failure).splitlines()[-1] for run in score.failures}
    failures = [f"Runs of the task {task} failed, and count as 0: {cause}" for task, cause in causes.items()]
    notes = failures if score.comparable else [QUICK_NOTE, *failures]
    track = comparison.track
    if short := sum(run.failure is None and run.rounds < track.rounds for run in score.runs):
        notes.append(
            f"{short} of {len(score.runs)} runs passed the budget, so they are read before round {track.rounds}. "
            f"For every round to count, take at most {track.round_steps:,} steps in each."
        )
    return notes


def summary(comparison: Comparison) -> str:
    """What the terminal shows."""
    tables = [leaderboard(comparison), *([chances(comparison)] if comparison.others else [])]
    parts = [f"{table.caption}\n{text_table(table.rows)}" for table in tables]
    return "\n\n".join([f"{comparison.title} ({rules_of(comparison)})", *parts, *_notes(comparison)])


def _markdown(comparison: Comparison, figures: list[Path]) -> str:
    parts = [_HEADING + as_markdown(comparison.own.name), f"{comparison.title} ({rules_of(comparison)})."]
    parts += map(as_markdown, _notes(comparison))
    for table in tables_of(comparison):
        parts += [as_markdown(table.caption), markdown_table(table.rows)]
    parts += [f"{'' if path.suffix == '.pdf' else '!'}[{path.stem}]({path.name})" for path in figures]
    origins = [
        [each.name, each.score.command, ", ".join(" ".join(pair) for pair in each.score.versions.items())]
        for each in comparison.standings
    ]
    return "\n\n".join([*parts, markdown_table([["agent", "command", "versions"], *origins])]) + "\n"


def write_report(comparison: Comparison, out: Path, figure_format: str) -> None:
    from mfg_agents.plots.style import save
    from mfg_scripts.scoring.figures import plot_chances, plot_intervals, plot_profiles

    write_output(out / "score.json", json.dumps(comparison.to_tree(), indent=1) + "\n")
    write_output(out / "score.csv", csv_text(leaderboard_rows(comparison)))
    write_output(out / "runs.csv", csv_text(run_rows(comparison)))
    write_output(out / "score.tex", latex_tables(tables_of(comparison), comparison.title))
    # An earlier figure in another format would show other numbers.
    discard(out / f"{name}.{each}" for name in _FIGURES for each in FIGURE_FORMATS)
    plots = (plot_intervals, plot_profiles, plot_chances) if comparison.others else (plot_intervals, plot_profiles)
    figures = [
        save(plot(comparison), out / f"{name}.{figure_format}", output)
        for name, plot in zip(_FIGURES, plots, strict=False)
    ]
    write_output(out / "score.md", _markdown(comparison, figures))
