"""What `Routing` is built from: the files of a road network, and three ways to find its routes."""
