"""See `kernels`."""

from mfg_envs._support.kernels import LONG_LOOP, Stream, run_interruptibly, stream_of, uniform

__all__ = ["LONG_LOOP", "Stream", "run_interruptibly", "stream_of", "uniform"]
