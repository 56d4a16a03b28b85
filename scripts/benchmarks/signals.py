"""Games whose players see only signals: `solve` on `SISSymptoms-v0`, and exact work at over ten times its size."""

from collections.abc import Iterator
from functools import partial

from mfg_agents import FictitiousPlay
from mfg_envs.games import SISSymptoms
from mfg_scripts.benchmarks.solving import solved_row
from mfg_scripts.benchmarks.timing import Clock, Row


def _exact_round(horizon: int) -> None:
    FictitiousPlay(SISSymptoms(horizon)).run(1)


def signals(clock: Clock, horizon: int = 7) -> Iterator[Row]:
    """Two more steps give 16 times the histories, and one gives only 4 times."""
    yield solved_row("SISSymptoms-v0", SISSymptoms(horizon), 5)
    for name, work in (("building", SISSymptoms), ("building and one exact round of", _exact_round)):
        usual, large = clock.for_slow_work().least_processor_seconds(partial(work, horizon), partial(work, horizon + 2))
        yield Row(f"{name} SISSymptoms-v0 with 16 times the histories", large, "s", "its defaults", usual)
