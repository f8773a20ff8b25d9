"""Calculus rule: a function of one number, summed over the eigenvalues of a symmetric matrix."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from hpmodel.backend.functions.function import Facts, Function
from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.functions.scalar import NegativeLog
from hpmodel.backend.linear.arrays import Array, largest, require_memory
from hpmodel.backend.linear.curvature import CongruenceBlock, Curvature, SpectralBlock


def _divided_differences(points: Array, values: Array, slopes: Array) -> Array:
    """(values[i] - values[j]) / (points[i] - points[j]), or the mean slope where the points nearly meet."""
    distance = points[:, None] - points
    close = np.abs(distance) <= 1e-9 * (np.abs(points)[:, None] + np.abs(points))
    return np.where(close, (slopes[:, None] + slopes) / 2, (values[:, None] - values) / np.where(close, 1.0, distance))


class Spectral(Function):
    """The trace of f(S), with S the symmetric part of a square matrix."""

    def __init__(self, scalar: Function, order: int) -> None:
        require_memory(20 * order**2, f"the eigenvectors of a matrix of order {order:,}")
        self.scalar, self.order, self.width = scalar, order, order**2
        self.name = f"trace of {scalar.name}"
        self.is_smooth, self.is_indicator = scalar.is_smooth, scalar.is_indicator
        self.is_finite_at_edge = scalar.is_finite_at_edge
        self.facts = Facts(lipschitz=scalar.facts.lipschitz * order**0.5)

    def kind(self) -> Hashable:
        return id(self)

    def _symmetric(self, u: Array) -> Array:
        square = u.reshape(self.order, self.order)
        return (square + square.T) / 2

    def _decomposed(self, u: Array) -> tuple[Array, Array]:
        if not np.isfinite(u).all():
            return np.full(self.order, np.nan), np.eye(self.order)
        return np.linalg.eigh(self._symmetric(u))

    def _spectrum(self, u: Array) -> Array:
        """Eigenvalues, with those that are zero up to rounding set to zero where the domain includes it."""
        spectrum = self._decomposed(u)[0]
        if self.is_finite_at_edge:
            spectrum[np.abs(spectrum) < 1e-14 * largest(spectrum)] = 0
        return spectrum

    def value(self, u: Array) -> Array:
        return self.scalar.value(self._spectrum(u)).sum(keepdims=True)

    def conjugate(self, y: Array) -> Array:
        skew = largest(y - self._symmetric(y).ravel()) > 1e-12 * largest(y)
        return self.scalar.conjugate(self._spectrum(y) * (1 - 1e-14)).sum(keepdims=True) + (np.inf if skew else 0.0)

    def expand(self, u: Array, weights: Array) -> tuple[Array, Array, Curvature]:
        spectrum, basis = self._decomposed(u)
        values, slopes, bends = self.scalar.expand(spectrum, np.full(self.order, weights[0]))
        hessian = SpectralBlock(basis, _divided_differences(spectrum, slopes, bends.diagonal))
        return values.sum(keepdims=True), ((basis * slopes) @ basis.T).ravel(), Curvature(np.zeros(len(u)), (), hessian)

    def prox(self, v: Array, step: Array) -> tuple[Array, Curvature]:
        spectrum, basis = self._decomposed(v)
        moved, jacobian = self.scalar.prox(spectrum, np.full(self.order, step[0]))
        gains = np.clip(_divided_differences(spectrum, spectrum - moved, jacobian.diagonal), 0, 1)
        point = self._symmetric((basis * moved) @ basis.T).ravel() + (v - self._symmetric(v).ravel())
        return point, Curvature(np.zeros(len(v)), (), SpectralBlock(basis, gains))

    def domain(self) -> Function | None:
        interval = self.scalar.domain()
        return None if interval is None else Spectral(interval, self.order)

    def interior_point(self, size: int) -> Array:
        return np.diag(self.scalar.interior_point(self.order)).ravel()


class NegativeLogDet(Spectral):
    """-log det S, a barrier whose parameter is the order of S."""

    def __init__(self, order: int) -> None:
        super().__init__(NegativeLog(), order)
        self.name = "-log_det"
        self.facts = Facts(concordance=2.0, concordance_order=3.0, barrier=float(order))

    def value(self, u: Array) -> Array:
        try:
            logarithm = 2 * np.log(np.linalg.cholesky(self._symmetric(u)).diagonal()).sum()
        except np.linalg.LinAlgError:
            return np.array([np.inf])
        return np.array([-logarithm if np.isfinite(logarithm) else np.inf])

    def expand(self, u: Array, weights: Array) -> tuple[Array, Array, Curvature]:
        value, inverse = self.value(u), np.eye(self.order)
        if np.isfinite(value[0]):
            try:
                inverse = self._symmetric(np.linalg.inv(self._symmetric(u)))
            except np.linalg.LinAlgError:
                value = np.array([np.inf])
        return (
            value,
            -weights[0] * inverse.ravel(),
            Curvature(np.zeros(len(u)), (), CongruenceBlock(inverse), weights[0]),
        )


class Semidefinite(Spectral):
    """The indicator of the positive semidefinite matrices."""

    def __init__(self, order: int) -> None:
        super().__init__(Piecewise.interval(0.0, np.inf), order)
        self.name = "positive semidefinite"
