"""From names and arguments to a solver: what a command builds, a run stores and a sweep hashes."""

import copy
import hashlib
import inspect
import json
from collections.abc import Mapping
from contextlib import chdir
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self, TypeGuard

import gymnasium

from mfg_agents import registry
from mfg_agents.recipes.user_code import is_source, load_source, require_distinct_modules, short_name
from mfg_agents.responders.exact import ExactAgent
from mfg_agents.responders.sb3.agent import SB3Agent
from mfg_agents.runs.arguments import UNKNOWN, from_json, is_opaque, restorable, to_json
from mfg_agents.runs.config import OVERRIDES, PARTS, SOLVER_PARTS
from mfg_agents.runs.folder import CONFIG, load_run
from mfg_agents.runs.storage import Json
from mfg_agents.solvers.moments import MomentSolver
from mfg_agents.solvers.solver import Solver
from mfg_envs._support.arguments import bound_arguments, inherited_parameters, parameters_of, spell_arguments
from mfg_envs.continuous_game import SampledGame
from mfg_envs.errors import InputError, match_name
from mfg_envs.games.gymnasium import PREFIX
from mfg_envs.games.mfglib import from_mfglib, is_mfglib_environment
from mfg_envs.games.registry import AnyGame, entry_of, is_gymnasium_id, list_games, make_game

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
    #: What the game has beside its arguments, such as tolls or another initial distribution.
    game_overrides: Mapping[str, Any] = field(default_factory=dict)
    #: By kind, the parts that were given as objects, and so are not made from their names. A solver's is its class.
    objects: Mapping[str, Any] = field(default_factory=dict)
    #: A stored run's record of its agent, for one that the user's code makes again.
    stored_agent: Json = field(default_factory=dict)

    @classmethod
    def from_config(cls, config: Json, named: Mapping[str, object]) -> Self:
        """The recipe of a stored run, for the parts that are keys of `named`.

        Each value is the user's word for that part: None, a source or an object. The key "starts" may give the function
        that drew the solver's starts.
        """
        fields: dict[str, Any] = {key: config.get(key) for key in ("seed", "iterations", "target", "budget")}
        fields["game_overrides"] = {key: config["game"][key] for key in OVERRIDES if key in config["game"]}
        fields["objects"] = {kind: each for kind, each in named.items() if not isinstance(each, str | None)}
        for kind in (kind for kind in PARTS if kind in named):
            stored, word = config[kind], named[kind]
            if stored is None and word is not None:
                raise InputError(f"This run has no {kind}")
            if stored is not None:
                fields[kind] = word if isinstance(word, str) else stored["name"]
                fields[f"{kind}_args"] = _stored_arguments(kind, stored, word, named.get("starts"))
        if config["agent"] and not config["agent"]["from_call"]:
            fields["stored_agent"] = config["agent"]
        if "solver" in named:  # A solver that takes no agent or density may still have made its own.
            maker = fields["objects"].get("solver") or maker_of("solver", fields["solver"])[0]
            for kind in {"agent", "density"}.difference(inherited_parameters(maker) if is_solver_class(maker) else ()):
                if named.get(kind) is None:
                    fields |= {kind: None, f"{kind}_args": {}}
        return cls(**fields)

    def own_parts(self) -> dict[str, str]:
        """The parts that are made from the user's own code, each with its source."""
        return {kind: name for kind in PARTS if is_source(name := getattr(self, kind)) and kind not in self.objects}

    def digest(self, config: Json) -> str:
        """A hash of all but the seed. `config` is the built solver's, in which the defaults are filled in."""
        settings = {kind: config[kind] and config[kind] | {"name": short_name(config[kind]["name"])} for kind in PARTS}
        settings |= {"iterations": self.iterations, "target": self.target, "budget": self.budget}
        return hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()

    def build_game(self) -> Any:
        """The game, or a function that makes a simulator."""
        if "game" in self.objects:
            return self.objects["game"]
        game = build_game(self.game, self.game_args)
        return game.with_overrides(self.game_overrides) if self.game_overrides else game

    def build(self) -> Solver:
        """The solver, before its first round. Every setting is checked."""
        require_distinct_modules(self.own_parts().values())
        game = self.build_game()
        is_sampled = isinstance(game, SampledGame)
        # Arguments without a name are for the default part.
        agent = self.agent or ("exact" if self.agent_args and not is_sampled else None)
        density = self.density or (("particles" if is_sampled else "monte-carlo") if self.density_args else None)
        parts = {
            kind: self.objects[kind] if kind in self.objects else build_part(kind, name, arguments)
            for kind, name, arguments in (("agent", agent, self.agent_args), ("density", density, self.density_args))
            if name is not None
        }
        self._keep_defaults(parts.get("agent"))
        call = self._solver_call(game, parts)
        solver = call(game)
        if "agent" not in parts:  # The solver may have made its own.
            self._keep_defaults(getattr(solver, "agent", None))
        for kind, name in self.own_parts().items():
            solver.sources[kind] = {"name": name, "arguments": self._call_arguments(kind, name, game, call)}
        return solver

    def _keep_defaults(self, agent: object) -> None:
        if not isinstance(agent, SB3Agent) or type(agent).__name__ != self.stored_agent.get("class"):
            return
        had, given = self.stored_agent["arguments"], to_json(agent.algorithm)
        algorithm = had.get("algorithm", given)
        # Another algorithm's settings may not suit this agent, and would hide why it is refused.
        if given == algorithm or (given is None and not is_opaque(algorithm)):
            agent.keep_defaults(restorable(had))

    def _call_arguments(self, kind: str, name: str, game: Any, solver_call: "partial[Solver]") -> Json | None:
        """All the arguments that a source was called with. None if the part's own record of them is the better one."""
        maker = load_source(name)
        if is_sb3_class(maker) or type(game) is maker:
            return None
        call = solver_call if kind == "solver" else _call(name, maker, getattr(self, f"{kind}_args"))
        arguments = bound_arguments(call.func, (), call.keywords)
        return {key: value for key, value in arguments.items() if kind != "solver" or key not in SOLVER_PARTS}

    def _solver_call(self, game: object, parts: Mapping[str, object]) -> "partial[Solver]":
        """The solver's class with every argument but the game."""
        name, maker = self.solver, self.objects.get("solver") or maker_of("solver", self.solver)[0]
        if not is_solver_class(maker):
            raise InputError(f"The solver {name} must be a subclass of mfg_agents.Solver")
        accepted, is_built_in = inherited_parameters(maker), maker.__module__.startswith("mfg_agents.")
        if "starts" in self.solver_args and "starts" not in accepted and is_built_in:
            raise InputError(
                f"The solver {name} keeps a table, which serves one start, so it takes no starts. Leave starts out, or "
                "use fictitious-play with an agent such as ppo."
            )
        # The first parameter takes the game, whatever its name.
        given = spell_arguments(name, maker, self.solver_args, skip=(*SOLVER_PARTS, *list(accepted)[:1]))
        if self.init_from is not None:
            given["initial_policy"] = self._initial_policy(self.init_from, maker, game)
        for kind, part in parts.items():
            # Asking for the exact agent is no mistake where a solver has no agent because it is exact itself.
            says_exact = type(part) is ExactAgent and not part.temperature and is_built_in and not given.get("steps")
            if kind in accepted:
                given[kind] = part
            elif not says_exact:
                hint = " For its model-free form, give the solver steps." if "steps" in accepted else ""
                raise InputError(f"The solver {name} takes no {kind}.{hint}")
        if "seed" in accepted:
            given["seed"] = self.seed
        elif self.seed:
            raise InputError(f"The solver {name} takes no seed")
        return partial(maker, **given)

    def _initial_policy(self, folder: str, maker: type[Solver], game: object) -> object:
        accepted = inherited_parameters(maker)
        if "initial_policy" not in accepted:
            raise InputError(f"The solver {self.solver} takes no initial_policy, so it cannot start from a run")
        result = load_run(folder)
        if (result.kind == "continuous") != isinstance(game, SampledGame):
            raise InputError(
                f"Only one of {self.game} and the game of {folder} is continuous, so the run's policy does not fit. "
                "Start from a run of the same kind."
            )
        if is_source(self.solver):
            return result.policy  # The user's own solver may know nothing but tables.
        starts = self.solver_args.get("starts", getattr(accepted.get("starts"), "default", None))
        if result.kind == "crowds" and starts is None and maker is not MomentSolver:
            raise InputError(
                f"The policy of {folder} sees the crowd, so it is not a table. Give the solver starts, as in "
                "starts=bumps, or go on from it with `mfg solve --sees-crowd`."
            )
        return result


