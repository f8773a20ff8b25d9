"""Positive semidefinite systems, solved with room for rounding."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import dtrsv
from scipy.sparse.linalg import spsolve_triangular

from hpmodel.backend.linear.arrays import TINY, Array, ExplicitMatrix, dense, inner, scale_rows
from hpmodel.backend.linear.ldl import SparseLDL

_SHARE_GROWTH = 30  # few retries, each of which costs a factorisation
_HOPELESS_SHARE = 1e4  # only NaN or infinity needs more
_PANEL = 80  # rows of a triangle that are solved at a time; the rest is a matrix product
_ONE_PANEL = 500  # rows up to which LAPACK factorises faster in one call
_BENIGN = 1e3  # a triangle's condition number, up to which its inverse is accurate enough as it is
_NEGLIGIBLE = 1e-13  # an eigenvalue of a matrix with unit diagonal that rounding can cause
_WOODBURY_FLOOR = 1e-11  # on the diagonal: it keeps the formula's cancellation within what iteration repairs
_EXACT_ORDER, _LANCZOS_STEPS = 70, 20  # above this order, these few products cost less than a reduction


LinearMap = Callable[[Array], Array]


def _lower_factor(matrix: Array, diagonal: Array) -> Array:
    """Reads the upper triangle. By panels, nearly all the work is matrix products, which beat LAPACK's own routine."""
    size = len(matrix)
    if size <= _ONE_PANEL:
        shifted = matrix.copy()
        shifted.flat[:: size + 1] = diagonal
        return np.linalg.cholesky(shifted.T)
    upper = np.zeros((size, size))
    for first in range(0, size, _PANEL):
        panel, width = slice(first, first + _PANEL), min(_PANEL, size - first)
        known = upper[:first, panel].T @ upper[:first, first:]
        rest = matrix[panel, first:] - known
        np.fill_diagonal(rest, diagonal[panel] - known.diagonal())
        corner = np.linalg.cholesky(rest[:, :width].T)
        upper[panel, panel], upper[panel, first + width :] = corner.T, _divided(corner, rest[:, width:])
    return upper.T


def _divided(lower: Array, columns: Array) -> Array:
    """A small triangle's inverse times a matrix. One correction makes that as accurate as substitution."""
    inverse = np.linalg.inv(lower)
    solved = inverse @ columns
    is_benign = (np.abs(inverse) @ np.abs(lower).sum(axis=1)).max() < _BENIGN
    return solved if is_benign else solved + inverse @ (columns - lower @ solved)


class Cholesky:
    """The factor of a semidefinite matrix, whose diagonal grows by the least share that lets it through."""

    def __init__(self, matrix: Array, share: float = 1e-15) -> None:
        diagonal = np.maximum(matrix.diagonal(), 1e-100)
        while True:
            try:
                self.factor = _lower_factor(matrix, diagonal * (1 + share))
                break
            except np.linalg.LinAlgError:
                if share > _HOPELESS_SHARE:
                    self.factor = np.diag(np.sqrt(diagonal))
                    break
                share *= _SHARE_GROWTH
        self.least_pivot = float(np.min(self.factor.diagonal() ** 2 / diagonal, initial=1.0))

    @staticmethod
    def of_rows(rows: Array) -> Cholesky:
        """The factor of B'B, by a QR factorisation of B, which does not square the condition number."""
        cholesky = Cholesky(np.zeros((0, 0)))
        cholesky.factor = np.asarray(np.linalg.qr(rows, mode="r")).T
        return cholesky

    def solve(self, right: Array) -> Array:
        if not len(right):
            return np.zeros(0)
        if self.factor.flags.f_contiguous:  # BLAS reads either order without a copy
            return dtrsv(self.factor, dtrsv(self.factor, right, lower=1), lower=1, trans=1, overwrite_x=1)
        upper = self.factor.T
        return dtrsv(upper, dtrsv(upper, right, trans=1), overwrite_x=1)

    def forward(self, columns: Array) -> Array:
        """The factor's inverse times a matrix, by NumPy alone: SciPy's threads would fight NumPy's."""
        solved = np.empty(columns.shape)
        for first in range(0, len(solved), _PANEL):
            panel = slice(first, first + _PANEL)
            rest = columns[panel] - self.factor[panel, :first] @ solved[:first]
            solved[panel] = _divided(self.factor[panel, panel], rest)
        return solved


