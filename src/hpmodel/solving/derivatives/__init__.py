"""Derivatives of the solution in the parameters, by implicit differentiation. `implicit.py` is the entry point."""
