"""A quasi-definite matrix of a fixed pattern, whose few nearly full rows go to BLAS and the rest to QDLDL."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dgetrf, dgetrs

from hpmodel.backend.linear.arrays import Array, ExplicitMatrix
from hpmodel.backend.linear.ldl import SparseLDL

_FULL = 0.1  # of the order: the entries of a row that joins the border
_LEAST_BORDER = 8  # rows; QDLDL is as quick with fewer
_NARROW = 0.2  # of the order, which the border may be


def is_border(rows: float, order: float) -> bool:
    return _LEAST_BORDER <= rows <= _NARROW * order


class Bordered:
    """`upper` is the part above the diagonal, which stays."""

    def __init__(self, upper: ExplicitMatrix) -> None:
        order, whole = upper.shape[0], sp.csr_array(upper + upper.T)
        is_full = np.diff(whole.indptr) > _FULL * order
        is_full &= is_border(is_full.sum(), order)
        self.plain, self.full = np.flatnonzero(~is_full), np.flatnonzero(is_full)
        rows = whole[self.full].toarray()
        self.border, self.corner = rows[:, self.plain], rows[:, self.full]
        self.inner = whole[self.plain][:, self.plain] if len(self.full) else whole
        self.upper = sp.csc_matrix(sp.triu(self.inner) + sp.eye_array(len(self.plain)))
        self.upper.sort_indices()
        self.factor: SparseLDL | None = None

    def factorise(self, diagonal: Array) -> None:
        self.diagonal, self.upper.data[self.upper.indptr[1:] - 1] = diagonal, diagonal[self.plain]
        if self.factor is None:
            self.factor = SparseLDL(self.upper)
        else:
            self.factor.refactorise(self.upper)
        if not len(self.full):
            return
        self.solved = np.array([self.factor.solve(row) for row in self.border]).reshape(self.border.shape)
        complement = self.corner + np.diag(diagonal[self.full]) - self.border @ self.solved.T
        self.complement_factor, self.complement_pivots, failure = dgetrf(complement)
        if failure:
            raise np.linalg.LinAlgError("The Schur complement of the border is singular.")

    def _roughly(self, right: Array) -> Array:
        assert self.factor is not None
        if not len(self.full):
            return self.factor.solve(right)
        answer, plain = np.empty(len(right)), right[self.plain]
        reduced_right = right[self.full] - self.solved @ plain
        answer[self.full], _ = dgetrs(self.complement_factor, self.complement_pivots, reduced_right)
        answer[self.plain] = self.factor.solve(plain) - answer[self.full] @ self.solved
        return answer

    def solve(self, right: Array) -> Array:
        """With one round of refinement."""
        answer = self._roughly(right)
        left, plain, full = right - self.diagonal * answer, answer[self.plain], answer[self.full]
        left[self.plain] -= self.inner @ plain + full @ self.border
        left[self.full] -= self.border @ plain + self.corner @ full
        return answer + self._roughly(left)
