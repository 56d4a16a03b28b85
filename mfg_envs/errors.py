"""The error for a user's mistake, and the wording that such errors share."""

import difflib
import importlib
from collections.abc import Callable, Iterable
from types import ModuleType
from typing import Any


class InputError(ValueError):
    """A mistake in what the user gave, with a message that names the cause and the remedy.

    It is a `ValueError`. The command line shows it as one line with no traceback, and exits with the status 2.
    """


def plain_name(name: str) -> str:
    return name.strip().lower().replace("-", "_")


def match_name(kind: str, name: object, valid: Iterable[str], hint: str = "", lists_all: bool = True) -> str:
    """The valid name that `name` spells, ignoring case and `-` against `_`. Else lists the nearest."""
    names = list(valid)
    if name in names:
        return str(name)
    spellings = {plain_name(each): each for each in names}
    if plain_name(str(name)) in spellings:
        return spellings[plain_name(str(name))]
    near = [spellings[each] for each in difflib.get_close_matches(plain_name(str(name)), spellings)]
    guess = f" Did you mean {' or '.join(near)}?" if near else ""
    choices = f" Choose from: {', '.join(names)}." if names else " There is none to choose from."
    raise InputError(f"Unknown {kind} {name!r}.{guess}{choices if lists_all else ''}{hint}")


def call_rule(name: str, rule: Callable[..., Any], *arguments: Any) -> Any:
    """Call one of a game's functions, and explain NumPy's refusal if it writes to its input."""
    try:
        return rule(*arguments)
    except ValueError as error:
        if "read-only" not in str(error):
            raise
        raise InputError(f"{name} changes its input. Work on a copy: write x = x + y, and not x += y.") from error


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise InputError(
            f"This needs the extra '{extra}' ({error.name} is missing). "
            f'Run pip install "mfg-envs[{extra}]", or in a clone pip install ".[{extra}]"'
        ) from error
