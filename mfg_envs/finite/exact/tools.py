# FORWARD
from mfg_envs.finite.tools import (
    best_response,
    expected_return,
    exploitability,
    exploitability_by_population,
    freeze,
    population_flow,
    q_values,
    uniform_policy,
)

__all__ = [
    "best_response", "expected_return", "exploitability", "exploitability_by_population", "freeze", "population_flow",
    "q_values", "uniform_policy",
]  # fmt: skip
