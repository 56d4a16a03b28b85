"""What `mfg evaluate` works out, and how it prints that."""
