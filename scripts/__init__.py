"""The `mfg` command."""
