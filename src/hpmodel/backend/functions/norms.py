"""The Euclidean norm of each row, its square, and quadratic forms."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from hpmodel.backend.functions.cones import ConeBuilder, ConeKind, Unknowns
from hpmodel.backend.functions.function import Envelope, Facts, Function
from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.linear.arrays import TINY, Array, ExplicitMatrix, ratio
from hpmodel.backend.linear.curvature import Curvature, MatrixBlock, RankOnes
from hpmodel.backend.linear.systems import Root, square_root
from hpmodel.lazy import cached_property

_RADIAL_SHARE = 1 - 1e-3  # a norm is flat along its own direction; the rest keeps Newton's step finite


class Norm(Function):
    """|u|, for each row u."""

    name = "norm"
    facts = Facts(lipschitz=1.0)
    is_smooth_off_zero = True
    cone, degree = ConeKind.SECOND_ORDER, 1.0

    def __init__(self, width: int) -> None:
        self.width = width

    def value(self, u: Array) -> Array:
        rows = u.reshape(-1, self.width)
        return np.sqrt(np.einsum("rk,rk->r", rows, rows))

    def expand(self, u: Array, weights: Array) -> tuple[Array, Array, Curvature]:
        """Away from zero."""
        lengths = self.value(u)
        directions, bends = u.reshape(-1, self.width) / lengths[:, None], weights / lengths
        radial = RankOnes(np.arange(len(u)).reshape(directions.shape), directions, -_RADIAL_SHARE * bends)
        return lengths, (weights[:, None] * directions).ravel(), Curvature(self.to_entries(bends), (radial,))

    @property
    def is_homogeneous(self) -> bool:
        return True

    def subgradient(self, u: Array) -> Array:
        return ratio(u, self.to_entries(self.value(u)))

    def recession(self, size: int) -> Function:
        return self

    def conjugate(self, y: Array) -> Array:
        return np.where(self.value(y) <= 1 + 1e-14, 0.0, np.inf)

    def dual_pair(self, y: Array) -> tuple[Array, Array]:
        lengths = self.value(y)
        return y / self.to_entries(np.maximum(lengths, 1)), np.zeros(len(lengths))

    def describe(self, cones: ConeBuilder, u: Unknowns, t: Unknowns, sizes: Array) -> None:
        cones.second_order(t, u)

    def prox(self, v: Array, step: Array) -> tuple[Array, Curvature]:
        lengths = self.value(v)
        outside = lengths > step
        shrink = np.where(outside, step / (lengths + TINY), 1.0)
        directions = ratio(v.reshape(-1, self.width), lengths[:, None])
        radial = RankOnes(np.arange(len(v)).reshape(-1, self.width), directions, -shrink * outside)
        share = self.to_entries(shrink)
        return v * (1 - share), Curvature(share, (radial,))

    def damped_curvature(self, envelope: Envelope, forecast: Array) -> Curvature:
        """A norm is flat along its own direction, so Newton's steps overshoot the origin. Where the forecast shows
        that direction to be unsettled, give it some curvature, as primal-dual Newton methods for total variation do.
        """
        multiplier, (radial,) = envelope.multiplier, envelope.curvature.rank_ones
        size = self.value(multiplier)
        agreement = np.clip(
            ratio(self.row_sums(multiplier * forecast), size * np.maximum(self.value(forecast), size)), 0, 1
        )
        return Curvature(envelope.curvature.diagonal, (replace(radial, weights=radial.weights * agreement),))


class Square(Function):
    """|u|^2, for each row u."""

    name = "square"
    facts = Facts(smoothness=2.0, strong_convexity=2.0, concordance=0.0)
    is_smooth = is_quadratic = True
    cone, degree = ConeKind.SECOND_ORDER, 2.0

    def __init__(self, width: int = 1) -> None:
        self.width = width

    def value(self, u: Array) -> Array:
        return self.row_sums(u * u)

    def expand(self, u: Array, weights: Array) -> tuple[Array, Array, Curvature]:
        bends = self.to_entries(2 * weights)
        return self.value(u), bends * u, Curvature(bends)

    def conjugate(self, y: Array) -> Array:
        return self.value(y) / 4

    def recession(self, size: int) -> Function:
        return Piecewise.interval(0.0, 0.0)

    def describe(self, cones: ConeBuilder, u: Unknowns, t: Unknowns, sizes: Array) -> None:
        lengths = np.sqrt(self.typical_values(sizes))
        cones.rotated(t / lengths, lengths, u)

    def prox(self, v: Array, step: Array) -> tuple[Array, Curvature]:
        stiffness = self.to_entries(2 * step)
        return v / (1 + stiffness), Curvature(stiffness / (1 + stiffness))


class QuadraticForm(Function):
    """u' P u for a positive semidefinite P, as a single row."""

    name = "quad_form"
    facts = Facts(concordance=0.0)  # its L and mu are read off the constant Hessian
    is_smooth = is_quadratic = True
    cone, degree = ConeKind.SECOND_ORDER, 2.0

    def __init__(self, matrix: ExplicitMatrix) -> None:
        self.matrix, self.width = matrix, matrix.shape[0]

    def kind(self) -> Hashable:
        return id(self)

    def value(self, u: Array) -> Array:
        return np.array([u @ (self.matrix @ u)])

    def expand(self, u: Array, weights: Array) -> tuple[Array, Array, Curvature]:
        image, weight = self.matrix @ u, 2 * float(weights[0])
        return np.array([u @ image]), weight * image, Curvature(np.zeros(len(u)), (), MatrixBlock(self.matrix), weight)

    @cached_property
    def root(self) -> Root:
        return square_root(self.matrix)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "root"}

    def typical_values(self, sizes: Array) -> Array:
        return sizes**2 * (self.matrix.diagonal().sum() or 1.0)

    def describe(self, cones: ConeBuilder, u: Unknowns, t: Unknowns, sizes: Array) -> None:
        lengths = np.sqrt(self.typical_values(sizes))
        cones.rotated(t / lengths, lengths, u.mapped(self.root.factor))

    def dual_pair(self, y: Array) -> tuple[Array, Array]:
        """With P = F'F, the conjugate at F'v is at most |v|^2 / 4."""
        v = self.root.preimage(y)
        return self.root.factor.T @ v, np.array([v @ v / 4])
