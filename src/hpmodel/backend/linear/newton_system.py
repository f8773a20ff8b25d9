"""Linear systems in a generalised Hessian, solved by the method that suits its size and structure.

1. The Hessian is simplified to a form that can be factorised, by `factorable`.
2. That form is inverted. Few rows call for Woodbury's formula, a narrow band for its QR factorisation, other
   sparse rows for a sparse factorisation, and anything else for a dense Cholesky factorisation.
3. Unless both steps were exact, that inverse preconditions conjugate gradients on the true Hessian.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.budget import BLAS_SPEEDUP, Budget
from hpmodel.backend.linear.arrays import TINY, Array, ExplicitMatrix, LinearMap, compact, stored_entries
from hpmodel.backend.linear.banded import BandedRows
from hpmodel.backend.linear.cholesky import Cholesky
from hpmodel.backend.linear.conjugate_gradients import conjugate_gradients
from hpmodel.backend.linear.curvature import MatrixBlock
from hpmodel.backend.linear.hessian import Hessian
from hpmodel.backend.linear.normal_equations import SparseNormalEquations
from hpmodel.backend.linear.preconditioning import factorable, spectral_preconditioner
from hpmodel.backend.linear.woodbury import woodbury

# Conjugate gradients stop after this many steps. Their result is a direction of descent wherever they stop.
_MOST_ITERATIONS = 300

# This reduction of the residual is about the most that rounding allows.
_FULL_ACCURACY = 1e-12

# Up to this many variables, a dense factorisation is quicker than setting up a sparse one.
_SMALL_SYSTEM = 150

# With fewer rows than this, Woodbury's formula is quicker than setting up a sparse factorisation.
_FEW_ROWS = 200

# If more than this fraction of a matrix is filled, its sparse factor would be dense.
_CROWDED_FILL = 0.1

# A row of smaller weight than this is inactive. It is left out, also since the methods divide by the weights.
_NEGLIGIBLE_WEIGHT = 1e-100

# Forming a system and searching along its solution take as long as this many products with the Hessian.
_PRODUCTS_PER_SYSTEM = 10

# Forming and factorising a sparse system take as long as this many passes over its rows.
_SPARSE_PASSES = 200

# In a step of conjugate gradients, the interpreter takes this many operations for each part of the Hessian.
_OVERHEAD_PER_PART = 5e4


class _Inverse(NamedTuple):
    """The inverse of a matrix, and whether it is accurate enough to need no refinement."""

    apply: LinearMap
    is_accurate: bool


class NewtonSystem:
    """Solves the systems of one run of Newton's method, and keeps the ordering of its last sparse factorisation."""

    def __init__(self) -> None:
        self._normal_equations = SparseNormalEquations()
        self._band_order: Array | None = np.zeros(0, int)
        self._has_sparse_factor = False

    def solve(self, hessian: Hessian, right_side: Array, tolerance: float, budget: Budget) -> Array:
        """Return the solution of H x = right_side. An iteration stops once its residual has shrunk by `tolerance`."""
        simpler, is_exact = factorable(hessian)
        budget.spend(_PRODUCTS_PER_SYSTEM * hessian.work)
        inverse = self._invert(simpler, budget)
        if is_exact and inverse.is_accurate:
            return inverse.apply(right_side)
        precondition = inverse.apply
        if not is_exact:
            precondition = spectral_preconditioner(hessian, inverse.apply) or inverse.apply
        charge = partial(budget.spend, 2 * hessian.work + _OVERHEAD_PER_PART * len(hessian.parts))
        return conjugate_gradients(hessian.apply, precondition, right_side, tolerance, _MOST_ITERATIONS, charge)

    def inverse_of(self, hessian: Hessian, budget: Budget, accuracy: float = _FULL_ACCURACY) -> LinearMap:
        """Return the inverse of H as a function, for many right sides. A sparse factor is used without refinement."""
        simpler, is_exact = factorable(hessian)
        inverse = self._invert(simpler, budget)
        if is_exact and (inverse.is_accurate or self._has_sparse_factor):
            return inverse.apply
        charge = partial(budget.spend, 2 * hessian.work)

        def iterate(right_side: Array) -> Array:
            return conjugate_gradients(hessian.apply, inverse.apply, right_side, accuracy, _MOST_ITERATIONS, charge)

        return iterate

    def _invert(self, hessian: Hessian, budget: Budget) -> _Inverse:
        diagonal = hessian.diagonal
        if not hessian.parts:
            return _Inverse(lambda v: v / diagonal, is_accurate=True)
        if _may_have_structure(hessian):
            structured_inverse = self._invert_by_structure(hessian, budget)
            if structured_inverse is not None:
                return _Inverse(structured_inverse, is_accurate=False)
        size = len(diagonal)
        budget.spend(size * (size**2 / 3 + hessian.work / 4) / BLAS_SPEEDUP)
        return _Inverse(Cholesky(hessian.block(np.arange(size))).solve, is_accurate=True)

    def _invert_by_structure(self, hessian: Hessian, budget: Budget) -> LinearMap | None:
        """Return an inverse that exploits low rank or sparsity, or None if the Hessian has neither."""
        size = len(hessian.diagonal)
        rows, weights = hessian.rows()
        active = np.flatnonzero(np.abs(weights) > _NEGLIGIBLE_WEIGHT)
        if len(active) < len(weights):
            rows, weights = rows[active], weights[active]
        row_count = len(active)
        are_rows_crowded = not sp.issparse(rows) or rows.nnz > _CROWDED_FILL * row_count * size

        has_low_rank = hessian.has_no_blocks and row_count < size / 2
        if has_low_rank and (are_rows_crowded or row_count < _FEW_ROWS):
            budget.spend(row_count**2 * size / BLAS_SPEEDUP)
            return woodbury(hessian.diagonal, compact(rows), weights)

        blocks = hessian.explicit_blocks()
        has_many_crowded_rows = are_rows_crowded and row_count > _CROWDED_FILL * size
        if has_many_crowded_rows or blocks.nnz > _CROWDED_FILL * size**2:
            return None
        rows = sp.csr_array(rows)
        is_sum_of_squares = not blocks.nnz and (weights > 0).all() and (hessian.diagonal >= 0).all()
        banded = self.as_band(rows) if is_sum_of_squares else None
        self._has_sparse_factor = True
        if banded is None:
            budget.spend(_SPARSE_PASSES * (stored_entries(rows) + size))
            return self._normal_equations.inverse(hessian.diagonal, blocks, rows, weights, budget)
        budget.spend(banded.work)
        return banded.inverse(hessian.diagonal, weights)

    def as_band(self, rows: ExplicitMatrix) -> BandedRows | None:
        """Return the CSR rows as a narrow band if they are one. After one failure, no band is looked for again."""
        if self._band_order is None:
            return None
        size = rows.shape[1]
        banded = BandedRows.of(rows, self._band_order if len(self._band_order) == size else np.arange(size))
        self._band_order = None if banded is None else banded.order
        return banded


def _may_have_structure(hessian: Hessian) -> bool:
    """Return whether the rows are worth a look: the system is not small, and its blocks are explicit and not dense."""
    size = len(hessian.diagonal)
    if size <= _SMALL_SYSTEM or not hessian.is_explicit:
        return False
    blocks = [curvature.block for _, curvature in hessian.parts]
    block_entries = sum(stored_entries(block.matrix) for block in blocks if isinstance(block, MatrixBlock))
    return block_entries < 2 * _CROWDED_FILL * size**2


class MatrixFreeSystem(NewtonSystem):
    """Solves by conjugate gradients with a diagonal preconditioner, where a factorisation would cost too much."""

    def solve(self, hessian: Hessian, right_side: Array, tolerance: float, budget: Budget) -> Array:
        diagonal = np.maximum(hessian.diagonal_estimate(), TINY)

        def precondition(residual: Array) -> Array:
            return residual / diagonal

        charge = partial(budget.spend, hessian.work)
        return conjugate_gradients(hessian.apply, precondition, right_side, tolerance, _MOST_ITERATIONS, charge)
