"""Making a stored run's game, agent, density and solver again, and checking that they are the ones that it had."""

import inspect
import json
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NotRequired, TypedDict

import gymnasium
import numpy as np

from mfg_agents import registry
from mfg_agents.problems.base import AnyProblem
from mfg_agents.protocols import Task
from mfg_agents.recipes.recipe import build_game, build_part, is_object, is_sb3_class, maker_of
from mfg_agents.recipes.user_code import is_source, short_name
from mfg_agents.runs.arguments import UNKNOWN, from_json, is_opaque, to_json
from mfg_agents.runs.config import describe_part
from mfg_agents.runs.folder import CONFIG
from mfg_agents.scoring import Scoring
from mfg_agents.solvers.solver import Solver
from mfg_envs import Game, list_games
from mfg_envs._support.arguments import earlier_behaviour, inherited_parameters, parameters_of
from mfg_envs.arrays import Array
from mfg_envs.errors import InputError
from mfg_envs.games.gymnasium import PREFIX
from mfg_envs.games.registry import AnyGame, entry_of

# Two sampled returns match within this many standard errors. It is large, since the errors are rough estimates.
_STANDARD_ERRORS = 10
#: What `config.json` says of a game, an agent, a density or a solver.
StoredPart = TypedDict(
    "StoredPart",
    {
        "name": str,
        "class": str,
        "arguments": dict[str, object],
        "own_code": bool,
        "assigned": NotRequired[list[str]],
    },
)


def _is_supplied_by(maker: Callable[..., object], key: str, opaque: object) -> bool:
    """Whether the named code itself brings an argument that JSON could not hold."""
    if key == "algorithm":
        return is_sb3_class(maker)
    parameter = parameters_of(maker).get(key)
    return parameter is not None and bool(to_json(parameter.default, keep_types=True) == opaque)


def _stored_arguments(kind: str, stored: StoredPart, maker: Callable[..., object]) -> dict[str, object]:
    arguments = {}
    for key, value in stored["arguments"].items():
        if (kind, key) == ("solver", "initial_policy"):
            continue
        if value == UNKNOWN:
            raise InputError(
                f"This run's {kind} kept its argument {key} in no attribute of that name, so its value was not stored. "
                f"Write the value in {CONFIG}, in place of {json.dumps(UNKNOWN)}."
            )
        if not is_opaque(value):
            arguments[key] = from_json(value)
        elif not _is_supplied_by(maker, key, value):
            raise InputError(
                f"The argument {key} of this run's {kind} is an object that a run cannot store. Name a function that "
                f"builds the {kind}, or in Python pass the {kind} itself."
            )
    return arguments


def name_and_arguments(kind: str, stored: StoredPart, named: object) -> tuple[Any, dict[str, object]]:
    """What to build. Only the user may name code: a name in a folder is looked up among the built-in ones."""
    name = stored["name"]
    if named is None:
        if stored["own_code"] and stored.get("assigned"):
            raise InputError(
                f"This run's game was changed after it was made ({', '.join(stored['assigned'])}), so no name gives "
                "it. Make it again in Python, and pass it to resume_run as game=."
            )
        is_known = kind != "game" or name in list_games() or name.removeprefix(PREFIX) in gymnasium.registry
        if stored["own_code"] or is_source(name) or not is_known:
            raise InputError(
                f"This run's {kind} is your own code ({name}), and no code is imported on a folder's word. "
                f"Name it again with --{kind} MODULE:NAME or --{kind} path/to/file.py:NAME (in Python: {kind}=...)."
            )
        return name, _with_earlier_behaviour(None if kind == "game" else maker_of(kind, name)[0], stored["arguments"])
    if not isinstance(named, str):
        maker: Any = named
    elif kind == "game" and not is_source(named):
        maker = entry_of(named)[1].maker
    else:
        maker = maker_of(kind, named)[0]
    # The stored arguments are those of what made the part then. Anything else is called without them.
    is_same = short_name(str(named)) == short_name(name) or getattr(maker, "__name__", None) == stored["class"]
    if is_object(maker) or not (is_same or is_sb3_class(maker)):
        return named, {}
    return named, _with_earlier_behaviour(maker, _stored_arguments(kind, stored, maker))


def _with_earlier_behaviour(maker: object, arguments: Mapping[str, object]) -> dict[str, object]:
    maker = maker_of("agent", "sb3")[0] if is_sb3_class(maker) else maker
    accepted = inherited_parameters(maker) if inspect.isclass(maker) else {}
    return {name: value for name, value in earlier_behaviour(maker).items() if name in accepted} | dict(arguments)


