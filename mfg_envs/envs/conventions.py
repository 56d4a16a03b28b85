"""Gymnasium's conventions for metadata, seeds, actions, resets and specs, and the checks of what they take."""

import dataclasses
import json
from collections.abc import Mapping
from enum import Enum
from typing import TypeAlias

import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode
from numpy.typing import ArrayLike

from mfg_envs._support.checks import as_integer
from mfg_envs.arrays import Array
from mfg_envs.continuous.particles import Particles
from mfg_envs.errors import InputError, match_name
from mfg_envs.game import Game
from mfg_envs.games.registry import AnyGame, origin_of

Info: TypeAlias = dict[str, object]
Options: TypeAlias = Mapping[str, object] | None

NOT_RUNNING = "No episode is running: call reset() before step()"


def new_metadata() -> dict[str, object]:
    """Each environment needs its own, because Gymnasium's vectors and wrappers write into it."""
    return {"render_modes": ["rgb_array"], "render_fps": 8}


def as_render_mode(mode: str | None) -> str | None:
    return None if mode is None else match_name("render_mode", mode, ["rgb_array"])


def as_seed(seed: int | None) -> int | None:
    """Gymnasium takes only Python's own integers."""
    return None if seed is None else as_integer("seed", seed, 0)


def start_options(options: Options, n_nodes: int) -> tuple[int | None, object]:
    """The node and the state that `reset` is asked for, or None.

    Wrappers and checkers pass options of their own, so only near misses are refused.
    """
    if not options:
        return None, None
    for key in options.keys() - {"node", "state"}:
        if str(key).lower().removesuffix("s") in ("node", "state", "time"):
            raise InputError(f"Unknown option {key!r} of reset. Choose from: node, state.")
    node = options.get("node")
    return None if node is None else as_integer("node", node, 0, n_nodes - 1), options.get("state")


def as_actions(actions: ArrayLike, count: int, n_actions: int) -> Array:
    """`count` valid actions, as kernels need them."""
    array = np.asarray(actions)
    if array.shape != (count,) or array.dtype.kind not in "iu":
        raise InputError(f"actions must be {count} integers; got {array.dtype} in shape {array.shape}")
    if array.dtype != np.int64 or not array.flags.carray:  # Else a kernel would be compiled again.
        array = array.astype(np.int64)
    # Read as unsigned, a negative action is too large as well.
    unsigned = array.view(np.uint64)
    if unsigned[unsigned.argmax()] >= n_actions:  # Quicker than `max`.
        index = int((unsigned >= n_actions).argmax())
        raise InputError(f"actions must be from 0 to {n_actions - 1}; got {array[index]} at index {index}")
    return array


def as_autoreset_mode(mode: AutoresetMode | str) -> AutoresetMode:
    if isinstance(mode, AutoresetMode):
        return mode
    return AutoresetMode(match_name("autoreset_mode", mode, [each.value for each in AutoresetMode]))


def as_step_limit(max_episode_steps: int | None) -> int | None:
    """None if there is no limit. To `gymnasium.make`, -1 means that too."""
    return None if max_episode_steps in (None, -1) else as_integer("max_episode_steps", max_episode_steps, 1, 1e18)


class _Spec(EnvSpec):
    """A spec that holds a game or arrays. In JSON a game is its id and arguments, and an array is nested lists."""

    def to_json(self) -> str:
        arguments = dict(self.kwargs)
        if isinstance(game := arguments.get("game"), AnyGame):
            if isinstance(game, Game) and (game._has_other_start or game._charged is not None):
                raise InputError("A spec in JSON cannot hold a game from with_initial or with_tolls. Pickle it.")
            if (origin := origin_of(game)) is None:
                raise InputError(
                    f"A spec in JSON names its game by an id, and none makes this {type(game).__name__}: "
                    "give it one with register_game, and make it with make_game"
                )
            arguments |= {"game": origin[0], **origin[1]}
        plain = json.loads(json.dumps(arguments, default=_as_plain))
        return EnvSpec.to_json(dataclasses.replace(self, kwargs=plain))


def _as_plain(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Enum):
        return value.value
    if isinstance(value, range):
        return list(value)
    raise InputError(f"A spec in JSON holds only numbers, texts and lists; got {type(value).__name__}. Pickle it.")


def as_writable_spec(spec: EnvSpec | None) -> EnvSpec | None:
    """`spec`, with a `to_json` that can write its arguments."""
    awkward = AnyGame | Particles | np.ndarray | np.generic | Enum | range
    if spec is None or not any(isinstance(value, awkward) for value in spec.kwargs.values()):
        return spec
    return _Spec(**{field.name: getattr(spec, field.name) for field in dataclasses.fields(spec) if field.init})
