"""What is built on top of the modelling layer: ways in from other libraries, and functions of whole models.

Each module imports its optional library (CVXPY, SymPy or NetworkX) only when it is used.
"""
