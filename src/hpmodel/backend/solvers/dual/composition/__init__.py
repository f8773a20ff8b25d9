"""Primal-dual-primal for f(x) + psi(Dx)."""
