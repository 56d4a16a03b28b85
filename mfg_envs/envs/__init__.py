"""Games as environments: Gymnasium's for one player or a planner, and PettingZoo's for a live crowd."""
