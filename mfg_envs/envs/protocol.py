# FORWARD
from mfg_envs.envs.layers import AnyEnv, EnvList, ManyEnv, SingleEnv

__all__ = ["AnyEnv", "EnvList", "ManyEnv", "SingleEnv"]
