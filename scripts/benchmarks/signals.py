"""Games whose players see only signals, at the size of `SISSymptoms-v0` and at over ten times that."""

import math
from collections.abc import Iterator
from functools import partial

from mfg_agents import solve
from mfg_envs import exploitability, uniform_policy
from mfg_envs.games import SISSymptoms
from mfg_scripts.benchmarks.timing import Clock, Row


def signals(clock: Clock, horizons: tuple[int, int] = (7, 9)) -> Iterator[Row]:
    """Two more steps give 16 times the histories, and one gives only 4 times."""
    for horizon, target in zip(horizons, (("at most", 5), None), strict=True):
        game = SISSymptoms(horizon)
        name = f"SISSymptoms-v0 with {game.n_states:,} histories and {math.prod(game.shape):,} cells"
        works = partial(SISSymptoms, horizon), partial(exploitability, game, uniform_policy(game))
        building, scoring = clock.for_slow_work().least_processor_seconds(*works)
        yield Row(f"{name}: building it", building)
        yield Row(f"{name}: one exploitability", scoring)
        solve(SISSymptoms(min(horizon, 5)))  # Compiles its kernels.
        result = solve(game, max_seconds=600)
        work, seconds = f"{name}: solve, in {result.metrics['sweeps'][-1]:,.0f} sweeps", result.metrics["seconds"][-1]
        short = Row(work, float(seconds), note="MISSED: short of its tolerance")
        yield short._replace(target=target, note="") if result.converged else short
