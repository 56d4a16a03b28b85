# FORWARD
from mfg_envs.envs.layers import Workers, stacks_of

__all__ = ["Workers", "stacks_of"]
