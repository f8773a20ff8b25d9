"""Other descriptions of curved cones, in which a pass of purification is well scaled, or quick, or converges at all.

There are three, and each has a form for points and rays and a form for multipliers.

1. A congruence S U S with a diagonal S keeps a matrix semidefinite, and brings its diagonal to one size.
2. Proofs often lie where the semidefinite cone only touches the linear constraints. A projection then creeps, whereas
   Newton's method on the matrices of one fixed rank gains a factor of four in each step.
3. A projection onto the epigraph of a perspective, such as the exponential cone, is slow near its edges, where proofs
   often lie. Tangent planes take its place.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.functions.epigraph import Epigraph
from hpmodel.backend.functions.function import Function
from hpmodel.backend.functions.perspective import Perspective
from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.functions.spectral.rule import Spectral
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, divide_or_zero
from hpmodel.backend.linear.operators.compound import Product
from hpmodel.backend.linear.operators.elementary import Gather, Matrix

# These equalities stand for multipliers that are free of any constraint, and all of size one. They are told from other
# equalities by identity.
FREE_MULTIPLIERS = Piecewise.interval(0.0, 0.0)

# An eigenvalue below this fraction of the largest is what an interior method leaves in place of a zero.
_RANK_THRESHOLD = 1e-6

# Fixing a rank needs dense matrices, and is not tried if they would have more entries than this.
_MAX_DENSE_ENTRIES = 2e7

# A perspective's normal is surrounded by four others. Each has one entry of the pair changed by this relative amount.
_NORMAL_PERTURBATIONS = 1e-2 * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])

# The five start with these weights. The small ones are enough to correct a solver's error, and too little to use up
# the separation of a proof.
_NORMAL_WEIGHTS = np.array([1, 1e-4, 1e-4, 1e-4, 1e-4])

# Where a conjugate's domain is open at zero, it leaves entries below this fraction of a normal in place of zeros.
_NORMAL_NOISE = 1e-40


def congruence_factors(function: Function, sizes: Array) -> Array:
    """The entrywise factors sqrt(|s_ii s_jj|) of a congruence, for a semidefinite cone; ones for any other function."""
    if not (isinstance(function, Spectral) and function.is_matrix_cone):
        return np.ones(len(sizes))
    diagonal = sizes[:: function.order + 1]
    roots = np.sqrt(np.abs(diagonal))
    return np.outer(roots, roots).ravel()


def with_congruence(term: Term, factors: Array) -> Term:
    """A semidefinite constraint with its entries multiplied by the factors. Any other term is returned as it is."""
    if not term.function.is_matrix_cone:
        return term
    scaling = Gather(np.arange(len(factors)), factors, len(factors))
    return replace(term, operator=Product(scaling, term.operator), offset=factors * term.shift())


class _Eigensystem(NamedTuple):
    """A matrix as S V diag(eigenvalues) V' S, where the diagonal S of `scales` holds the roots of its diagonal."""

    eigenvalues: Array
    eigenvectors: Array
    scales: Array

    @property
    def rank_threshold(self) -> float:
        return _RANK_THRESHOLD * self.eigenvalues[-1]


def can_fix_rank(term: Term) -> bool:
    """Whether the term is a semidefinite cone that is small enough for passes with a fixed rank."""
    height, width = term.operator.shape
    return term.function.is_matrix_cone and height * max(height, width) <= _MAX_DENSE_ENTRIES


def _eigensystem(term: Term, entries: Array) -> _Eigensystem | None:
    """Decompose a matrix of the term's order. Returns None if its rank cannot be fixed, or is zero."""
    function = term.function
    if not (isinstance(function, Spectral) and can_fix_rank(term)):
        return None
    matrix = entries.reshape(function.order, function.order)
    scales = np.sqrt(np.maximum(matrix.diagonal(), 0))
    eigenvalues, eigenvectors = np.linalg.eigh(divide_or_zero((matrix + matrix.T) / 2, np.outer(scales, scales)))
    return _Eigensystem(eigenvalues, eigenvectors, scales) if eigenvalues[-1] > 0 else None


def with_fixed_rank(term: Term, x: Array) -> Term:
    """Replace a semidefinite constraint on U by N'UN = 0, where N spans the numerical null space of U at x.

    Those equalities describe the tangent space of the matrices of that rank. Any other term is returned as it is.
    """
    eigensystem = _eigensystem(term, term.argument(term.operator.apply(x)))
    if eigensystem is None:
        return term
    eigenvalues, eigenvectors, scales = eigensystem
    order = len(scales)
    null_vectors = eigenvectors[:, eigenvalues < eigensystem.rank_threshold].T * divide_or_zero(np.ones(order), scales)
    if not len(null_vectors):
        return term
    # These rows map the entries of U to those of N'UN, and then to those of its symmetric part.
    rows = np.kron(null_vectors, null_vectors)
    rows = (rows + rows.reshape(-1, order, order).swapaxes(1, 2).reshape(rows.shape)) / 2
    return Term(Piecewise.interval(0.0, 0.0), np.ones(len(rows)), Matrix(rows @ term.matrix()), rows @ term.shift())


