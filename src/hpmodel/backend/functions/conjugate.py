"""Calculus rules for the conjugate f* of the smooth part, without f's constant.

A dual solver minimises y -> f*(B y) + psi*(y), and recovers x as the maximiser of <B y, x> - f(x). The conjugate is
known if f is quadratic, or is a sum of functions of single variables. In the second case it follows from the rules

    (h + <c, .>)*(v) = h*(v - c)        (w h(s . + d))*(v) = w h*(v / (w s)) - <v, d / s>

since the conjugate of a separable sum is the sum of the conjugates.
"""

from __future__ import annotations

from typing import Protocol, cast

import numpy as np
import scipy.linalg

from hpmodel.backend.functions.norms import Square
from hpmodel.backend.functions.penalties.separable import Separable
from hpmodel.backend.functions.scalar import Scalar
from hpmodel.backend.functions.smooth import Smooth
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, dense
from hpmodel.backend.linear.cholesky import Cholesky
from hpmodel.backend.linear.operators.elementary import Gather, Matrix

# The factor defines the dual problem, so the Hessian's diagonal may be raised by no more than rounding.
_CHOLESKY_REGULARISATION = 1e-16


class Conjugate(Protocol):
    """What a dual solver needs of f*."""

    def maximiser(self, v: Array) -> Array:
        """Return the x that maximises <v, x> - f(x), which is the gradient of f* at v."""

    def composed(self, matrix: ExplicitMatrix) -> Smooth:
        """Return the function y -> f*(matrix @ y), which is the smooth part of the dual problem."""


def _as_smooth(term: Term, constant: float = 0.0) -> Smooth:
    zeros = np.zeros(term.operator.shape[1])
    return Smooth((term,), linear=zeros, ridge=zeros, centre=zeros, constant=constant)


class QuadraticConjugate:
    """The conjugate of f(x) = f(0) + <c, x> + |L'x|^2 / 2, which is f*(v) = |L^-1 (v - c)|^2 / 2 - f(0).

    Attributes
    ----------
    origin
        The point x = 0, whose value is f(0) and whose gradient is c.
    cholesky
        The factorisation L L' of the Hessian.
    """

    def __init__(self, smooth: Smooth) -> None:
        self.origin = smooth.at(np.zeros(smooth.size))
        self.cholesky = Cholesky(self.origin.hessian.block(np.arange(smooth.size)), _CHOLESKY_REGULARISATION)

    def maximiser(self, v: Array) -> Array:
        return self.cholesky.solve(v - self.origin.gradient)

    def composed(self, matrix: ExplicitMatrix) -> Smooth:
        # One triangular solve gives L^-1 c in its first column, and L^-1 matrix in the others.
        right_sides = np.column_stack([self.origin.gradient, dense(matrix)])
        solved = scipy.linalg.solve_triangular(self.cholesky.factor, right_sides, lower=True)
        offset = -solved[:, 0]
        operator = Matrix(np.ascontiguousarray(solved[:, 1:]))
        half_sum_of_squares = Term(Square(), np.full(len(solved), 0.5), operator, offset)
        return _as_smooth(half_sum_of_squares, -self.origin.value)


class _SeparableTerm:
    """A term sum(weights * function(scale * x[variables] + shift)), with the factors that its chain rule needs.

    Attributes
    ----------
    variables
        The index of the variable in each row. It is a slice if these are all variables in order, to spare a copy.
    is_unscaled
        Whether the scale is one and the shift is zero.
    reads_x_itself
        Whether the function's argument is simply x.
    slope_factors, curvature_factors
        What turns the function's first and second derivatives into the term's.
    """

    def __init__(self, term: Term) -> None:
        gather = cast(Gather, term.operator)
        reads_all_in_order = np.array_equal(gather.index, np.arange(gather.shape[1]))
        self.function = cast(Scalar, term.function)
        self.weights = term.weights
        self.variables = slice(None) if reads_all_in_order else gather.index
        self.scale = gather.scale
        self.shift = term.shift()
        self.is_unscaled = bool((self.scale == 1).all()) and not self.shift.any()
        self.reads_x_itself = self.is_unscaled and reads_all_in_order
        self.slope_factors = term.weights * self.scale
        self.curvature_factors = term.weights * self.scale**2


