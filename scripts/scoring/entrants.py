"""What is scored, an agent or a solver, from the words that name it to its run on a task.

Its arguments are one flat table. A solver's table also holds its parts: `agent` is its agent's name, `agent.steps` is
an argument of that agent, and likewise for `density`. `players` is the size of the sampled crowd.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any, TypeVar

from mfg_agents.recipes.recipe import Recipe, build_game, build_part, is_object, is_sb3_class, is_solver_class, maker_of
from mfg_agents.recipes.user_code import is_source
from mfg_agents.runs.config import SOLVER_PARTS
from mfg_envs import ContinuousGame
from mfg_envs._support.arguments import Typed, inherited_parameters, parameters_of, spell_arguments
from mfg_envs._support.checks import as_integer
from mfg_envs.errors import InputError, plain_name
from mfg_scripts.options import Pairs, default_is, read_pairs
from mfg_scripts.plug_ins import restoring_folder
from mfg_scripts.scoring.scores import Task, Track
from mfg_scripts.text import flag_of

PARTS = ("agent", "density")
#: The tables of a settings file, which are also options.
TABLES = ("solver_args", "agent_args", "density_args")
Value = TypeVar("Value")


@dataclass(kw_only=True)
class EntrantOptions:
    agent_args: Pairs = ()
    """Arguments of the agent, such as learning_rate=1e-3. A track of agents sets steps."""
    solver_args: Pairs = ()
    """On the track solvers: arguments of the solver, such as rate=0.1. The track sets starts."""
    agent: Annotated[str | None, default_is("the solver's own")] = None
    """On the track solvers: the solver's agent, such as ppo."""
    players: Annotated[int | float | None, default_is("the solver's own", "INT")] = None
    """On the track solvers: the size of each sampled crowd, on every kind of game."""
    density: Annotated[str | None, default_is("the solver's own")] = None
    """On the track solvers: the solver's density estimator, in place of --players."""
    density_args: Pairs = ()
    """Arguments of that density estimator."""

    def _given(self, track: Track) -> dict[str, object]:
        tables = {name: read_pairs(flag_of(name), getattr(self, name)) for name in TABLES}
        return flattened(track, {"agent": self.agent, "density": self.density, "players": self.players, **tables})


def flattened(track: Track, settings: Mapping[str, Any]) -> dict[str, Any]:
    """From the names of the options and of the `TABLES`, to one table."""
    given = {name: value for name, value in settings.items() if value not in (None, {})}
    flat = dict(given.pop(f"{track.entrant}_args", {}))
    if given and not track.scores_solvers:
        raise InputError(
            f"{flag_of(next(iter(given)))} is for the track solvers. The track {track.name} scores an agent, in an "
            "outer loop of its own: leave that out, or give --track solvers."
        )
    for name, value in given.items():
        part = name.removesuffix("_args")
        flat |= {f"{part}.{key}": each for key, each in value.items()} if name in TABLES else {name: value}
    return flat


def by_setting(track: Track, arguments: Mapping[str, object]) -> dict[str, Any]:
    """The inverse of `flattened`. It has all the `TABLES`, and `players` stays among the solver's arguments."""
    settings: dict[str, Any] = {name: {} for name in TABLES}
    for key, value in arguments.items():
        part, dot, name = key.partition(".")
        if not track.scores_solvers or part not in PARTS:
            settings[f"{track.entrant}_args"][key] = value
        elif dot:
            settings[f"{part}_args"][name] = value
        else:
            settings[part] = value
    return settings


def _solver_parameters(name: str) -> list[str]:
    maker, _ = maker_of("solver", name)
    if not is_solver_class(maker):
        raise InputError(f"The solver {name} must be a subclass of mfg_agents.Solver")
    return list(inherited_parameters(maker))


def _spelt(kind: str, name: str, arguments: Mapping[str, Value]) -> dict[str, Value]:
    maker, _ = maker_of(kind, name)
    if arguments and is_object(maker):
        raise InputError(f"{name} is an object, so it takes no arguments. Name its class.")
    if is_sb3_class(maker):
        maker, _ = maker_of("agent", "sb3")
    skip, also = ((*SOLVER_PARTS, *_solver_parameters(name)[:1]), ["players"]) if kind == "solver" else ((), [])
    spelt = spell_arguments(name, maker, arguments, skip, partial=True, also=also) if arguments else {}
    # Only the user's own `**kwargs` could tell one letter case from another.
    return spelt if is_source(name) else {plain_name(key): value for key, value in spelt.items()}


