"""Primal-dual-primal: the dual problems, as oracles for the same loop."""
