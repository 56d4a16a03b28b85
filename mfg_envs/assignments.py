"""Assigning to a game that exists. What would take only part of its effect is refused, with the way to do it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mfg_envs._support.arguments import parameters_of
from mfg_envs._support.checks import as_flag, as_probability
from mfg_envs.arrays import Array, as_distributions, read_only
from mfg_envs.errors import InputError
from mfg_envs.grid import Grid
from mfg_envs.scenarios import ScenarioGraph

#: Takes an argument's name and value. It returns the value in its plain type, or raises an `InputError`.
Check = Callable[[str, object], object]
#: The attributes of every game that can be assigned, and that change it.
GENERAL = ("discount", "initial", "crowd_in_transitions", "scenarios", "grid", "populations", "reward", "transition")
#: They describe a game, and leave its rules as they are.
LABELS = ("action_names", "action_values", "state_names", "statistics")
_SIZES = ("horizon", "n_states", "n_actions", "shape", "population_mass")


def is_built_in(kind: type) -> bool:
    return kind.__module__.startswith("mfg_envs.games.")


def is_same(first: object, second: object) -> bool:
    """Whether two values are one object, or equal numbers or arrays."""
    plain = (int, float, np.number, np.ndarray)
    return first is second or (isinstance(first, plain) and isinstance(second, plain) and np.array_equal(first, second))


def as_discount(discount: object, horizon: int | None) -> float:
    checked = as_probability("discount", discount)
    if horizon is None and checked == 1:
        raise InputError("With horizon=None, discount must be below 1; got 1")
    return checked


def as_crowd_flag(crowd_in_transitions: object, game: Any) -> bool:
    checked = as_flag("crowd_in_transitions", crowd_in_transitions)
    if game.horizon is None and checked and not game.stationary:
        raise InputError(
            "With horizon=None, transitions cannot depend on the crowd: give a horizon, or pass stationary=True"
        )
    return checked


def population_masses(initial: Array, count: int) -> Array:
    masses = read_only(initial.reshape(count, -1).sum(axis=1))
    if not masses.all():
        raise InputError(f"initial must give every population some mass; got {masses}")
    return masses


def checked_assignment(game: Any, name: str, value: Any) -> Any:
    """The value to store for `game.name = value`."""
    if name == "discount":
        return as_discount(value, game.horizon)
    if name == "initial":
        return as_distributions(name, value, ("state",), (game.n_states,), copy=True)
    if name == "crowd_in_transitions":
        return as_crowd_flag(value, game)
    if name in ("crowd_actions", "stationary", "action_mask"):
        raise InputError(f"{name} cannot be assigned to a game that is made. Make a new game.")
    base = _source_of_rules(type(game))
    if base and name in game._assignable:
        return game._assignable[name](name, value)
    if name in _SIZES:
        takes_effect = np.array_equal(value, getattr(game, name))
    elif name in GENERAL:
        takes_effect = _can_replace(game, name, value)
    else:
        was_built_from = base and name not in LABELS and name in (*parameters_of(base), *base._derived)
        takes_effect = not was_built_from or is_same(value, vars(game).get(name, object()))
    if takes_effect:
        return value
    argument = f"{name}=" if name in parameters_of(type(game)) else ""
    raise InputError(
        f"Assigning {name} would not take full effect, since the game was built from it. "
        f"Make a new game with {type(game).__name__}({argument}...) or make_game."
    )


def _source_of_rules(kind: Any) -> Any:
    """The built-in game whose rules `kind` plays. A subclass with rules of its own may read any attribute."""
    base = next(filter(is_built_in, kind.__mro__), None)
    return base if base and base.reward is kind.reward and base.transition is kind.transition else None


def _can_replace(game: Any, name: str, value: object) -> bool:
    if name == "scenarios":
        old = game.scenarios
        return isinstance(value, ScenarioGraph) and (value.horizon, value.summary) == (old.horizon, old.summary)
    if name == "grid":
        return isinstance(value, Grid) and value.size == game.grid.size
    if name == "populations":
        return isinstance(value, list | tuple) and len(set(value)) == len(value) == len(game.populations)
    return callable(value) and (name != "reward" or game._charged is None)
