# FORWARD
from mfg_envs.finite.merging import MERGE_TOLERANCE, merge_difference

__all__ = ["MERGE_TOLERANCE", "merge_difference"]