def least_eigenvalue(matrices: Array) -> float:
    """Among symmetric matrices. For large ones it is Lanczos's estimate, lowered by its own residual."""
    count, order, _ = matrices.shape
    if not np.isfinite(matrices[:, 0]).all():
        return np.nan
    if order <= _EXACT_ORDER:
        return float(np.linalg.eigvalsh(matrices)[:, 0].min())
    if count > 1:
        return min(least_eigenvalue(matrix[None]) for matrix in matrices)
    basis, images = np.empty((2, _LANCZOS_STEPS, order))
    vector: Array = np.sin(np.arange(1, order + 1) ** 1.5)
    for step in range(_LANCZOS_STEPS):
        for _ in range(2):  # once leaves too much where the space is nearly invariant
            vector = vector - (basis[:step] @ vector) @ basis[:step]
            vector /= np.sqrt(vector @ vector) + TINY
        basis[step] = vector
        images[step] = vector = matrices[0] @ vector
    values, vectors = np.linalg.eigh(basis @ images.T)
    return float(values[0] - np.linalg.norm(vectors[:, 0] @ (images - values[0] * basis)))


class Root(NamedTuple):
    factor: ExplicitMatrix  # F, with F'F the matrix
    preimage: LinearMap  # y -> a v with F'v as near to y as can be


def square_root(matrix: ExplicitMatrix) -> Root:
    """Of a positive semidefinite matrix. A sparse one keeps a sparse factor, at the price of a shift by rounding."""
    if not matrix.diagonal().max() > 0:
        return Root(np.zeros((1, matrix.shape[0])), lambda y: np.zeros(1))
    units = np.sqrt(np.maximum(matrix.diagonal(), _NEGLIGIBLE * matrix.diagonal().max()))
    scaled = scale_rows(scale_rows(matrix, 1 / units).T, 1 / units)
    if not sp.issparse(matrix):
        spectrum, basis = np.linalg.eigh(scaled)
        kept = spectrum > _NEGLIGIBLE * spectrum[-1]
        if kept.all():  # a triangle halves the entries
            lower = np.linalg.cholesky(scaled)
            return Root(lower.T * units, lambda y: dtrsv(lower.T, y / units, trans=1))
        roots, basis = np.sqrt(spectrum[kept]), basis[:, kept]
        return Root((basis * roots).T * units, lambda y: (y / units) @ basis / roots)
    identity = sp.eye_array(len(units))
    strict, pivots, order = SparseLDL(sp.triu(scaled + _NEGLIGIBLE * identity)).factors()
    lower = scale_rows((strict + identity).T, np.sqrt(np.maximum(pivots, _NEGLIGIBLE))).T.tocsr()
    factor = scale_rows(lower[np.argsort(order)], units).T
    return Root(factor, lambda y: spsolve_triangular(lower, (y / units)[order]))


def conjugate_gradients(
    apply: LinearMap, precondition: LinearMap, right: Array, tolerance: float, most_steps: int, tick: Callable[[], None]
) -> Array:
    """Solve until the residual, in the preconditioner's norm, has fallen by `tolerance`. `tick` charges a step."""
    solution, residual = np.zeros_like(right), right.copy()
    direction = precondition(residual)
    energy = first = inner(residual, direction)
    for step in range(most_steps):
        image = apply(direction)
        bend = inner(direction, image)
        if not (bend > 0 and energy > 0):
            return solution if step else direction
        solution += energy / bend * direction
        residual -= energy / bend * image
        improved = precondition(residual)
        energy, previous = inner(residual, improved), energy
        if energy <= tolerance**2 * first:
            break
        direction = improved + energy / previous * direction
        tick()
    return solution


def woodbury(diagonal: Array, rows: ExplicitMatrix, weights: Array) -> LinearMap:
    """The inverse of diag(diagonal) + B' diag(weights) B, for a B with few rows."""
    diagonal = np.maximum(diagonal, _WOODBURY_FLOOR * ((rows * rows).T @ np.abs(weights)))
    scaled = scale_rows(rows.T, 1 / diagonal)
    core = dense(rows @ scaled) + np.diag(1 / weights)
    solve = Cholesky(core).solve if (weights > 0).all() else _indefinite_inverse(core).__matmul__
    transposed = scaled.T
    return lambda v: v / diagonal - scaled @ solve(transposed @ v)


def _indefinite_inverse(matrix: Array) -> Array:
    try:
        return np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        return np.zeros_like(matrix)  # leaves the diagonal as the preconditioner
