"""The oracle behind the entropies, the divergences and the exponential cone."""

from __future__ import annotations

import numpy as np

from hpmodel.backend.background import imported
from hpmodel.backend.functions.affine_vectors import AffineVector, Unknowns
from hpmodel.backend.functions.cones import ConeBuilder, ConeKind
from hpmodel.backend.functions.scalar import Scalar
from hpmodel.backend.linear.arrays import Array


class NegativeEntropy(Scalar):
    """f(u) = u log u on u >= 0, with f(0) = 0."""

    name = "-entr"
    lower = 0.0
    is_finite_at_edge = True
    is_invertible = True
    stays_in_objective = True
    cone = ConeKind.EXPONENTIAL
    degree = 1.0

    def derivatives(self, u: Array) -> tuple[Array, Array, Array]:
        logarithm = np.log(u)
        values = np.where(u == 0, 0.0, u * logarithm)
        return values, logarithm + 1, 1 / u

    def inverse_slope(self, y: Array) -> Array:
        return np.exp(y - 1)

    def conjugate(self, y: Array) -> Array:
        return np.exp(y - 1)

    def conjugate_derivatives(self, y: Array) -> tuple[Array, Array, Array]:
        values = self.conjugate(y)
        return values, values, values

    def proximal_point(self, v: Array, step: Array) -> Array:
        """Solve z + step (log z + 1) = v by Wright's omega function, for which omega(a) + log omega(a) = a."""
        return step * imported("scipy.special").wrightomega(v / step - 1 - np.log(step))

    def describe_perspective(
        self, cones: ConeBuilder, u: AffineVector, unit: AffineVector, t: AffineVector, sizes: Array
    ) -> None:
        """State u log(u / unit) <= t as u exp(-t / u) <= unit."""
        cones.exponential(-t, u, unit)

    def describe(self, cones: ConeBuilder, u: Unknowns, t: Unknowns, sizes: Array) -> None:
        """State u log u <= t as u log(u / sizes) <= t - u log(sizes), which balances the entries of the cone."""
        self.describe_perspective(cones, u, AffineVector.of(sizes), t - np.log(sizes) * u, sizes)

    def _describe_sum_by_cones(self, cones: ConeBuilder, u: Unknowns, weights: Array, sizes: Array) -> None:
        """Rescale as `describe` does, but put u log(sizes) into the cost, so a dense u enters one row and not two."""
        t = cones.unknowns(sizes)
        self.describe_perspective(cones, u, AffineVector.of(sizes), t, sizes)
        cones.add_cost(weights * (t + np.log(sizes) * u))
