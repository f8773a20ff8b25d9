"""One step of the homotopy loop, as a subproblem solver hands it to the schedule and to the judge."""

from collections.abc import Sequence
from dataclasses import dataclass

from hpmodel.backend.linear.arrays import Array


@dataclass(frozen=True)
class Step:
    """The solution of one `QuadraticModel` at the point x.

    Attributes
    ----------
    z
        The model's approximate minimiser, which is the end of the full step.
    decrement
        The proximal Newton decrement |z - x|_H.
    penalty_change
        The change weight * (g(z) - g(x)), or an upper bound on it.
    error
        A delta for which z is within delta^2 / 2 of the model's minimum, if the solver has worked one out.
    primal
        If the loop runs on the dual problem, the primal point that the dualised subproblem gave.
    subgradients
        If g is a sum of terms, a point and a subgradient there for each of them.
    """

    z: Array
    decrement: float
    penalty_change: float
    error: float | None = None
    primal: Array | None = None
    subgradients: Sequence[tuple[Array, Array]] = ()
