"""Powers of each entry."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from hpmodel.atoms.atom import AWAY_FROM_ZERO, FALLING, RISING, Alias, Elementwise, number
from hpmodel.backend.functions.cones import AffineVector, ConeBuilder, ConeKind, Unknowns, simple_fraction
from hpmodel.backend.functions.function import Facts, Function
from hpmodel.backend.functions.norms import Square
from hpmodel.backend.functions.scalar import Scalar
from hpmodel.backend.linear.arrays import TINY, Array, ExplicitMatrix
from hpmodel.expressions.expression import Convexity, Expression
from hpmodel.expressions.leaves import Constant
from hpmodel.expressions.rearrange import as_expression


class Monomial(Scalar):
    """|t|^p, negated for 0 < p < 1 to make it convex; on t >= 0 unless it is `even`."""

    def __init__(self, exponent: float, even: bool = False) -> None:
        self.exponent, self.name = exponent, f"power {exponent:g}"
        self.sign = -1.0 if 0 < exponent < 1 else 1.0
        self.lower = -np.inf if even else 0.0
        self.is_finite_at_edge, self.has_flat_parts = exponent > 0 and not even, even
        self.share = 1 / exponent if exponent > 1 else 1 / (1 - exponent) if exponent < 0 else exponent  # in its cone
        self.cone, self.degree = ConeKind.SECOND_ORDER if simple_fraction(self.share) else ConeKind.POWER, exponent
        self.stays_in_objective = exponent > 1 and not even
        self.slopes = -np.inf, -TINY if exponent < 1 else np.inf
        self.is_invertible = exponent < 2  # beyond that, the conjugate has infinite curvature at zero
        if exponent < 0:
            q = -exponent
            self.facts = Facts(
                concordance=(q + 2) / (q * (q + 1)) ** (1 / (q + 2)), concordance_order=2 * (q + 3) / (q + 2)
            )

    def kind(self) -> Hashable:
        return type(self), self.exponent, self.lower

    def derivatives(self, u: Array) -> tuple[Array, Array, Array]:
        p, size = self.exponent, np.abs(u)
        slopes = self.sign * p * np.copysign(size ** (p - 1), u + 0.0)
        return self.sign * size**p, slopes, self.sign * p * (p - 1) * size ** (p - 2)

    def inverse_slope(self, y: Array) -> Array:
        p = self.exponent
        return np.where(y * (p - 1) > 0, np.abs(y / p) ** (1 / (p - 1)), 0.0 if p > 1 else np.inf)

    def conjugate(self, y: Array) -> Array:
        p = self.exponent
        values = (p - 1) * self.sign * np.abs(y / p) ** (p / (p - 1))
        if p < 1:
            return np.where(y <= 0, values, np.inf)
        return values if self.lower < 0 else np.where(y > 0, values, 0.0)

    def describe_perspective(
        self, cones: ConeBuilder, u: AffineVector, unit: AffineVector, t: AffineVector, sizes: Array
    ) -> None:
        p = self.exponent
        if p > 1:
            cones.power(t, unit, u, self.share, sizes, nonnegative_z=self.lower == 0)
        elif p < 0:
            cones.power(t, u, unit, self.share, sizes)
        else:
            means = cones.unknowns(sizes)
            cones.power(u, unit, means, self.share, sizes)
            cones.nonnegative(means + t)

    def describe(self, cones: ConeBuilder, u: Unknowns, t: Unknowns, sizes: Array) -> None:
        self.describe_perspective(cones, u, AffineVector.of(sizes), t * sizes ** (1 - self.exponent), sizes)


class Power(Elementwise):
    def __init__(self, x: Expression, exponent: float, is_even: bool = False) -> None:
        # As in CVXPY, only the exponents 2, 4, 8, ... accept negative arguments.
        self._exponent, self._even = exponent, is_even or (exponent > 1 and np.log2(exponent).is_integer())
        self._name, self._settings = ("square", ()) if exponent == 2 else ("power", (f"{exponent:g}",))
        self.convexity = Convexity.CONCAVE if 0 < exponent < 1 else Convexity.CONVEX
        self._monotonicity = AWAY_FROM_ZERO if self._even else RISING if exponent > 0 else FALLING
        super().__init__(x)

    def _oracle(self) -> Function:
        return Square() if self._exponent == 2 else Monomial(self._exponent, self._even)

    def evaluate(self, *values: Any) -> Any:
        return np.power(values[0], self._exponent) if self._constant else super().evaluate(*values)

    def jacobian(self, values: Sequence[Array], position: int) -> ExplicitMatrix:
        slopes = self._exponent * np.power(np.ravel(values[0]), self._exponent - 1)
        return sp.diags_array(slopes, format="csr")


def smooth_square(x: Expression) -> Expression | None:
    """The square of a nonsmooth expression, written without its kink; None if there is no such way."""
    try:
        return x.squared()
    except RecursionError:  # Under so many selections, the kink stays.
        return None


def power(x: Any, p: float, max_denom: int | None = None, approx: bool | None = None) -> Expression:
    """x^p for each entry; on x >= 0 unless p is 0, 1, 2, 4, 8, ... Example: `power(v, 1.5)`."""
    x, p = as_expression(x), number(p, "The exponent")
    if p in (0, 1):
        return x if p else Constant(np.ones(x.shape))
    smooth = smooth_square(x) if p == 2 else None
    return Power(x, p) if smooth is None else smooth


def square(x: Any) -> Expression:
    """x^2 for each entry. Example: `square(v)`."""
    return power(x, 2)


def sqrt(x: Any) -> Expression:
    """The square root of each entry. Example: `sqrt(v)`."""
    x = as_expression(x)
    return Alias(power(x, 0.5), "sqrt", x)


def inv_pos(x: Any) -> Expression:
    """1 / x for each entry, on x > 0. Example: `inv_pos(v)`."""
    x = as_expression(x)
    return Alias(power(x, -1), "inv_pos", x)
