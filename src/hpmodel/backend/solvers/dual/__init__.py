"""Solvers that work on the dual problem, and recover the primal answer from it."""
