"""A run's folder: configuration, logs, checkpoints, and how to open or continue it."""
