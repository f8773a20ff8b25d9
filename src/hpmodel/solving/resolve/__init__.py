"""Solving again, after the parameters have changed."""
