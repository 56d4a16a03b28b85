"""A comparison as tables: of text for the terminal and Markdown, of numbers for CSV, and in LaTeX with booktabs."""

import re
import textwrap
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from pylatexenc.latexencode import RULE_DICT, UnicodeToLatexConversionRule, UnicodeToLatexEncoder

from mfg_scripts.scoring.comparison import Comparison, Interval
from mfg_scripts.scoring.scores import RunScore

_BOUND_MARK = " (bound)"


class Table(NamedTuple):
    caption: str
    #: The first row is the header.
    rows: list[list[str]]


def _number(value: float, decimals: int) -> str:
    return f"{value:z.{decimals}f}"


def _with_interval(interval: Interval, decimals: int) -> str:
    value, low, high = (_number(each, decimals) for each in interval)
    return f"{value} [{low}, {high}]"


def rules_of(comparison: Comparison) -> str:
    track = comparison.track
    tasks = f"{len(track.tasks)} task{'s' if len(track.tasks) > 1 else ''}"
    steps = f"{track.rounds} rounds of {track.round_steps:,} steps"
    return f"{tasks}, {len(track.seeds)} seeds, {f'{track.budget:,} steps' if track.scores_solvers else steps}"


def tasks_of(comparison: Comparison) -> str:
    return ", ".join(task.name for task in comparison.track.tasks)


def leaderboard(comparison: Comparison, over: str = "tasks and seeds") -> Table:
    track = comparison.track
    decimals = 2 if track.scores_solvers else 3
    rows = [[track.entrant, *track.measures.values(), "steps", "CPU seconds"]]
    for each in comparison.standings:
        steps = "" if each.steps is None else f"{each.steps:,.0f}"
        seconds = "" if each.cpu_seconds is None else f"{each.cpu_seconds:.1f}"
        means = [_with_interval(mean, decimals) for mean in each.means.values()]
        rows.append([each.marked_name, *means, steps, seconds])
    caption = f"Interquartile means over {over}, with {comparison.coverage} stratified bootstrap intervals."
    if any(each.score.refusals for each in comparison.standings):
        caption += " Each row is over the tasks that it can play, and compares only with rows over the same."
    return Table(f"{caption} Steps and seconds are means for one run.", rows)


def leaderboards(comparison: Comparison) -> list[Table]:
    """Each on its own tasks and, where those differ, all on the same."""
    if comparison.shared is None:
        return [leaderboard(comparison)]
    over = f"the tasks that all play ({tasks_of(comparison.shared)}) and seeds"
    return [leaderboard(comparison), leaderboard(comparison.shared, over)]


def chances(comparison: Comparison) -> Table:
    rows = [["against", *comparison.track.measures.values()]]
    rows += [[each.marked_name, *(_with_interval(p, 2) for p in each.chances.values())] for each in comparison.rivals]
    task = "a task that both play" if comparison.track.scores_solvers else "a task"
    caption = f"The probability that {comparison.own.marked_name} does better on {task}"
    return Table(f"{caption}, with {comparison.coverage} intervals.", rows)


def by_task(comparison: Comparison, measure: str) -> Table:
    runs = [run for each in comparison.standings for run in each.score.runs]
    bounded = {run.task for run in runs if run.is_bound} if measure != "response_score" else set()
    columns = [(each.score.by_task(measure, with_bounds=True), each.score.failures) for each in comparison.standings]
    missing = "cannot play" if comparison.track.scores_solvers else "not known"
    rows = [["task", *(each.name for each in comparison.standings)]]
    for task in comparison.track.tasks:
        cells = []
        for values, failures in columns:
            cell = _number(values[task.name].mean(), 2) if task.name in values else missing
            failed = sum(run.task == task.name for run in failures)
            cells.append(f"{cell} ({failed} failed)" if failed else cell)
        rows.append([task.name + (_BOUND_MARK if task.name in bounded else ""), *cells])
    note = " A bound's digits are those of a sampled lower bound, and enter no aggregate." if bounded else ""
    name = comparison.track.measures[measure].capitalize()
    return Table(f"{name} on each task, as the mean over the seeds.{note}", rows)


def aggregates(comparison: Comparison) -> list[Table]:
    return [*leaderboards(comparison), *([chances(comparison)] if comparison.rivals else [])]


def tables_of(comparison: Comparison) -> list[Table]:
    return [*aggregates(comparison), *(by_task(comparison, measure) for measure in comparison.track.measures)]


