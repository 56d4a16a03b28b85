"""Gymnasium's `EnvSpec` for environments whose arguments are a game or arrays."""

import dataclasses
import json
from enum import Enum

import numpy as np
from gymnasium.envs.registration import EnvSpec

from mfg_envs.errors import InputError
from mfg_envs.games.registry import AnyGame, origin_of


class _Spec(EnvSpec):
    """In JSON a game is its id and arguments, and an array is nested lists."""

    def to_json(self) -> str:
        arguments = dict(self.kwargs)
        if isinstance(game := arguments.get("game"), AnyGame):
            if game.overrides:
                raise InputError("A spec in JSON cannot hold tolls, or a start or discount set on a copy. Pickle it.")
            if (origin := origin_of(game)) is None:
                raise InputError(
                    f"A spec in JSON names its game by an id, and none makes this {type(game).__name__}: "
                    "give it one with register_game, and make it with make_game"
                )
            arguments |= {"game": origin[0], **origin[1]}
        plain = json.loads(json.dumps(arguments, default=_as_plain))
        return EnvSpec.to_json(dataclasses.replace(self, kwargs=plain))


def _as_plain(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic | range):
        return np.asarray(value).tolist()
    if isinstance(value, Enum):
        return value.value
    raise InputError(f"A spec in JSON holds only numbers, texts and lists; got {type(value).__name__}. Pickle it.")


def as_writable_spec(spec: EnvSpec) -> EnvSpec:
    """`spec`, with a `to_json` that can write its arguments."""
    if all(isinstance(value, str | int | float | None) for value in spec.kwargs.values()):
        return spec
    return _Spec(**{field.name: getattr(spec, field.name) for field in dataclasses.fields(spec) if field.init})
