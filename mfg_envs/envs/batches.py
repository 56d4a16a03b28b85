# FORWARD
from mfg_envs.envs.wrappers import take_rows

__all__ = ["take_rows"]
