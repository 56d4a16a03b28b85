"""The stopwatch, one row of results, and the machine that they came from."""

import operator
import platform
import statistics
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from mfg_agents.runs.config import version_of
from mfg_envs.errors import InputError
from mfg_scripts.threads import usable_cores

Work = Callable[[], object]
_PACKAGES = (
    "mfg-envs",
    "numpy",
    "numba",
    "gymnasium",
    "torch",
    "stable_baselines3",
    "mfglib",
    "open_spiel",
    "quantecon",
    "aequilibrae",
)
_RELATIONS = {"at least": operator.ge, "at most": operator.le}


class Clock(NamedTuple):
    repeats: int

    def _timings(self, works: tuple[Work, ...], now: Callable[[], float]) -> list[list[float]]:
        """All are warmed up and then take turns, so that drift hits them alike."""
        times: list[list[float]] = [[] for _ in works]
        for _ in range(self.repeats + 1):
            for work, taken in zip(works, times, strict=True):
                started = now()
                work()
                taken.append(now() - started)
        return [taken[1:] for taken in times]

    def seconds(self, *works: Work) -> list[float]:
        """The median time of each."""
        return [statistics.median(taken) for taken in self._timings(works, time.perf_counter)]

    def least_processor_seconds(self, *works: Work) -> list[float]:
        """The best time of each, for work so short that any other process would show."""
        return [min(taken) for taken in self._timings(works, time.process_time)]

    def for_slow_work(self) -> "Clock":
        return Clock(min(self.repeats, 3))


def _amount(value: float, unit: str) -> str:
    if unit == "s":
        scales = ((1, "s"), (1e-3, "ms"), (1e-6, "µs"))
        value = float(f"{value:.3g}")  # First, so that 999.9 ms become 1 s.
        scale, name = next((each for each in scales if value >= each[0]), (1e-9, "ns"))
        return f"{value / scale:.3g} {name}"
    if not unit:
        return f"{value:.2g}"
    if unit == "steps/s":
        return f"{value / 1e6:.3g} M steps/s"
    if unit == "relative":
        return f"{value:.1e}"
    return f"{value:,.0f} {unit}"


class Row(NamedTuple):
    """Ours beside another figure in the same unit. Without that one, `note` says why."""

    work: str
    ours: float | None
    unit: str = "s"
    beside: str = ""
    theirs: float | None = None
    #: Such as ("at least", 50). It bounds the ratio, or with no figure beside, ours itself.
    target: tuple[str, float] | None = None
    #: The ratio is ours over theirs; for a speed-up in time, theirs over ours.
    speed_up: bool = False
    note: str = ""

    @property
    def ratio(self) -> float | None:
        if self.ours is None or not self.theirs or not self.unit:
            return None
        return self.theirs / self.ours if self.speed_up else self.ours / self.theirs

    @property
    def verdict(self) -> str:
        figure = self.ratio if self.beside else self.ours
        if self.target is None or figure is None:
            return self.note
        return "met" if _RELATIONS[self.target[0]](figure, self.target[1]) else "MISSED"

    def cells(self) -> tuple[str, ...]:
        ratio = self.ratio
        return (
            self.work,
            "" if self.ours is None else _amount(self.ours, self.unit),
            self.beside + ("" if self.theirs is None else f": {_amount(self.theirs, self.unit)}"),
            "" if ratio is None else f"{ratio:,.0f}" if ratio >= 100 else f"{ratio:.3g}",
            "" if self.target is None else f"{self.target[0]} {self.target[1]:,g}",
            self.verdict,
        )


def until_missing(rows: Iterator[Row]) -> Iterator[Row]:
    """A section ends at the first library that is not installed, with a row that names it."""
    try:
        yield from rows
    except (ImportError, InputError) as error:
        cause = error if isinstance(error, ImportError) else error.__cause__
        if not isinstance(cause, ImportError):
            raise
        yield Row("the rest of this section", None, note=f"missing: {cause.name}")


def machine() -> dict[str, object]:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    cpu = next(names, platform.processor())
    return {
        "hardware": {"cpu": cpu, "cores": usable_cores(), "system": f"{platform.system()} {platform.machine()}"},
        "versions": {"python": platform.python_version(), **{name: version_of(name) for name in _PACKAGES}},
    }
