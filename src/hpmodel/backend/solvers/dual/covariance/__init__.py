"""Primal-dual-primal for covariance estimation."""
