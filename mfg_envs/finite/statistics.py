"""A game's statistics, which `tables` checks."""

from mfg_envs.finite.tables import labels_of, mean_over_nodes, scalars, statistics_of

__all__ = ["labels_of", "mean_over_nodes", "scalars", "statistics_of"]
