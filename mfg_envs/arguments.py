"""Calling a constructor with arguments that a user typed."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from mfg_envs.errors import InputError, match_name

_NAMED = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)


def signature_of(maker: Callable[..., Any]) -> inspect.Signature:
    if not inspect.isclass(maker):
        return inspect.signature(maker)
    if maker.__init__ is object.__init__:
        return inspect.Signature()
    # A class's own signature would be that of its __new__, if it has one.
    return inspect.Signature(list(inspect.signature(maker.__init__).parameters.values())[1:])


def parameters_of(maker: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """The parameters that can be given by name."""
    return {name: each for name, each in signature_of(maker).parameters.items() if each.kind in _NAMED}


def bound_arguments(maker: Callable[..., Any], args: Any, kwargs: Mapping[str, Any]) -> dict[str, Any]:
    """Every argument of the call by name, with defaults filled in."""
    bound = signature_of(maker).bind_partial(*args, **kwargs)
    bound.apply_defaults()
    named = parameters_of(maker)
    return {**kwargs, **{name: value for name, value in bound.arguments.items() if name in named}}


def spell_arguments(
    owner: str,
    maker: Callable[..., Any],
    given: Mapping[str, Any],
    skip: tuple[str, ...] = (),
    partial: bool = False,
    also: Sequence[str] = (),
) -> dict[str, Any]:
    """The arguments under the names that `maker` uses. Unknown and doubled ones are refused.

    So are missing ones, unless `partial`. `skip` lists the parameters that the caller fills in itself, and
    `also` more names that are valid.
    """
    named = {name: each for name, each in parameters_of(maker).items() if name not in skip}
    takes_any = any(each.kind is each.VAR_KEYWORD for each in signature_of(maker).parameters.values())
    spelt: dict[str, Any] = {}
    for key, value in given.items():
        try:
            name = match_name(f"argument of {owner}", key, [*named, *also])
        except InputError:
            if not takes_any or key in skip:
                raise
            name = key.replace("-", "_")
        if name in spelt:
            raise InputError(f"The argument {name} of {owner} is given twice")
        # 1e5 reads as a float, and is meant as a count.
        is_count = name in named and _is_count(named[name])
        spelt[name] = int(value) if is_count and isinstance(value, float) and value.is_integer() else value
    missing = [name for name, each in named.items() if each.default is each.empty and name not in spelt]
    if missing and not partial:
        raise InputError(f"{owner} needs the argument {', '.join(missing)}")
    return spelt


def _is_count(parameter: inspect.Parameter) -> bool:
    if parameter.annotation is parameter.empty:
        return type(parameter.default) is int
    return parameter.annotation in (int, "int", int | None, "int | None")
