"""From names and arguments to a solver: what the command line, sweeps and resuming share."""

import copy
import inspect
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias, TypeGuard

import gymnasium

from mfg_agents import registry
from mfg_agents.recipes.user_code import is_source, load_source
from mfg_agents.responders.exact import ExactAgent
from mfg_agents.runs.config import SOLVER_PARTS
from mfg_agents.runs.folder import load_run
from mfg_agents.solvers.moments import MomentSolver
from mfg_agents.solvers.solver import Solver
from mfg_envs._support.arguments import bound_arguments, inherited_parameters, spell_arguments
from mfg_envs.continuous_game import ContinuousGame
from mfg_envs.errors import InputError, match_name
from mfg_envs.games.mfglib import from_mfglib, is_mfglib_environment
from mfg_envs.games.registry import AnyGame, is_gymnasium_id, list_games, make_game

#: The fields of a recipe that name a part.
PARTS = ("game", "agent", "density", "solver")
#: For each part that is the user's own code, its name and the arguments that it got.
Sources: TypeAlias = dict[str, dict[str, object]]
_OWN_CODE = " For your own, write MODULE:NAME or path/to/file.py:NAME."


@dataclass(frozen=True)
class Recipe:
    """A run's settings. Each part is a built-in name, MODULE:NAME or path/to/file.py:NAME."""

    game: str
    game_args: Mapping[str, object] = field(default_factory=dict)
    agent: str | None = None
    agent_args: Mapping[str, object] = field(default_factory=dict)
    density: str | None = None
    density_args: Mapping[str, object] = field(default_factory=dict)
    solver: str = "fictitious-play"
    solver_args: Mapping[str, object] = field(default_factory=dict)
    seed: int = 0
    iterations: int = 100
    target: float | None = None
    budget: int | None = None
    #: The folder of a run whose policy is the first one.
    init_from: str | None = None

    def own_parts(self) -> dict[str, str]:
        """The parts that are the user's own code, each with its source."""
        return {part: name for part in PARTS if is_source(name := getattr(self, part) or "")}

    def build(self) -> Solver:
        """The solver, before its first round. Every setting is checked."""
        sources: Sources = {}
        game = build_game(self.game, self.game_args, sources)
        is_continuous = isinstance(game, ContinuousGame)
        sampled = "particles" if is_continuous else "monte-carlo"
        density = self.density or (sampled if self.density_args else None)
        agent = self.agent or ("exact" if self.agent_args and not is_continuous else None)
        parts = {
            "agent": build_part("agent", agent, self.agent_args, sources) if agent else None,
            "density": build_part("density", density, self.density_args, sources) if density else None,
        }
        return build_solver(self.solver, self._solver_arguments(game), game, parts, self.seed, sources)

    def _solver_arguments(self, game: object) -> dict[str, object]:
        if self.init_from is None:
            return dict(self.solver_args)
        maker = maker_of("solver", self.solver)[0]
        if not is_solver_class(maker) or "initial_policy" not in inherited_parameters(maker):
            raise InputError(f"The solver {self.solver} takes no initial_policy, so it cannot start from a run")
        result = load_run(self.init_from)
        if (result.kind == "continuous") != isinstance(game, ContinuousGame):
            raise InputError(
                f"Only one of {self.game} and the game of {self.init_from} is continuous, so the run's policy does "
                "not fit. Start from a run of the same kind."
            )
        starts = self.solver_args.get("starts", getattr(inherited_parameters(maker).get("starts"), "default", None))
        if result.kind == "crowds" and starts is None and not (is_source(self.solver) or maker is MomentSolver):
            raise InputError(
                f"The policy of {self.init_from} sees the crowd, so it is no table. Give the solver starts, as in "
                "starts=bumps, or go on from it with `mfg solve --sees-crowd`."
            )
        # The user's own solver may know nothing but tables.
        return {**self.solver_args, "initial_policy": result.policy if is_source(self.solver) else result}


def maker_of(kind: str, name: str) -> tuple[Any, dict[str, object]]:
    """The class or function behind a name, and the arguments that the name implies."""
    if is_source(name):
        return load_source(name), {}
    name = "qrdqn" if name.lower() in ("qr-dqn", "qr_dqn") else name
    entry = registry.BUILT_IN[kind][match_name(kind, name, registry.names(kind), _OWN_CODE)]
    return entry.load(), dict(entry.arguments)


