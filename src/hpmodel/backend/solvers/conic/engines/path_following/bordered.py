"""A sparse quasi-definite matrix whose few nearly full rows go to BLAS, and the rest to QDLDL."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dgetrf, dgetrs

from hpmodel.backend.linear.arrays import Array, ExplicitMatrix
from hpmodel.backend.linear.ldl import SparseLDL

# A row counts as nearly full if more than this fraction of its entries is nonzero.
_FULL_ROW_DENSITY = 0.1

# With fewer full rows than this, QDLDL alone is as quick.
_LEAST_BORDER_ROWS = 8

# The border is stored as a dense matrix, so it may hold at most this fraction of all rows.
_WIDEST_BORDER = 0.2


def is_worth_a_border(full_rows: float, order: float) -> bool:
    """Whether a matrix of this order gains from setting apart that many full rows."""
    return _LEAST_BORDER_ROWS <= full_rows <= _WIDEST_BORDER * order


class BorderedMatrix:
    """A symmetric matrix in which only the diagonal changes from one factorisation to the next.

    With its full rows last, it is [[K, B'], [B, C]]. QDLDL factorises the sparse K, and LAPACK the small dense
    complement C - B K^-1 B'.

    Attributes
    ----------
    sparse_rows
        The rows of K.
    full_rows
        The rows of B and C. There may be none.
    sparse_part
        K without its diagonal.
    border
        B.
    corner
        C without its diagonal.
    solved_border
        B K^-1.
    """

    def __init__(self, above_diagonal: ExplicitMatrix) -> None:
        order = above_diagonal.shape[0]
        off_diagonal = sp.csr_array(above_diagonal + above_diagonal.T)
        is_full = np.diff(off_diagonal.indptr) > _FULL_ROW_DENSITY * order
        if not is_worth_a_border(is_full.sum(), order):
            is_full[:] = False
        self.sparse_rows = np.flatnonzero(~is_full)
        self.full_rows = np.flatnonzero(is_full)

        full_part = off_diagonal[self.full_rows].toarray()
        self.border = full_part[:, self.sparse_rows]
        self.corner = full_part[:, self.full_rows]
        self.sparse_part = off_diagonal[self.sparse_rows][:, self.sparse_rows] if len(self.full_rows) else off_diagonal

        # The identity reserves places for the diagonal. Once sorted, each is the last entry of its column.
        self.upper_triangle = sp.csc_matrix(sp.triu(self.sparse_part) + sp.eye_array(len(self.sparse_rows)))
        self.upper_triangle.sort_indices()
        self.sparse_factor: SparseLDL | None = None

    def factorise(self, diagonal: Array) -> None:
        """Factorise the matrix with this diagonal. Raises `LinAlgError` at a zero pivot."""
        self.diagonal = diagonal
        diagonal_places = self.upper_triangle.indptr[1:] - 1
        self.upper_triangle.data[diagonal_places] = diagonal[self.sparse_rows]
        if self.sparse_factor is None:
            self.sparse_factor = SparseLDL(self.upper_triangle)
        else:
            self.sparse_factor.refactorise(self.upper_triangle)
        if not len(self.full_rows):
            return

        self.solved_border = np.array([self.sparse_factor.solve(row) for row in self.border]).reshape(self.border.shape)
        complement = self.corner + np.diag(diagonal[self.full_rows]) - self.border @ self.solved_border.T
        self.complement_factor, self.complement_pivots, failure = dgetrf(complement)
        if failure:
            raise np.linalg.LinAlgError("The Schur complement of the border is singular.")

    def solve(self, right_side: Array) -> Array:
        """Solve the system, with one round of iterative refinement."""
        solution = self._solve_once(right_side)
        on_sparse = solution[self.sparse_rows]
        on_full = solution[self.full_rows]
        residual = right_side - self.diagonal * solution
        residual[self.sparse_rows] -= self.sparse_part @ on_sparse + on_full @ self.border
        residual[self.full_rows] -= self.border @ on_sparse + self.corner @ on_full
        return solution + self._solve_once(residual)

    def _solve_once(self, right_side: Array) -> Array:
        assert self.sparse_factor is not None
        if not len(self.full_rows):
            return self.sparse_factor.solve(right_side)
        sparse_side = right_side[self.sparse_rows]
        reduced_side = right_side[self.full_rows] - self.solved_border @ sparse_side
        on_full, _ = dgetrs(self.complement_factor, self.complement_pivots, reduced_side)
        solution = np.empty(len(right_side))
        solution[self.full_rows] = on_full
        solution[self.sparse_rows] = self.sparse_factor.solve(sparse_side) - on_full @ self.solved_border
        return solution
