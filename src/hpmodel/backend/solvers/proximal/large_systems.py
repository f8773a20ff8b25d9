"""Newton's systems on a support that is too large for a dense Gram matrix.

A narrow band, such as a smoother's, is factorised. Otherwise conjugate gradients go first, since they need no ordering
and well-conditioned data takes few of their steps. If they are slow and the Hessian has a sparse factor, as that of a
mesh does, all later systems are factorised.
"""

from __future__ import annotations

from functools import partial

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.budget import Budget
from hpmodel.backend.functions.couplings import MOST_COUPLINGS
from hpmodel.backend.linear.arrays import (
    LEAST_DIAGONAL,
    Array,
    ExplicitMatrix,
    LinearMap,
    compact,
    compressed_rows,
    inner,
    stored_entries,
)
from hpmodel.backend.linear.conjugate_gradients import conjugate_gradients
from hpmodel.backend.linear.curvature import Curvature, MatrixBlock
from hpmodel.backend.linear.hessian import Hessian
from hpmodel.backend.linear.newton_system import NewtonSystem
from hpmodel.backend.linear.operators.elementary import Gather, Matrix
from hpmodel.backend.linear.quasidefinite import factorisation_work
from hpmodel.backend.linear.woodbury import woodbury
from hpmodel.backend.solvers.selection.fill import factor_of

# Conjugate gradients get this many steps before a factor is considered. Finding its size costs about as much.
_TRIAL_STEPS = 40

# Without a factor they are cut off after this many steps. So a factor is cheap if it costs less than those.
_MOST_STEPS = 500

# Data whose rows have more entries than this on average seldom has a sparse factor, and finding out would take long.
_LONGEST_MEAN_ROW = 32

# Up to this many rows, a preconditioner that factorises by rows is cheaper than the steps that it saves.
_MOST_WOODBURY_ROWS = 1000

# A row with this many times the mean number of entries gives H a large eigenvalue, which the preconditioner removes.
_LONG_ROW_FACTOR = 100

# Woodbury's identity needs a ridge, so this fraction of the diagonal is added to the model's own.
_WOODBURY_RIDGE = 1e-9


class RowHessian:
    """The matrix diag(ridge) + B' diag(row_weights) B + Q, for the `data` B and a sparse matrix Q of `blocks`."""

    def __init__(self, data: ExplicitMatrix, row_weights: Array, ridge: Array, blocks: ExplicitMatrix = None) -> None:
        self.data = data
        self.row_weights = row_weights
        self.ridge = ridge
        self.blocks = blocks
        self._transposed = data.T

    @staticmethod
    def of(hessian: Hessian, chosen: Array) -> RowHessian:
        """Return H[chosen, chosen], for a Hessian that `is_explicit`."""
        is_whole = len(chosen) == len(hessian.diagonal)
        data, row_weights = hessian.rows(None if is_whole else chosen)
        blocks = None if hessian.has_no_blocks else hessian.explicit_blocks()[chosen][:, chosen]
        return RowHessian(data, row_weights, hessian.diagonal[chosen], blocks)

    @property
    def work(self) -> float:
        """The operations of one product."""
        return 2 * stored_entries(self.data) + len(self.ridge) + (0 if self.blocks is None else self.blocks.nnz)

    def apply(self, v: Array) -> Array:
        product = self.ridge * v + self._transposed @ (self.row_weights * (self.data @ v))
        return product if self.blocks is None else product + self.blocks @ v

    def as_hessian(self) -> Hessian:
        size = len(self.ridge)
        parts = [(Matrix(self.data), Curvature(self.row_weights))]
        if self.blocks is None:
            return Hessian(self.ridge, tuple(parts))
        of_blocks = Gather.identity(size), Curvature(np.zeros(size), block=MatrixBlock(self.blocks))
        return Hessian(self.ridge, (*parts, of_blocks))


