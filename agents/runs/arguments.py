"""The values of a part's arguments, as `config.json` holds them."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

#: Marks what JSON cannot hold, such as a function.
_OPAQUE = "$object"
#: Stands for an argument that no attribute kept.
UNKNOWN = {"$unknown": True}
_TAGS: dict[str, Any] = {"$tuple": tuple, "$array": np.array, "$path": Path}
_MAX_STORED_ITEMS = 10_000


def to_json(value: object, keep_types: bool = False) -> Any:
    """Built-in code takes a list for a tuple or an array. For users' code, `keep_types` tags them."""

    def tagged(tag: str, content: object) -> object:
        return {tag: content} if keep_types else content

    if isinstance(value, np.generic):
        return to_json(value.item())
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray) and value.size <= _MAX_STORED_ITEMS:
        return tagged("$array", to_json(value.tolist()))
    if isinstance(value, os.PathLike):
        return tagged("$path", os.fspath(value))
    if isinstance(value, list | tuple | range | set):
        items = [to_json(item, keep_types) for item in value]
        return tagged("$tuple", items) if isinstance(value, tuple) else items
    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        return {key: to_json(item, keep_types) for key, item in value.items()}
    return {_OPAQUE: getattr(value, "__qualname__", type(value).__qualname__)}


def from_json(value: object) -> Any:
    if isinstance(value, list):
        return [from_json(item) for item in value]
    if not isinstance(value, dict):
        return value
    inside = {key: from_json(item) for key, item in value.items()}
    for tag, restore in _TAGS.items():
        if tag in inside:
            return restore(inside[tag])
    return inside


def restorable(arguments: Mapping[str, object]) -> dict[str, Any]:
    """The stored arguments that can be made again. Of a dict, that is the entries that can."""
    kept = {
        name: restorable(value) if isinstance(value, dict) and _OPAQUE not in value else value
        for name, value in arguments.items()
        if value != UNKNOWN
    }
    return {name: from_json(value) for name, value in kept.items() if not is_opaque(value)}


def is_opaque(value: object) -> bool:
    if isinstance(value, dict):
        return _OPAQUE in value or any(map(is_opaque, value.values()))
    return isinstance(value, list) and any(map(is_opaque, value))
