"""See `tables`."""

from mfg_envs.finite.tables import checked_flow, flow_shape, flow_under, has_crowd_actions, is_stationary, state_flow

__all__ = ["checked_flow", "flow_shape", "flow_under", "has_crowd_actions", "is_stationary", "state_flow"]
