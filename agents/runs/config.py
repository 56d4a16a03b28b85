"""`config.json`: how a run's game, solver, agent and density are written down, and read back."""

import json
import platform
import sys
from collections.abc import Mapping
from functools import cache
from importlib import metadata
from pathlib import Path
from types import UnionType
from typing import Any

import numpy as np

from mfg_agents import registry
from mfg_agents.protocols import Task, configured
from mfg_agents.runs.arguments import UNKNOWN, is_opaque, to_json
from mfg_agents.runs.migrate import FORMAT_VERSION, migrate_config
from mfg_agents.runs.storage import Json, reading
from mfg_envs._support.arguments import inherited_parameters
from mfg_envs._support.checks import as_integer, as_number
from mfg_envs._support.text import read_text
from mfg_envs.continuous_game import SampledGame
from mfg_envs.envs.simulator import Simulator
from mfg_envs.errors import InputError
from mfg_envs.game import Game
from mfg_envs.games.registry import origin_of

#: The keys of `config.json` that name a part, and the fields of a recipe that do.
PARTS = ("game", "agent", "density", "solver")
#: What a game's entry may hold beside its arguments.
OVERRIDES = ("initial", "discount", "tolls")
#: What the run itself passes to a solver's constructor.
SOLVER_PARTS = ("game", "agent", "density", "seed")
# The type of each value in `config.json`: in the entry of a part, and at the top.
_ENTRY_TYPES: dict[str, type | UnionType] = {"name": str, "class": str, "arguments": dict, "own_code": bool}
_RUN_TYPES: dict[str, type | UnionType] = {
    "seed": int,
    "iterations": int,
    "target": float | int | None,
    "checkpoint_seconds": float | int,
}


def _entry(thing: object, name: str | None, arguments: Mapping[str, object], source: Json) -> Json:
    """`name` is the built-in one, if any, and `source` is how the user named it.

    `own_code` marks what the user must name again: no name in a folder is ever imported.
    """
    kind, is_own = type(thing), name is None or bool(source)
    called_with = source.get("arguments")
    stored = to_json(arguments if called_with is None else called_with, keep_types=is_own)
    return {
        "name": source.get("name", name or f"{kind.__module__}:{kind.__qualname__}"),
        "class": kind.__name__,
        "arguments": stored,
        "own_code": is_own or is_opaque(stored),
        "from_call": called_with is not None,
    }


def _describe_game(game: Game | SampledGame | Simulator, source: Json) -> Json:
    if isinstance(game, Simulator):
        return _entry(game, None, {}, {"name": getattr(game.make, "__name__", "simulator"), **source})
    name, arguments = origin_of(game) or (None, game.arguments())
    overrides = {key: np.asarray(value).tolist() for key, value in game.overrides.items()}
    return _entry(game, name, arguments, source) | overrides


def _describe_part(kind: str, part: Any, task: Task, source: Json) -> Json:
    """A part's arguments are read from its attributes of the same names."""
    names = [name for name in inherited_parameters(type(part)) if kind != "solver" or name not in SOLVER_PARTS]
    arguments = {name: getattr(part, name, UNKNOWN) for name in names}
    arguments |= {} if kind == "solver" else configured(part, task)
    if task.sees_crowd and isinstance(arguments.get("starts"), np.ndarray | list | tuple):
        arguments["starts"] = np.asarray(arguments["starts"]).tolist()  # Whole, however large: resuming needs them.
    return _entry(part, registry.name_of(kind, part), arguments, source)


@cache
def version_of(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


def parts_of(solver: Any) -> dict[str, Any]:
    """A solver, with the agent and the density estimator that it keeps, or None for each that it does not."""
    agent, density = (getattr(solver, kind, None) for kind in ("agent", "density"))
    return {"solver": solver, "agent": agent, "density": density if hasattr(density, "estimate") else None}


def as_budget(budget: object) -> Json:
    """The entry of `config.json`. A run without a budget has none."""
    return {} if budget is None else {"budget": as_integer("budget", budget, 1)}


def describe_run(solver: Any, iterations: int, target: float | None, checkpoint_seconds: float) -> Json:
    """The contents of `config.json` for a run of a solver."""
    problem, parts, sources = solver.problem, parts_of(solver), solver.sources
    if target is not None and problem.scoring.is_bound:
        raise InputError(
            "target needs exact exploitability, and this game gives only a lower bound. Stop by iterations or budget "
            "instead."
        )
    deep = [name for name in ("torch", "stable_baselines3") if name in sys.modules]
    versions = {name: version_of(name) for name in ("mfg-envs", "numpy", "numba", "gymnasium", *deep)}
    task = Task(problem.game, problem.kind == "crowds", solver.is_self_play)
    described = {
        kind: _describe_part(kind, part, task, sources.get(kind, {}))
        for kind, part in parts.items()
        if part is not None
    }
    game = _describe_game(problem.game, sources.get("game", {}))
    if solver.ledger.earlier_rounds:
        described["agent"]["rounds_trained"] = solver.ledger.earlier_rounds
    return {
        "format_version": FORMAT_VERSION,
        "game": game,
        **{kind: described.get(kind) for kind in parts},
        "seed": solver.ledger.seed,
        "merged_paths": problem.game.scenarios.merges,
        "versions": {"python": platform.python_version(), **versions},
        "iterations": iterations,
        "target": None if target is None else as_number("target", target, 0),
        "checkpoint_seconds": as_number("checkpoint_seconds", checkpoint_seconds, 0),
    }


def read_config(path: Path) -> Json:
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
        config = migrate_config(config)
        parts = [config["game"], config["solver"], *(config[kind] for kind in ("agent", "density") if config[kind])]
        expected = [(part[key], kind) for part in parts for key, kind in _ENTRY_TYPES.items()]
        expected += [(config[key], kind) for key, kind in _RUN_TYPES.items()]
        expected.append((config.get("budget", 0), int))
        for value, kind in expected:
            if not isinstance(value, kind):
                raise ValueError(f"{value!r} stands where another type of value belongs")
        return dict(config)
