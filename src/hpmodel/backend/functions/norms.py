"""The Euclidean norm of each row, its square, and quadratic forms."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from hpmodel.backend.functions.affine_vectors import Unknowns
from hpmodel.backend.functions.cones import ConeBuilder, ConeKind
from hpmodel.backend.functions.function import Envelope, Facts, Function
from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.linear.arrays import TINY, Array, ExplicitMatrix, divide_or_zero
from hpmodel.backend.linear.curvature import Curvature, MatrixBlock, RankOnes
from hpmodel.backend.linear.square_root import QuadraticFactor, square_root
from hpmodel.lazy import cached_property

# A norm is flat along its own direction. Removing only this fraction of the curvature there keeps Newton's step finite.
_RADIAL_FRACTION = 1 - 1e-3

# A vector that was normalised can have a computed norm this far above one.
_UNIT_NORM_ROUNDING = 1e-14


class Norm(Function):
    """f(u) = |u|, the Euclidean norm of each row."""

    name = "norm"
    facts = Facts(lipschitz=1.0)
    is_smooth_off_zero = True
    cone = ConeKind.SECOND_ORDER
    degree = 1.0

    def __init__(self, width: int) -> None:
        self.width = width

    @property
    def is_homogeneous(self) -> bool:
        return True

    def value(self, u: Array) -> Array:
        rows = u.reshape(-1, self.width)
        return np.sqrt(np.einsum("rk,rk->r", rows, rows))

    def expand(self, u: Array, weights: Array) -> tuple[Array, Array, Curvature]:
        """For a row that is not zero, the gradient is d = u / |u| and the Hessian is (I - d d') / |u|."""
        norms = self.value(u)
        directions = u.reshape(-1, self.width) / norms[:, None]
        curvatures = weights / norms
        row_entries = np.arange(len(u)).reshape(directions.shape)
        radial = RankOnes(row_entries, directions, -_RADIAL_FRACTION * curvatures)
        gradient = (weights[:, None] * directions).ravel()
        return norms, gradient, Curvature(self.to_entries(curvatures), (radial,))

    def subgradient(self, u: Array) -> Array:
        return divide_or_zero(u, self.to_entries(self.value(u)))

    def prox(self, v: Array, step: Array) -> tuple[Array, Curvature]:
        """This is block soft thresholding: each row is shortened by its step, or shrinks to zero."""
        norms = self.value(v)
        stays_nonzero = norms > step
        removed_fraction = np.where(stays_nonzero, step / (norms + TINY), 1.0)
        directions = divide_or_zero(v.reshape(-1, self.width), norms[:, None])
        row_entries = np.arange(len(v)).reshape(-1, self.width)
        radial = RankOnes(row_entries, directions, -removed_fraction * stays_nonzero)
        removed_per_entry = self.to_entries(removed_fraction)
        return v * (1 - removed_per_entry), Curvature(removed_per_entry, (radial,))

    def proximal_point(self, v: Array, step: Array) -> Array:
        kept_fraction = np.maximum(1 - step / (self.value(v) + TINY), 0)
        return v * self.to_entries(kept_fraction)

    def damped_curvature(self, envelope: Envelope, predicted_multiplier: Array) -> Curvature:
        """Give each row some curvature along its own direction, as long as that direction is unsettled.

        A norm is flat in that direction, so Newton's steps overshoot the origin. The less the multiplier agrees with
        its prediction, the more curvature is kept, as in primal-dual Newton methods for total variation.
        """
        multiplier = envelope.multiplier
        (radial,) = envelope.curvature.rank_ones
        norms = self.value(multiplier)
        inner_products = self.row_sums(multiplier * predicted_multiplier)
        larger_norms = np.maximum(self.value(predicted_multiplier), norms)
        agreement = np.clip(divide_or_zero(inner_products, norms * larger_norms), 0, 1)
        damped = replace(radial, weights=radial.weights * agreement)
        return Curvature(envelope.curvature.diagonal, (damped,))

    def conjugate(self, y: Array) -> Array:
        """The conjugate is the indicator of the unit ball."""
        return np.where(self.value(y) <= 1 + _UNIT_NORM_ROUNDING, 0.0, np.inf)

    def dual_pair(self, y: Array) -> tuple[Array, Array]:
        norms = self.value(y)
        return y / self.to_entries(np.maximum(norms, 1)), np.zeros(len(norms))

    def recession(self, size: int) -> Function:
        return self

    def describe(self, cones: ConeBuilder, u: Unknowns, t: Unknowns, sizes: Array) -> None:
        cones.second_order(t, u)


class Square(Function):
    """f(u) = |u|^2, the sum of the squares of each row."""

    name = "square"
    facts = Facts(smoothness=2.0, strong_convexity=2.0, concordance=0.0)
    is_smooth = True
    is_quadratic = True
    cone = ConeKind.SECOND_ORDER
    degree = 2.0

    def __init__(self, width: int = 1) -> None:
        self.width = width

    def value(self, u: Array) -> Array:
        return self.row_sums(u * u)

    def expand(self, u: Array, weights: Array) -> tuple[Array, Array, Curvature]:
        curvatures = self.to_entries(2 * weights)
        return self.value(u), curvatures * u, Curvature(curvatures)

    def prox(self, v: Array, step: Array) -> tuple[Array, Curvature]:
        curvatures = self.to_entries(2 * step)
        return v / (1 + curvatures), Curvature(curvatures / (1 + curvatures))

    def conjugate(self, y: Array) -> Array:
        return self.value(y) / 4

    def sublevel_interval(self, level: float) -> tuple[float, float]:
        return -np.sqrt(level), np.sqrt(level)

    def recession(self, size: int) -> Function:
        return Piecewise.interval(0.0, 0.0)

    def describe(self, cones: ConeBuilder, u: Unknowns, t: Unknowns, sizes: Array) -> None:
        """State (t / c) * c >= |u|^2, where c is the expected norm, so that the two factors are of like size."""
        typical_norms = np.sqrt(self.typical_values(sizes))
        cones.rotated(t / typical_norms, typical_norms, u)


class QuadraticForm(Function):
    """f(u) = u' P u for a positive semidefinite matrix P. The whole argument is a single row."""

    name = "quad_form"
    # The constants L and mu are left out, since the plan reads them off the constant Hessian.
    facts = Facts(concordance=0.0)
    is_smooth = True
    is_quadratic = True
    cone = ConeKind.SECOND_ORDER
    degree = 2.0

    def __init__(self, matrix: ExplicitMatrix) -> None:
        self.matrix = matrix
        self.width = matrix.shape[0]

    def stacking_key(self) -> Hashable:
        return id(self)

    @cached_property
    def root(self) -> QuadraticFactor:
        """A factorisation P = F'F."""
        return square_root(self.matrix)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the factorisation, which is made again when it is needed."""
        return {name: value for name, value in vars(self).items() if name != "root"}

    def value(self, u: Array) -> Array:
        return np.array([u @ (self.matrix @ u)])

    def expand(self, u: Array, weights: Array) -> tuple[Array, Array, Curvature]:
        image = self.matrix @ u
        factor = 2 * float(weights[0])
        hessian = Curvature(np.zeros(len(u)), block=MatrixBlock(self.matrix), block_weight=factor)
        return np.array([u @ image]), factor * image, hessian

    def dual_pair(self, y: Array) -> tuple[Array, Array]:
        """With P = F'F, the conjugate at F'v is at most |v|^2 / 4."""
        v = self.root.preimage(y)
        return self.root.factor.T @ v, np.array([v @ v / 4])

    def typical_values(self, sizes: Array) -> Array:
        trace = self.matrix.diagonal().sum()
        # The result is divided by, so it must be positive even for P = 0.
        return sizes**2 * (trace or 1.0)

    def describe(self, cones: ConeBuilder, u: Unknowns, t: Unknowns, sizes: Array) -> None:
        """State |F u|^2 <= t, balanced as for `Square`."""
        typical_norms = np.sqrt(self.typical_values(sizes))
        cones.rotated(t / typical_norms, typical_norms, u.mapped(self.root.factor))
