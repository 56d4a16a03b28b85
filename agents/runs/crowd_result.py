"""The released path of a class of results."""

from mfg_agents.runs.result import CrowdResult

__all__ = ["CrowdResult"]
