"""Checks on single values and on sizes. Each returns the value in its plain type, or names what is wrong."""

import math
import numbers
import os
from typing import TypeGuard

import numpy as np

from mfg_envs.arrays import ROUNDING
from mfg_envs.errors import InputError

DEFAULT_MAX_CELLS = 200_000_000


def _bounds(low: float, high: float, low_word: str = "at least") -> str:
    parts = [f"{word} {x:.10g}" for word, x in ((low_word, low), ("at most", high)) if math.isfinite(x)]
    return f", {' and '.join(parts)}" if parts else ""


def _is_real(value: object) -> TypeGuard[float]:
    if not isinstance(value, numbers.Real) or isinstance(value, bool):
        return False
    # An integer may be too large for a float.
    return int(value).bit_length() < 1000 if isinstance(value, numbers.Integral) else math.isfinite(value)


def as_integer(name: str, value: object, low: float = -math.inf, high: float = math.inf) -> int:
    """A whole number within the bounds. 1e5 is one."""
    if (type(value) is int or (_is_real(value) and value == int(value))) and low <= value <= high:
        return int(value)
    raise InputError(f"{name} must be a whole number{_bounds(low, high)}; got {value!r}")


def as_number(name: str, value: object, low: float = -math.inf, high: float = math.inf) -> float:
    if _is_real(value) and low <= value <= high:
        return float(value)
    raise InputError(f"{name} must be a finite number{_bounds(low, high)}; got {value!r}")


def as_positive(name: str, value: object, high: float = math.inf) -> float:
    if _is_real(value) and 0 < value <= high:
        return float(value)
    raise InputError(f"{name} must be a finite number{_bounds(0, high, 'above')}; got {value!r}")


def as_probability(name: str, value: object) -> float:
    """A number from 0 to 1. One that rounding put just outside, such as 1 − 0.9 − 0.1, is moved in."""
    if _is_real(value) and -ROUNDING <= value <= 1 + ROUNDING:
        value = min(max(value, 0), 1)
    return as_number(name, value, 0, 1)


def as_flag(name: str, value: object) -> bool:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    raise InputError(f"{name} must be true or false; got {value!r}")


def as_sequence(name: str, value: object) -> tuple[object, ...]:
    """A tuple; a lone number stands for a tuple of one."""
    if _is_real(value):
        return (value,)
    if isinstance(value, list | tuple | range | set) or (isinstance(value, np.ndarray) and value.ndim):
        return tuple(value)
    raise InputError(f"{name} must be a list of numbers; got {value!r}")


def as_horizon(value: object) -> int | None:
    return None if value is None else as_integer("horizon", value, 0)


def max_cells() -> int:
    text = os.environ.get("MFG_MAX_CELLS", "").strip()
    try:
        return as_integer("MFG_MAX_CELLS", float(text), 1) if text else DEFAULT_MAX_CELLS
    except ValueError:
        raise InputError(f"MFG_MAX_CELLS must be a whole number such as 1e9; got {text!r}") from None


def check_cells(what: str, **axes: int) -> None:
    """Refuse a table with these axes if it is past the limit. Call it before anything is allocated."""
    cells = math.prod(axes.values())
    if cells > max_cells():
        sizes = " × ".join(f"{size:,} {axis}" for axis, size in axes.items())
        raise InputError(
            f"{what} is too large: {sizes} = {cells:,} cells, and the limit is {max_cells():,}. "
            "Make it smaller, or raise the limit with the environment variable MFG_MAX_CELLS."
        )


def check_size(nodes: int, states: int, actions: int) -> None:
    check_cells("The game", nodes=nodes, states=states, actions=actions)


def as_names(name: str, value: object, count: int) -> tuple[str, ...]:
    """`count` distinct texts. None, or an empty list, gives none."""
    if value is None:
        return ()
    if not (isinstance(value, list | tuple | range) or (isinstance(value, np.ndarray) and value.ndim == 1)):
        raise InputError(f"{name} must be a list of {count} distinct names; got {value!r}")
    names = tuple(map(str, value))
    if names and not len(names) == len(set(names)) == count:
        raise InputError(f"{name} must be {count} distinct names; got {len(names)}, of which {len(set(names))} differ")
    return names
