"""Best responders, one file each."""
