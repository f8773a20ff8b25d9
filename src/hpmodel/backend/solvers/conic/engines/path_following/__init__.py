"""Our own primal-dual interior-point method, for linear, second-order and semidefinite cones.

`solver.py` states the problem, and `engine.py` chooses how to solve it. `method.py` takes Mehrotra's steps on the
equations of `kkt.py`. Each step's Newton system is solved by `schur.py` or by `sparse.py`. All that depends on the kind
of a cone is in `cones/`.
"""
