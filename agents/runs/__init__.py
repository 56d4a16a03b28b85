"""The loop over rounds, its result, and the folder with its settings, logs and checkpoint."""
