"""Policy tables: from action values, and to actions."""

import numpy as np

from mfg_envs._support.checks import as_number
from mfg_envs.arrays import Array, Policy


def as_temperature(value: object) -> float:
    return as_number("temperature", value, 0)


def softmax(scores: Array, temperature: float = 1.0) -> Policy:
    """In proportion to exp(score / temperature). At 0, evenly over the best actions."""
    gaps = scores - scores.max(axis=-1, keepdims=True)
    with np.errstate(over="ignore"):
        weights = np.exp(gaps / temperature, out=gaps) if temperature else (gaps == 0).astype(np.float64)
    weights /= weights.sum(axis=-1, keepdims=True)
    return np.asarray(weights)
