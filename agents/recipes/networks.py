from mfg_agents.recipes.resume import load_network as load_network  # FORWARD