def leaderboard_rows(comparison: Comparison) -> Iterator[list[object]]:
    """`score.csv`: a row for each agent or solver, at full precision."""
    track = comparison.track
    figures = [*track.measures, *(f"beaten_in_{measure}" for measure in track.measures)]
    columns = [f"{name}{end}" for name in figures for end in ("", "_low", "_high")]
    header = ["track", "version", "comparable", "agent", "uses", "failed_runs", "env_steps", "cpu_seconds", *columns]
    yield [*header, *(["steps", "tasks"] if track.scores_solvers else [])]
    for each in comparison.standings:
        score = each.score
        numbers = [number for interval in (*each.means.values(), *each.chances.values()) for number in interval]
        about = [score.track, score.track_version, score.comparable, each.name, score.uses, len(score.failures)]
        row = [*about, each.env_steps, each.cpu_seconds, *numbers, *[None] * (len(columns) - len(numbers))]
        yield [*row, *([each.steps, " ".join(score.by_task("digits"))] if track.scores_solvers else [])]


def run_rows(comparison: Comparison) -> Iterator[list[object]]:
    """`runs.csv`: a row for each agent or solver, task and seed."""
    count = RunScore._fields.index("curve" if comparison.track.scores_solvers else "refusal")
    yield ["track", "version", "comparable", "agent", *RunScore._fields[:count]]
    for each in comparison.standings:
        about = [each.score.track, each.score.track_version, each.score.comparable, each.name]
        yield from ([*about, *run[:count]] for run in each.score.runs)


def curve_rows(comparison: Comparison) -> Iterator[list[object]]:
    """`curves.csv`: a row for each point of each run's curve, to the three or four digits that a score stores."""
    yield ["method", "task", "seed", "steps", "exploitability"]
    for each in comparison.standings:
        for run in each.score.runs:
            for steps, digits in zip(comparison.track.curve_steps, run.curve or (), strict=False):
                exploitability = (run.uniform_exploitability or 0) * 10**-digits
                yield [each.name, run.task, run.seed, steps, float(f"{exploitability:.4g}")]


# In characters. Longer names are broken, or they would push the last columns off the page.
_ROW_NAME_LINE, _COLUMN_NAME_LINE = 20, 14
# The library leaves these as they are, or needs a font encoding for them that a paper may not load.
_IN_ANY_ENCODING = {"|": r"\textbar{}", '"': "''", "[": "{[}", "]": "{]}", "*": "{*}", "`": r"\textasciigrave{}"}
_RULES = [UnicodeToLatexConversionRule(RULE_DICT, {ord(mark): text for mark, text in _IN_ANY_ENCODING.items()})]
# A character that LaTeX has no name for is shown by its code point, since pdfLaTeX would stop at it.
_ENCODER = UnicodeToLatexEncoder(
    conversion_rules=[*_RULES, "defaults"], unknown_char_policy="unihex", unknown_char_warning=False
)


def as_latex(text: str) -> str:
    """`text`, with all that LaTeX would read as markup escaped."""
    escaped: str = _ENCODER.unicode_to_latex(" ".join(text.split()))
    return re.sub("-(?=-)", "-{}", escaped)  # Two hyphens would become a dash.


def _latex_figure(cell: str) -> str:
    return re.sub(r"-(?=\d)", "$-$", as_latex(cell))


def _latex_name(text: str, width: int, side: str) -> str:
    lines = [as_latex(line) for line in textwrap.wrap(text, width)]
    stacked = r" \\ ".join(lines)
    return rf"\begin{{tabular}}[b]{{@{{}}{side}@{{}}}}{stacked}\end{{tabular}}" if len(lines) > 1 else stacked


def _latex_table(table: Table, title: str) -> str:
    header, *body = table.rows
    lines = [
        " & ".join([_latex_name(row[0], _ROW_NAME_LINE, "l"), *map(_latex_figure, row[1:])]) + r" \\" for row in body
    ]
    return "\n".join(
        [
            r"\begin{table}[htbp]",
            r"\centering\footnotesize\setlength{\tabcolsep}{3.5pt}",
            rf"\caption{{{as_latex(f'{title}. {table.caption}')}}}",
            r"\smallskip",
            rf"\begin{{tabular}}{{l{'r' * (len(header) - 1)}}}",
            r"\toprule",
            " & ".join(_latex_name(each, _COLUMN_NAME_LINE, "r") for each in header) + r" \\",
            r"\midrule",
            *lines,
            r"\bottomrule",
            r"\end{tabular}",
            r"\end{table}",
        ]
    )


def latex_tables(tables: Iterable[Table], title: str) -> str:
    """A fragment for `\\input`."""
    opening = r"% Written by mfg score. \input it after \usepackage{booktabs}."
    return "\n\n".join([opening, *(_latex_table(table, title) for table in tables)]) + "\n"