def maker_of(kind: str, name: str) -> tuple[Any, dict[str, object]]:
    """The class or function behind a name, and the arguments that the name implies."""
    if is_source(name):
        return load_source(name), {}
    if kind == "game":
        return entry_of(name)[1].maker, {}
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


def _call(name: str, maker: Any, arguments: Mapping[str, object]) -> "partial[Any]":
    # A copy, or an agent would carry what it learns from one run of a sweep into the next.
    function = (lambda: copy.deepcopy(maker)) if is_object(maker) else maker
    return partial(function, **spell_arguments(name, function, arguments))


def build_game(name: str, arguments: Mapping[str, object]) -> Any:
    """A game, or a function that makes a simulator."""
    if not is_source(name):
        id = name if is_gymnasium_id(name) else match_name("game", name, list_games(), _OWN_CODE)
        return make_game(id, **arguments)
    call = _call(name, load_source(name), arguments)
    with chdir("."):  # Undoes the code's own change of folder.
        made = call()
    if isinstance(made, gymnasium.Env):
        made.close()
        return call
    if isinstance(made, AnyGame):
        return made
    if is_mfglib_environment(made):
        return from_mfglib(made)
    raise InputError(f"{name} must give a Game or a Gymnasium simulator, or an MFGLib environment; got {made!r}")


