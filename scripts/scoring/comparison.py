"""One score beside those of others on the same track.

The aggregates over tasks and seeds follow Agarwal et al. (2021), "Deep RL at the edge of the statistical precipice".
Each takes one array for each task, whose last axis is the seeds. Intervals come from a stratified bootstrap:
it draws each task's seeds again, with replacement, and never the tasks.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import stats

from mfg_envs.arrays import Array
from mfg_scripts.scoring.scores import Score, Track

RESAMPLES, CONFIDENCE = 2000, 0.95
# With fewer seeds a bootstrap can hardly leave their range, which covers far less than `CONFIDENCE`.
_ENOUGH_SEEDS = 5
# Two agents that found the same responses tie, whatever the order of their sums.
_DECIMALS = 9


class Interval(NamedTuple):
    value: float
    low: float
    high: float


def interquartile_mean(tasks: Sequence[Array]) -> Array:
    """The mean of all runs, less the lowest and the highest quarter. A quarter is rounded down."""
    return np.asarray(stats.trim_mean(np.concatenate(tasks, axis=-1), 0.25, axis=-1))


def share_above(tasks: Sequence[Array], thresholds: Array) -> Array:
    """The performance profile: for each threshold, on the first axis, the share of all runs that lie above it."""
    runs = np.round(np.concatenate(tasks, axis=-1), _DECIMALS)
    return np.array([(runs > threshold).mean(axis=-1) for threshold in thresholds])


def chance_of_beating(own: Sequence[Array], other: Sequence[Array]) -> Array:
    """The probability that a run of `own` beats one of `other` on a task drawn at random. A tie counts as a half."""
    chances = []
    for first, second in zip(own, other, strict=True):
        lead = np.round(first[..., :, None] - second[..., None, :], _DECIMALS)
        chances.append((np.sign(lead).mean(axis=(-2, -1)) + 1) / 2)
    return np.asarray(np.mean(chances, axis=0))


def bootstrap(statistic: Callable[[Sequence[Array]], Array], strata: Sequence[Array]) -> tuple[Array, Array, Array]:
    """`statistic`, and its percentile interval. The draws are seeded, so the same runs give the same interval."""
    result = stats.bootstrap(
        strata,
        lambda *drawn, axis: statistic(drawn),
        n_resamples=RESAMPLES,
        confidence_level=CONFIDENCE,
        method="percentile",
        vectorized=True,
        rng=np.random.default_rng(0),
    )
    return statistic(strata), result.confidence_interval.low, result.confidence_interval.high


def mean_with_interval(tasks: Sequence[Array]) -> Interval:
    """The interquartile mean."""
    return Interval(*map(float, bootstrap(interquartile_mean, tasks)))


def chance_with_interval(own: Sequence[Array], other: Sequence[Array]) -> Interval:
    """The chance of beating `other`. Each agent's seeds are drawn apart from the other's."""
    count = len(own)
    chance = bootstrap(lambda drawn: chance_of_beating(drawn[:count], drawn[count:]), [*own, *other])
    return Interval(*map(float, chance))


def profile_with_band(tasks: Sequence[Array], thresholds: Array) -> tuple[Array, Array, Array]:
    """The profile, and the lower and upper edge of its pointwise band."""
    return bootstrap(lambda drawn: share_above(drawn, thresholds), tasks)


def curve_with_band(curves: Array) -> tuple[Array, Array, Array]:
    """The mean of one task's curves, in shape (points, seeds), and the lower and upper edge of its pointwise band."""
    if curves.shape[1] == 1:  # The other seeds failed.
        return curves[:, 0], curves[:, 0], curves[:, 0]
    return bootstrap(lambda drawn: curves[:, drawn[0].astype(int)].mean(axis=-1), [np.arange(curves.shape[1])])


class Standing(NamedTuple):
    """One line of the leaderboard."""

    #: The score's label, made unique.
    name: str
    score: Score
    #: By measure, the interquartile mean.
    means: dict[str, Interval]
    #: By measure, the chance that the scored one beats this one on a task that both play. Empty if there is none.
    chances: dict[str, Interval]
    #: Means over the runs that did not fail.
    env_steps: float | None
    steps: float | None
    cpu_seconds: float | None

    @property
    def marked_name(self) -> str:
        """The name, with all that sets this agent apart from a plain learner."""
        score, marks = self.score, []
        if score.uses:
            marks.append({"model": "uses the model", "resets": "uses resets"}.get(score.uses, score.uses))
        elif score.agent != "random" and any(run.rounds and not run.env_steps for run in score.runs):
            marks.append("no counted step")
        if score.refusals:
            marks.append(f"without {', '.join(score.refusals)}")
        if score.failures:
            marks.append(f"{len(score.failures)} of {sum(run.refusal is None for run in score.runs)} runs failed")
        return f"{self.name} ({'; '.join(marks)})" if marks else self.name


