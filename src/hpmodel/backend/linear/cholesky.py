"""The dense Cholesky factorisation of a matrix that may be only semidefinite, or indefinite by rounding."""

from __future__ import annotations

import numpy as np
from scipy.linalg.blas import dtrsv

from hpmodel.backend.linear.arrays import LEAST_DIAGONAL, Array

# After a failure the shift grows by this factor. It is large, since each retry costs a factorisation.
_SHIFT_GROWTH = 30

# A semidefinite matrix needs a larger relative shift than this only if it holds NaN or infinity.
_HOPELESS_SHIFT = 1e4

# Up to this order, LAPACK factorises faster in one call than we do by panels.
_LARGEST_UNBLOCKED = 500

# This many rows of a triangle are solved at a time. The rest of the work is a matrix product.
_PANEL = 80

# Below this condition number, the product with a triangle's inverse is accurate enough without refinement.
_BENIGN_CONDITION = 1e3


class Cholesky:
    """The factor of a positive semidefinite matrix, whose diagonal grows by the least fraction that lets it through.

    Attributes
    ----------
    factor
        The lower triangle L, for which L L' is the matrix with that larger diagonal.
    least_pivot
        The least ratio of a pivot to its diagonal entry. It is small if the matrix is nearly singular.
    """

    def __init__(self, matrix: Array, shift: float = 1e-15) -> None:
        """Factorise the matrix from its upper triangle. `shift` is the first fraction by which the diagonal grows."""
        diagonal = np.maximum(matrix.diagonal(), LEAST_DIAGONAL)
        self.factor = _shifted_factor(matrix, diagonal, shift)
        self.least_pivot = float(np.min(self.factor.diagonal() ** 2 / diagonal, initial=1.0))

    @staticmethod
    def of_rows(rows: Array) -> Cholesky:
        """Return the factor of B'B by a QR factorisation of the rows B, which does not square the condition number."""
        cholesky = Cholesky(np.zeros((0, 0)))
        cholesky.factor = np.asarray(np.linalg.qr(rows, mode="r")).T
        return cholesky

    def solve(self, right_side: Array) -> Array:
        """Return the solution of L L' x = right_side, for a vector."""
        if not len(right_side):
            return np.zeros(0)
        # BLAS reads Fortran's order, so it gets whichever of L and L' is stored in that order, and needs no copy.
        if self.factor.flags.f_contiguous:
            halfway = dtrsv(self.factor, right_side, lower=1)
            return dtrsv(self.factor, halfway, lower=1, trans=1, overwrite_x=1)
        upper = self.factor.T
        halfway = dtrsv(upper, right_side, trans=1)
        return dtrsv(upper, halfway, overwrite_x=1)

    def forward(self, columns: Array) -> Array:
        """Return the solution of L X = columns. It uses NumPy alone, since SciPy's threads would fight NumPy's."""
        solution = np.empty(columns.shape)
        for start in range(0, len(solution), _PANEL):
            panel = slice(start, start + _PANEL)
            remainder = columns[panel] - self.factor[panel, :start] @ solution[:start]
            solution[panel] = _solve_small_triangle(self.factor[panel, panel], remainder)
        return solution


def _shifted_factor(matrix: Array, diagonal: Array, shift: float) -> Array:
    """Raise the relative shift until the factorisation succeeds. If it never does, factorise the diagonal alone."""
    while True:
        try:
            return _lower_factor(matrix, diagonal * (1 + shift))
        except np.linalg.LinAlgError:
            if shift > _HOPELESS_SHIFT:
                return np.diag(np.sqrt(diagonal))
            shift *= _SHIFT_GROWTH


def _lower_factor(matrix: Array, diagonal: Array) -> Array:
    """Return the factor of the symmetric matrix with this upper triangle and this diagonal, or raise `LinAlgError`."""
    size = len(matrix)
    if size <= _LARGEST_UNBLOCKED:
        shifted = matrix.copy()
        shifted.flat[:: size + 1] = diagonal
        return np.linalg.cholesky(shifted.T)

    # By panels of rows, nearly all the work is matrix products, which beat LAPACK's own routine.
    upper = np.zeros((size, size))
    for start in range(0, size, _PANEL):
        panel = slice(start, start + _PANEL)
        panel_height = min(_PANEL, size - start)
        from_earlier_rows = upper[:start, panel].T @ upper[:start, start:]
        remainder = matrix[panel, start:] - from_earlier_rows
        np.fill_diagonal(remainder, diagonal[panel] - from_earlier_rows.diagonal())
        corner = np.linalg.cholesky(remainder[:, :panel_height].T)
        upper[panel, panel] = corner.T
        upper[panel, start + panel_height :] = _solve_small_triangle(corner, remainder[:, panel_height:])
    return upper.T


def _solve_small_triangle(lower: Array, columns: Array) -> Array:
    """Solve lower X = columns by the explicit inverse. One refinement makes that as accurate as substitution."""
    inverse = np.linalg.inv(lower)
    solution = inverse @ columns
    condition_number = (np.abs(inverse) @ np.abs(lower).sum(axis=1)).max()
    if condition_number < _BENIGN_CONDITION:
        return solution
    return solution + inverse @ (columns - lower @ solution)
