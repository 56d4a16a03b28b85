"""How far apart two flows are: as tables, or as samples of real states."""

import numpy as np

from mfg_envs._support.kernels import summing_kernel
from mfg_envs.arrays import Array, Flow, read_only


@summing_kernel
def absolute_gaps(first: Array, second: Array, weight: Array) -> tuple[float, float]:
    """The largest absolute difference, and their sum with a weight on each row."""
    largest = total = 0.0
    for i in range(first.shape[0]):
        row = 0.0
        for k in range(first.shape[1]):
            gap = abs(first[i, k] - second[i, k])
            largest, row = max(largest, gap), row + gap
        total += weight[i] * row
    return largest, total


def node_shares(weight: Array) -> Array:
    """Weights that average over time, and within a time over the common noise."""
    return read_only(weight / weight.sum())


def flow_distance(first: Flow, second: Flow, shares: Array) -> float:
    """The total variation distance between two flows, averaged over the nodes."""
    if first.ndim == 3:
        first, second = first.reshape(len(first), -1), second.reshape(len(second), -1)
    return absolute_gaps(read_only(first), read_only(second), shares)[1] / 2


def sorted_states(states: Array, ranges: Array) -> Array:
    """For `axis_distance`. Those who have left count as standing at the top of each axis's range."""
    return np.sort(np.where(np.isnan(states), ranges[:, 1], states), axis=-2)


def axis_distance(first: Array, second: Array, widths: Array) -> Array:
    """Wasserstein's distance on each axis as a share of its width, averaged over the axes.

    Both samples have shape (..., particles, state dimension), are sorted on each axis, and may differ in size.
    """
    count = max(first.shape[-2], second.shape[-2])
    first, second = (each[..., np.arange(count) * each.shape[-2] // count, :] for each in (first, second))
    return np.asarray((np.abs(first - second).mean(axis=-2) / widths).mean(axis=-1))
