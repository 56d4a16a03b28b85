"""From a study's lines to checked jobs, each named by its full settings."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from types import MappingProxyType
from typing import NamedTuple

from mfg_agents import ExactAgent, ExactDensity, FlowEstimator, Responder, Solver
from mfg_agents.evaluation.true_flow import true_flow_settings
from mfg_agents.recipes.recipe import Recipe, build_game
from mfg_agents.recipes.user_code import short_name, source_file
from mfg_agents.solvers.auto import ENOUGH_ROUNDS
from mfg_envs.errors import InputError
from mfg_scripts.options import source_beside
from mfg_scripts.plug_ins import restoring_folder
from mfg_scripts.sweeps.identity import code_of, digest_of
from mfg_scripts.sweeps.jobs import Job, fresh_solver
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
    parts = _parts_of(solver)
    if any(isinstance(each, ExactAgent) or getattr(each, "uses_model", False) for each in parts):
        return "model"
    return "resets" if any(getattr(each, "uses_resets", False) for each in parts) else ""


def make_job(recipe: Recipe) -> Job:
    """Builds the solver once, which checks every setting and fills in the defaults."""
    with restoring_folder():
        solver = fresh_solver(recipe)
    digest, config = digest_of(recipe, solver), solver.describe(recipe.iterations, recipe.target, 0)
    if not config["game"]["own_code"]:
        # The stored arguments hold a map's text, so a worker needs no file.
        recipe = replace(recipe, game=config["game"]["name"], game_args=config["game"]["arguments"])
    # By their whole paths, since a cluster's worker has a current folder of its own.
    files = {part: source_beside(Path.cwd(), name) for part, name in recipe.own_parts().items() if source_file(name)}
    recipe = replace(recipe, **files)  # type: ignore[arg-type]
    method = recipe.agent or config["solver"]["name"]
    return Job(
        settings_id=f"{slug(short_name(recipe.game))}_{slug(short_name(method)).lower()}_{digest}",
        recipe=recipe,
        digest=digest,
        code={part: code_of(source) for part, source in files.items()},
        uses=_uses(solver),
        sees_crowd=solver.problem.kind == "crowds",
        has_exact_density=any(isinstance(part, ExactDensity) for part in _parts_of(solver)),
    )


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
                settings = true_flow_settings(build_game(recipe.game, recipe.game_args))
            solving = Recipe(
                recipe.game, recipe.game_args, solver="auto", solver_args=settings, iterations=ENOUGH_ROUNDS
            )
            jobs[label] = make_job(solving)
        except InputError as reason:
            reasons[label] = str(reason)
    return jobs, reasons
