"""The atoms: the functions that models are written with, such as `norm`, `exp` and `log_det`.

Each family of atoms has one file. It holds the functions that users call, and the nodes that they add to the
expression tree. `atom.py` has the base classes of those nodes. `oracles/` has the numerical code that a node hands
to the solvers, unless the backend has it already.
"""
