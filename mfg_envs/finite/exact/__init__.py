"""The kernels of the exact tools: induction over a horizon, and the Markov chains of a game with none."""
