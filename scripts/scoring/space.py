"""A search space as users write it: for each argument of an agent or a solver, a range or a list of choices."""

import json
import math
from collections.abc import Mapping
from fractions import Fraction
from itertools import islice, product
from pathlib import Path
from typing import Any, NamedTuple

from mfg_envs._support.checks import as_flag, as_number, as_positive
from mfg_envs.errors import InputError, match_name, plain_name
from mfg_scripts.options import arguments_beside, parse_toml
from mfg_scripts.scoring.entrants import PARTS, try_building
from mfg_scripts.scoring.scores import Track

_FORMS = "Write a range such as { low = 0.1, high = 0.9 }, or a list of choices such as [8, 16]."
# Optuna counts a range's values in 64-bit integers, and takes the difference of its ends.
_MAX_COUNT, _MAX_WIDTH = 1e18, 1e300
_MAX_TRIES = 1000


class Range(NamedTuple):
    low: float
    high: float
    log: bool
    step: float | None
    is_whole: bool

    def value(self, drawn: float) -> float:
        # A step of 0.1 would give 0.30000000000000004.
        return int(drawn) if self.is_whole else min(max(float(f"{drawn:.12g}"), self.low), self.high)

    @property
    def size(self) -> float:
        """The number of its values."""
        if self.step is None and not self.is_whole:
            return math.inf if self.low < self.high else 1
        low, high, step = (Fraction(str(each)) for each in (self.low, self.high, self.step or 1))
        return (high - low) // step + 1

    @property
    def examples(self) -> list[float]:
        return [self.low, self.value(self.low / 2 + self.high / 2), self.high]

    def __str__(self) -> str:
        text = f"{'whole' if self.is_whole else 'real'} numbers from {self.low} to {self.high}"
        return text + (", on a log scale" if self.log else f", in steps of {self.step}" if self.step else "")


class Choices(NamedTuple):
    """A choice is drawn by its index, since Optuna takes no list or table as one."""

    values: list[object]

    def value(self, drawn: float) -> object:
        return self.values[int(drawn)]

    @property
    def size(self) -> float:
        return len(self.values)

    @property
    def examples(self) -> list[object]:
        return self.values

    def __str__(self) -> str:
        return f"one of {', '.join(map(str, self.values))}"


Space = dict[str, Range | Choices]


def _range(table: dict[str, object]) -> Range:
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
    if not log and high - low > _MAX_WIDTH:
        raise InputError(f"The range from {low:g} to {high:g} is too wide to draw from. Narrow it, or use log = true.")
    if (is_whole or step) and max(-low, high) / (step if step and not is_whole else 1) > _MAX_COUNT:
        raise InputError(f"The range reaches beyond {_MAX_COUNT:g} steps from 0. Narrow it, or take larger steps.")
    return Range(low, high, log, step, is_whole)


def _choices(values: list[object], name: str, folder: Path) -> Choices:
    if not values:
        raise InputError("The list of choices is empty")
    try:
        json.dumps(values, allow_nan=False)
    except (ValueError, TypeError):
        raise InputError(f"A choice cannot hold nan, inf or a date; got {values}") from None
    return Choices([arguments_beside(folder, name, {name: value})[name] for value in values])


def _dimension(name: str, written: object, folder: Path, of_solver: bool) -> Range | Choices:
    if of_solver and name in PARTS:
        raise InputError(f"Name it with --{name}, and write its arguments as {name}.NAME")
    if not of_solver and plain_name(name) == "steps":
        raise InputError("The track sets steps, so it cannot be tuned. Leave it out.")
    if isinstance(written, dict):
        return _range(written)
    if isinstance(written, list):
        return _choices(written, name, folder)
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
            if plain_name(name) in map(plain_name, space):
                raise InputError("It is given twice")
            space[name] = _dimension(name, table[name], path.parent, of_solver)
        except InputError as error:
            raise InputError(f"{path}, {name}: {error}") from None
    return space


def require_arguments(entrant: str, space: Space, fixed: Mapping[str, object], track: Track) -> None:
    """Refuse a name that is fixed too, or with which nothing can be made at all, such as a misspelt one of PPO's.

    A single value that is refused only fails its own trials.
    """

    def error_with(values: Mapping[str, object]) -> Exception | None:
        try:
            try_building(track, entrant, {**fixed, **values})
        except Exception as error:
            return error
        return None

    for name in space:
        if plain_name(name) in map(plain_name, fixed):
            where = "on the command line" if track.scores_solvers else "in --agent-args"
            raise InputError(f"{name} is both in the space and {where}. Leave it out of one.")
    for name, dimension in space.items():
        errors = (error_with({name: value}) for value in dimension.examples)
        if not (error := next(errors)) or not all(errors) or error_with({}):
            continue
        # It may need other values of the other tuned arguments.
        settings = islice(product(*(each.examples for each in space.values())), _MAX_TRIES)
        if all(error_with(dict(zip(space, values, strict=True))) for values in settings):
            raise InputError(f"{entrant} takes no {name} that was tried from the space: {error}")
