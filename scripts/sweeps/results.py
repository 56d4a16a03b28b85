"""A study's results as files: the tidy table, the leaderboard and the plots, in place of an earlier sweep's."""

import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from mfg_agents import Result, load_run
from mfg_agents.evaluation.true_flow import distance_to, true_flow_of
from mfg_agents.plots.convergence import plot_bands
from mfg_agents.plots.statistics import plot_against
from mfg_agents.plots.style import save
from mfg_agents.problems.base import statistic_column
from mfg_agents.recipes.recipe import build_game
from mfg_agents.recipes.user_code import short_name
from mfg_agents.runs.history import COUNTS
from mfg_agents.scoring import LOWER_BOUND, UPPER_BOUND
from mfg_envs.errors import InputError
from mfg_envs.finite.tables import scalars
from mfg_envs.paths.bounds import Bounds
from mfg_envs.score import Score
from mfg_scripts.outputs import discard, has_room, output, require_replaceable, write_csv, write_output
from mfg_scripts.plug_ins import restoring_folder
from mfg_scripts.sweeps.jobs import Job
from mfg_scripts.sweeps.leaderboard import (
    STANDARD,
    Columns,
    Leaderboard,
    Run,
    Runs,
    each_run,
    explanation,
    last_round_within,
)
from mfg_scripts.sweeps.planning import Entry
from mfg_scripts.text import as_markdown, markdown_table, slug, text_table

RESULTS, LEADERBOARD_CSV, LEADERBOARD_MD = "results.csv", "leaderboard.csv", "leaderboard.md"
#: By the curve's label and the argument's value, a number for each seed.
_Curves = dict[str, dict[str | float, list[float]]]
_TEXT_FILES = (RESULTS, LEADERBOARD_CSV, LEADERBOARD_MD)


def _plot_files(games: Iterable[str], out: Path, format: str) -> dict[str, Path]:
    """The picture of each game, by its label."""
    numbered = enumerate(dict.fromkeys(games), 1)
    return {game: out / "plots" / f"game-{number}-{slug(game)}.{format}" for number, game in numbered}


def require_room_for_results(entries: Sequence[Entry], out: Path, format: str) -> None:
    """Refuse a folder in which the results would replace a file of the user's."""
    require_replaceable(out / name for name in _TEXT_FILES)
    require_replaceable(_plot_files((entry.game for entry in entries), out, format).values())


def _statistics_by_argument(runs: Runs) -> dict[str, dict[tuple[str, str], _Curves]]:
    """By argument and then by game and statistic: a curve for each agent and each choice of the other arguments."""
    found: dict[str, dict[tuple[str, str], _Curves]] = defaultdict(lambda: defaultdict(dict))
    for run in each_run(runs):
        game = short_name(run.entry.job.recipe.game)
        arguments = {key.name: value for key, value in run.entry.varied.items() if key.part == "game"}
        for statistic in run.statistics:
            column = run.metrics.get(statistic_column(statistic, run.metrics))
            if column is None or np.isnan(number := column[run.compared_round]):
                continue
            for argument, value in arguments.items():
                others = (f"{name}={other}" for name, other in arguments.items() if name != argument)
                curve = found[argument][game, statistic].setdefault(" ".join([run.entry.agent, *others]), {})
                curve.setdefault(value, []).append(number)
    return dict(found)


def _true_noise_bounds(result: Result) -> Bounds | None:
    """For a policy for the own start of a game that merges paths. Tables with the same seed meet the same paths."""
    if not result.scenarios.merges or result.scoring.over_starts:
        return None
    if result.kind == "crowds":  # Its own scores are under the true noise.
        row = {name: column[result.policy_round] for name, column in result.metrics.items()}
        if not result.scoring.is_bound:
            return Bounds(Score(row["exploitability"]), Score(row["exploitability"]))
        return Bounds(*(Score(row[name], row[f"{name}_se"]) for name in (LOWER_BOUND, UPPER_BOUND)))
    return result.true_exploitability


