"""Solvers for symmetric saddle-point systems. This layer knows matrices only."""
