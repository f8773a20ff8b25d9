"""Linear systems in a generalised Hessian: a dense or sparse factorisation by size, then conjugate gradients."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.budget import BLAS_SPEEDUP, Budget
from hpmodel.backend.linear.arrays import TINY, Array, ExplicitMatrix, compact, ratio, scale_rows, stored_entries
from hpmodel.backend.linear.curvature import Curvature, MatrixBlock, RankOnes, SpectralBlock
from hpmodel.backend.linear.hessian import Hessian
from hpmodel.backend.linear.ldl import SparseLDL
from hpmodel.backend.linear.operators import Gather
from hpmodel.backend.linear.systems import Cholesky, LinearMap, conjugate_gradients, woodbury

_LONG_ROW = 24  # longer rows would fill the normal equations, and get an unknown of their own
_DENSE_BLOCK_WORK = 1e8  # multiplications beyond which a spectral block is only applied
_SMALL_BLOCK, _LOW_RANK = 150, 4  # a block this small, with this many variables for each entry, becomes rows
_STIFF = 30  # times the upper quartile: the curvature of a variable that a bound holds
_CONJUGATE_STEPS, _FULL_ACCURACY = 300, 1e-12
_PART_OVERHEAD = 5e4  # the interpreter's share of a conjugate gradient step, for each part of the Hessian
_SMALL_SYSTEM = 150  # variables whose dense factorisation is quicker than setting up a sparse one
_FEW_ROWS = 200  # likewise for Woodbury's formula
_CROWDED = 0.1  # the share of filled entries at which a sparse factor would be dense
_PRODUCTS = 10  # with the Hessian, in the time that forming a system and searching along its solution take
_SPARSE_PASSES = 200  # over the rows, that forming and factorising a sparse system is like
_PIVOT_FLOOR, _LONG_ROW_FLOOR = 1e-14, 1e-12  # relative shifts, since QDLDL does not pivot


def _is_implicit(curvature: Curvature) -> bool:
    return curvature.block is not None and not isinstance(curvature.block, MatrixBlock)


def factorable(hessian: Hessian) -> tuple[Hessian, bool]:
    """The Hessian in a form that can be factorised, and whether that is exact.

    Selections join the diagonal. A small spectral block becomes rows; a large one, or an operator that
    is only applied, is replaced by its diagonal.
    """
    size, diagonal, parts, exact = len(hessian.diagonal), hessian.diagonal.copy(), [], True
    for operator, curvature in hessian.parts:
        block = curvature.block
        if operator.is_applied:
            diagonal, exact = diagonal + Hessian(np.zeros(size), ((operator, curvature),)).diagonal_estimate(), False
            continue
        if block is not None and _is_implicit(curvature):
            if block.size <= _SMALL_BLOCK and size > _LOW_RANK * block.size:
                gains, vectors = np.linalg.eigh(curvature.block_weight * block.apply(np.eye(block.size)))
                kept = gains > 1e-15 * gains[-1]
                rows = RankOnes(np.tile(np.arange(block.size), (kept.sum(), 1)), vectors.T[kept], gains[kept])
                curvature = Curvature(curvature.diagonal, (*curvature.rank_ones, rows))
            elif block.size * size * (size + 100 * block.size**0.5) > _DENSE_BLOCK_WORK:
                estimate = curvature.diagonal.copy()
                estimate[: block.size] += curvature.block_weight * block.diagonal()
                curvature, exact = Curvature(estimate, curvature.rank_ones), False
        if isinstance(operator, Gather):
            diagonal += operator.adjoint(operator.scale * curvature.diagonal)
            curvature = replace(curvature, diagonal=np.zeros(operator.shape[0]))
        if not curvature.is_diagonal or curvature.diagonal.any():
            parts.append((operator, curvature))
    return Hessian(diagonal, tuple(parts)), exact


def _in_eigenbasis(hessian: Hessian, otherwise: LinearMap) -> LinearMap | None:
    """A preconditioner for one spectral term of a matrix variable, with all else taken as a multiple of the identity.

    Variables that are much stiffer than the rest, such as those held by a bound, are left to `otherwise`.
    """
    spectral = [(operator, curvature) for operator, curvature in hessian.parts if curvature.block is not None]
    if not spectral:
        return None
    (gather, curvature), block = spectral[0], spectral[0][1].block
    if len(spectral) > 1 or not isinstance(block, SpectralBlock) or block.size != gather.shape[0]:
        return None
    if not all(isinstance(operator, Gather) for operator, _ in hessian.parts):
        return None
    rest = Hessian(hessian.diagonal, tuple(part for part in hessian.parts if part[0] is not gather))
    counts, diagonal = gather.column_norms**2, factorable(rest)[0].diagonal
    soft = (counts > 0) & (diagonal <= _STIFF * np.quantile(diagonal, 0.75))
    if not soft.any():
        return None
    shares, level = ratio(soft * 1.0, counts), np.mean(diagonal[soft] / counts[soft])
    inverse = SpectralBlock(block.basis, 1 / (level + curvature.block_weight * block.gains))

    def precondition(v: Array) -> Array:
        return shares * gather.adjoint(inverse.apply(gather.apply(shares * v))) + otherwise(v * ~soft) * ~soft

    return precondition


class NewtonSystem:
    """It keeps the ordering and pattern of its last sparse factorisation, which the next one can mostly reuse."""

    def __init__(self) -> None:
        self.places = np.zeros(0, np.int64)
        self.pattern: ExplicitMatrix = sp.csc_matrix((0, 0))
        self.factor: SparseLDL | None = None

    def solve(self, hessian: Hessian, right: Array, tolerance: float, budget: Budget) -> Array:
        simpler, exact = factorable(hessian)
        budget.spend(_PRODUCTS * hessian.work)
        inverse, stable = self._inverse(simpler, budget)
        if exact and stable:
            return inverse(right)
        if not exact:
            inverse = _in_eigenbasis(hessian, inverse) or inverse
        tick = partial(budget.spend, 2 * hessian.work + _PART_OVERHEAD * len(hessian.parts))
        return conjugate_gradients(hessian.apply, inverse, right, tolerance, _CONJUGATE_STEPS, tick)

    def prepared(self, hessian: Hessian, budget: Budget, accuracy: float = _FULL_ACCURACY) -> LinearMap:
        """The inverse, for many right sides."""
        simpler, exact = factorable(hessian)
        inverse, stable = self._inverse(simpler, budget)
        if exact and (stable or self.factor is not None):
            return inverse
        tick = partial(budget.spend, 2 * hessian.work)
        return lambda right: conjugate_gradients(hessian.apply, inverse, right, accuracy, _CONJUGATE_STEPS, tick)

    def _inverse(self, hessian: Hessian, budget: Budget) -> tuple[LinearMap, bool]:
        """The inverse, and whether it is accurate enough to need no refinement."""
        diagonal, size = hessian.diagonal, len(hessian.diagonal)
        if not hessian.parts:
            return (lambda v: v / diagonal), True
        given = sum(stored_entries(c.block.matrix) for _, c in hessian.parts if isinstance(c.block, MatrixBlock))
        if hessian.is_explicit and size > _SMALL_SYSTEM and given < 2 * _CROWDED * size**2:
            rows, weights = hessian.rows()
            kept = np.flatnonzero(np.abs(weights) > 1e-100)
            rows, weights = rows[kept], weights[kept]
            crowded = not sp.issparse(rows) or rows.nnz > _CROWDED * rows.shape[0] * size
            if hessian.has_rows and len(weights) < size / 2 and (crowded or len(weights) < _FEW_ROWS):
                budget.spend(len(weights) ** 2 * size / BLAS_SPEEDUP)
                return woodbury(diagonal, compact(rows), weights), False
            blocks = hessian.explicit_blocks()
            if not ((crowded and len(weights) > _CROWDED * size) or blocks.nnz > _CROWDED * size**2):
                budget.spend(_SPARSE_PASSES * (stored_entries(rows) + size))
                return self._sparse_inverse(diagonal, blocks, sp.csr_array(rows), weights), False
        budget.spend(size * (size**2 / 3 + hessian.work / 4) / BLAS_SPEEDUP)
        return Cholesky(hessian.block(np.arange(size))).solve, True

    def _sparse_inverse(
        self, diagonal: Array, blocks: ExplicitMatrix, rows: ExplicitMatrix, weights: Array
    ) -> LinearMap:
        long = np.diff(rows.indptr) > _LONG_ROW
        short, extra = (rows[~long], rows[long]) if long.any() else (rows, None)
        normal = short.T.tocsr() @ scale_rows(short, weights[~long])
        normal = normal + blocks if blocks.nnz else normal
        diagonal = diagonal + _PIVOT_FLOOR * np.abs(normal.diagonal())
        if extra is not None:
            floor = _LONG_ROW_FLOOR * ((extra**2).T @ np.abs(weights[long]))
            diagonal = np.concatenate([diagonal + floor, -1 / weights[long]])
            normal = sp.block_array([[normal, None], [extra, sp.csr_array((extra.shape[0],) * 2)]], format="csr")
        try:
            factor = self._factorise(normal, diagonal)
        except np.linalg.LinAlgError:
            self.pattern = sp.csc_matrix((0, 0))
            return lambda v: v / (diagonal[: len(v)] + (rows**2).T @ np.abs(weights))
        padding = np.zeros(np.count_nonzero(long))
        return lambda v: factor.solve(np.concatenate([v, padding]))[: len(v)]

    def _factorise(self, matrix: ExplicitMatrix, diagonal: Array) -> SparseLDL:
        """The lower triangle by rows is the upper one by columns, which is what QDLDL reads."""
        size = len(diagonal)
        rows = np.repeat(np.arange(size), np.diff(matrix.indptr))
        lower = matrix.indices <= rows
        places = np.concatenate([rows[lower] * size + matrix.indices[lower], np.arange(size) * (size + 1)])
        reusable = self.pattern.shape[0] == size and len(self.places) < 2 * len(places)
        slots = np.searchsorted(self.places, places) if reusable else places
        fits = reusable and np.array_equal(self.places[slots], places)
        if not fits:
            ordered = np.sort(np.concatenate([places, self.places]) if reusable else places)
            self.places = ordered[np.diff(ordered, prepend=-1) > 0]  # np.unique hashes, which is far slower
            slots = np.searchsorted(self.places, places)
            pointers = np.searchsorted(self.places, np.arange(size + 1) * size)
            self.pattern = sp.csc_matrix((np.ones(len(self.places)), self.places % size, pointers), shape=(size, size))
        self.pattern.data = np.bincount(slots, np.concatenate([matrix.data[lower], diagonal]), len(self.places))
        if fits and self.factor is not None:
            self.factor.refactorise(self.pattern)
        else:
            self.factor = SparseLDL(self.pattern)
        return self.factor


class ByProducts(NewtonSystem):
    """For a system whose factorisation would be too dear."""

    def solve(self, hessian: Hessian, right: Array, tolerance: float, budget: Budget) -> Array:
        diagonal, tick = np.maximum(hessian.diagonal_estimate(), TINY), partial(budget.spend, hessian.work)
        return conjugate_gradients(hessian.apply, lambda r: r / diagonal, right, tolerance, _CONJUGATE_STEPS, tick)