@restoring_folder()
def as_read(track: Track, name: str, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments under their owners' own spelling, with typed words read as values."""
    settings = by_setting(track, arguments)
    for kind, owner in {**{part: settings.get(part) for part in PARTS}, track.entrant: name}.items():
        if owner is not None:
            settings[f"{kind}_args"] = _spelt(kind, owner, settings[f"{kind}_args"])
        elif settings[f"{kind}_args"]:
            raise InputError(
                f"The {kind} has arguments and no name. Give --{kind}, or put the solver's own in --solver-args."
            )
    read = flattened(track, settings)
    if track.scores_solvers and "starts" in read:
        raise InputError("The track sets starts, for each task. Leave it out.")
    return read


def _takes_steps(agent: str) -> bool:
    maker, _ = maker_of("agent", agent)
    if is_object(maker):
        return False
    if is_sb3_class(maker):
        return True
    return "steps" in (inherited_parameters(maker) if isinstance(maker, type) else parameters_of(maker))


def _with_round_steps(agent: str, arguments: Mapping[str, object], track: Track) -> dict[str, object]:
    """`arguments` with a round's part of the budget as `steps`, if the agent takes that. Fewer may be given."""
    others = {key: value for key, value in arguments.items() if plain_name(key) != "steps"}
    given = next((value for key, value in arguments.items() if key not in others), None)
    given = given.read(as_text=False) if isinstance(given, Typed) else given
    if given is None:
        return {**others, "steps": track.round_steps} if _takes_steps(agent) else others
    steps = as_integer("steps", given, 1)
    if steps > track.round_steps:
        raise InputError(
            f"steps={steps} is more than a round's part of the budget, which is {track.round_steps} on the track "
            f"{track.name}. Leave steps out."
        )
    return {**others, "steps": steps}


@restoring_folder()
def checked(track: Track, name: str, arguments: Mapping[str, object]) -> dict[str, object]:
    """The arguments for `recipe_of`. What is wrong on every task is refused here, so that no task is blamed for it."""
    if not track.scores_solvers:
        return _with_round_steps(name, arguments, track)
    read, parameters = as_read(track, name, arguments), _solver_parameters(name)
    if read.get("players") is not None:
        read["players"] = as_integer("players", read["players"], 2)
        if "density" in read:
            raise InputError("--players sizes the default density. Give --players or --density, and not both.")
    for key, takers in {"players": {"players", "density"}, "density": {"density"}}.items():
        if key in read and takers.isdisjoint(parameters):
            raise InputError(f"The solver {name} takes no {' and no '.join(sorted(takers))}. Leave --{key} out.")
    return read


def recipe_of(track: Track, task: Task, name: str, arguments: Mapping[str, object]) -> Recipe:
    """The run on one task, but for its seed."""
    recipe = Recipe(task.game, task.arguments, iterations=track.rounds)
    if not track.scores_solvers:
        return replace(recipe, agent=name, agent_args=arguments, budget=track.budget, **track.loop)
    settings, parameters, starts = by_setting(track, arguments), _solver_parameters(name), track.starts.get(task.name)
    own = settings["solver_args"]
    if "starts" in parameters:
        own["starts"] = starts
    elif starts is not None:
        raise InputError(f"The solver {name} has no argument starts")
    if starts is not None:  # The crowd moves exactly there.
        own.pop("players", None)
        settings |= {"density": None, "density_args": {}}
    elif "players" not in parameters and (players := own.pop("players", None)):
        is_continuous = isinstance(build_game(task.game, task.arguments), ContinuousGame)
        density, size = ("particles", "particles") if is_continuous else ("monte-carlo", "episodes")
        settings |= {"density": density, "density_args": {size: players}}
    # A solver that takes no seed would pass with the seed 0.
    return replace(recipe, solver=name, seed=max(track.seeds), **settings)


@restoring_folder()
def require_playable(recipe: Recipe) -> None:
    """Refuses a solver that needs tables where there are none, or that would be scored from other starts or seeds."""
    try:
        solver = recipe.build()
    except AttributeError as error:
        if not isinstance(error.obj, ContinuousGame):
            raise
        raise InputError(f"The solver reads game.{error.name}, which a continuous game does not have") from error
    starts = solver._base_arguments["starts"]
    has_starts = isinstance(starts, str | None) and starts == recipe.solver_args.get("starts")
    for argument, is_passed in {"seed": solver.seed == recipe.seed, "starts": has_starts}.items():
        if not is_passed:
            raise InputError(
                f"{type(solver).__name__} must pass its argument {argument} on as it is: "
                f"super().__init__(game, {argument}={argument})"
            )


@restoring_folder()
def try_building(track: Track, name: str, arguments: Mapping[str, object]) -> None:
    """Raises whatever keeps it from being made with these arguments: for a solver, on every task."""
    arguments = checked(track, name, arguments)
    if not track.scores_solvers:
        build_part("agent", name, arguments)
        return
    refusals = []
    for task in track.tasks:
        try:
            require_playable(recipe_of(track, task, name, arguments))
            return
        except InputError as refusal:
            refusals.append(refusal)
    raise refusals[0]