class Comparison(NamedTuple):
    track: Track
    own: Standing
    #: All, with the scored one among them, from the best down. Those that play the same tasks stand together.
    standings: list[Standing]
    #: The same on the tasks that all play, if some play more.
    shared: "Comparison | None" = None

    @property
    def rivals(self) -> list[Standing]:
        """The others that have a task in common with the scored one."""
        return [each for each in self.others if each.chances]

    @property
    def others(self) -> list[Standing]:
        return [each for each in self.standings if each is not self.own]

    @property
    def title(self) -> str:
        title = f"Track {self.track.name}, version {self.track.version}"
        return title if self.own.score.comparable else f"{title}, quick: NOT COMPARABLE"

    @property
    def coverage(self) -> str:
        """The word that stands before "interval"."""
        return f"{CONFIDENCE:.0%}" if len(self.track.seeds) >= _ENOUGH_SEEDS else "rough"

    def to_tree(self) -> dict[str, object]:
        """`score.json`: the agent's own runs, and what follows from them."""

        def intervals(by_measure: dict[str, Interval]) -> dict[str, dict[str, float]]:
            return {measure: interval._asdict() for measure, interval in by_measure.items()}

        score = self.own.score
        return {
            **score.to_tree(),
            "tasks": [task.name for task in self.track.tasks if task.name not in score.refusals],
            "interquartile_mean": intervals(self.own.means),
            "probability_of_beating": {each.name: intervals(each.chances) for each in self.rivals},
        }


def _mean_of(score: Score, field: str) -> float | None:
    values = [getattr(run, field) for run in score.runs if run.failure is None and run.refusal is None]
    return None if not values or None in values else float(np.mean(values))


def _standing(track: Track, name: str, score: Score, own: Score | None) -> Standing:
    means, chances = {}, {}
    for measure in track.measures:
        tasks, own_tasks = score.by_task(measure), {} if own is None else own.by_task(measure)
        means[measure] = mean_with_interval(list(tasks.values()))
        if both := [task for task in tasks if task in own_tasks]:
            chances[measure] = chance_with_interval([own_tasks[task] for task in both], [tasks[task] for task in both])
    costs = (_mean_of(score, each) for each in ("env_steps", "steps", "cpu_seconds"))
    return Standing(name, score, means, chances, *costs)


def _compared(track: Track, scores: dict[str, Score]) -> Comparison:
    """The first of `scores` is the scored one."""

    def place(each: Standing) -> tuple[int, list[str], float]:
        return len(each.score.refusals), list(each.score.refusals), -each.means[track.main_measure].value

    (label, own), *others = scores.items()
    standings = [_standing(track, label, own, None), *(_standing(track, *each, own) for each in others)]
    return Comparison(track, standings[0], sorted(standings, key=place))


def by_name(label: str, baselines: Sequence[Score], others: Sequence[Score]) -> dict[str, Score]:
    """The scores that stand beside one with this label. A name that is taken gets a suffix."""
    named: dict[str, Score] = {}
    for suffix, scores in (("baseline", baselines), ("other", others)):
        for score in scores:
            name = score.label
            while name in (label, *named):
                name = f"{name} {suffix}"
            named[name] = score
    return named


def compare(track: Track, own: Score, baselines: Sequence[Score], others: Sequence[Score] = ()) -> Comparison:
    """`own` against the baselines and the user's `others`."""
    named = {own.label: own, **by_name(own.label, baselines, others)}
    comparison, left_out = _compared(track, named), {task for score in named.values() for task in score.refusals}
    shared = tuple(task for task in track.tasks if task.name not in left_out)
    if not shared or all(score.refusals.keys() == left_out for score in named.values()):
        return comparison
    for name, score in named.items():
        named[name] = replace(score, runs=tuple(run for run in score.runs if run.task not in left_out))
    return comparison._replace(shared=_compared(replace(track, tasks=shared), named))
