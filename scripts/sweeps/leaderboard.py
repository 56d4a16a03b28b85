"""A study's finished runs, and their leaderboard: for each game, its agents from best to worst."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from mfg_agents.problems.ledger import GAP, SCORE
from mfg_agents.scoring import LOWER_BOUND, Scoring
from mfg_envs.arrays import Array
from mfg_envs.paths.bounds import Bounds
from mfg_scripts.sweeps.planning import Entry

#: The metrics that stand first in `results.csv`.
STANDARD = ("iteration", "exploitability", LOWER_BOUND, "return", "env_steps", "density_steps", "seconds", GAP, SCORE)
# The first columns of `leaderboard.csv`. Some are the medians of a metric.
_MEDIANS = {"rounds": "iteration", "env_steps": "env_steps", "seconds": "seconds", GAP: GAP, SCORE: SCORE}
_FIRST = ("game", "agent", "seeds", "measure", "median", "low", "high", "flow_distance", *_MEDIANS, "uses")
# They are in each run's own logs, and say little about an agent.
_DIAGNOSTICS = ("value_change", "flow_change", "bellman_residual")


class Run(NamedTuple):
    entry: Entry
    metrics: dict[str, Array]
    scoring: Scoring
    #: The last round whose steps are within the study's budget.
    compared_round: int
    #: To the true flow, in that round; NaN where that is unknown.
    distance: float
    merged: bool
    #: The names of the game's statistics.
    statistics: tuple[str, ...] = ()
    #: On a merged graph, its exploitability under the true common noise, in that round.
    bounds: Bounds | None = None


#: By game and by agent, a run for each seed.
Runs: TypeAlias = Mapping[str, Mapping[str, list[Run]]]


def each_run(runs: Runs) -> Iterator[Run]:
    return (run for agents in runs.values() for group in agents.values() for run in group)


def last_round_within(metrics: Mapping[str, Array], budget: int | None) -> int:
    steps = metrics["env_steps"]
    return len(steps) - 1 if budget is None else max(int(np.searchsorted(steps, budget, side="right")) - 1, 0)


class Columns:
    """A column for each setting that the study varies, and then for each further metric that a run logged."""

    def __init__(self, runs: Runs) -> None:
        self._settings = list(dict.fromkeys(key for run in each_run(runs) for key in run.entry.varied))
        logged = dict.fromkeys(name for run in each_run(runs) for name in run.metrics)
        self.metrics = [name for name in logged if name not in (*STANDARD, *_DIAGNOSTICS)]
        taken = {"seed", "run", *_FIRST, *STANDARD}
        metrics = [_free_name(name, self.metrics) if name in taken else name for name in self.metrics]
        uses = Counter([*taken, *metrics, *(key.name for key in self._settings)])
        settings = [f"{key.part}.{key.name}" if uses[key.name] > 1 else key.name for key in self._settings]
        self.headers = [*settings, *metrics]

    def settings_of(self, run: Run) -> list[str | float]:
        return [run.entry.varied.get(key, "") for key in self._settings]


def _free_name(name: str, taken: list[str]) -> str:
    prefixed = f"agent_{name}"
    return _free_name(prefixed, taken) if prefixed in taken else prefixed


# Steps that differ by less than this factor come from rounding to whole rollouts.
_SAME_STEPS = 1.02
_BOUNDS = ("true_noise_lower", "true_noise_lower_se", "true_noise_upper", "true_noise_upper_se")
_BOUNDS_NOTE = (
    "A merged graph is another game than the tree. The column for the true noise has the exact figure on the tree, or "
    "else a sampled lower and upper bound, each ± its standard error. `mfg evaluate` draws more paths. "
    "The rows are ranked by that exact figure or upper bound."
)
_STARTS_NOTE = (
    "A policy that sees the crowd is scored by its mean over the test starts, and a table from the game's own start, "
    "so the two are ranked apart. The column that ends in _worst has the worst test start. Each start has its own "
    "equilibrium, so there is no distance to the true flow."
)
_OTHER_GAME_NOTE = (
    "A score in a tolled or regularised game does not compare with the others, so such a run is ranked by its "
    "exploitability in the game itself, which is in the column plain_exploitability."
)


def median_interval(samples: Array) -> tuple[float, float, float]:
    """Two of the samples, and the chance that the true median lies between them, whatever its distribution.

    From six samples on, it is the narrowest such pair with at least 95%. Fewer cannot reach that, and give their range.
    """
    from scipy.stats import binom

    if np.isnan(samples).any():
        return np.nan, np.nan, np.nan
    count, ordered = len(samples), np.sort(samples)
    rank = max(int(binom.ppf(0.025, count, 0.5)), 1)
    return float(ordered[rank - 1]), float(ordered[-rank]), float(1 - 2 * binom.cdf(rank - 1, count, 0.5))


def _compared(group: Sequence[Run], name: str) -> Array:
    return np.array([run.metrics[name][run.compared_round] if name in run.metrics else np.nan for run in group])


def _median(group: Sequence[Run], name: str) -> float:
    return float(np.median(_compared(group, name)))


def _ranking_figure(group: Sequence[Run]) -> float:
    """Exploitability in the game itself, or else an upper bound on it. NaN if neither is known.

    A lower bound never ranks: a weak deviator makes it small, however bad the policy is.
    """
    run = group[0]
    if run.merged or run.scoring.is_bound:
        return float(_median_bounds(group)[_BOUNDS.index("true_noise_upper")])
    return _median(group, "plain_exploitability" if run.scoring.game else run.scoring.column)


def _place(group: Sequence[Run]) -> tuple[bool, bool, float]:
    """Policies for the game's own start come first, then those for many starts, and then all that cannot be ranked."""
    figure = _ranking_figure(group)
    return (True, False, 0.0) if np.isnan(figure) else (False, group[0].scoring.over_starts, figure)


