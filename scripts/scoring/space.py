"""A search space as users write it, read into Optuna's distributions."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from mfg_envs._support.checks import as_flag, as_number
from mfg_envs.errors import InputError, match_name, plain_name
from mfg_scripts.options import arguments_beside, parse_toml
from mfg_scripts.scoring.entrants import PARTS

if TYPE_CHECKING:
    from optuna.distributions import BaseDistribution

Space: TypeAlias = dict[str, "BaseDistribution"]
_FORMS = "Write a range such as { low = 0.1, high = 0.9 }, or a list of choices such as [8, 16]."
# Optuna counts a range's values in 64-bit integers.
_LARGEST = 1e18


def value_of(drawn: float | str) -> object:
    """A choice is drawn as JSON, since Optuna takes no list or table. A step of 0.1 would give 0.30000000000000004."""
    if isinstance(drawn, str):
        return json.loads(drawn)
    return drawn if isinstance(drawn, int) else float(f"{drawn:.12g}")


def _range(table: dict[str, Any]) -> "BaseDistribution":
    from optuna.distributions import FloatDistribution, IntDistribution

    given = {match_name("key", key, ("low", "high", "log", "step"), f" {_FORMS}"): table[key] for key in table}
    if len(given) < len(table) or not given.keys() >= {"low", "high"}:
        raise InputError(f"A range needs both low and high, and each once. {_FORMS}")
    log = as_flag("log", given.pop("log", False))
    if any(abs(as_number(name, value)) > _LARGEST for name, value in given.items()):
        raise InputError(f"The range reaches beyond {_LARGEST:g}. Narrow it.")
    is_whole = all(isinstance(value, int) for value in given.values())
    return IntDistribution(**given, log=log) if is_whole else FloatDistribution(**given, log=log)


def _distribution(name: str, written: object, folder: Path, of_solver: bool) -> "BaseDistribution":
    from optuna.distributions import CategoricalDistribution

    if of_solver and name in PARTS:
        raise InputError(f"Name it with --{name}, and write its arguments as {name}.NAME")
    if not of_solver and plain_name(name) == "steps":
        raise InputError("The track sets steps, so it cannot be tuned. Leave it out.")
    if isinstance(written, dict):
        return _range(written)
    if isinstance(written, list):
        choices = (arguments_beside(folder, name, {name: value})[name] for value in written)
        return CategoricalDistribution([json.dumps(choice, allow_nan=False) for choice in choices])
    flag = "--solver-args or --agent-args" if of_solver else "--agent-args"
    raise InputError(f"One value leaves nothing to search, so it belongs in {flag}. {_FORMS}")


def read_space(path: Path, of_solver: bool = False) -> Space:
    table = parse_toml(path)
    for key in [key for key in table if of_solver and plain_name(key) in PARTS and isinstance(table[key], dict)]:
        table |= {f"{plain_name(key)}.{name}": each for name, each in table.pop(key).items()}  # As TOML reads a dot.
    if not table:
        raise InputError(f"{path} names no argument to tune. Add a line such as: epsilon = {{ low = 0.1, high = 0.9 }}")
    space: Space = {}
    # Sorted, so that the order of the lines changes no trial.
    for name in sorted(table, key=plain_name):
        try:
            space[name] = _distribution(name, table[name], path.parent, of_solver)
        except (ValueError, TypeError) as error:
            raise InputError(f"{path}, {name}: {error}") from None
    return space
