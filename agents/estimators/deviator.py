from mfg_agents.evaluation.finite_crowds import deviator_gain  # noqa: F401  # FORWARD
