"""One step of the loop, as a solver hands it to the schedule and to the judge."""

from collections.abc import Sequence
from dataclasses import dataclass

from hpmodel.backend.linear.arrays import Array


@dataclass(frozen=True)
class Step:
    z: Array
    decrement: float  # |z - x|_H
    penalty_change: float  # weight * (g(z) - g(x)), or an upper bound
    error: float | None = None  # the checked delta
    primal: Array | None = None  # the solution of the dualised subproblem
    subgradients: Sequence[tuple[Array, Array]] = ()  # for each term of a composite g: a point, and one there