def _number(value: float, form: str = ".3g") -> str:
    return "" if np.isnan(value) else format(value, form)


def _score_text(median: float, scoring: Scoring) -> str:
    if np.isnan(median):
        return "no score"
    kind = {"estimate": " (sampled)", "lower bound": " (sampled lower bound)"}.get(scoring.kind, "")
    where = " (test starts)" if scoring.over_starts else scoring.game and f" ({scoring.game} game)"
    return _number(median) + kind + where


def _median_bounds(group: Sequence[Run]) -> Array:
    """In the order of `_BOUNDS`. NaN unless every seed has them."""
    rows = [[x for bound in run.bounds for x in (bound, bound.standard_error)] for run in group if run.bounds]
    return np.asarray(np.median(rows, axis=0)) if len(rows) == len(group) else np.full(len(_BOUNDS), np.nan)


def _bounds_text(lower: float, lower_error: float, upper: float, upper_error: float) -> str:
    if np.isnan(lower):
        return ""
    if lower == upper and not (lower_error or upper_error):
        return f"{lower:.3g} (exact)"
    return f"{lower:.3g} ± {lower_error:.2g} to {upper:.3g} ± {upper_error:.2g}"


def _standing(group: Sequence[Run], bounds: Sequence[float]) -> tuple[list[object], dict[str, str]]:
    """Medians over the seeds, each at its last round within the budget: a row of the CSV, and the same for people."""
    run = group[0]
    entry, measure = run.entry, run.scoring.column
    score, (low, high, coverage) = _median(group, measure), median_interval(_compared(group, measure))
    distance = float(np.median([each.distance for each in group]))
    medians = {column: _median(group, metric) for column, metric in _MEDIANS.items()}
    row = [entry.game, entry.agent, len(group), measure, score, low, high, distance, *medians.values(), entry.job.uses]
    return row, {
        "game": f"{entry.game} (merged graph)" if run.merged else entry.game,
        "agent": entry.agent,
        "seeds": str(len(group)),
        "exploitability": _score_text(score, run.scoring),
        "interval": f"{low:.3g} to {high:.3g} ({int(100 * coverage)}%)" if low < high else "",
        **({"under the true noise": _bounds_text(*bounds)} if bounds else {}),
        "response score": _number(medians[SCORE]),
        "response gap": _number(medians[GAP]),
        "distance to true flow": _number(distance, ".2g"),
        "rounds": f"{medians['rounds']:g}",
        "env steps": f"{medians['env_steps']:,.0f}",
        "seconds": _number(medians["seconds"]),
        "uses": entry.job.uses,
    }


def _notes_on(game: str, agents: Mapping[str, Sequence[Run]]) -> Iterator[str]:
    for agent, group in agents.items():
        if any(run.compared_round == 0 and len(run.metrics["iteration"]) > 1 for run in group):
            yield (
                f"On {game} the first round of {agent} went over the budget, so it is ranked by its initial "
                "policy. Raise the budget, or give it fewer steps a round."
            )
    unlimited = (group for group in agents.values() if group[0].entry.job.recipe.budget is None)
    steps = sorted(filter(None, (_median(group, "env_steps") for group in unlimited)))
    if steps and steps[-1] > _SAME_STEPS * steps[0]:
        yield (
            f"On {game} the agents' steps differ, from {steps[0]:,.0f} to {steps[-1]:,.0f}. "
            "Give the study a budget to compare them at equal steps."
        )
    unranked = [agent for agent, group in agents.items() if np.isnan(_ranking_figure(group))]
    if unranked and len(agents) > 1:
        yield (
            f"On {game} these are not ranked, and come last in the study's order: {', '.join(unranked)}. "
            "Neither their exploitability in the game itself nor an upper bound on it is known."
        )


class Leaderboard:
    """`rows` are for a CSV file and `table` for people. Both begin with a header. `notes` belong with the table."""

    def __init__(self, runs: Runs, columns: Columns) -> None:
        has_bounds = any(run.bounds for run in each_run(runs))
        self.rows: list[list[object]] = [[*_FIRST, *columns.headers, *(_BOUNDS if has_bounds else ())]]
        self.table: list[list[str]] = []
        for group in (group for agents in runs.values() for group in sorted(agents.values(), key=_place)):
            bounds = _median_bounds(group).tolist() if has_bounds else []
            row, shown = _standing(group, bounds)
            settings, metrics = columns.settings_of(group[0]), [_median(group, name) for name in columns.metrics]
            self.rows.append([*row, *settings, *metrics, *bounds])
            self.table = self.table or [[*shown, *columns.headers]]
            self.table.append([*shown.values(), *map(str, settings), *map(_number, metrics)])
        self.notes = [note for game, agents in runs.items() for note in _notes_on(game, agents)]
        if has_bounds:
            self.notes.append(_BOUNDS_NOTE)
        if any(run.scoring.over_starts for run in each_run(runs)):
            self.notes.append(_STARTS_NOTE)
        if any(run.scoring.game for run in each_run(runs)):
            self.notes.append(_OTHER_GAME_NOTE)


def explanation(budget: int | None) -> str:
    within = "" if budget is None else f" within the budget of {budget:,} environment steps"
    return (
        f"Medians over the seeds at the last round{within}. "
        "An interval holds the true median with the chance beside it, and is blank where its "
        "ends agree. "
        "An agent that uses the game's model, or resets at states of its own choice, is marked."
    )
