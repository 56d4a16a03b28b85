from mfg_agents.problems.tables import TabularProblem as TabularProblem  # FORWARD
