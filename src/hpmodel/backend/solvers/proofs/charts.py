"""Other coordinates for curved cones, in which a projection is well scaled, or quick, or converges at all.

Proofs often lie where the cone only touches the linear constraints. A projection then creeps, whereas Newton's method
on the matrices of one rank gains a factor of four in each step.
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
from hpmodel.backend.functions.spectral import Spectral
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, ratio
from hpmodel.backend.linear.operators import Gather, Matrix, Product

_TILTS = 1e-2 * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])  # of a normal, towards each side
_TILT_SHARES = np.array(
    [1, *[1e-4] * 4]
)  # enough to correct a solver's error, and too little to spend a proof's margin
_NOISE = 1e-40  # of a normal: what a conjugate's open domain leaves in place of a zero
_RANK_GAP = 1e-6  # of the largest eigenvalue: a smaller one is an interior method's stand-in for zero
_LARGEST_DENSE = 2e7  # entries of a chart's matrix
FREE_ENTRIES = Piecewise.interval(0.0, 0.0)  # rows that must vanish, whose multipliers are free and all of size one


def congruence(function: Function, sizes: Array) -> Array:
    """Factors for the entries that multiply a matrix's diagonal by that of `sizes`, and keep it in its cone."""
    if not (isinstance(function, Spectral) and function.is_matrix_cone):
        return np.ones(len(sizes))
    roots = np.sqrt(np.abs(sizes[:: function.order + 1]))
    return np.outer(roots, roots).ravel()


def scaled(term: Term, factors: Array) -> Term:
    if not term.function.is_matrix_cone:
        return term
    rows = Gather(np.arange(len(factors)), factors, len(factors))
    return replace(term, operator=Product(rows, term.operator), offset=factors * term.shift())


def tangent_cone(term: Term, x: Array) -> list[Term]:
    """A projection onto a perspective's epigraph is slow near its edges, where rays often lie. So use tangent planes.

    An entry of a pair with an infinite slope must vanish. Any other term stays as it is.
    """
    epigraph = term.function
    if not (isinstance(epigraph, Epigraph) and isinstance(epigraph.inner, Perspective)):
        return [term]
    pairs, levels = epigraph.split(term.argument(term.operator.apply(x)))
    slopes = epigraph.inner.subgradient(np.maximum(pairs, 0))
    upper = np.where(np.isinf(slopes), 0.0, np.inf)
    normals = np.concatenate([np.where(np.isfinite(slopes), slopes, 0.0), -np.ones(len(levels))])
    planes = sp.csr_array((normals, (epigraph.to_entries(np.arange(len(levels))), np.arange(len(normals)))))
    below = Term(
        Piecewise.interval(-np.inf, 0.0), np.ones(len(levels)), Matrix(planes @ term.matrix()), planes @ term.shift()
    )
    return [term.part(Piecewise.interval(0.0, upper), np.arange(len(pairs))), below]


def null_block(term: Term, u: Array) -> Term | None:
    """That a matrix stays zero on the eigenvectors on which it nearly is; None if it is no such matrix."""
    if (decomposed := _decomposed(term, u)) is None:
        return None
    spectrum, basis, units = decomposed
    null = basis[:, spectrum < _RANK_GAP * spectrum[-1]].T * ratio(np.ones(len(units)), units)
    if not len(null):
        return None
    block = np.kron(null, null)
    block = (block + block.reshape(-1, len(units), len(units)).swapaxes(1, 2).reshape(block.shape)) / 2
    return Term(Piecewise.interval(0.0, 0.0), np.ones(len(block)), Matrix(block @ term.matrix()), block @ term.shift())


def has_rank_chart(term: Term) -> bool:
    height, width = term.operator.shape
    return term.function.is_matrix_cone and height * max(height, width) <= _LARGEST_DENSE


def _decomposed(term: Term, entries: Array) -> tuple[Array, Array, Array] | None:
    """Of a semidefinite cone's matrix with a unit diagonal, and the roots of its diagonal; None if it is too large."""
    function = term.function
    if not (isinstance(function, Spectral) and has_rank_chart(term)):
        return None
    square = entries.reshape(function.order, function.order)
    units = np.sqrt(np.maximum(square.diagonal(), 0))
    spectrum, basis = np.linalg.eigh(ratio((square + square.T) / 2, np.outer(units, units)))
    return (spectrum, basis, units) if spectrum[-1] > 0 else None


class Chart(NamedTuple):
    """A cone that is better suited to a projection, the multipliers in its terms, and the way back."""

    cone: Term
    y: Array
    restored: Callable[[Array], Array]


def chart(cone: Term, y: Array, keeps_rank: bool) -> Chart:
    function = cone.function
    if isinstance(function, Epigraph) and isinstance(function.inner, Perspective):
        planes = _planes_around(function, y)
        half_spaces = Term(Piecewise.interval(-np.inf, 0.0), np.ones(planes.shape[0]), Matrix(planes @ cone.matrix()))
        shares = np.outer(_TILT_SHARES, function.row_sums(np.abs(y)) > 0).ravel()
        return Chart(half_spaces, shares / _TILT_SHARES.sum(), Matrix(planes).adjoint)
    if keeps_rank and (decomposed := _decomposed(cone, -y)) is not None:
        return _factored(cone, *decomposed)
    factors = congruence(function, y)
    return Chart(scaled(cone, factors), ratio(y, factors), partial(np.multiply, factors))


def _factored(cone: Term, spectrum: Array, basis: Array, units: Array) -> Chart:
    """The multiplier as -R R', which is linearised in R. Any R gives a normal, so its entries are free."""
    kept = spectrum > _RANK_GAP * spectrum[-1]
    root = units[:, None] * basis[:, kept] * np.sqrt(spectrum[kept])
    moves = units[:, None] * basis
    lift = -np.einsum("ia,jb->abij", moves, root)
    lift = (lift + lift.swapaxes(2, 3)).reshape(-1, len(units) ** 2) / 2
    start = np.eye(len(units))[:, kept] * np.sqrt(spectrum[kept])

    def restored(y: Array) -> Array:
        moved = root + moves @ (y.reshape(start.shape) - start) / 2
        return -(moved @ moved.T).ravel()

    return Chart(Term(FREE_ENTRIES, np.ones(len(lift)), Matrix(lift @ cone.matrix())), start.ravel(), restored)


def _planes_around(epigraph: Epigraph, y: Array) -> ExplicitMatrix:
    """Normals of a perspective's epigraph on all sides of y. Every sum of them is a normal too."""
    pairs, levels = epigraph.split(y)
    sizes = np.abs(pairs) + epigraph.inner.to_entries(np.abs(levels))
    places = epigraph.to_entries(np.arange(len(levels))), np.arange(len(y))
    planes = []
    for tilt in _TILTS:
        normals = epigraph.dual_pair(np.concatenate([pairs + np.tile(tilt, len(levels)) * sizes, levels]))[0]
        normals[np.abs(normals) < _NOISE * epigraph.to_entries(epigraph.row_sums(np.abs(y)))] = 0.0
        planes.append(sp.csr_array((normals, places)))
    return sp.vstack(planes, format="csr")