def is_object(maker: object) -> bool:
    """Whether a name gives the thing itself, and not a class or a function that makes it."""
    return not callable(maker) or (not inspect.isclass(maker) and hasattr(maker, "best_response"))


def is_sb3_class(maker: object) -> bool:
    return hasattr(maker, "policy_aliases")


def is_solver_class(maker: object) -> TypeGuard[type[Solver]]:
    return inspect.isclass(maker) and issubclass(maker, Solver)


def _call(kind: str, name: str, maker: Any, arguments: Mapping[str, object], sources: Sources) -> Any:
    # A copy, or an agent would carry what it learns from one run of a sweep into the next.
    function = (lambda: copy.deepcopy(maker)) if is_object(maker) else maker
    given = spell_arguments(name, function, arguments)
    if is_source(name):
        sources[kind] = {"name": name, "arguments": bound_arguments(function, (), given)}
    return function(**given)


def build_game(name: str, arguments: Mapping[str, object], sources: Sources) -> Any:
    """A game, or a function that makes a simulator."""
    if not is_source(name):
        id = name if is_gymnasium_id(name) else match_name("game", name, list_games(), _OWN_CODE)
        return make_game(id, **arguments)
    maker = load_source(name)
    made = _call("game", name, maker, arguments, sources)
    if isinstance(made, gymnasium.Env):
        made.close()
        return lambda: _call("game", name, maker, arguments, {})
    if not isinstance(made, AnyGame) and is_mfglib_environment(made):
        return from_mfglib(made)
    if not isinstance(made, AnyGame):
        raise InputError(f"{name} must give a Game or a Gymnasium simulator, or an MFGLib environment; got {made!r}")
    if type(made) is maker:
        sources["game"]["arguments"] = made.arguments()
    return made


def build_part(kind: str, name: str, arguments: Mapping[str, object], sources: Sources) -> Any:
    """An agent or a density estimator."""
    maker, implied = maker_of(kind, name)
    if is_sb3_class(maker):
        sources[kind] = {"name": name}
        return _call(kind, "sb3", maker_of(kind, "sb3")[0], {**arguments, "algorithm": maker}, {})
    if any(arguments.get(key, value) != value for key, value in implied.items()):
        raise InputError(f"The agent {name} is {implied['algorithm']}, and not {arguments['algorithm']}")
    return _call(kind, name, maker, {**implied, **arguments}, sources)


def _says_exact(part: object, solver: type, arguments: Mapping[str, object]) -> bool:
    """Asking for the exact agent is no mistake where a solver has no agent because it is exact itself."""
    is_exact = solver.__module__.startswith("mfg_agents.") and not arguments.get("steps")
    return is_exact and type(part) is ExactAgent and not part.temperature


def build_solver(
    name: object,
    arguments: Mapping[str, object],
    game: object,
    parts: Mapping[str, object],
    seed: int,
    sources: Sources,
) -> Solver:
    """`name` may be the class itself."""
    maker = maker_of("solver", name)[0] if isinstance(name, str) else name
    if not is_solver_class(maker):
        raise InputError(f"The solver {name} must be a subclass of mfg_agents.Solver")
    accepted = inherited_parameters(maker)
    if "starts" in arguments and "starts" not in accepted and maker.__module__.startswith("mfg_agents."):
        raise InputError(f"The solver {name} keeps a table, which serves one start, so it takes no starts")
    # The first parameter takes the game, whatever its name.
    given = spell_arguments(str(name), maker, arguments, skip=(*SOLVER_PARTS, *list(accepted)[:1]))
    if isinstance(name, str) and is_source(name):
        filled = {key: value for key, value in bound_arguments(maker, (), given).items() if key not in SOLVER_PARTS}
        sources["solver"] = {"name": name, "arguments": filled}
    for kind, part in parts.items():
        if part is not None and kind in accepted:
            given[kind] = part
        elif part is not None and not _says_exact(part, maker, given):
            hint = " For its model-free form, give the solver steps." if "steps" in accepted else ""
            raise InputError(f"The solver {name} takes no {kind}.{hint}")
    if "seed" not in accepted and seed:
        raise InputError(f"The solver {name} takes no seed")
    if "seed" in accepted:
        given["seed"] = seed
    solver: Solver = maker(game, **given)
    solver.sources = sources
    return solver
