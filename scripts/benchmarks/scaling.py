"""How time and memory grow at ten times the size, and what a second core gains as a thread or as a worker."""

import multiprocessing
import platform
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numba
import numpy as np

from mfg_agents import FictitiousPlay, MonteCarloDensity, Result, solve
from mfg_envs import Game, GameWarning, exploitability_bounds, make_env, make_game, parallel_env, uniform_policy
from mfg_envs.games import Charging, Maze
from mfg_scripts.benchmarks.timing import Clock, Row, Work
from mfg_scripts.threads import kernel_threads

_TIME = ("at most", 13)


def _megabytes_after(work: Work) -> float:
    work()
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, getrusage would report the parent's peak.
        return float(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024e-6
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1e-6 if sys.platform == "darwin" else 1024e-6)


def peak_memory(name: str, work: Work, target: tuple[str, float] | None = None) -> Row:
    """The peak resident memory of a new process that does `work`."""
    if platform.system() == "Windows":
        return Row(name, None, "MB", note="not measured on Windows")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return Row(name, pool.submit(_megabytes_after, work).result(), "MB", target=target)


def _allocated(work: Work) -> float:
    """The peak of what Python and NumPy allocate during `work`, in kB. Kernels allocate nothing."""
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1] / 1e3
    finally:
        tracemalloc.stop()


def _maze_rounds(side: int, horizon: int, rounds: int) -> Work:
    cells = np.full((side, side), ".")
    cells[side // 4, side // 4 : -side // 4] = "#"
    cells[side // 20, side // 20], cells[side // 2, side // 2] = "S", "G"
    game = Maze(["".join(row) for row in cells], horizon)
    return lambda: FictitiousPlay(game).run(rounds)


def _density(episodes: int) -> Work:
    game = make_game("BeachBar-v0")
    return partial(MonteCarloDensity(episodes).estimate, make_env(game), uniform_policy(game), 0)


def _players(count: int) -> Work:
    env = parallel_env(make_game("BeachBar-v0"), count)
    actions = dict.fromkeys(env.possible_agents, 1)

    def episode() -> None:
        env.reset(seed=0)
        while env.agents:
            env.step(actions)

    return episode


def tenfold(clock: Clock, name: str, large: Work, beside: str, base: Work, most_memory: float = 11) -> Iterator[Row]:
    before, after = clock.for_slow_work().seconds(base, large)
    yield Row(f"time at 10 times the {name}", after, "s", beside, before, _TIME)
    target = ("at most", most_memory)
    yield Row(f"memory at 10 times the {name}", _allocated(large), "kB", beside, _allocated(base), target)


def growth(clock: Clock) -> Iterator[Row]:
    rows = partial(tenfold, clock)
    maze = _maze_rounds(100, 200, 3)
    yield from rows("states: maze of 316 × 316, horizon 200", _maze_rounds(316, 200, 3), "100 × 100", maze)
    yield from rows("horizon: maze of 100 × 100, horizon 2,000", _maze_rounds(100, 2000, 3), "horizon 200", maze)
    yield from rows("episodes: 2,000,000 players", _density(2_000_000), "200,000", _density(200_000))
    many, few = _maze_rounds(100, 200, 50), _maze_rounds(100, 200, 5)
    yield from rows("rounds: 50 on a maze of 100 × 100", many, "5", few, most_memory=1.01)
    yield from rows("players: 10,000 in PettingZoo", _players(10_000), "1,000", _players(1000))


def _solve_for_crowds(game: Game, max_sweeps: int | None = None) -> Result:
    with warnings.catch_warnings(action="ignore", category=GameWarning):  # Of the limit on sweeps.
        return solve(game, sees_crowd=True, max_sweeps=max_sweeps)


def long_noise(clock: Clock) -> Iterator[Row]:
    short, long = Charging(horizon=24), Charging(horizon=240)
    works: dict[str, Callable[[Game], object]] = {
        "10 sweeps of solve(sees_crowd=True)": partial(_solve_for_crowds, max_sweeps=10),
        "exploitability_bounds": lambda game: exploitability_bounds(game, uniform_policy(game)),
    }
    for name, work in works.items():
        before, after = clock.for_slow_work().seconds(partial(work, short), partial(work, long))
        yield Row(f"{name}, Charging with horizon 240", after, "s", "horizon 24", before, _TIME)


_STUDY = """
games = ["LinearQuadratic-v0"]
agents = ["q-learning"]
seeds = [0, 1, 2, 3]
"""


def threads(clock: Clock) -> Iterator[Row]:
    if numba.config.NUMBA_NUM_THREADS < 2:  # type: ignore[attr-defined]
        yield Row("two threads", None, note="missing: a second core")
        return
    works: dict[str, Work] = {
        f"10 exact rounds, {name}": partial(FictitiousPlay(make_game(name)).run, 10)
        for name in ("Maze-v0", "LinearQuadraticCommonNoise-v0")
    }
    works["Monte-Carlo density of 2,000,000 players"] = _density(2_000_000)
    for name, work in works.items():
        two, one = clock.seconds(kernel_threads(2)(work), kernel_threads(1)(work))
        yield Row(f"two threads: {name}", two, "s", "one thread", one, speed_up=True)


def _sweep_seconds(count: int, rounds: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "study.toml").write_text(f"{_STUDY}iterations = {rounds}")
        command = [sys.executable, "-m", "mfg_scripts", "sweep", "study.toml", "--out", "out", "--workers", str(count)]
        started = time.perf_counter()
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
        return time.perf_counter() - started


def workers(clock: Clock) -> Iterator[Row]:
    """Timed once, and long enough that the few seconds of start-up and plotting do not decide it."""
    _sweep_seconds(2, rounds=1)
    two, one = (_sweep_seconds(count, rounds=60) for count in (2, 1))
    yield Row(
        "mfg sweep of 4 Q-learning runs, two workers", two, "s", "one worker", one, ("at least", 1.6), speed_up=True
    )
