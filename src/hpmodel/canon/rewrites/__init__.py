"""Changes to a model that keep its meaning, and make it easier to solve.

`model_pass.py` acts on the expression tree, and makes complex and geometric models ordinary ones. Read it before its
rules. The other rewrites act during or after lowering.
"""
