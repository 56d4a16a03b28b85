from mfg_agents.evaluation.finite_crowds import play_with_players  # noqa: F401  # FORWARD
