"""Calculus rule: the conjugate of a sum of functions of single variables."""

from __future__ import annotations

from typing import cast

import numpy as np

from hpmodel.backend.functions.scalar import Scalar
from hpmodel.backend.functions.smooth import Smooth
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.linear.operators import Gather
from hpmodel.backend.program import Program


class SeparableConjugate(Scalar):
    """For each variable, the conjugate of its curved part, its linear cost, and its kink and bounds together."""

    name = "conjugate"

    def __init__(self, program: Program) -> None:
        self.smooth, self.pieces, self.is_plain = program.smooth, program.separable.pieces, True
        self.has_kinks = bool((self.pieces.left < self.pieces.right).any())
        self.parts = [(term, _Entries(term)) for term in self.smooth.terms]
        if not program.separable.is_zero:  # bounds that the domain implies, such as x >= 0 under entr, change nothing
            least, most = (self._stationary(np.full(program.size, end)) for end in (-np.inf, np.inf))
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