def _load(entries: Sequence[Entry], references: Mapping[str, Job], out: Path) -> Runs:
    truths = {}
    for label, job in references.items():
        try:
            flow = true_flow_of(load_run(job.folder(out)))
            truths[label] = flow, build_game(job.recipe.game, job.recipe.game_args)
        except InputError as reason:
            warnings.warn(f"{label} gets no distance to the true flow. {reason}", stacklevel=2)
    runs: dict[str, dict[str, list[Run]]] = defaultdict(lambda: defaultdict(list))
    for entry in entries:
        result = load_run(entry.job.folder(out))
        compared = last_round_within(result.metrics, entry.job.recipe.budget)
        # A run keeps only its last policy.
        has_policy = compared == result.policy_round
        is_known = has_policy and entry.game in truths and not entry.job.sees_crowd
        distance = distance_to(*truths[entry.game], result.policy) if is_known else np.nan
        bounds = _true_noise_bounds(result) if has_policy else None
        merged, statistics = result.is_for_merged_graph, tuple(scalars(result.statistics))
        run = Run(entry, result.metrics, result.scoring, compared, distance, merged, statistics, bounds)
        runs[entry.game][entry.agent].append(run)
    return runs


def _number(name: str, value: float) -> float:
    return int(value) if name in COUNTS and not np.isnan(value) else float(value)


def _tidy(runs: Runs, columns: Columns) -> Iterator[list[object]]:
    has_bounds = any(run.scoring.is_bound for run in each_run(runs))
    standard = [name for name in STANDARD if has_bounds or name != LOWER_BOUND]
    yield ["game", "agent", "seed", *standard, *columns.headers, "run"]
    for run in each_run(runs):
        entry, metrics = run.entry, run.metrics
        labels, settings = [entry.game, entry.agent, entry.job.recipe.seed], columns.settings_of(run)
        for index in metrics["iteration"]:
            first, further = (
                [_number(name, metrics[name][index]) if name in metrics else "" for name in names]
                for names in (standard, columns.metrics)
            )
            yield [*labels, *first, *settings, *further, f"runs/{entry.job.name}"]


def write_results(
    entries: Sequence[Entry], references: Mapping[str, Job], reasons: Mapping[str, str], out: Path, format: str
) -> str:
    """Writes `results.csv`, `leaderboard.csv`, `leaderboard.md` and `plots/`. Returns the leaderboard as text.

    `references` has the runs that found the games' true flows, and `reasons` says why other games have none.
    """
    with restoring_folder():
        runs = _load(entries, references, out.absolute())
    columns = Columns(runs)
    board = Leaderboard(runs, columns)
    for reason in dict.fromkeys(reasons.values()):
        games = [game for game in reasons if reasons[game] == reason]
        board.notes.append(f"No distance to the true flow on {', '.join(games)}. {reason}.")
    write_csv(out / RESULTS, _tidy(runs, columns))
    (out / "plots").mkdir(exist_ok=True)
    # An earlier sweep's pictures would pass for this one's.
    discard(picture for kind in ("game", "against") for picture in (out / "plots").glob(f"{kind}-*"))
    for game, picture in _plot_files(runs, out, format).items():
        save(plot_bands(game, runs[game]), picture, output)
    for argument, statistics in _statistics_by_argument(runs).items():
        if has_room(picture := out / "plots" / f"against-{slug(argument)}.{format}"):
            save(plot_against(argument, statistics), picture, output)
    write_csv(out / LEADERBOARD_CSV, board.rows)
    opening = explanation(entries[0].job.recipe.budget if entries else None)
    table = board.table or [["no run has finished"]]
    parts = [opening, markdown_table(table), *map(as_markdown, board.notes)]
    write_output(out / LEADERBOARD_MD, "\n\n".join(parts) + "\n")
    return "\n".join([opening, text_table(table), *board.notes])
