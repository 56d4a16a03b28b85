"""`config.json`: how a run's game, solver, agent and density are written down, and read back."""

import json
import os
import platform
import sys
from collections.abc import Mapping
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from mfg_agents.arenas import World
from mfg_agents.runs.storage import reading
from mfg_envs.arguments import parameters_of
from mfg_envs.errors import InputError
from mfg_envs.game import Game
from mfg_envs.games.registry import origin_of
from mfg_envs.text import read_text

FORMAT_VERSION = 1
#: The built-in parts, by their names in `config.json` and on the command line.
BUILT_IN = {
    "agent": {"exact": "ExactAgent", "q-learning": "QLearningAgent", "sb3": "SB3Agent"},
    "density": {"exact": "ExactDensity", "monte-carlo": "MonteCarloDensity"},
    "solver": {"fictitious-play": "FictitiousPlay", "mirror-descent": "MirrorDescent", "convex": "ConvexSolver"},
}
#: What the run itself passes to a solver's constructor.
SOLVER_PARTS = ("game", "agent", "density", "seed")
#: Marks an argument that JSON cannot hold, such as a function.
OPAQUE = "$object"
_MAX_STORED_ITEMS = 10_000


def storable(value: Any) -> Any:
    if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and value.size <= _MAX_STORED_ITEMS):
        value = value.tolist()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, list | tuple | range | set):
        return [storable(item) for item in value]
    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        return {key: storable(item) for key, item in value.items()}
    return {OPAQUE: getattr(value, "__qualname__", type(value).__qualname__)}


def is_opaque(value: Any) -> bool:
    if isinstance(value, dict):
        return OPAQUE in value or any(map(is_opaque, value.values()))
    return isinstance(value, list) and any(map(is_opaque, value))


def entry(name: str, arguments: Mapping[str, Any], own_code: bool) -> dict[str, Any]:
    """`own_code` marks what the user must name again: no name in a folder is ever imported."""
    stored = storable(arguments)
    return {"name": name, "arguments": stored, "own_code": own_code or is_opaque(stored)}


def _class_name(thing: Any) -> str:
    return f"{type(thing).__module__}:{type(thing).__qualname__}"


def _describe_game(world: World) -> dict[str, Any]:
    if not isinstance(world, Game):
        return entry(getattr(world.make, "__name__", "simulator"), {}, own_code=True)
    origin = origin_of(world)
    return entry(*origin, own_code=False) if origin else entry(_class_name(world), world.arguments(), own_code=True)


def _describe_part(kind: str, part: Any, world: World) -> dict[str, Any] | None:
    """A part's arguments are read from its attributes of the same names."""
    if part is None:
        return None
    names = [name for name in parameters_of(type(part)) if kind != "solver" or name not in SOLVER_PARTS]
    arguments = {name: getattr(part, name) for name in names if hasattr(part, name)}
    if hasattr(part, "filled_in"):
        arguments |= part.filled_in(world)
    ours = type(part).__module__.startswith("mfg_agents.")
    name = next((name for name, known in BUILT_IN[kind].items() if ours and known == type(part).__name__), None)
    return entry(name or _class_name(part), arguments, own_code=name is None)


@cache
def version_of(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


def describe_run(solver: Any) -> dict[str, Any]:
    world = solver.game
    deep = [name for name in ("torch", "stable_baselines3") if name in sys.modules]
    versions = {name: version_of(name) for name in ("mfg-envs", "numpy", "numba", "gymnasium", *deep)}
    return {
        "format_version": FORMAT_VERSION,
        "game": _describe_game(world),
        "solver": _describe_part("solver", solver, world),
        "agent": _describe_part("agent", getattr(solver, "agent", None), world),
        "density": _describe_part("density", getattr(solver, "density", None), world),
        **solver.sources,
        "seed": solver.seed,
        "merged_paths": world.scenarios.merges,
        "versions": {"python": platform.python_version(), **versions},
    }


def read_config(path: Path) -> dict[str, Any]:
    if not path.parent.is_dir():
        raise InputError(f"{path.parent} is not a folder. Name the folder of a run.")
    if not path.exists():
        raise InputError(f"{path.parent} is not a run: {path.name} is missing")
    with reading(path):
        config = json.loads(read_text(path, 10**9))
        version = config["format_version"]
        if type(version) is not int or version < 1:
            raise ValueError(f"its format_version is {version!r}")
        if version > FORMAT_VERSION:
            raise InputError(
                f"{path} has format_version {version}, which is newer than the {FORMAT_VERSION} that this "
                "release reads. Upgrade mfg-envs."
            )
        parts = [config["game"], config["solver"], *(config[kind] for kind in ("agent", "density") if config[kind])]
        expected = [(part[key], kind) for part in parts for key, kind in _ENTRY_TYPES.items()]
        expected += [(config[key], kind) for key, kind in _RUN_TYPES.items()]
        for value, kind in expected:
            if not isinstance(value, kind):
                raise ValueError(f"{value!r} stands where another type of value belongs")
        return dict(config)


_ENTRY_TYPES: dict[str, Any] = {"name": str, "arguments": dict, "own_code": bool}
_RUN_TYPES: dict[str, Any] = {
    "seed": int,
    "iterations": int,
    "target": float | int | None,
    "checkpoint_seconds": float | int,
}
