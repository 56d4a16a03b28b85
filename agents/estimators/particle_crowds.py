"""The distance between two samples of particles."""

import numpy as np

from mfg_envs.arrays import Array


def axis_distance(first: Array, second: Array, widths: Array) -> Array:
    """Wasserstein's distance on each axis as a share of its width, averaged over the axes.

    Both samples have shape (..., particles, state dimension), are sorted on each axis, and may differ in size.
    """
    count = max(first.shape[-2], second.shape[-2])
    first, second = (each[..., np.arange(count) * each.shape[-2] // count, :] for each in (first, second))
    return np.asarray((np.abs(first - second).mean(axis=-2) / widths).mean(axis=-1))
