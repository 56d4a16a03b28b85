"""A search space as users write it: for each argument of an agent, a range or a list of choices."""

import json
from contextlib import chdir
from pathlib import Path
from typing import Any, NamedTuple

from mfg_agents.recipes.recipe import build_part, is_object, is_sb3_class, maker_of
from mfg_agents.recipes.user_code import is_source
from mfg_envs._support.arguments import spell_arguments
from mfg_envs._support.checks import as_flag, as_number, as_positive
from mfg_envs.errors import InputError, match_name, plain_name
from mfg_scripts.options import arguments_beside, parse_toml
from mfg_scripts.scoring.measuring import with_round_steps
from mfg_scripts.scoring.scores import Track

_FORMS = "Write a range such as { low = 0.1, high = 0.9 }, or a list of choices such as [8, 16]."


class Range(NamedTuple):
    low: float
    high: float
    log: bool
    step: float | None
    is_whole: bool

    def value(self, drawn: float) -> float:
        # A step of 0.1 would give 0.30000000000000004.
        return int(drawn) if self.is_whole else min(max(float(f"{drawn:.12g}"), self.low), self.high)

    def __str__(self) -> str:
        text = f"{'whole' if self.is_whole else 'real'} numbers from {self.low} to {self.high}"
        return text + (", on a log scale" if self.log else f", in steps of {self.step}" if self.step else "")


class Choices(NamedTuple):
    """A choice is drawn by its index, since Optuna takes no list or table as one."""

    values: list[Any]

    def value(self, drawn: float) -> Any:
        return self.values[int(drawn)]

    def __str__(self) -> str:
        return f"one of {', '.join(map(str, self.values))}"


Space = dict[str, Range | Choices]


def _range(table: dict[str, Any]) -> Range:
    given: dict[str, Any] = {}
    for key, value in table.items():
        name = match_name("key", key, ("low", "high", "log", "step"), f" {_FORMS}")
        if name in given:
            raise InputError(f"{name} is given twice")
        given[name] = value
    if not given.keys() >= {"low", "high"}:
        raise InputError(f"A range needs both low and high. {_FORMS}")
    numbers = {name: as_number(name, given[name]) for name in ("low", "high")}
    if "step" in given:
        numbers["step"] = as_positive("step", given["step"])
    is_whole = all(isinstance(given[name], int) for name in numbers)
    if is_whole:
        numbers = {name: given[name] for name in numbers}
    low, high, step = numbers["low"], numbers["high"], numbers.get("step")
    log = as_flag("log", given.get("log", False))
    if low > high:
        raise InputError(f"low = {low} is above high = {high}. Swap them.")
    if log and low <= 0:
        raise InputError(f"log = true needs a low above 0; got {low}")
    if log and step is not None:
        raise InputError("A range takes log or step, and not both. Drop one, or list the values as choices.")
    return Range(low, high, log, step, is_whole)


def _choices(values: list[Any], name: str, folder: Path) -> Choices:
    if not values:
        raise InputError("The list of choices is empty")
    try:
        json.dumps(values, allow_nan=False)
    except (ValueError, TypeError):
        raise InputError(f"A choice cannot hold nan, inf or a date; got {values}") from None
    return Choices([arguments_beside(folder, name, {name: value})[name] for value in values])


def _dimension(name: str, written: Any, folder: Path) -> Range | Choices:
    if plain_name(name) == "steps":
        raise InputError("The track sets steps, so it cannot be tuned. Leave it out.")
    if isinstance(written, dict):
        return _range(written)
    if isinstance(written, list):
        return _choices(written, name, folder)
    raise InputError(f"One value leaves nothing to search, so it belongs in --agent-args. {_FORMS}")


def read_space(path: Path) -> Space:
    table = parse_toml(path)
    if not table:
        raise InputError(f"{path} names no argument to tune. Add a line such as: epsilon = {{ low = 0.1, high = 0.9 }}")
    space: Space = {}
    # Sorted, so that the order of the lines changes no trial.
    for name in sorted(table, key=plain_name):
        try:
            if plain_name(name) in map(plain_name, space):
                raise InputError("It is given twice")
            space[name] = _dimension(name, table[name], path.parent)
        except InputError as error:
            raise InputError(f"{path}, {name}: {error}") from None
    return space


def as_agent_reads(agent: str, arguments: dict[str, Any]) -> dict[str, Any]:
    """The arguments under the agent's own spelling, with typed words read as values."""
    maker, _ = maker_of("agent", agent)
    if arguments and is_object(maker):
        raise InputError(f"{agent} is an object, so it takes no arguments. Name its class.")
    if is_sb3_class(maker):
        maker, _ = maker_of("agent", "sb3")
    spelt = spell_arguments(agent, maker, arguments, partial=True) if arguments else {}
    # Only the user's own `**kwargs` could tell one letter case from another.
    return spelt if is_source(agent) else {plain_name(name): value for name, value in spelt.items()}


def require_arguments(agent: str, space: Space, fixed: dict[str, Any], track: Track) -> None:
    """Refuse a name that is fixed too, or that is unknown where the agent's `**kwargs` go, as PPO's do."""
    for name, dimension in space.items():
        if plain_name(name) in map(plain_name, fixed):
            raise InputError(f"{name} is both in the space and in --agent-args. Leave it out of one.")
        example = dimension.low if isinstance(dimension, Range) else dimension.values[0]
        try:
            with chdir("."):  # A plug-in may change the current folder.
                build_part("agent", agent, with_round_steps(agent, {**fixed, name: example}, track), {})
        except Exception as error:
            # A value that is refused only fails its own trials.
            if str(error).startswith("Unknown argument") or f"unexpected keyword argument {name!r}" in str(error):
                raise InputError(str(error)) from None
