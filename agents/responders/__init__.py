"""Best responders, a file or a folder each."""