class SeparableConjugate(Scalar):
    """The conjugate of f + penalty, where both are sums of functions of single variables.

    Each variable has a linear cost, a kink and bounds, and at most one strictly convex *curved part*: the ridge or a
    row of one term. Unlike other scalar functions, this one differs from entry to entry.

    Attributes
    ----------
    pieces
        The penalty's kinks and bounds.
    has_kinks
        Whether any variable has a true kink.
    """

    name = "conjugate"

    def __init__(self, smooth: Smooth, penalty: Separable | None = None) -> None:
        if penalty is None:
            penalty = Separable.zero(smooth.size)
        self.smooth = smooth
        self.pieces = penalty.pieces
        self.has_kinks = bool((self.pieces.left < self.pieces.right).any())
        self._terms = [_SeparableTerm(term) for term in smooth.terms]
        self._flat_variables = np.flatnonzero(curved_part_counts(smooth) == 0)
        # The conjugate is linear wherever the maximiser sticks at a kink or a bound.
        self.has_flat_parts = not penalty.is_zero and (self.has_kinks or self._bounds_can_bind())

    def _bounds_can_bind(self) -> bool:
        """Bounds that the domain implies, such as x >= 0 under `entr`, change nothing."""
        least = self._inverse_gradient(np.full(self.smooth.size, -np.inf))
        greatest = self._inverse_gradient(np.full(self.smooth.size, np.inf))
        return bool((self.pieces.lower > least).any() or (self.pieces.upper < greatest).any())

    def _inverse_gradient(self, slopes: Array) -> Array:
        """Return the x at which the curved parts have these slopes."""
        smooth = self.smooth
        x = smooth.centre + slopes / smooth.ridge if smooth.has_ridge else np.empty(len(slopes))
        # A variable without curvature goes as far as it can, unless its slope is zero.
        flat_slopes = slopes[self._flat_variables]
        x[self._flat_variables] = np.where(flat_slopes == 0, 0.0, np.copysign(np.inf, flat_slopes))
        for term in self._terms:
            u = term.function.inverse_slope(slopes[term.variables] / term.slope_factors)
            x[term.variables] = u if term.is_unscaled else (u - term.shift) / term.scale
        return x

    def maximiser(self, v: Array) -> Array:
        """Return the x that maximises <v, x> - f(x) - penalty(x)."""
        pieces = self.pieces
        slopes = v - self.smooth.linear
        if self.has_kinks:
            # The maximiser is the kink, unless that of the right piece lies above it or that of the left piece below.
            on_right_piece = self._inverse_gradient(slopes - pieces.right)
            on_left_piece = self._inverse_gradient(slopes - pieces.left)
            x = np.clip(pieces.kink, on_right_piece, on_left_piece)
        else:
            x = self._inverse_gradient(slopes)
        return np.clip(x, pieces.lower, pieces.upper) if self.has_flat_parts else x

    def composed(self, matrix: ExplicitMatrix) -> Smooth:
        """Return the function y -> (f + penalty)*(matrix @ y)."""
        return _as_smooth(Term(self, np.ones(self.smooth.size), Matrix(matrix)))

    def derivatives(self, u: Array) -> tuple[Array, Array, Array]:
        """With x the maximiser, these are u x - f(x) - penalty(x), x itself, and 1 / f''(x) or zero if x is pinned."""
        smooth = self.smooth
        is_one_term = len(self._terms) == 1 and not smooth.has_ridge and not self.has_flat_parts
        if is_one_term and self._terms[0].reads_x_itself:
            return self._derivatives_of_one_term(u)

        x = self.maximiser(u)
        values = (u - smooth.linear) * x
        primal_curvatures = smooth.ridge.copy()
        if smooth.has_ridge:
            values -= smooth.ridge * (x - smooth.centre) ** 2 / 2
        for term in self._terms:
            argument = x[term.variables] if term.is_unscaled else x[term.variables] * term.scale + term.shift
            term_values, _, term_curvatures = term.function.derivatives(argument)
            values[term.variables] -= term.weights * term_values
            primal_curvatures[term.variables] = term_curvatures * term.curvature_factors
        if self.has_kinks:
            values -= self.pieces.finite_part(x)

        curvatures = 1 / primal_curvatures
        if self.has_flat_parts:
            curvatures = np.where(self.pieces.is_pinned(x), 0.0, curvatures)
        return values, x, curvatures

    def _derivatives_of_one_term(self, u: Array) -> tuple[Array, Array, Array]:
        """The conjugate of w h + <c, .> is w h*((u - c) / w), and h may have a fast formula for h*."""
        (term,) = self._terms
        values, x, curvatures = term.function.conjugate_derivatives((u - self.smooth.linear) / term.weights)
        return term.weights * values, x, curvatures / term.weights


def curved_part_counts(smooth: Smooth) -> Array:
    """Return in how many curved parts each variable is, for an f whose terms only select variables."""
    counts = (smooth.ridge > 0).astype(float)
    for term in smooth.terms:
        counts += np.bincount(cast(Gather, term.operator).index, minlength=smooth.size)
    return counts


def why_not_separable(smooth: Smooth, needs_curvature: bool = True) -> str:
    """Return the reason why `SeparableConjugate` cannot take this f, or an empty string if it can.

    Its value needs no curvature, but its derivatives do.
    """
    for term in smooth.terms:
        gather = term.operator
        has_known_conjugate = isinstance(term.function, Scalar) and term.function.is_invertible
        if not (isinstance(gather, Gather) and has_known_conjugate):
            return "f is not a sum of functions of single variables with known conjugates"
        if not (term.weights * gather.scale).all() or (needs_curvature and term.function.has_flat_parts):
            return "some variable has no curvature"
    counts = curved_part_counts(smooth)
    if needs_curvature and not counts.all():
        return "some variable has no curvature"
    if (counts > 1).any():
        return "some variable is in two terms of f"
    return ""
