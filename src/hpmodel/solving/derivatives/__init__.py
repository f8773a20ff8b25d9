"""Derivatives of the answer in the parameters."""
