"""Reading a study file."""

import itertools
import json
import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from mfg_agents.recipes.recipe import Recipe, is_solver_class
from mfg_agents.recipes.user_code import is_source, load_source, short_name
from mfg_agents.registry import BUILT_IN
from mfg_agents.runs.config import as_budget
from mfg_envs._support.checks import as_integer, as_sequence
from mfg_envs.errors import InputError, match_name, plain_name
from mfg_scripts.options import arguments_beside, as_text, merged, read_toml, settings_beside, source_beside

MAX_RUNS = 100_000
_REQUIRED = ("games", "agents", "seeds", "iterations")
_ENTRY_KEYS = ("name", "label", "args", "grid")
_METHOD_KEYS = ("solver", "solver_args", "density", "density_args", "init_from")
_AGENT_KEYS = (*_ENTRY_KEYS, *_METHOD_KEYS, "iterations", "games")


class Setting(NamedTuple):
    """An argument of a part: the game, the agent, the solver or the density."""

    part: str
    name: str


class Line(NamedTuple):
    """One game with one agent, to be run for each seed."""

    game: str
    agent: str
    recipe: Recipe
    seeds: tuple[int, ...]
    #: Its values of the settings that the study varies.
    varied: dict[Setting, str | float]


class _Variant(NamedTuple):
    label: str
    name: str | None
    arguments: dict[str, object]
    options: dict[str, Any]
    #: The arguments as the study gives them, before any path is resolved.
    written: dict[str, object]


def _as_list(name: str, value: object) -> list[object]:
    if isinstance(value, str | dict):
        return [value]
    if not isinstance(value, list) or not value:
        raise InputError(f"{name} must be a list with at least one entry; got {value!r}")
    return value


def _limit(count: int) -> None:
    if count > MAX_RUNS:
        raise InputError(f"The study has {count:,} runs or more, and the limit is {MAX_RUNS:,}. Split it.")


def _variants(kind: str, given: object, keys: tuple[str, ...], folder: Path) -> Iterator[_Variant]:
    """An entry is a name, or a table whose other keys are arguments. `grid` lists values to try in turn."""
    table = given if isinstance(given, dict) else {"name": given}
    options: dict[str, Any] = {plain_name(key): value for key, value in table.items() if plain_name(key) in keys}
    loose = {key: value for key, value in table.items() if plain_name(key) not in keys}
    if "name" not in options and "solver" not in options:
        raise InputError(f"Each table in {kind} needs the key 'name'; got {given!r}")
    name = source_beside(folder, as_text(f"Each of {kind}", options["name"])) if "name" in options else None
    for key in ("args", "grid", "solver_args", "density_args"):
        if not isinstance(options.setdefault(key, {}), dict):
            raise InputError(f"{key} must be a table; got {options[key]!r}")
    grid = {key: _as_list(f"grid.{key}", values) for key, values in options["grid"].items()}
    _limit(math.prod(map(len, grid.values())))
    for values in itertools.product(*grid.values()):
        varied = dict(zip(grid, values, strict=True))
        arguments = merged(merged(loose, options["args"]), varied)
        if "label" in options:
            stem, shown = as_text("label", options["label"]), varied
        else:
            stem = short_name(name or str(options["solver"]))
            chosen = {
                key: options[key] for key in ("solver", "density", "iterations", "init_from") if name and key in options
            }
            shown = {**arguments, **chosen, **options["solver_args"], **options["density_args"]}
        label = " ".join([stem, *(f"{key}={_show(value)}" for key, value in shown.items())])
        yield _Variant(label, name, arguments_beside(folder, kind, arguments), options, arguments)


def _show(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.12g}"
    return value if isinstance(value, str) else json.dumps(value, separators=(",", ":"), default=str)


def _all_variants(kind: str, given: object, keys: tuple[str, ...], folder: Path) -> list[_Variant]:
    variants: dict[str, _Variant] = {}
    for entry in _as_list(kind, given):
        for variant in _variants(kind, entry, keys, folder):
            if variants.setdefault(variant.label, variant) is not variant:
                raise InputError(f"Two of the {kind} are called {variant.label!r}. Drop one, or give each a label.")
    return list(variants.values())


