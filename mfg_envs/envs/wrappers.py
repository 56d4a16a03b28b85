"""What an agent sees through an environment's wrappers."""

import copy
import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import gymnasium
import numpy as np
from gymnasium.vector import VectorEnv, VectorObservationWrapper
from gymnasium.vector.utils import batch_space, iterate

from mfg_envs.arrays import Array
from mfg_envs.envs.layers import AnyEnv, EnvList, Stack, Workers, crowd_episodes, index_spaces, spec_of, stacks_of
from mfg_envs.envs.wrapper_checks import MAPS_OBSERVATIONS, are_equal, checked_stacks, is_vec_normaliser, refusal
from mfg_envs.errors import InputError

#: Observations behind a user's wrappers: an array, or a dict or tuple of them.
Batch: TypeAlias = "Array | dict[str, Batch] | tuple[Batch, ...]"

_TRIAL_CELLS = 64
# Each is asked this many times, so that noise is found even where it strikes one observation in a hundred.
_REPEATS = 16
_UNEQUAL = (
    "The environments of a vector must all give the same observations, and these do not. "
    "Wrap them alike, and put a normaliser round the whole vector."
)


def view_of(env: AnyEnv | EnvList) -> Callable[[Array], Any]:
    """From a batch of the bare environment's observations to what an agent of `env` sees, through its wrappers."""
    stacks, is_tried = checked_stacks(env), False

    def view(observations: Array) -> Batch:
        nonlocal is_tried
        if not is_tried and len(observations):
            _require_one_view(stacks, [observations[np.arange(_TRIAL_CELLS) % len(observations)]] * len(stacks))
            is_tried = True
        return _through_wrappers(stacks[0], observations)

    return view


def observer_of(env: AnyEnv | EnvList) -> Callable[[Array, Array], Any]:
    """From nodes and states to what an agent of `env` sees. It refuses wrappers under which that is no function."""
    if crowd_episodes(env) is not None:
        raise InputError("Each episode here has its own crowd, so a node and a state do not fix the observation")
    stacks = checked_stacks(env)
    if len(stacks) > 1 or any(isinstance(layer, MAPS_OBSERVATIONS) for layer in stacks[0]):
        cells = _some_cells(env)
        _require_one_view(stacks, [_bare_observations(stack[-1], *cells) for stack in stacks])
    return partial(_observe, stacks[0])


def _require_one_view(stacks: list[Stack], bare: list[Array]) -> None:
    """Refuse wrappers that add noise, and members of a vector that differ. `bare` has a batch for each stack."""
    first = _through_wrappers(stacks[0], bare[0])
    maps = " or ".join(type(layer).__name__ for layer in stacks[0] if isinstance(layer, MAPS_OBSERVATIONS))
    if maps and not all(are_equal(_through_wrappers(stacks[0], bare[0]), first) for _ in range(_REPEATS)):
        raise refusal(maps, "it gives one node and state different observations, as noise does. Leave the noise out.")
    if not all(are_equal(seen, first) for seen in map(_through_wrappers, stacks[1:], bare[1:])):
        raise InputError(_UNEQUAL)


def require_indices(env: AnyEnv, user: str) -> None:
    """Refuse `env` unless its observations are the true [node, state] and its actions are the table's."""
    observations, actions = index_spaces(env)
    shape = spec_of(env).shape
    if (*observations.nvec, actions.n) != shape:
        raise InputError(f"{user} needs the spaces of a table of shape {shape}; got {observations} and {actions}")
    for stack in stacks_of(env):
        last = stack[-1]
        if isinstance(last, Workers):
            is_true = not last.has("observation") or not last.wrapper_names()
        elif any(isinstance(layer, MAPS_OBSERVATIONS) or is_vec_normaliser(layer) for layer in stack):
            cells = _some_cells(env)
            is_true = are_equal(_observe(stack, *cells), np.column_stack(cells))
        else:
            is_true = True
        if not is_true:
            raise InputError(f"{user} needs the observations [node, state] as they are: remove the ObservationWrapper")


def require_single_indices(env: AnyEnv, user: str) -> None:
    """`require_indices`, for a learner whose plain path plays one episode at a time."""
    require_indices(env, user)
    if isinstance(env, VectorEnv):
        raise InputError(f"The plain path of {user} needs a single environment, not a vector")


def _some_cells(env: AnyEnv | EnvList) -> tuple[Array, Array]:
    n_nodes, n_states, _ = spec_of(env).shape
    return np.divmod(np.linspace(0, n_nodes * n_states - 1, _TRIAL_CELLS).astype(np.int64), n_states)


def _observe(stack: Stack, nodes: Array, states: Array) -> Batch:
    return _through_wrappers(stack, _bare_observations(stack[-1], nodes, states))


def _bare_observations(inner: object, nodes: Array, states: Array) -> Array:
    if isinstance(inner, Workers) and inner.has("flow_shape") and inner.has("observe"):
        seen, *others = inner.call("observe", nodes, states)
        if not all(are_equal(other, seen) for other in others):
            raise InputError(_UNEQUAL)
        return np.asarray(seen)
    if hasattr(inner, "flow_shape") and hasattr(inner, "observe"):
        return np.asarray(inner.observe(nodes, states))
    return np.column_stack([nodes, states])


def _through_wrappers(stack: Stack, bare: Array) -> Batch:
    seen: Batch = bare.copy()  # A wrapper may write into what it is given.
    for layer in reversed(stack):
        if is_vec_normaliser(layer):
            seen = layer.normalize_obs(seen)  # type: ignore[attr-defined]
        elif isinstance(layer, VectorObservationWrapper):
            # It takes exactly `num_envs` observations at a time, and may reuse its output.
            rows = np.arange(len(bare))
            groups = np.resize(rows, (math.ceil(len(bare) / layer.num_envs), layer.num_envs))
            parts = [copy.deepcopy(layer.observations(take_rows(seen, group))) for group in groups]
            seen = take_rows(_joined(parts, np.concatenate), rows)
        elif isinstance(layer, gymnasium.ObservationWrapper):
            singles = iterate(batch_space(layer.env.observation_space, 1), seen)
            seen = _joined([copy.deepcopy(layer.observation(single)) for single in singles], np.array)
    return seen


def take_rows(batch: Batch, rows: Array | int) -> Batch:
    """A copy of some rows of a batch."""
    return _joined([batch], lambda arrays: np.asarray(arrays[0]).take(rows, axis=0))


def _joined(parts: list[Any], join: Callable[[list[Array]], Array]) -> Batch:
    """`join` of the arrays at each place. Gymnasium's `concatenate` would cast them to the space's type."""
    if isinstance(parts[0], dict):
        return {key: _joined([part[key] for part in parts], join) for key in parts[0]}
    if isinstance(parts[0], tuple):
        return tuple(_joined(list(column), join) for column in zip(*parts, strict=True))
    return join(parts)
