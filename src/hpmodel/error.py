"""The exceptions under the module name that CVXPY uses, so that `except hp.error.SolverError` works.

They are defined in `hpmodel.errors`.
"""

from hpmodel.errors import DCPError, DGPError, DPPError, ParameterError, SolverError

__all__ = ["DCPError", "DGPError", "DPPError", "ParameterError", "SolverError"]
