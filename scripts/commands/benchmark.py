import json
from dataclasses import dataclass
from functools import partial
from typing import Annotated

from mfg_agents.runs.folder import as_folder
from mfg_envs._support.checks import as_integer
from mfg_envs._support.text import as_path
from mfg_envs.errors import InputError, match_name
from mfg_scripts.benchmarks import (
    comparisons,
    continuous,
    economies,
    graphons,
    manual,
    observations,
    roads,
    scaling,
    signals,
    solving,
)
from mfg_scripts.benchmarks.timing import Clock, machine, until_missing
from mfg_scripts.options import Count, default_is
from mfg_scripts.outputs import require_replaceable, write_output
from mfg_scripts.text import markdown_table
from mfg_scripts.threads import one_thread

SECTIONS = {
    "rounds": comparisons.rounds,
    "stationary": comparisons.stationary_rounds,
    "mfglib": solving.converted_games,
    "solve": solving.built_in_games,
    "solve-others": solving.other_games,
    "solve-mfglib": solving.beside_mfglib,
    "economies": economies.economies,
    "roads": roads.roads,
    "graphons": graphons.graphons,
    "sampling": comparisons.sampling,
    "deep": comparisons.deep,
    "continuous": continuous.continuous,
    "gymnasium": continuous.adapter,
    "observations": observations.observations,
    "signals": signals.signals,
    "start-up": comparisons.start_up,
    "threads": scaling.threads,
    "growth": scaling.growth,
    "manual": manual.manual,
    "long-noise": scaling.long_noise,
    "quality": comparisons.time_to_quality,
    "workers": scaling.workers,
}


@dataclass
class Command:
    """Measure speed beside MFGLib, OpenSpiel, QuantEcon, AequilibraE and other libraries. Keep the machine idle."""

    out: str = "benchmark.json"
    """The JSON file for the figures, the hardware and the versions."""
    only: Annotated[tuple[str, ...], default_is("all")] = ()
    """Some of: rounds, stationary, mfglib, solve, solve-others, solve-mfglib, sampling, deep, continuous, gymnasium,
    observations, signals, start-up, threads, growth, manual, long-noise, economies, roads, graphons, quality,
    workers."""
    repeats: Count = 5
    """Each figure is the median of this many timings; of three at most for the slow ones."""
    road_files: Annotated[tuple[str, ...], default_is("a grid city")] = ()
    """For the section roads: the paths of a TNTP network and of its trips."""
    toll_weight: float = 0.0
    """For the section roads: the time that one unit of toll is worth."""
    distance_weight: float = 0.0
    """For the section roads: the time that one unit of length is worth."""

    def run(self) -> None:
        names = list(dict.fromkeys(match_name("section", name, SECTIONS) for name in self.only or SECTIONS))
        clock, path = Clock(as_integer("repeats", self.repeats, 1)), as_path(self.out)
        if len(self.road_files) not in (0, 2):
            raise InputError("--road-files takes two paths: a TNTP network, and then its trips")
        weights = self.toll_weight, self.distance_weight
        sections = SECTIONS | {"roads": partial(roads.roads, files=self.road_files, weights=weights)}
        if path.is_dir():
            raise InputError(f"--out must name a JSON file; {path} is a folder")
        require_replaceable([path])
        as_folder(path.parent).mkdir(parents=True, exist_ok=True)
        rows = []
        for name in names:
            with one_thread():
                found = list(until_missing(sections[name](clock)))
            header = ("work", "ours", "beside", "ratio", "target", "verdict")
            print(f"## {name}\n\n{markdown_table([header, *(row.cells() for row in found)])}\n", flush=True)
            rows += [{"section": name, **row._asdict(), "ratio": row.ratio, "verdict": row.verdict} for row in found]
            write_output(path, json.dumps({**machine(), "repeats": clock.repeats, "results": rows}, indent=2) + "\n")
        print(f"The figures are in {path}")
