"""The inverse of a diagonal matrix plus one of low rank, by Woodbury's formula:

inv(D + B'WB) = inv(D) - inv(D) B' inv(K) B inv(D),   with the small core K = inv(W) + B inv(D) B'.
"""

from __future__ import annotations

import numpy as np

from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, LinearMap, dense, scale_rows
from hpmodel.backend.linear.cholesky import Cholesky

# D counts as at least this fraction of the diagonal of B'|W|B. That keeps the formula's cancellation within what
# conjugate gradients can repair.
_DIAGONAL_FLOOR = 1e-11


def woodbury(diagonal: Array, rows: ExplicitMatrix, weights: Array) -> LinearMap:
    """Return an approximate inverse of diag(diagonal) + B' diag(weights) B, for a matrix B of few `rows`."""
    diagonal = np.maximum(diagonal, _DIAGONAL_FLOOR * ((rows * rows).T @ np.abs(weights)))
    scaled_columns = scale_rows(rows.T, 1 / diagonal)
    scaled_rows = scaled_columns.T
    core = dense(rows @ scaled_columns) + np.diag(1 / weights)
    solve_core = Cholesky(core).solve if (weights > 0).all() else _indefinite_inverse(core)
    return lambda v: v / diagonal - scaled_columns @ solve_core(scaled_rows @ v)


def _indefinite_inverse(core: Array) -> LinearMap:
    try:
        inverse = np.linalg.inv(core)
    except np.linalg.LinAlgError:
        # That leaves the diagonal alone as the preconditioner.
        inverse = np.zeros_like(core)
    return lambda v: inverse @ v
