"""The oracle behind powers, p-norms and the power cone."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from hpmodel.backend.functions.affine_vectors import AffineVector, Unknowns
from hpmodel.backend.functions.cones import ConeBuilder, ConeKind, simple_fraction
from hpmodel.backend.functions.function import Facts
from hpmodel.backend.functions.scalar import Scalar
from hpmodel.backend.linear.arrays import TINY, Array


class Monomial(Scalar):
    """f(u) = sign * |u|^p, for an exponent p other than 0 and 1. The domain is u >= 0, or all u if it `is_even`.

    Attributes
    ----------
    sign
        It is -1 for 0 < p < 1, which makes f convex, and 1 otherwise.
    cone_exponent
        The alpha of the power cone x^alpha y^(1 - alpha) >= |z| that describes f.
    """

    def __init__(self, exponent: float, is_even: bool = False) -> None:
        self.exponent = exponent
        self.name = f"power {exponent:g}"
        self.sign = -1.0 if 0 < exponent < 1 else 1.0
        self.degree = exponent
        self.lower = -np.inf if is_even else 0.0
        self.conjugate_domain = (-np.inf, -TINY) if exponent < 1 else (-np.inf, np.inf)
        self.is_finite_at_edge = exponent > 0 and not is_even
        self.has_flat_parts = is_even
        self.stays_in_objective = exponent > 1 and not is_even
        # Above p = 2, the conjugate has infinite curvature at zero.
        self.is_invertible = exponent < 2
        self.cone_exponent = _cone_exponent(exponent)
        self.cone = ConeKind.SECOND_ORDER if simple_fraction(self.cone_exponent) else ConeKind.POWER
        if exponent < 0:
            self.facts = _facts_of_inverse_power(-exponent)

    def stacking_key(self) -> Hashable:
        return type(self), self.exponent, self.lower

    def derivatives(self, u: Array) -> tuple[Array, Array, Array]:
        p = self.exponent
        magnitude = np.abs(u)
        values = self.sign * magnitude**p
        # Adding zero turns -0.0 into 0.0, whose slope is that from the right.
        slopes = self.sign * p * np.copysign(magnitude ** (p - 1), u + 0.0)
        curvatures = self.sign * p * (p - 1) * magnitude ** (p - 2)
        return values, slopes, curvatures

    def inverse_slope(self, y: Array) -> Array:
        p = self.exponent
        # On u > 0 the slope has the sign of p - 1. For any other y, the maximum of y u - f(u) is at an end.
        is_attained = y * (p - 1) > 0
        end = 0.0 if p > 1 else np.inf
        return np.where(is_attained, np.abs(y / p) ** (1 / (p - 1)), end)

    def conjugate(self, y: Array) -> Array:
        p = self.exponent
        values = (p - 1) * self.sign * np.abs(y / p) ** (p / (p - 1))
        if p < 1:
            return np.where(y <= 0, values, np.inf)
        if self.lower == 0:
            return np.where(y > 0, values, 0.0)
        return values

    def sublevel_interval(self, level: float) -> tuple[float, float] | None:
        if self.sign < 0:
            return None
        root = level ** (1 / self.exponent)
        return (root, np.inf) if self.exponent < 0 else (max(self.lower, -root), root)

    def describe_perspective(
        self, cones: ConeBuilder, u: AffineVector, unit: AffineVector, t: AffineVector, sizes: Array
    ) -> None:
        alpha = self.cone_exponent
        if self.exponent > 1:
            # The inequality is t^alpha unit^(1 - alpha) >= |u|.
            cones.power(t, unit, u, alpha, sizes, nonnegative_z=self.lower == 0)
        elif self.exponent < 0:
            # The inequality is t^alpha u^(1 - alpha) >= unit.
            cones.power(t, u, unit, alpha, sizes)
        else:
            # The inequality is u^alpha unit^(1 - alpha) >= -t. A cone would bound |t|, so a new unknown goes between.
            mean = cones.unknowns(cones.mean_sizes(u, unit, alpha, sizes))
            cones.power(u, unit, mean, alpha, sizes)
            cones.nonnegative(mean + t)

    def describe(self, cones: ConeBuilder, u: Unknowns, t: Unknowns, sizes: Array) -> None:
        """State f(u) <= t as sizes * f(u / sizes) <= t * sizes^(1 - p), which balances the entries of the cone."""
        self.describe_perspective(cones, u, AffineVector.of(sizes), t * sizes ** (1 - self.exponent), sizes)


def _cone_exponent(p: float) -> float:
    if p > 1:
        return 1 / p
    if p < 0:
        return 1 / (1 - p)
    return p


def _facts_of_inverse_power(q: float) -> Facts:
    """Return the constants M and kappa with which f(u) = u^-q satisfies |f'''| = M f''^(kappa / 2)."""
    concordance = (q + 2) / (q * (q + 1)) ** (1 / (q + 2))
    order = 2 * (q + 3) / (q + 2)
    return Facts(concordance=concordance, concordance_order=order)
