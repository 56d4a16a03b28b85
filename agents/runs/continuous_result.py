"""The released path of a class of results."""

from mfg_agents.runs.result import ContinuousResult

__all__ = ["ContinuousResult"]
