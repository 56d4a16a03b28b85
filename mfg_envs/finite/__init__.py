"""What follows from a finite game: its checked tables, the game frozen at a flow, sampling, and the exact tools."""
