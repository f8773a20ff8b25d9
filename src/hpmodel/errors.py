"""The exceptions and the warning that hpmodel raises on its own account."""


class DCPError(Exception):
    """The rules of disciplined convex programming do not show that the model is convex."""


class SolverError(Exception):
    """The model cannot be solved in the way that was asked for."""


class SolverWarning(UserWarning):
    """A solve ended without a certificate of optimality, or found that no minimiser exists."""
