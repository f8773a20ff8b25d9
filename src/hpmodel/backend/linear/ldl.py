"""The sparse factorisation L D L' of a quasi-definite matrix, by the library QDLDL."""

from typing import NamedTuple

import numpy as np
import qdldl
import scipy.sparse as sp

from hpmodel.backend.linear.arrays import Array, ExplicitMatrix


class Factors(NamedTuple):
    """With its rows and columns in `order`, the matrix is (I + L) diag(pivots) (I + L)'."""

    strictly_lower: ExplicitMatrix
    pivots: Array
    order: Array


class SparseLDL:
    """The factors of a sparse symmetric matrix, which can be renewed for other values in the same pattern.

    The matrix is ordered once, by approximate minimum degree. QDLDL does not pivot, so the caller must shift the
    diagonal away from zero. A zero pivot raises `LinAlgError`.
    """

    def __init__(self, upper: ExplicitMatrix) -> None:
        """Factorise the matrix whose upper triangle is `upper`, with every entry of the diagonal stored."""
        try:
            self._solver = qdldl.Solver(sp.csc_matrix(upper), upper=True)
        except (RuntimeError, ValueError) as error:
            raise np.linalg.LinAlgError(str(error)) from error

    def refactorise(self, upper: ExplicitMatrix) -> None:
        """Factorise new values in the same pattern, given in CSC form."""
        self._solver.update(upper, upper=True)
        # QDLDL's update stops silently at a zero pivot, and would go on solving with the rest of the old factor.
        if not self.factors().pivots.all():
            raise np.linalg.LinAlgError("The matrix has a zero pivot.")

    def solve(self, right_side: Array) -> Array:
        """Return the solution of the system with this right side."""
        return self._solver.solve(right_side)

    def factors(self) -> Factors:
        """Return L, the pivots and the ordering."""
        return Factors(*self._solver.factors())
