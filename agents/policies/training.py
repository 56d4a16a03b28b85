from mfg_agents.policies.fitting import one_thread as one_thread  # FORWARD
