"""The bridge, which solves models that are written with CVXPY. None of CVXPY's own solvers is called.

A model is translated node by node (`conversion.py`, by the table in `rules.py`), so that hpmodel sees its structure. A
quasiconvex one, or one with an atom that hpmodel lacks, goes through CVXPY's reductions, and hpmodel solves the cone
programs that result (`cone_solver.py`). `solve_method.py` chooses between the two ways.
"""
