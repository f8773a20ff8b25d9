"""Proximal Newton solvers, for a g whose proximal operator is cheap."""
