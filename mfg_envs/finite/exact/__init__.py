"""What follows from a game's model with no sampling: flows, values, best responses, exploitability."""
