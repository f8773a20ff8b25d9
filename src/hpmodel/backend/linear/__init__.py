"""Operators, Gram matrices and factorisations."""