def restore_part(kind: str, config: dict[str, Any], named: object = None) -> Any:
    """The run's game, agent or density. `named` is the user's word for it: an object, or a source."""
    stored = config[kind]
    if stored is None and named is not None:
        raise InputError(f"This run has no {kind}")
    if stored is None or not (named is None or isinstance(named, str)):
        return named
    name, arguments = name_and_arguments(kind, stored, named)
    if kind != "game":
        return build_part(kind, name, arguments, {})
    game = build_game(name, arguments, {})
    if not isinstance(game, Game):
        return game
    game = game.with_initial(stored["initial"]) if "initial" in stored else game
    return game.with_tolls(stored["tolls"]) if "tolls" in stored and game._charged is None else game


def require_same_parts(config: dict[str, Any], solver: Solver, named: Mapping[str, object]) -> None:
    """Another method would make the second half of the run contradict its configuration."""
    task = Task(solver.game, solver._problem.kind == "crowds", solver.is_self_play)
    for kind, part in solver._parts().items():
        if part is not None and config[kind] is None and kind in inherited_parameters(type(solver)):
            raise InputError(f"This run's config.json is damaged: it names no {kind}, and its solver had one")
        if part is None or config[kind] is None:
            continue
        stored, now = config[kind], describe_part(kind, part, task, {})
        if now["class"] != stored["class"]:
            raise InputError(f"This run's {kind} is a {stored['class']}; got a {now['class']}")
        # An attribute need not equal the argument of its name, and the same call gives the same part.
        from_call = stored.get("from_call", not stored["name"].startswith(("__main__:", "mfg_user_")))
        if is_source(stored["name"]) and from_call and (kind == "solver" or isinstance(named[kind], str)):
            continue
        # A built-in part that the user's function or object gave is stored with their arguments, and not its own.
        is_built_in = now["name"] in registry.names(kind)
        is_wrapped = is_built_in and short_name(stored["name"]) not in (stored["class"], now["name"])
        earlier = {} if is_wrapped else earlier_behaviour(type(part))
        then, given = (to_json(from_json({**earlier, **each["arguments"]})) for each in (stored, now))
        for key in sorted((then.keys() & given.keys()) - {"initial_policy"}):
            if key == "starts" and is_opaque(then[key]):  # A function is known by its draws, and not by its name.
                continue
            if then[key] != given[key] and UNKNOWN not in (then[key], given[key]):
                raise InputError(f"This run's {kind} had {key}={then[key]!r}; got {given[key]!r}. Give it as it was.")


def _same_sampled_return(logged: float, error: float, measured: Mapping[str, float]) -> bool:
    """Another processor rounds a network's actions otherwise, and a crowd may amplify that into another sample.

    So this sees only a large change of the game. The fingerprint, which uses no network, sees a small one.
    """
    margin = _STANDARD_ERRORS * math.hypot(error, measured["return_se"])
    return math.isclose(logged, measured["return"], rel_tol=1e-3, abs_tol=margin)


def _same_scores(logged: Mapping[str, Array], round: int, measured: Mapping[str, float], scoring: Scoring) -> bool:
    """Whether a policy scores now as it did in that round of a run, in whatever unit the rewards have."""
    compared = ("return",) if scoring.game else ("exploitability", "return")
    names = [name for name in compared if name in logged]
    if scoring.has_upper_bound and not np.isfinite(logged.get("return_se", np.full(round + 1, np.nan))[round]):
        return True  # A run of format 2 logged a cruder estimate, on other paths.
    if scoring.has_errors and not scoring.has_upper_bound:  # With bounds, every round meets the same paths.
        return _same_sampled_return(logged["return"][round], logged["return_se"][round], measured)
    # A policy that sees the crowd works in float32, which processors round apart.
    precision = 1e-5 if scoring.over_starts or scoring.has_upper_bound else 1e-9
    rounding = precision * sum(abs(logged[name][index]) for name in names for index in (0, round))
    return all(
        math.isclose(logged[name][round], measured.get(name, math.nan), rel_tol=1e-6, abs_tol=rounding)
        for name in names
    )


def _in_words(scores: Mapping[str, float]) -> str:
    return ", ".join(f"{name} {value:.8g}" for name, value in scores.items() if name in ("exploitability", "return"))


def require_same_game(
    folder: Path, logged: Mapping[str, Array], round: int, measured: Mapping[str, float], scoring: Scoring
) -> None:
    if not _same_scores(logged, round, measured, scoring):
        now = _in_words(measured)
        then = _in_words({name: column[round] for name, column in logged.items()})
        raise InputError(
            f"This is not the game of {folder}: in it the stored policy has {now or 'no exact score'}, but the run "
            f"logged {then}. Name the game as it was."
        )


def require_same_fingerprint(folder: Path, stored: Array | None, problem: AnyProblem) -> Array | None:
    """Returns the game's fingerprint."""
    now, noun = problem.fingerprint(), "game" if isinstance(problem.game, AnyGame) else "simulator"
    if stored is not None and (
        now is None or now.shape != stored.shape or not np.allclose(now, stored, rtol=1e-6, atol=0)
    ):
        raise InputError(
            f"This is not the {noun} of {folder}: the same seeded episodes give other returns than when the run "
            f"began. Name the {noun} as it was, or start a new run."
        )
    return now
