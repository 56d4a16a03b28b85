"""Flows and policies: their types, and their checks on the way in."""

from collections.abc import Iterable, Sequence
from typing import Any, SupportsInt, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mfg_envs.errors import InputError

Array: TypeAlias = NDArray[Any]
#: The crowd's distribution μ at each node of the scenario graph, in shape (nodes, states). In a game with a crowd of
#: actions it is the joint distribution, in shape (nodes, states, actions). Each node's part sums to 1.
Flow: TypeAlias = NDArray[np.float64]
#: The probability π(action | node, state), in shape (nodes, states, actions). It sums to 1 over the last axis.
Policy: TypeAlias = NDArray[np.float64]
#: Observations with a row for each player: an array, or a dict or a tuple of such batches.
Batch: TypeAlias = Any

LOG_FLOOR = 1e-12
SUM_TOLERANCE = 1e-5
ROUNDING = 1e-12
_SINGLE_ROUNDING = 1e-6


def log_density(density: ArrayLike) -> Array:
    """Take the logarithm of a density, with a floor that gives an empty state a finite reward.

    Args:
        density: Shares of the crowd, in any shape.

    Returns:
        log max(density, 1e-12), as a new array of the same shape.
    """
    floored: Array = np.maximum(density, LOG_FLOOR)
    return np.log(floored, out=floored if floored.ndim else None)


def read_only(array: Array) -> Array:
    """`array` if it cannot be written, else such a view. Kernels take all input so, which spares a compilation."""
    if not array.flags.writeable:
        return array
    view = array.view()
    view.setflags(write=False)
    return view


def take_rows(batch: Batch, rows: Array | int) -> Batch:
    """A copy of some rows of a batch, or of one."""
    if isinstance(batch, dict):
        return {key: take_rows(part, rows) for key, part in batch.items()}
    if isinstance(batch, tuple):
        return tuple(take_rows(part, rows) for part in batch)
    return np.asarray(batch).take(rows, axis=0)


def batch_size(batch: Batch) -> int:
    return len(next(iter(batch.values())) if isinstance(batch, dict) else batch)


def as_floats(name: str, value: object) -> Array:
    try:
        array = np.asarray(value)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{name} must be an array of numbers; reading it failed: {error}") from None
    if array.dtype.kind not in "fiub":
        raise InputError(f"{name} must be an array of numbers; got {type(value).__name__} ({array.dtype})")
    return np.asarray(array, dtype=np.float64, order="C")


def place(axes: Sequence[str], index: Iterable[SupportsInt]) -> str:
    """Such as " at node 3, state 7"; empty for no axes."""
    parts = [f"{axis} {int(i)}" for axis, i in zip(axes, index, strict=False)]
    return f" at {', '.join(parts)}" if parts else ""


def _fault(array: Array, axes: Sequence[str]) -> str:
    bad = ~(np.isfinite(array) & (array >= 0))
    if bad.any():
        index = np.unravel_index(bad.argmax(), bad.shape)
        found = "NaN" if np.isnan(array[index]) else f"{array[index]:g}"
        return f"must be finite and not negative; got {found}{place(axes, index)}"
    sums = array.sum(axis=-1)
    index = np.unravel_index(np.abs(sums - 1).argmax(), sums.shape)
    return f"must sum to 1 over {axes[-1]}s; got a sum of {sums[index]:.7g}{place(axes, index)}"


