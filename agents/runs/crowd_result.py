"""The released path of a class of results."""

from typing import Any

from mfg_agents.runs.result import CrowdResult

__all__ = ["CrowdResult"]


def worst_column(metrics: Any) -> str | None:  # FORWARD
    if "value_change" in metrics:
        return None
    return next((n for n in ("exploitability_worst", "exploitability_lower_bound_worst") if n in metrics), None)
