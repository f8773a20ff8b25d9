"""Simpler matrices that stand for a Hessian which cannot be factorised as it is.

Where the simpler matrix is not exactly the Hessian, its inverse preconditions conjugate gradients.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpmodel.backend.linear.arrays import Array, LinearMap, divide_or_zero
from hpmodel.backend.linear.curvature import Curvature, CurvatureBlock, MatrixBlock, RankOnes, SpectralBlock
from hpmodel.backend.linear.hessian import Hessian
from hpmodel.backend.linear.operators.elementary import Gather

# An implicit block of up to this many entries is cheap to write out and to decompose into rank-one terms.
_SMALL_BLOCK = 150

# That pays if there are more than this many variables for each entry, since the part then has low rank.
_LOW_RANK_RATIO = 4

# An eigenvalue of such a block below this fraction of the largest is rounding.
_NEGLIGIBLE_EIGENVALUE = 1e-15

# One product with a spectral block is put at this many multiplications, times the 1.5th power of its size.
_BLOCK_PRODUCT_WORK = 100

# If its part of the dense Hessian takes more multiplications than this, an implicit block is only applied.
_MOST_BLOCK_WORK = 1e8

# A variable counts as held by a bound if its curvature is over this many times the upper quartile of all.
_HELD_CURVATURE_RATIO = 30


class FactorableHessian(NamedTuple):
    """A Hessian that can be factorised, and whether it is equal to the one from which it was made."""

    hessian: Hessian
    is_exact: bool


def factorable(hessian: Hessian) -> FactorableHessian:
    """Return the Hessian in a form that can be factorised.

    The diagonal curvature of a selection joins the Hessian's diagonal. A small implicit block, such as a spectral one,
    becomes rank-one terms. A large one, and a part whose operator is matrix-free, are replaced by their diagonals.
    """
    size = len(hessian.diagonal)
    diagonal = hessian.diagonal.copy()
    parts = []
    is_exact = True
    for operator, curvature in hessian.parts:
        if operator.is_matrix_free:
            diagonal = diagonal + Hessian(np.zeros(size), ((operator, curvature),)).diagonal_estimate()
            is_exact = False
            continue

        block = curvature.block
        if block is not None and not isinstance(block, MatrixBlock):
            if block.size <= _SMALL_BLOCK and size > _LOW_RANK_RATIO * block.size:
                block_terms = _as_rank_ones(block, curvature.block_weight)
                curvature = Curvature(curvature.diagonal, (*curvature.rank_ones, block_terms))
            elif block.size * size * (size + _BLOCK_PRODUCT_WORK * block.size**0.5) > _MOST_BLOCK_WORK:
                curvature = Curvature(curvature.diagonal_with_block(), curvature.rank_ones)
                is_exact = False

        if isinstance(operator, Gather):
            diagonal += operator.adjoint(operator.scale * curvature.diagonal)
            curvature = replace(curvature, diagonal=np.zeros(operator.shape[0]))
        if not curvature.is_diagonal or curvature.diagonal.any():
            parts.append((operator, curvature))
    return FactorableHessian(Hessian(diagonal, tuple(parts)), is_exact)


def _as_rank_ones(block: CurvatureBlock, weight: float) -> RankOnes:
    """Return weight * block by its eigendecomposition."""
    eigenvalues, eigenvectors = np.linalg.eigh(weight * block.apply(np.eye(block.size)))
    is_kept = eigenvalues > _NEGLIGIBLE_EIGENVALUE * eigenvalues[-1]
    index = np.tile(np.arange(block.size), (is_kept.sum(), 1))
    return RankOnes(index, eigenvectors.T[is_kept], eigenvalues[is_kept])


def spectral_preconditioner(hessian: Hessian, fallback: LinearMap) -> LinearMap | None:
    """Return a preconditioner for a Hessian with one spectral term of a matrix variable, or None for any other.

    All else is taken as a multiple of the identity, so the sum is diagonal in the term's eigenbasis. Variables whose
    curvature is far above the rest, such as those held by a bound, do not fit that model and are left to `fallback`.
    """
    parts_with_blocks = [(operator, curvature) for operator, curvature in hessian.parts if curvature.block is not None]
    if len(parts_with_blocks) != 1:
        return None
    gather, spectral_curvature = parts_with_blocks[0]
    block = spectral_curvature.block
    if not isinstance(block, SpectralBlock) or block.size != gather.shape[0]:
        return None
    if not all(isinstance(operator, Gather) for operator, _ in hessian.parts):
        return None

    other_parts = tuple((operator, curvature) for operator, curvature in hessian.parts if operator is not gather)
    other_diagonal = factorable(Hessian(hessian.diagonal, other_parts)).hessian.diagonal
    # A variable can fill several entries of the matrix, as those of a symmetric matrix do.
    multiplicities = gather.column_norms**2
    upper_quartile = np.quantile(other_diagonal, 0.75)
    is_free = (multiplicities > 0) & (other_diagonal <= _HELD_CURVATURE_RATIO * upper_quartile)
    if not is_free.any():
        return None
    averaging = divide_or_zero(is_free.astype(float), multiplicities)
    identity_weight = np.mean(other_diagonal[is_free] / multiplicities[is_free])
    inverse = SpectralBlock(block.basis, 1 / (identity_weight + spectral_curvature.block_weight * block.coefficients))
    is_held = ~is_free

    def precondition(v: Array) -> Array:
        on_free = averaging * gather.adjoint(inverse.apply(gather.apply(averaging * v)))
        on_held = fallback(v * is_held) * is_held
        return on_free + on_held

    return precondition
