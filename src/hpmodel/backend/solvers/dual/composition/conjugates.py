"""Conjugates as calculus: phi(y) = f*(-D'y), built from f by the rules for scaling, translation and sums.

    (h + <c, .>)*(v) = h*(v - c)        (w h(s . + d))*(v) = w h*(v / (w s)) - <v, d / s>

and the conjugate of a separable sum is the sum of the conjugates.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from hpmodel.backend.functions.norms import Square
from hpmodel.backend.functions.scalar import NegativeLog
from hpmodel.backend.functions.smooth import Smooth
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.linear.arrays import Array, Explicit, dense, inner, scale_rows
from hpmodel.backend.linear.operators import Gather, Matrix
from hpmodel.backend.linear.systems import Cholesky

_LARGEST_FACTOR = 3000  # variables of a dense quadratic, beyond which recognising it would take a second
_LEAST_PIVOT = 1e-9  # a smaller one would leave the conjugate with too few digits


@dataclass(frozen=True)
class Conjugate:
    """The conjugate of f, without f's constant."""

    gradient: Callable[[Array], Array]  # v -> the x with grad f(x) = v
    composed: Callable[[Explicit], Smooth]  # B -> the function y -> f*(B y)
    is_barrier: bool
    description: str


def _smooth(term: Term, linear: Array, constant: float) -> Smooth:
    return Smooth((term,), linear, np.zeros(len(linear)), np.zeros(len(linear)), constant)


def _of_ridge(f: Smooth) -> Conjugate:
    def composed(matrix: Explicit) -> Smooth:
        term = Term(Square(), 0.5 / f.ridge, Matrix(matrix), -f.linear)
        return _smooth(term, matrix.T @ f.centre, -inner(f.linear, f.centre))

    return Conjugate(lambda v: f.centre + (v - f.linear) / f.ridge, composed, False, "a separable quadratic")


def _of_quadratic(f: Smooth) -> Conjugate | None:
    origin = f.at(np.zeros(f.size))
    cholesky = Cholesky(origin.hessian.block(np.arange(f.size)), share=1e-16)
    if cholesky.least_pivot < _LEAST_PIVOT or not origin.hessian.diagonal_estimate().all():
        return None

    def composed(matrix: Explicit) -> Smooth:
        both = scipy.linalg.solve_triangular(
            cholesky.factor, np.column_stack([origin.gradient, dense(matrix)]), lower=True
        )
        term = Term(Square(), np.full(f.size, 0.5), Matrix(np.ascontiguousarray(both[:, 1:])), -both[:, 0])
        return _smooth(term, np.zeros(matrix.shape[1]), -origin.value)

    return Conjugate(lambda v: cholesky.solve(v - origin.gradient), composed, False, "a positive definite quadratic")


def _of_logarithms(f: Smooth, term: Term, gather: Gather) -> Conjugate | None:
    """(-log)*(y) = -1 - log(-y). The dual starts at y = 0, which must lie in its domain."""
    order = np.argsort(gather.index)
    if not np.array_equal(gather.index[order], np.arange(f.size)):
        return None
    weights, scale, shift = term.weights[order], gather.scale[order], term.shift()[order]
    if not (f.linear * scale > 0).all():
        return None

    def composed(matrix: Explicit) -> Smooth:
        dual = Term(
            NegativeLog(), weights, Matrix(scale_rows(matrix, -1 / (weights * scale))), f.linear / (weights * scale)
        )
        return _smooth(dual, -(matrix.T @ (shift / scale)), inner(f.linear, shift / scale) - weights.sum())

    return Conjugate(lambda v: weights / (f.linear - v) - shift / scale, composed, True, "a sum of logarithms")


def conjugate_of(f: Smooth) -> Conjugate | None:
    """None unless f is self-concordant and its conjugate is cheap to evaluate."""
    if not f.terms:
        return _of_ridge(f) if f.ridge.all() else None
    if f.is_quadratic:
        return _of_quadratic(f) if f.size <= _LARGEST_FACTOR else None
    term = f.terms[0]
    if (
        len(f.terms) == 1
        and not f.has_ridge
        and isinstance(term.function, NegativeLog)
        and isinstance(term.operator, Gather)
    ):
        return _of_logarithms(f, term, term.operator)
    return None