def build_part(kind: str, name: str, arguments: Mapping[str, object]) -> Any:
    """An agent or a density estimator."""
    maker, implied = maker_of(kind, name)
    if is_sb3_class(maker):
        return build_part(kind, "sb3", {**arguments, "algorithm": maker})
    if any(arguments.get(key, value) != value for key, value in implied.items()):
        raise InputError(f"The agent {name} is {implied['algorithm']}, and not {arguments['algorithm']}")
    with chdir("."):
        return _call(name, maker, {**implied, **arguments})()


def stored_game(config: Json, named: object = None) -> Any:
    """A run's game alone. `named` is the user's word for one of their own: a source or an object."""
    return Recipe.from_config(config, {"game": named}).build_game()


def _require_built_in(kind: str, stored: Json) -> None:
    """Only the user may name code: a name in a folder is looked up among the built-in ones."""
    name = stored["name"]
    is_known = name in list_games() or name.removeprefix(PREFIX) in gymnasium.registry or kind != "game"
    if is_source(name) or not is_known or (stored["own_code"] and not is_opaque(stored["arguments"])):
        form = name if is_gymnasium_id(name) else f"MODULE:NAME or --{kind} path/to/file.py:NAME"
        raise InputError(
            f"This run's {kind} is your own code ({name}), and for safety a stored run never imports code by itself. "
            f"Name it again with --{kind} {form} (in Python: {kind}=...)."
        )


def _stored_arguments(kind: str, stored: Json, named: Any, starts: object) -> dict[str, object]:
    """The arguments with which to make a stored part again."""
    if named is None:
        _require_built_in(kind, stored)
        named = stored["name"]
    elif kind != "solver" and not isinstance(named, str):
        return {}
    maker = maker_of(kind, named)[0] if isinstance(named, str) else named
    # The stored arguments are those of what made the part then. Anything else is called without them.
    is_same = short_name(str(named)) == short_name(stored["name"]) or getattr(maker, "__name__", "") == stored["class"]
    if is_object(maker) or not (is_same or is_sb3_class(maker)):
        return {}
    arguments, given = dict(stored["arguments"]), {}
    if kind == "solver":
        arguments.pop("initial_policy", None)  # It is part of the state by now.
        if starts is not None:
            if not is_opaque(arguments.pop("starts", None)):
                raise InputError("This run drew no starts from a function, so it needs none again. Leave starts out.")
            given["starts"] = load_source(str(starts)) if is_source(starts) else starts
    for key, value in arguments.items():
        if value == UNKNOWN:
            raise InputError(
                f"This run's {kind} kept its argument {key} in no attribute of that name, so its value was not stored. "
                f"Write the value in {CONFIG}, in place of {json.dumps(UNKNOWN)}."
            )
        if not is_opaque(value):
            given[key] = from_json(value)
        elif not _supplies(maker, key, value):
            remedy = f"Name a function that builds the {kind}, or in Python pass the {kind} itself."
            if key == "starts":
                remedy = "Name it again with --starts MODULE:NAME or path/to/file.py:NAME (in Python: starts=...)."
            raise InputError(f"The argument {key} of this run's {kind} is an object that a run cannot store. {remedy}")
    return given


def _supplies(maker: Any, key: str, opaque: object) -> bool:
    """Whether the named code itself brings an argument that JSON could not hold."""
    if is_sb3_class(maker):
        return key == "algorithm"
    parameter = parameters_of(maker).get(key)
    return parameter is not None and bool(to_json(parameter.default, keep_types=True) == opaque)
