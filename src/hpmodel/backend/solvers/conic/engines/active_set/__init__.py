"""The active-set solver, which takes over when a model with parameters is solved again.

`solver.py` describes the method and enters it in the table of solvers. `workspace.py` drives its compiled kernel, with
the scales of `scaling.py` and the symbolic factorisation of `ordering.py`. `keys.py` builds its sparse patterns.
"""
