"""The engines, which solve a cone program: the libraries PIQP, HiGHS and Clarabel, and two methods of our own.

Each comes with the solver class that says which models it fits and what it costs.
"""
