"""Calling a constructor with arguments that a user typed."""

import ast
import inspect
import json
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

from mfg_envs.errors import InputError, match_name

_NAMED = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)


class Typed(str):
    """A value as it was typed on the command line. The parameter that gets it decides whether it stays text."""

    def read(self, as_text: bool) -> object:
        word = self.strip().lower()
        if word in ("none", "null"):
            return None
        if as_text:
            return str(self)
        if word in ("true", "false"):
            return word == "true"
        for parse in (ast.literal_eval, json.loads):
            with suppress(ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
                return parse(self.strip())
        return str(self)


def signature_of(maker: Callable[..., object]) -> inspect.Signature:
    if not inspect.isclass(maker):
        return inspect.signature(maker)
    if maker.__init__ is object.__init__:
        return inspect.Signature()
    # A class's own signature would be that of its __new__, if it has one.
    return inspect.Signature(list(inspect.signature(maker.__init__).parameters.values())[1:])


def parameters_of(maker: Callable[..., object]) -> dict[str, inspect.Parameter]:
    """The parameters that can be given by name."""
    return {name: each for name, each in signature_of(maker).parameters.items() if each.kind in _NAMED}


def takes_any(maker: Callable[..., object]) -> bool:
    return any(each.kind is each.VAR_KEYWORD for each in signature_of(maker).parameters.values())


def inherited_parameters(kind: type) -> dict[str, inspect.Parameter]:
    """`parameters_of`, with those of the base classes that its `**kwargs` presumably reach."""
    found: dict[str, inspect.Parameter] = {}
    for base in kind.__mro__:
        found |= {name: each for name, each in parameters_of(base).items() if name not in found}
        if not takes_any(base):
            break
    return found


def bound_arguments(
    maker: Callable[..., object], args: Sequence[object], kwargs: Mapping[str, object]
) -> dict[str, Any]:
    """Every argument of the call by name, with defaults filled in."""
    bound = signature_of(maker).bind_partial(*args, **kwargs)
    bound.apply_defaults()
    named = parameters_of(maker)
    return {**{name: value for name, value in bound.arguments.items() if name in named}, **kwargs}


def spell_arguments(
    owner: str,
    maker: Callable[..., object],
    given: Mapping[str, object],
    skip: tuple[str, ...] = (),
    partial: bool = False,
    also: Sequence[str] = (),
) -> dict[str, Any]:
    """The arguments under the names that `maker` uses. Unknown and doubled ones are refused.

    So are missing ones, unless `partial`. `skip` lists the parameters that the caller fills in itself, and
    `also` more names that are valid.
    """
    named = {name: each for name, each in parameters_of(maker).items() if name not in skip}
    spelt: dict[str, object] = {}
    for key, value in given.items():
        try:
            name = match_name(f"argument of {owner}", key, [*named, *also])
        except InputError:
            if not takes_any(maker) or key in skip:
                raise
            name = key.replace("-", "_")
        if name in spelt:
            raise InputError(f"The argument {name} of {owner} is given twice")
        spelt[name] = _convert(value, named.get(name))
    missing = [name for name, each in named.items() if each.default is each.empty and name not in spelt]
    if missing and not partial:
        raise InputError(f"{owner} needs the argument {', '.join(missing)}")
    return spelt


def _convert(value: object, parameter: inspect.Parameter | None) -> object:
    if isinstance(value, Typed):
        value = value.read(as_text=parameter is not None and _is_text(parameter))
    # 1e5 reads as a float, and is meant as a count.
    is_count = parameter is not None and _is_count(parameter)
    return int(value) if is_count and isinstance(value, float) and value.is_integer() else value


def _is_text(parameter: inspect.Parameter) -> bool:
    annotation = str(parameter.annotation)
    if re.match(r"(int|float) \|", annotation):  # A number or a word, such as "auto".
        return False
    return isinstance(parameter.default, str) or bool(re.match(r"(<class ')?str\b", annotation))


def _is_count(parameter: inspect.Parameter) -> bool:
    if parameter.annotation is parameter.empty:
        return type(parameter.default) is int
    return parameter.annotation in (int, "int", int | None, "int | None")
