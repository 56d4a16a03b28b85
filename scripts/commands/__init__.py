"""One file for each subcommand: a dataclass of its options, with a `run` method."""
