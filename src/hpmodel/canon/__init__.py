"""Canonicalisation: from an expression tree to a list of terms, then to f + g, and on to the choice of a solver.

`formulation.py` runs the stages in order: `lowering.py`, `terms.py` and `simplify.py`. They end in `form.py`.
"""
