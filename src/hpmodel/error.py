"""The exceptions, where CVXPY keeps them."""

from hpmodel.errors import DCPError, DPPError, ParameterError, SolverError

__all__ = ["DCPError", "DPPError", "ParameterError", "SolverError"]
