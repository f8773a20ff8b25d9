"""The exceptions and the warning that hpmodel raises on its own account."""


class DCPError(Exception):
    """The rules of disciplined convex programming do not show that the model is convex."""


class SolverError(Exception):
    """The model cannot be solved in the way that was asked for."""


class SolverWarning(UserWarning):
    """A solve ended without a certificate of optimality, or found that no minimiser exists."""


class DPPError(Exception):
    """`enforce_dpp=True` was given, and the model does not follow CVXPY's rules for parameters."""


class ParameterError(ValueError):
    """A parameter has no value."""


def through_the_bridge(options: str = "") -> str:
    """How to solve what hpmodel's own language leaves out."""
    call = ", ".join(filter(None, ['method="hpmodel"', options]))
    return f"Write the model with CVXPY, and call hpmodel.register_with_cvxpy() and then problem.solve({call})."
