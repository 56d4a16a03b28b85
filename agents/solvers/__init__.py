"""The run loop, the solvers and the density estimators."""
