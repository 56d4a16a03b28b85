"""Flows, returns and values, from the model or from rollouts, and the distances between flows."""
