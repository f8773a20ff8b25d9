"""Calculus rules for the conjugate f* of the smooth part, without f's constant.

    (h + <c, .>)*(v) = h*(v - c)        (w h(s . + d))*(v) = w h*(v / (w s)) - <v, d / s>

and the conjugate of a separable sum is the sum of the conjugates. A dual solver minimises y -> f*(B y) + psi*(y),
and recovers x as the maximiser of <B y, x> - f(x).
"""

from __future__ import annotations

from typing import Protocol, cast

import numpy as np
import scipy.linalg

from hpmodel.backend.functions.norms import Square
from hpmodel.backend.functions.penalties import Separable
from hpmodel.backend.functions.scalar import Scalar
from hpmodel.backend.functions.smooth import Smooth
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, dense
from hpmodel.backend.linear.operators import Gather, Matrix
from hpmodel.backend.linear.systems import Cholesky


class Conjugate(Protocol):
    def maximiser(self, v: Array) -> Array:
        """The x that maximises <v, x> - f(x), which is the gradient of f* at v."""

    def composed(self, matrix: ExplicitMatrix) -> Smooth:
        """The function y -> f*(matrix @ y)."""


def _single_term(term: Term, constant: float = 0.0) -> Smooth:
    zeros = np.zeros(term.operator.shape[1])
    return Smooth((term,), zeros, zeros, zeros, constant)


class QuadraticConjugate:
    """For f(x) = f(0) + <c, x> + |L'x|^2 / 2, the conjugate is |L^-1 (v - c)|^2 / 2 - f(0)."""

    def __init__(self, smooth: Smooth) -> None:
        self.origin = smooth.at(np.zeros(smooth.size))
        self.cholesky = Cholesky(self.origin.hessian.block(np.arange(smooth.size)), share=1e-16)

    def maximiser(self, v: Array) -> Array:
        return self.cholesky.solve(v - self.origin.gradient)

    def composed(self, matrix: ExplicitMatrix) -> Smooth:
        right_sides = np.column_stack([self.origin.gradient, dense(matrix)])
        solved = scipy.linalg.solve_triangular(self.cholesky.factor, right_sides, lower=True)
        operator = Matrix(np.ascontiguousarray(solved[:, 1:]))
        term = Term(Square(), np.full(len(solved), 0.5), operator, -solved[:, 0])
        return _single_term(term, -self.origin.value)


class SeparableConjugate(Scalar):
    """For each variable, the conjugate of its curved part, its linear cost, and its kink and bounds together."""

    name = "conjugate"

    def __init__(self, smooth: Smooth, penalty: Separable | None = None) -> None:
        if penalty is None:
            penalty = Separable.zero(smooth.size)
        self.smooth, self.pieces, self.is_plain = smooth, penalty.pieces, True
        self.has_kinks = bool((self.pieces.left < self.pieces.right).any())
        self.parts = [(term, _Entries(term)) for term in self.smooth.terms]
        if not penalty.is_zero:  # bounds that the domain implies, such as x >= 0 under entr, change nothing
            least, most = (self._stationary(np.full(smooth.size, end)) for end in (-np.inf, np.inf))
            self.is_plain = not (
                self.has_kinks or (self.pieces.lower > least).any() or (self.pieces.upper < most).any()
            )
        self.has_flat_parts = not self.is_plain

    def _stationary(self, slopes: Array) -> Array:
        """The x at which the curved part has these slopes."""
        smooth = self.smooth
        x = smooth.centre + slopes / smooth.ridge if smooth.has_ridge else np.empty(len(slopes))
        for term, entries in self.parts:
            u = cast(Scalar, term.function).inverse_slope(slopes[entries.places] / entries.rates)
            x[entries.places] = u if entries.is_plain else (u - entries.shift) / entries.scale
        return x

    def maximiser(self, v: Array) -> Array:
        slopes, pieces = v - self.smooth.linear, self.pieces
        if self.has_kinks:
            x = np.clip(pieces.kink, self._stationary(slopes - pieces.right), self._stationary(slopes - pieces.left))
        else:
            x = self._stationary(slopes)
        return x if self.is_plain else np.clip(x, pieces.lower, pieces.upper)

    def composed(self, matrix: ExplicitMatrix) -> Smooth:
        return _single_term(Term(self, np.ones(self.smooth.size), Matrix(matrix)))

    def derivatives(self, u: Array) -> tuple[Array, Array, Array]:
        if self.is_plain and len(self.parts) == 1 and not self.smooth.has_ridge and self.parts[0][1].is_whole:
            term = self.parts[0][0]  # the conjugate of w h is w h*(. / w)
            values, x, bends = cast(Scalar, term.function).conjugate_derivatives(
                (u - self.smooth.linear) / term.weights
            )
            return term.weights * values, x, bends / term.weights
        smooth, x = self.smooth, self.maximiser(u)
        values, bends = (u - smooth.linear) * x, smooth.ridge.copy()
        if smooth.has_ridge:
            values -= smooth.ridge * (x - smooth.centre) ** 2 / 2
        for term, entries in self.parts:
            own = x[entries.places] if entries.is_plain else x[entries.places] * entries.scale + entries.shift
            levels, _, curvatures = cast(Scalar, term.function).derivatives(own)
            values[entries.places] -= term.weights * levels
            bends[entries.places] = curvatures * entries.stiffness
        if self.has_kinks:
            values -= self.pieces.finite_part(x)
        return values, x, 1 / bends if self.is_plain else np.where(self.pieces.is_pinned(x), 0.0, 1 / bends)


class _Entries:
    """How the rows of a term of single variables read them."""

    def __init__(self, term: Term) -> None:
        gather = cast(Gather, term.operator)
        self.places = slice(None) if np.array_equal(gather.index, np.arange(gather.shape[1])) else gather.index
        self.scale, self.shift = gather.scale, term.shift()
        self.is_plain = bool((self.scale == 1).all()) and not self.shift.any()
        self.is_whole = self.is_plain and isinstance(self.places, slice)
        self.rates, self.stiffness = term.weights * self.scale, term.weights * self.scale**2


def inseparability(smooth: Smooth) -> str:
    """Why f has no such conjugate, or nothing."""
    sources = (smooth.ridge > 0) * 1.0
    for term in smooth.terms:
        gather = term.operator
        if not (isinstance(gather, Gather) and isinstance(term.function, Scalar) and term.function.is_invertible):
            return "f is not a sum of functions of single variables with known conjugates"
        if not (term.weights * gather.scale).all():
            return "some variable has no curvature"
        sources += np.bincount(gather.index, minlength=smooth.size)
    if (sources != 1).any():
        return "some variable has no curvature" if not sources.all() else "some variable is in two terms of f"
    return ""
