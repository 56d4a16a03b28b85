"""Policy tables: from action values, and to actions."""

from typing import Any

import numpy as np

from mfg_envs._support.checks import as_number
from mfg_envs.arrays import Array, Policy, as_floats
from mfg_envs.errors import InputError
from mfg_envs.finite.sampling import cumulate, draw_rows


def as_temperature(value: Any) -> float:
    return as_number("temperature", value, 0)


def softmax(scores: Array, temperature: float = 1.0) -> Policy:
    """In proportion to exp(score / temperature). At 0, evenly over the best actions."""
    gaps = scores - scores.max(axis=-1, keepdims=True)
    with np.errstate(over="ignore"):
        weights = np.exp(gaps / temperature, out=gaps) if temperature else (gaps == 0).astype(np.float64)
    weights /= weights.sum(axis=-1, keepdims=True)
    return np.asarray(weights)


def draw_actions(policy: Policy, observation: Any, rng: np.random.Generator) -> Array:
    """An action for each row [node, state] of `observation`."""
    rows = as_floats("observation", observation)
    if rows.ndim not in (1, 2) or rows.shape[-1] != 2:
        raise InputError(
            f"A policy table takes rows [node, state]; got shape {rows.shape}. Make the environment with "
            'observation="index".'
        )
    if not ((rows >= 0) & (rows < policy.shape[:2]) & (rows == np.floor(rows))).all():
        raise InputError(f"Each observation must be two whole numbers from 0 and below {policy.shape[:2]}")
    nodes, states = rows.reshape(-1, 2).astype(np.int64).T
    return draw_rows(cumulate(policy[nodes, states]), rng).reshape(rows.shape[:-1])
