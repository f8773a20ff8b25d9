"""Linear systems in a generalised Hessian: a dense or sparse factorisation by size, then conjugate gradients."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import qdldl
import scipy.sparse as sp

from hpmodel.backend.arrays import Array, Explicit, dense, scale_rows
from hpmodel.backend.curvature import Curvature, MatrixBlock
from hpmodel.backend.hessian import Hessian
from hpmodel.backend.linear_algebra import Cholesky, Linear, conjugate_gradients
from hpmodel.backend.model import Deadline
from hpmodel.backend.operators import Gather

_LONG_ROW = 24  # longer rows would fill the normal equations, and get an unknown of their own
_DENSE_BLOCK_WORK = 3e8


def solve_newton(hessian: Hessian, right: Array, tolerance: float, deadline: Deadline) -> Array:
    inverse, exact = _approximate_inverse(hessian)
    if exact:
        return inverse(right)
    return conjugate_gradients(hessian.apply, inverse, right, tolerance, 300, deadline)


def _approximate_inverse(hessian: Hessian) -> tuple[Linear, bool]:
    size = len(hessian.diagonal)
    diagonal, parts, affordable = hessian.diagonal.copy(), [], True
    for _, curvature in hessian.parts:
        block = curvature.block
        if block is not None and not isinstance(block, MatrixBlock):
            affordable &= block.size * size * (size + 20 * block.size**0.5) < _DENSE_BLOCK_WORK
    for operator, curvature in hessian.parts:
        block = curvature.block
        if block is not None and not isinstance(block, MatrixBlock) and not affordable:
            estimate = curvature.diagonal.copy()
            estimate[: block.size] += curvature.block_weight * block.diagonal()
            curvature = Curvature(estimate, curvature.rank_ones)
        if isinstance(operator, Gather):
            diagonal += operator.adjoint(operator.scale * curvature.diagonal)
            curvature = replace(curvature, diagonal=np.zeros(operator.shape[0]))
        if not curvature.is_diagonal or curvature.diagonal.any():
            parts.append((operator, curvature))
    simpler = Hessian(diagonal, tuple(parts))
    if not parts:
        return (lambda v: v / diagonal), affordable
    if not simpler.is_explicit or size <= 200:
        return Cholesky(simpler.block(np.arange(size))).solve, affordable
    rows, weights = simpler.rows()
    kept = np.flatnonzero(np.abs(weights) > 1e-100)
    rows, weights = rows[kept], weights[kept]
    crowded = not sp.issparse(rows) or rows.nnz > 0.1 * rows.shape[0] * size
    if simpler.has_rows and len(weights) < size / 2 and (crowded or len(weights) < 200):
        return _woodbury(diagonal, rows, weights), False
    blocks = simpler.explicit_blocks()
    if (crowded and len(weights) > size / 10) or blocks.nnz > 0.1 * size**2:
        return Cholesky(simpler.block(np.arange(size))).solve, affordable
    return _sparse_inverse(diagonal, blocks, sp.csr_array(rows), weights), False


def _woodbury(diagonal: Array, rows: Explicit, weights: Array) -> Linear:
    """For few rows. The floor on the diagonal keeps the formula's cancellation within what iteration repairs."""
    diagonal = np.maximum(diagonal, 1e-11 * ((rows * rows).T @ np.abs(weights)))
    scaled = scale_rows(rows.T, 1 / diagonal)
    core = dense(rows @ scaled) + np.diag(1 / weights)
    solve = Cholesky(core).solve if (weights > 0).all() else np.linalg.pinv(core, 1e-300, hermitian=True).__matmul__
    return lambda v: v / diagonal - scaled @ solve(scaled.T @ v)


def _sparse_inverse(diagonal: Array, blocks: Explicit, rows: Explicit, weights: Array) -> Linear:
    long = np.diff(rows.indptr) > _LONG_ROW
    short = rows[~long] if long.any() else rows
    normal = short.T.tocsr() @ scale_rows(short, weights[~long]) + blocks
    floor = 1e-14 * np.abs(normal.diagonal()) + 1e-12 * ((rows[long] ** 2).T @ np.abs(weights[long]))
    upper = sp.triu(normal + sp.diags_array(diagonal + floor), format="csc")
    if long.any():
        upper = sp.block_array([[upper, rows[long].T], [None, sp.diags_array(-1 / weights[long])]], format="csc")
    try:
        factor = qdldl.Solver(sp.csc_matrix(upper), upper=True)
    except (RuntimeError, ValueError):
        return lambda v: v / (diagonal + (rows**2).T @ np.abs(weights))
    padding = np.zeros(np.count_nonzero(long))
    return lambda v: factor.solve(np.concatenate([v, padding]))[: len(v)]
