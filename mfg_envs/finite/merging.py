"""What merging paths loses, which `mdp` measures."""

from mfg_envs.finite.mdp import MERGE_TOLERANCE, merge_difference

__all__ = ["MERGE_TOLERANCE", "merge_difference"]
