"""Compiled inner loops. Each mirrors a stated formula, so single letters are allowed."""
