"""The solvers, a file each, and the parts that they share."""
