"""From a study's lines to checked jobs, each named by its full settings."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from importlib import metadata
from types import MappingProxyType
from typing import NamedTuple

from mfg_agents import ExactAgent, ExactDensity, FlowEstimator, Responder, SB3Agent, Solver, registry
from mfg_agents.evaluation.true_flow import true_flow_settings
from mfg_agents.recipes.recipe import PARTS, Recipe, build_game
from mfg_agents.recipes.user_code import code_of, digest_of, short_name, source_file
from mfg_agents.runs.loop import as_budget
from mfg_agents.solvers.auto import ENOUGH_ROUNDS
from mfg_envs.errors import InputError
from mfg_envs.games.registry import is_gymnasium_id
from mfg_scripts.plug_ins import restoring_folder
from mfg_scripts.sweeps.game_inputs import observe_game
from mfg_scripts.sweeps.jobs import Job
from mfg_scripts.sweeps.study import Line, Setting
from mfg_scripts.text import slug


class Entry(NamedTuple):
    game: str
    agent: str
    job: Job
    #: Its values of the settings that the study varies.
    varied: Mapping[Setting, str | float] = MappingProxyType({})


def _parts_of(solver: Solver) -> list[object]:
    """The solver, and the agents and densities that it holds, by itself or through the classes that call them."""
    holders = [solver, *(each for each in vars(solver).values() if isinstance(each, Responder | FlowEstimator))]
    parts = [getattr(holder, kind, None) for holder in holders for kind in ("agent", "density")]
    return [solver, *parts, *(each for each in vars(solver).values() if isinstance(each, ExactAgent))]


def _uses(solver: Solver) -> str:
    agent, parts = getattr(solver, "agent", None), _parts_of(solver)
    is_exact_solver = agent is None and registry.name_of("solver", solver) and not getattr(solver, "steps", None)
    if is_exact_solver or any(isinstance(each, ExactAgent) or getattr(each, "uses_model", False) for each in parts):
        return "model"
    return "resets" if any(getattr(each, "uses_resets", False) for each in parts) else ""


def _versions(recipe: Recipe, solver: Solver) -> dict[str, str]:
    """Of this package, and of those that define the game or the learner. An upgrade may change any result."""
    packages = ["mfg-envs"]
    if is_gymnasium_id(recipe.game):
        packages.append("gymnasium")
    if any(isinstance(part, SB3Agent) for part in _parts_of(solver)):
        packages.append("stable-baselines3")
    for source in recipe.own_parts().values():
        if source_file(source) is None:
            packages += metadata.packages_distributions().get(source.partition(":")[0].partition(".")[0], [])
    return {name: metadata.version(name) for name in packages}


def make_job(recipe: Recipe) -> Job:
    """Builds the solver once, which checks every setting and fills in the defaults."""
    sources = recipe.own_parts()
    with restoring_folder():
        game_inputs = observe_game(recipe)
        solver = recipe.build()
        config = solver.describe(recipe.iterations, recipe.target, 0)
        code = {part: code_of(source) for part, source in sources.items()}
    settings = {key: config[key] for key in (*PARTS, "iterations", "target")}
    versions = _versions(recipe, solver)
    settings |= {"versions": versions, **as_budget(recipe.budget)}
    for part, source in sources.items():
        settings[part] = [short_name(source), settings[part]["arguments"], digest_of(code[part])]
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()[:12]
    if not config["game"]["own_code"]:
        # The stored arguments hold a map's text, so a worker needs no file.
        recipe = replace(recipe, game=config["game"]["name"], game_args=config["game"]["arguments"])
    method = recipe.agent or config["solver"]["name"]
    name = f"{slug(short_name(recipe.game))}_{slug(short_name(method)).lower()}_{digest}"
    sees_crowd, is_exact = solver._problem.kind == "crowds", any(isinstance(p, ExactDensity) for p in _parts_of(solver))
    return Job(name, recipe, code, game_inputs, versions, _uses(solver), sees_crowd, has_exact_density=is_exact)


def plan(lines: Sequence[Line]) -> list[Entry]:
    entries = []
    for line in lines:
        try:
            job = make_job(replace(line.recipe, seed=max(line.seeds)))
        except InputError as error:
            raise InputError(f"{line.game} with {line.agent}: {error}") from None
        entries += [Entry(line.game, line.agent, job.with_seed(seed), line.varied) for seed in line.seeds]
    return entries


def plan_true_flows(entries: Sequence[Entry]) -> tuple[dict[str, Job], dict[str, str]]:
    """By the game's label: the jobs that find the true flows, and the reasons why the other games have none."""
    jobs, reasons = {}, {}
    for label, recipe in {entry.game: entry.job.recipe for entry in entries if not entry.job.sees_crowd}.items():
        try:
            with restoring_folder():
                settings = true_flow_settings(build_game(recipe.game, recipe.game_args, {}))
            solving = Recipe(
                recipe.game, recipe.game_args, solver="auto", solver_args=settings, iterations=ENOUGH_ROUNDS
            )
            jobs[label] = make_job(solving)
        except InputError as reason:
            reasons[label] = str(reason)
    return jobs, reasons