def _is_solver(name: str) -> bool:
    if is_source(name):
        return is_solver_class(load_source(name))
    return plain_name(name) in map(plain_name, BUILT_IN["solver"])


def _with_method(recipe: Recipe, agent: _Variant, folder: Path) -> Recipe:
    """`recipe` with one entry of `agents`, which may name a solver in place of an agent."""
    parts = settings_beside(folder, {key: agent.options[key] for key in _METHOD_KEYS if key in agent.options})
    recipe = replace(recipe, **parts)
    if agent.name is not None and not _is_solver(agent.name):
        return replace(recipe, agent=agent.name, agent_args=agent.arguments)
    if agent.name is not None and "solver" in parts:
        raise InputError(f"The entry {agent.label!r} names two solvers: drop its name or its solver")
    return replace(recipe, solver=agent.name or recipe.solver, solver_args=merged(recipe.solver_args, agent.arguments))


def _number_or_text(value: object) -> str | float:
    return value if isinstance(value, int | float) and not isinstance(value, bool) else _show(value)


def _settings_of(part: str, variant: _Variant) -> dict[Setting, str | float]:
    tables = {part: variant.written, **{kind: variant.options[f"{kind}_args"] for kind in ("solver", "density")}}
    return {
        Setting(kind, plain_name(key)): _number_or_text(value)
        for kind, table in tables.items()
        for key, value in table.items()
    }


def _varied(part: str, variants: list[_Variant]) -> dict[str, dict[Setting, str | float]]:
    """For each label, its values of the settings that differ between entries of the same name."""
    settings = {variant.label: _settings_of(part, variant) for variant in variants}
    first_of_name: dict[str | None, dict[Setting, str | float]] = {}
    varied = set()
    for variant in variants:
        first = first_of_name.setdefault(variant.name, settings[variant.label])
        varied |= {key for key, _ in first.items() ^ settings[variant.label].items()}
    return {label: {key: value for key, value in own.items() if key in varied} for label, own in settings.items()}


def read_study(path: Path) -> list[Line]:
    study = read_toml(path, (*_REQUIRED, "target", "budget"))
    if missing := [key for key in _REQUIRED if key not in study]:
        raise InputError(f"{path} lacks {', '.join(missing)}. A study needs {', '.join(_REQUIRED)}.")
    seeds = tuple(as_integer("Each of seeds", seed, 0) for seed in as_sequence("seeds", study["seeds"]))
    if len(seeds) == 1 and not isinstance(study["seeds"], list):
        (number,) = seeds
        first = list(range(number)) if number <= 10 else f"[0, 1, ..., {number - 1}]"
        raise InputError(
            f"Does seeds = {number} mean the seed {number}, or {number} seeds? "
            f"Write seeds = [{number}] for the one, or list them all: seeds = {first or [0, 1, 2]}."
        )
    if not seeds or len(set(seeds)) < len(seeds):
        raise InputError(f"seeds must list at least one seed, and each once; got {list(seeds)}")
    folder = path.parent.absolute()
    games = _all_variants("games", study["games"], _ENTRY_KEYS, folder)
    agents = _all_variants("agents", study["agents"], _AGENT_KEYS, folder)
    _limit(len(games) * len(agents) * len(seeds))
    varied_in_games, varied_in_agents = _varied("game", games), _varied("agent", agents)
    target, budget = study.get("target"), as_budget(study.get("budget")).get("budget")
    labels, lines = [game.label for game in games], []
    for game, agent in itertools.product(games, agents):
        wanted = _as_list("An agent's games", agent.options.get("games", labels))
        if game.label in [match_name("game of the study", each, labels) for each in wanted]:
            iterations = as_integer("iterations", agent.options.get("iterations", study["iterations"]), 0)
            recipe = Recipe(str(game.name), game.arguments, iterations=iterations, target=target, budget=budget)
            varied = varied_in_games[game.label] | varied_in_agents[agent.label]
            lines.append(Line(game.label, agent.label, _with_method(recipe, agent, folder), seeds, varied))
    return lines
