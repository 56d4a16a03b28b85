"""From names and arguments to a solver: what the command line, sweeps and resuming share."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import gymnasium

import mfg_agents
from mfg_agents.runs.config import BUILT_IN, SOLVER_PARTS, entry
from mfg_agents.runs.user_code import is_source, load_source
from mfg_agents.solvers.solver import Solver
from mfg_envs.arguments import bound_arguments, parameters_of, signature_of, spell_arguments
from mfg_envs.errors import InputError, match_name
from mfg_envs.game import Game, as_game
from mfg_envs.games.registry import list_games, make_game

#: Short names for `SB3Agent`.
DEEP_AGENTS = {"dqn": "DQN", "ppo": "PPO", "a2c": "A2C", "qrdqn": "QRDQN"}
_OWN_CODE = " For your own, write MODULE:NAME or path/to/file.py:NAME."


@dataclass(frozen=True)
class Recipe:
    """A run's settings. Each part is a built-in name, MODULE:NAME or path/to/file.py:NAME."""

    game: str
    game_args: Mapping[str, Any] = field(default_factory=dict)
    agent: str | None = None
    agent_args: Mapping[str, Any] = field(default_factory=dict)
    density: str | None = None
    density_args: Mapping[str, Any] = field(default_factory=dict)
    solver: str = "fictitious-play"
    solver_args: Mapping[str, Any] = field(default_factory=dict)
    seed: int = 0
    iterations: int = 100
    target: float | None = None

    def build(self) -> Solver:
        """The solver, before its first round. Every setting is checked."""
        sources: dict[str, Any] = {}
        game = build_game(self.game, self.game_args, sources)
        density = self.density or ("monte-carlo" if self.density_args else None)
        agent = self.agent or ("exact" if self.agent_args else None)
        parts = {
            "agent": agent and build_part("agent", agent, self.agent_args, sources),
            "density": density and build_part("density", density, self.density_args, sources),
        }
        return build_solver(self.solver, self.solver_args, game, parts, self.seed, sources)


def maker_of(kind: str, name: str) -> tuple[Any, dict[str, Any]]:
    """The class or function behind a name, and the arguments that the name implies."""
    if is_source(name):
        return load_source(name), {}
    deep = DEEP_AGENTS if kind == "agent" else {}
    name = "qrdqn" if name.lower() in ("qr-dqn", "qr_dqn") else name
    name = match_name(kind, name, [*BUILT_IN[kind], *deep], _OWN_CODE)
    if name in deep:
        return mfg_agents.SB3Agent, {"algorithm": deep[name]}
    return getattr(mfg_agents, BUILT_IN[kind][name]), {}


def _call(kind: str, name: str, maker: Any, arguments: Mapping[str, Any], sources: dict[str, Any]) -> Any:
    """`maker(**arguments)`, or `maker` itself if it is already the object."""
    is_object = not callable(maker) or (not inspect.isclass(maker) and hasattr(maker, "best_response"))
    function = (lambda: maker) if is_object else maker
    given = spell_arguments(name, function, arguments)
    if is_source(name):
        sources[kind] = entry(name, bound_arguments(function, (), given), own_code=True)
    return function(**given)


def _usable(maker: Any, arguments: Mapping[str, Any], stored: bool) -> Mapping[str, Any]:
    """Stored arguments may be those of an object that the named code makes by itself, taking none."""
    takes_none = not callable(maker) or not signature_of(maker).parameters
    return {} if stored and takes_none else arguments


def build_game(name: str, arguments: Mapping[str, Any], sources: dict[str, Any], stored: bool = False) -> Any:
    """A game, or a function that makes a simulator."""
    if not is_source(name):
        return make_game(match_name("game", name, list_games(), _OWN_CODE), **arguments)
    maker = load_source(name)
    arguments = _usable(maker, arguments, stored)
    made = _call("game", name, maker, arguments, sources)
    if isinstance(made, gymnasium.Env) and callable(maker):
        made.close()
        return lambda: _call("game", name, maker, arguments, {})
    if not isinstance(made, Game):
        raise InputError(f"{name} must give a Game or a Gymnasium simulator; got {made!r}")
    if type(made) is maker:
        sources["game"] = entry(name, as_game(made).arguments(), own_code=True)
    return made


def build_part(
    kind: str, name: str, arguments: Mapping[str, Any], sources: dict[str, Any], stored: bool = False
) -> Any:
    """An agent or a density estimator."""
    maker, implied = maker_of(kind, name)
    if kind == "agent" and hasattr(maker, "policy_aliases"):  # An algorithm of Stable-Baselines3's kind.
        sources[kind] = entry(name, arguments, own_code=True)
        return _call(kind, "sb3", mfg_agents.SB3Agent, {**arguments, "algorithm": maker}, {})
    if implied.keys() & arguments.keys():
        raise InputError(f"The agent {name} fixes its algorithm. To choose one, use the agent sb3.")
    return _call(kind, name, maker, {**implied, **_usable(maker, arguments, stored)}, sources)


def build_solver(
    name: Any, arguments: Mapping[str, Any], game: Any, parts: Mapping[str, Any], seed: int, sources: dict[str, Any]
) -> Solver:
    """`name` may be the class itself."""
    maker = maker_of("solver", name)[0] if isinstance(name, str) else name
    if not (inspect.isclass(maker) and issubclass(maker, Solver)):
        raise InputError(f"The solver {name} must be a subclass of mfg_agents.Solver")
    accepted = parameters_of(maker)
    given = spell_arguments(str(name), maker, arguments, skip=(*SOLVER_PARTS, *list(accepted)[:1]))
    if isinstance(name, str) and is_source(name):
        filled = bound_arguments(maker, (), given)
        sources["solver"] = entry(name, {key: filled[key] for key in filled.keys() - SOLVER_PARTS}, own_code=True)
    for kind, part in parts.items():
        if part is not None and kind in accepted:
            given[kind] = part
        elif part is not None:
            hint = " For its model-free form, give the solver steps." * (maker is mfg_agents.MirrorDescent)
            raise InputError(f"The solver {name} takes no {kind}.{hint}")
    if "seed" not in accepted and seed:
        raise InputError(f"The solver {name} takes no seed")
    solver: Solver = maker(game, **given, **({"seed": seed} if "seed" in accepted else {}))
    solver.sources = sources
    return solver
