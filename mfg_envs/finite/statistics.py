"""A game's statistics and their labels, checked."""

import math
from collections.abc import Mapping

import numpy as np

from mfg_envs.arrays import Array, Flow, as_floats, read_only
from mfg_envs.errors import InputError
from mfg_envs.game import Game


def statistics_of(game: object, flow: Flow, nodes: Array | None = None) -> dict[str, Array]:
    """The game's statistics at `flow`, checked: each in shape (nodes,) or (nodes, entries), and NaN if undefined."""
    if not isinstance(game, Game):
        return {}
    given = game.statistics(np.arange(len(flow)) if nodes is None else nodes, read_only(flow))
    if not isinstance(given, Mapping):
        raise InputError(f"statistics must return a dict of a name to its values; got {type(given).__name__}")
    return {_as_name(name): _as_values(name, values, len(flow)) for name, values in given.items()}


def _as_name(name: object) -> str:
    if not isinstance(name, str) or not name.strip() or not name.isprintable():
        raise InputError(f"A statistic's name must be one line of text; got {name!r}")
    return name


def _as_values(name: str, values: object, n_nodes: int) -> Array:
    array = as_floats(f"The statistic {name!r}", values)
    # One number for many nodes is nearly always a sum over the wrong axes.
    array = array.reshape(1) if array.ndim == 0 and n_nodes == 1 else array
    if array.shape[:1] != (n_nodes,) or array.ndim > 2 or not array.size:
        raise InputError(
            f"The statistic {name!r} must have a number for each node, shape ({n_nodes},), or a vector for each, "
            f"shape ({n_nodes}, entries); got shape {array.shape}"
        )
    if np.isinf(array).any():
        node = np.argwhere(np.isinf(array))[0, 0]
        raise InputError(f"The statistic {name!r} is infinite at node {node}. Give NaN there.")
    return read_only(np.array(array, dtype=float))


def scalars(statistics: Mapping[str, Array]) -> dict[str, Array]:
    """Those that are one number at each node. Only these are logged."""
    return {name: values for name, values in statistics.items() if values.ndim == 1}


def labels_of(game: object, statistics: Mapping[str, Array]) -> dict[str, dict[str, Array]]:
    """The game's labels for the entries of its vectors, checked."""
    given = game.statistic_labels() if isinstance(game, Game) else {}
    if not (isinstance(given, Mapping) and all(isinstance(each, Mapping) for each in given.values())):
        raise InputError("statistic_labels must return a dict from a vector's name to a dict of columns of labels")
    found: dict[str, dict[str, Array]] = {}
    for name in filter(statistics.__contains__, given):
        for column, each in given[name].items():
            labels = np.array(each)
            if labels.ndim != 1 or labels.shape != statistics[name].shape[1:] or labels.dtype.kind not in "iufU":
                raise InputError(f"statistic_labels must give {column!r} a number or a text for each entry of {name!r}")
            found.setdefault(name, {})[_as_name(column)] = labels
    return found


def mean_over_nodes(values: Array, probability: Array) -> float:
    """The mean over time and the common noise, with no discount, of the nodes at which `values` is defined."""
    if not math.isnan(total := values @ probability):
        return float(total / probability.sum())
    known = ~np.isnan(values)
    total = probability[known].sum()
    return float(values[known] @ probability[known] / total) if total > 0 else np.nan
