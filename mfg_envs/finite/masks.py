"""See `tables`."""

from mfg_envs.finite.tables import (
    as_legal_policy,
    as_mask,
    as_played,
    legal_actions,
    legal_at,
    played_actions,
    uniform_over_legal,
)

__all__ = [
    "as_legal_policy",
    "as_mask",
    "as_played",
    "legal_actions",
    "legal_at",
    "played_actions",
    "uniform_over_legal",
]
