"""What is scored, an agent or a solver, from the words that name it to its run on a task.

Its arguments are one flat table. A solver's table also holds its parts: `agent` is its agent's name, `agent.steps` is
an argument of that agent, and likewise for `density`. `players` is the size of the sampled crowd.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any

from tyro.conf import Positional, arg

from mfg_agents.recipes.recipe import Recipe, build_game, is_object, is_sb3_class, maker_of
from mfg_agents.recipes.user_code import is_source
from mfg_envs import Game
from mfg_envs._support.arguments import inherited_parameters, parameters_of, spell_arguments
from mfg_envs._support.checks import as_integer
from mfg_envs.continuous_game import SampledGame
from mfg_envs.errors import InputError, plain_name
from mfg_scripts.options import Pairs, Workers, default_is, read_pairs
from mfg_scripts.scoring.scores import TRACKS, Task, Track
from mfg_scripts.text import flag_of

PARTS = ("agent", "density")
#: The tables of a settings file, which are also options.
TABLES = ("solver_args", "agent_args", "density_args")


@dataclass(kw_only=True)
class EntrantOptions:
    """The options that `mfg score` and `mfg tune` share."""

    name: Annotated[Positional[str], arg(metavar="NAME")]
    """An agent such as ppo, or on the track solvers a solver. Your own is MODULE:NAME or path/to/file.py:NAME."""
    track: Annotated[str, arg(metavar=f"{{{','.join(TRACKS)}}}")] = "tables"
    """For an agent: finite games, continuous ones, or policies that see the crowd. Or whole solvers."""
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
    workers: Workers = None
    """Local processes."""
    scheduler: Annotated[str | None, default_is("local processes")] = None
    """The address of a Dask scheduler, to use its cluster instead."""

    def arguments_on(self, track: Track) -> dict[str, object]:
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


def _maker(kind: str, name: str) -> Any:
    maker, _ = maker_of(kind, name)
    return maker_of(kind, "sb3")[0] if is_sb3_class(maker) else maker


def _parameters(kind: str, name: str) -> list[str]:
    maker = _maker(kind, name)
    if is_object(maker):
        return []
    return list(inherited_parameters(maker) if isinstance(maker, type) else parameters_of(maker))


def by_setting(track: Track, name: str, arguments: Mapping[str, object]) -> dict[str, Any]:
    """The inverse of `flattened`, with each argument under its owner's spelling, and typed words read as values."""
    settings: dict[str, Any] = {table: {} for table in TABLES}
    for key, value in arguments.items():
        part, dot, argument = key.partition(".")
        if not track.scores_solvers or part not in PARTS:
            settings[f"{track.entrant}_args"][key] = value
        elif dot:
            settings[f"{part}_args"][argument] = value
        else:
            settings[part] = value
    for table in (table for table in TABLES if settings[table]):
        kind = table.removesuffix("_args")
        if (owner := name if kind == track.entrant else settings.get(kind)) is None:
            raise InputError(f"The {kind} has arguments and no name. Give --{kind}, or use --solver-args.")
        also = ["players"] if kind == "solver" else []
        maker = (lambda: None) if is_object(_maker(kind, owner)) else _maker(kind, owner)
        spelt = spell_arguments(owner, maker, settings[table], partial=True, also=also)
        # Only the user's own `**kwargs` could tell one letter case from another.
        settings[table] = spelt if is_source(owner) else {plain_name(key): value for key, value in spelt.items()}
    return settings


def as_read(track: Track, name: str, arguments: Mapping[str, object]) -> dict[str, Any]:
    """The same as one table."""
    return flattened(track, by_setting(track, name, arguments))


def _limit_steps(settings: dict[str, Any], track: Track) -> None:
    """An agent that takes `steps` gets a round's part of the budget, unless it was given fewer."""
    own = settings["agent_args"]
    if own.get("steps") is not None:
        if (steps := as_integer("steps", own["steps"], 1)) > track.round_steps:
            raise InputError(
                f"steps={steps} is more than the budget for one round, which is {track.round_steps} on the track "
                f"{track.name}. Leave steps out."
            )
    elif "steps" in _parameters("agent", settings["agent"]):
        own["steps"] = track.round_steps


def _set_crowd(settings: dict[str, Any], task: Task, starts: str | None) -> None:
    """A solver gets the task's starts, and `players` in the form that it takes."""
    own, parameters = settings["solver_args"], _parameters("solver", settings["solver"])
    if "starts" in own:
        raise InputError("The track sets starts, for each task. Leave it out.")
    if "starts" in parameters or starts is not None:
        own["starts"] = starts
    if (players := own.pop("players", None)) is not None and "density" in settings:
        raise InputError(
            "--players is the sample size of the default density estimator. Give --players or --density, and not both."
        )
    if starts is not None:  # The crowd moves exactly there.
        settings |= {"density": None, "density_args": {}}
    elif players is not None and "players" in parameters:
        own["players"] = players
    elif players is not None:
        is_finite = isinstance(build_game(task.game, task.arguments), Game)
        density, size = ("monte-carlo", "episodes") if is_finite else ("particles", "particles")
        settings |= {"density": density, "density_args": {size: as_integer("players", players, 2)}}


def recipe_of(track: Track, task: Task, name: str, arguments: Mapping[str, object]) -> Recipe:
    """The run on one task. A track of agents is one of solvers whose outer loop is fixed."""
    settings = {**by_setting(track, name, arguments), track.entrant: name, **track.loop}
    if track.scores_solvers:
        _set_crowd(settings, task, track.starts.get(task.name))
    else:
        _limit_steps(settings, track)
        settings["budget"] = track.budget
    # A solver that takes no seed would pass with the seed 0.
    return Recipe(task.game, task.arguments, iterations=track.rounds, seed=max(track.seeds), **settings)


def require_playable(recipe: Recipe) -> None:
    """Refuses a solver that needs tables where there are none, or that would be scored from other starts or seeds."""
    try:
        solver = recipe.build()
    except AttributeError as error:
        if not isinstance(error.obj, SampledGame):
            raise
        raise InputError(f"The solver reads game.{error.name}, which a continuous game does not have") from error
    has_starts = solver.problem.scoring.over_starts == (recipe.solver_args.get("starts") is not None)
    for argument, is_passed in {"seed": solver.seed == recipe.seed, "starts": has_starts}.items():
        if not is_passed:
            raise InputError(
                f"{type(solver).__name__} must pass its argument {argument} on as it is: "
                f"super().__init__(game, {argument}={argument})"
            )
