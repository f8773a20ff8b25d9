"""A factor F with F'F = P for a positive semidefinite P, which turns a quadratic form x'Px into |Fx|^2."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import dtrsv
from scipy.sparse.linalg import spsolve_triangular

from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, LinearMap, scale_rows
from hpmodel.backend.linear.ldl import SparseLDL

# Rounding can cause an eigenvalue of this size in a matrix whose diagonal is one.
_NEGLIGIBLE = 1e-13


class QuadraticFactor(NamedTuple):
    """The `factor` F, and the map `preimage` from y to a v for which F'v is as near to y as it can be."""

    factor: ExplicitMatrix
    preimage: LinearMap


def square_root(matrix: ExplicitMatrix) -> QuadraticFactor:
    """Return a factor of a positive semidefinite matrix. A sparse matrix gets a sparse factor."""
    diagonal = matrix.diagonal()
    if not diagonal.max() > 0:
        return QuadraticFactor(np.zeros((1, matrix.shape[0])), lambda y: np.zeros(1))
    scales = np.sqrt(np.maximum(diagonal, _NEGLIGIBLE * diagonal.max()))
    normalised = scale_rows(scale_rows(matrix, 1 / scales).T, 1 / scales)
    if sp.issparse(matrix):
        return _sparse_root(normalised, scales)
    return _dense_root(normalised, scales)


def _dense_root(normalised: Array, scales: Array) -> QuadraticFactor:
    """Return a factor of diag(scales) normalised diag(scales), with as many rows as its numerical rank."""
    eigenvalues, eigenvectors = np.linalg.eigh(normalised)
    is_kept = eigenvalues > _NEGLIGIBLE * eigenvalues[-1]
    if is_kept.all():
        # A triangle has half as many entries as the eigenvectors.
        lower = np.linalg.cholesky(normalised)
        return QuadraticFactor(lower.T * scales, lambda y: dtrsv(lower.T, y / scales, trans=1))
    roots = np.sqrt(eigenvalues[is_kept])
    eigenvectors = eigenvectors[:, is_kept]
    return QuadraticFactor((eigenvectors * roots).T * scales, lambda y: (y / scales) @ eigenvectors / roots)


def _sparse_root(normalised: ExplicitMatrix, scales: Array) -> QuadraticFactor:
    """Return a factor of diag(scales) normalised diag(scales), after a shift by rounding that makes it definite."""
    identity = sp.eye_array(len(scales))
    strictly_lower, pivots, order = SparseLDL(sp.triu(normalised + _NEGLIGIBLE * identity)).factors()
    pivot_roots = np.sqrt(np.maximum(pivots, _NEGLIGIBLE))
    lower = scale_rows((strictly_lower + identity).T, pivot_roots).T.tocsr()
    factor = scale_rows(lower[np.argsort(order)], scales).T
    return QuadraticFactor(factor, lambda y: spsolve_triangular(lower, (y / scales)[order]))