def with_tangent_planes(term: Term, x: Array) -> list[Term]:
    """Replace a perspective's epigraph f(u) <= t by u >= 0 and its tangent plane at x, which is <grad f, u> <= t.

    An entry of u in which the slope is infinite must be zero. Any other term is returned as it is.
    """
    epigraph = term.function
    if not (isinstance(epigraph, Epigraph) and isinstance(epigraph.inner, Perspective)):
        return [term]
    u, t = epigraph.split(term.argument(term.operator.apply(x)))
    slopes = epigraph.inner.subgradient(np.maximum(u, 0))
    upper = np.where(np.isinf(slopes), 0.0, np.inf)
    bounds = term.on_entries(Piecewise.interval(0.0, upper), np.arange(len(u)))

    normals = np.concatenate([np.where(np.isfinite(slopes), slopes, 0.0), -np.ones(len(t))])
    planes = _planes(epigraph, normals)
    nonpositive = Piecewise.interval(-np.inf, 0.0)
    return [bounds, Term(nonpositive, np.ones(len(t)), Matrix(planes @ term.matrix()), planes @ term.shift())]


def _planes(epigraph: Epigraph, normals: Array) -> ExplicitMatrix:
    """The matrix that maps an epigraph's argument to each row's inner product with its normal."""
    row_of_entry = epigraph.to_entries(np.arange(len(normals) // epigraph.width))
    return sp.csr_array((normals, (row_of_entry, np.arange(len(normals)))))


class DualCoordinates(NamedTuple):
    """A change of variables for the multiplier of one cone.

    Attributes
    ----------
    cone
        The constraint that takes the cone's place in the projection.
    multiplier
        The multiplier in the new coordinates.
    restore
        Maps a multiplier of the new constraint back to one of the original cone.
    """

    cone: Term
    multiplier: Array
    restore: Callable[[Array], Array]


def dual_coordinates(cone: Term, y: Array, fixes_rank: bool) -> DualCoordinates:
    """The coordinates in which to project the cone's multiplier y. For most cones nothing changes."""
    function = cone.function
    if isinstance(function, Epigraph) and isinstance(function.inner, Perspective):
        return _combination_of_normals(cone, function, y)
    eigensystem = _eigensystem(cone, -y) if fixes_rank else None
    if eigensystem is not None:
        return _low_rank_factor(cone, eigensystem)
    factors = congruence_factors(function, y)
    return DualCoordinates(with_congruence(cone, factors), divide_or_zero(y, factors), partial(np.multiply, factors))


def _low_rank_factor(cone: Term, eigensystem: _Eigensystem) -> DualCoordinates:
    """Write the multiplier as -RR', which is a normal for every R, and linearise that in R.

    With R = BC for the scaled eigenvectors B, the new multiplier is C. The linear map C -> -sym(BCR') gives -RR' at the
    start C0, and agrees to first order with the factor R + B (C - C0) / 2.
    """
    eigenvalues, eigenvectors, scales = eigensystem
    order = len(scales)
    is_kept = eigenvalues > eigensystem.rank_threshold
    basis = scales[:, None] * eigenvectors
    factor = scales[:, None] * eigenvectors[:, is_kept] * np.sqrt(eigenvalues[is_kept])
    start = np.eye(order)[:, is_kept] * np.sqrt(eigenvalues[is_kept])

    # The row for the entry (a, b) of C is -sym(B[:, a] R[:, b]').
    rows = -np.einsum("ia,jb->abij", basis, factor)
    rows = (rows + rows.swapaxes(2, 3)).reshape(-1, order**2) / 2

    def restore(coefficients: Array) -> Array:
        new_factor = factor + basis @ (coefficients.reshape(start.shape) - start) / 2
        return -(new_factor @ new_factor.T).ravel()

    equalities = Term(FREE_MULTIPLIERS, np.ones(len(rows)), Matrix(rows @ cone.matrix()))
    return DualCoordinates(equalities, start.ravel(), restore)


def _combination_of_normals(cone: Term, epigraph: Epigraph, y: Array) -> DualCoordinates:
    """Write the multiplier as a nonnegative combination of normals around y. Every such combination is a normal."""
    row_sizes = epigraph.row_sums(np.abs(y))
    v, minus_m = epigraph.split(y)
    entry_sizes = np.abs(v) + epigraph.inner.to_entries(np.abs(minus_m))
    blocks = []
    for perturbation in _NORMAL_PERTURBATIONS:
        perturbed = v + np.tile(perturbation, len(minus_m)) * entry_sizes
        normals, _ = epigraph.dual_pair(np.concatenate([perturbed, minus_m]))
        normals[np.abs(normals) < _NORMAL_NOISE * epigraph.to_entries(row_sizes)] = 0.0
        blocks.append(_planes(epigraph, normals))
    planes = sp.vstack(blocks, format="csr")

    half_spaces = Term(Piecewise.interval(-np.inf, 0.0), np.ones(planes.shape[0]), Matrix(planes @ cone.matrix()))
    weights = np.outer(_NORMAL_WEIGHTS, row_sizes > 0).ravel() / _NORMAL_WEIGHTS.sum()
    return DualCoordinates(half_spaces, weights, Matrix(planes).adjoint)