class LargeSystems:
    """Solves the systems of one run.

    Attributes
    ----------
    is_factor_cheap
        Whether a factorisation costs less than conjugate gradients may. It is None until those have been slow.
    """

    def __init__(self) -> None:
        self.is_factor_cheap: bool | None = None
        self._factorised = NewtonSystem()

    def solve(self, hessian: RowHessian, right_side: Array, tolerance: float, budget: Budget) -> Array:
        """Return the solution of H x = right_side, with a residual that has shrunk by the tolerance if it can."""
        if self.is_factor_cheap is None:
            self.is_factor_cheap = self._verdict_at_sight(hessian)
        if self.is_factor_cheap:
            return self._factorised.solve(hessian.as_hessian(), right_side, tolerance, budget)

        precondition = _preconditioner(hessian)
        most_steps = _TRIAL_STEPS if self.is_factor_cheap is None else _MOST_STEPS
        charge = partial(budget.spend, hessian.work)
        solution = conjugate_gradients(hessian.apply, precondition, right_side, tolerance, most_steps, charge)
        if self.is_factor_cheap is None:
            residual = right_side - hessian.apply(solution)
            if inner(residual, precondition(residual)) > tolerance**2 * inner(right_side, precondition(right_side)):
                self.is_factor_cheap = _factor_work(hessian) < _MOST_STEPS * hessian.work
                return self.solve(hessian, right_side, tolerance, budget)
        return solution

    def _verdict_at_sight(self, hessian: RowHessian) -> bool | None:
        """Long rows rule out a cheap factor, and a band has one. Anything else leaves the question open."""
        if not _has_short_rows(hessian):
            return False
        if hessian.blocks is None and self._factorised.as_band(compressed_rows(hessian.data)) is not None:
            return True
        return None


def _has_short_rows(hessian: RowHessian) -> bool:
    data = hessian.data
    long_rows = MOST_COUPLINGS * data.shape[1]
    return sp.issparse(data) and data.nnz <= _LONGEST_MEAN_ROW * data.shape[0] + long_rows


def _factor_work(hessian: RowHessian) -> float:
    pattern = compressed_rows(hessian.data)
    if hessian.blocks is not None:
        pattern = sp.vstack([pattern, sp.triu(hessian.blocks)], format="csr")
    return factorisation_work(*factor_of(pattern))


def _preconditioner(hessian: RowHessian) -> LinearMap:
    """Return the inverse of the diagonal of H, or of that plus the few rows which the diagonal stands for worst."""
    data, row_weights = hessian.data, hessian.row_weights
    height, width = data.shape
    is_wide = height <= _MOST_WOODBURY_ROWS and width > 2 * height
    exact_rows = np.arange(height) if is_wide and row_weights.all() else _few_long_rows(data, row_weights)
    other_weights = np.abs(row_weights)
    other_weights[exact_rows] = 0
    squares = (data * data).T
    diagonal = hessian.ridge + squares @ other_weights
    if hessian.blocks is not None:
        diagonal += hessian.blocks.diagonal()
    diagonal = np.maximum(diagonal, LEAST_DIAGONAL)
    if not len(exact_rows):
        return partial(np.multiply, 1 / diagonal)
    diagonal += _WOODBURY_RIDGE * (squares @ np.abs(row_weights))
    rows = data if len(exact_rows) == height else data[exact_rows]
    return woodbury(diagonal, compact(rows), row_weights[exact_rows])


def _few_long_rows(data: ExplicitMatrix, row_weights: Array) -> Array:
    """Return the rows that stand out from sparse data by their length, as that of a constraint on a sum does."""
    if not sp.issparse(data) or not len(row_weights):
        return np.zeros(0, int)
    lengths = np.bincount(data.indices, minlength=len(row_weights)) if data.format == "csc" else np.diff(data.indptr)
    return np.flatnonzero((lengths > _LONG_ROW_FACTOR * lengths.mean()) & (row_weights > 0))[:MOST_COUPLINGS]