def as_distributions(
    name: str, value: object, axes: Sequence[str], shape: tuple[int, ...] | None = None, copy: bool = False
) -> Array:
    """A read-only float64 array whose last axis holds distributions. Rounding is mended.

    That covers sums a little off 1, and entries a little below 0, such as 1 − 0.9 − 0.1.
    """
    array = as_floats(name, value)
    if array.ndim != len(axes) or array.size == 0 or (shape is not None and array.shape != shape):
        expected = f"({', '.join(f'{axis}s' for axis in axes)})" + (f" = {shape}" if shape else "")
        raise InputError(f"{name} must have shape {expected}; got shape {array.shape}")
    lowest = array.min()
    if lowest < 0:
        rounding = _SINGLE_ROUNDING if np.asarray(value).dtype == np.float32 else ROUNDING
        array = np.where((array < 0) & (array >= -rounding), 0.0, array)
        lowest = array.min()
    if not lowest >= 0:
        raise InputError(f"{name} {_fault(array, axes)}")
    # A product sums short rows far faster than `sum` does.
    sums = array.reshape(-1, array.shape[-1]).dot(np.ones(array.shape[-1]))
    worst = max(sums.max() - 1, 1 - sums.min())
    if worst > SUM_TOLERANCE:
        raise InputError(f"{name} {_fault(array, axes)}")
    if worst > ROUNDING:
        return read_only(array / array.sum(axis=-1, keepdims=True))
    return read_only(array.copy() if copy else array)


def as_flow(flow: object, shape: tuple[int, ...] | None, name: str = "flow") -> Flow:
    """A checked copy. A flow over states and actions has three axes, and sums to 1 over the last two."""
    array = as_floats(name, flow)
    if len(shape or array.shape) == 3:
        if array.shape != (shape or array.shape):
            raise InputError(
                f"{name} must have shape (nodes, states, actions) = {shape}, since this game reads the crowd's "
                f"actions; got shape {array.shape}"
            )
        pairs = np.asarray(flow).reshape((len(array), -1))
        return as_distributions(name, pairs, ("node", "state-action pair"), copy=True).reshape(array.shape)
    return as_distributions(name, flow, ("node", "state"), shape, copy=True)


def _refuse_results_and_networks(policy: object, name: str) -> None:
    """Say how to get a table from them. They are known by their attributes, as this package cannot import them."""
    is_result = hasattr(policy, "policy_round")
    held = getattr(policy, "policy", None) if is_result else policy
    if callable(held) and hasattr(held, "observation"):
        raise InputError(
            f"{name} must be a table, and this one sees the crowd. Give result.tabulate(game), its table from that "
            "game's start, or score it with mfg_envs.exploitability_bounds(game, result)."
        )
    if is_result and isinstance(held, np.ndarray):
        raise InputError(f"{name} must be a table; got a run's result. Give result.policy.")


def as_policy(policy: object, shape: tuple[int, ...], name: str = "policy") -> Policy:
    """A checked view: policies are too large to copy."""
    if not isinstance(policy, np.ndarray):
        _refuse_results_and_networks(policy, name)
    return as_distributions(name, policy, ("node", "state", "action"), shape)


def total_variation(first: Array, second: Array) -> Array:
    """The distance between distributions on the last axis."""
    difference = np.subtract(first, second)
    return np.asarray(np.abs(difference, out=difference).sum(axis=-1) / 2)


def as_action_values(given: object, count: int) -> tuple[float, ...]:
    """`count` distinct numbers. None, or an empty list, gives none."""
    values = as_floats("action_values", () if given is None else given)
    if values.size and not (values.shape == np.unique(values).shape == (count,) and np.isfinite(values).all()):
        raise InputError(f"action_values must be a list of {count} distinct finite numbers; got {values}")
    return tuple(values.ravel().tolist())


def as_tolls(name: str, given: object, shape: tuple[int, int, int]) -> Array:
    """A read-only copy in `shape`, which is (nodes, states, actions). Two axes are the nodes and the states."""
    array = np.array(as_floats(name, given))
    table = array[:, :, None] if array.ndim == 2 else array
    if table.ndim != 3 or any(size not in (1, need) for size, need in zip(table.shape, shape, strict=True)):
        raise InputError(
            f"{name} must have shape (nodes, states), or three axes that broadcast to (nodes, states, actions) = "
            f"{shape}; got shape {array.shape}"
        )
    if not np.isfinite(table).all():
        raise InputError(f"{name} must be finite. To forbid an action, use an action_mask.")
    return np.broadcast_to(table, shape)
