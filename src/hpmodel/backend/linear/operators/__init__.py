"""Linear operators that keep their structure, so that a data matrix is never expanded.

`base.py` has the interface, and `elementary.py` the selections, plain matrices and Kronecker products. `compound.py`
multiplies operators and places them side by side. Matrices are flattened by rows throughout.
"""
