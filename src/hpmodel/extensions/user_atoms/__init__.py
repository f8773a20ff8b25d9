"""Atoms that users define themselves: a penalty from its proximal operator, or a loss from a SymPy formula.

`from_prox.py` and `from_formula.py` hold the two public functions. The other modules serve formulas. They need SymPy,
so they are imported only once `scalar_atom` is called.
"""
