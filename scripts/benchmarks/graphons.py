"""Graphon games: `solve` on each named graphon, and exact rounds at ten times the labels and the horizon."""

from collections.abc import Iterator

from mfg_agents import FictitiousPlay
from mfg_envs import Game
from mfg_envs.games import GraphonInvestment, GraphonSIS
from mfg_scripts.benchmarks.solving import solved_row
from mfg_scripts.benchmarks.timing import Clock, Row, Work


def _rounds(game: Game) -> Work:
    return lambda: FictitiousPlay(game).run(5)


def graphons(clock: Clock) -> Iterator[Row]:
    for kind in (GraphonSIS, GraphonInvestment):
        for graphon in ("uniform-attachment", "ranked-attachment", "erdos-renyi"):
            yield solved_row(f"{kind.__name__}, {graphon}", kind(graphon), 10)
        games = kind(), kind(n_labels=1001), kind(horizon=499)
        usual, *larger = clock.for_slow_work().seconds(*map(_rounds, games))
        for size, seconds in zip(("1,001 labels", "horizon 499"), larger, strict=True):
            yield Row(f"5 exact rounds of {kind.__name__} with {size}", seconds, "s", "its defaults", usual)
