"""Policies as tables and as networks, and how a network is fitted."""
