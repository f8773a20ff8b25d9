"""Calculus rule: a function of one number, summed over the eigenvalues of a symmetric matrix."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from hpmodel.backend.functions.cones import AffineVector, ConeBuilder, ConeKind, Unknowns, stacked, triangle
from hpmodel.backend.functions.function import Facts, Function
from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.functions.scalar import NegativeLog
from hpmodel.backend.linear.arrays import Array, largest
from hpmodel.backend.linear.curvature import CongruenceBlock, Curvature, SpectralBlock
from hpmodel.backend.memory import require_memory

_EIGENVALUE_ROUNDING = 1e-14  # of the largest eigenvalue: a smaller one cannot be told from zero
_SAFE_SPREAD = 1e3  # of a matrix's entries over a threshold, up to which squaring it loses nothing that counts


def divided_differences(points: Array, values: Array, slopes: Array) -> Array:
    """(values[i] - values[j]) / (points[i] - points[j]), or the mean slope where the points nearly meet."""
    distance = points[:, None] - points
    close = np.abs(distance) <= 1e-9 * (np.abs(points)[:, None] + np.abs(points))
    return np.where(close, (slopes[:, None] + slopes) / 2, (values[:, None] - values) / np.where(close, 1.0, distance))


def _symmetric_unknowns(cones: ConeBuilder, order: int, size: float) -> Unknowns:
    packing = triangle(order)
    return cones.unknowns(np.full(len(packing.rows), size))[packing.places]


def _bordered(first: AffineVector, border: AffineVector, last: AffineVector, cut: int, order: int) -> AffineVector:
    """A flattened matrix whose symmetric part is [[first, border], [border', last]]."""
    places = np.arange(order**2).reshape(order, order)
    corners = places[:cut, :cut], places[:cut, cut:], places[cut:, cut:]
    return stacked([first, 2 * border, last]).placed(np.concatenate(corners, axis=None), order**2)


class Spectral(Function):
    """The trace of f(S), with S the symmetric part of a square matrix."""

    added_unknowns_per_entry = 0.5  # the unknowns that its description by cones adds, for each entry of S

    def __init__(self, scalar: Function, order: int) -> None:
        require_memory(20 * order**2, f"the eigenvectors of a matrix of order {order:,}")
        self.scalar, self.order, self.width = scalar, order, order**2
        self.name = f"trace of {scalar.name}"
        self.is_smooth, self.is_indicator = scalar.is_smooth, scalar.is_indicator
        self.is_finite_at_edge = scalar.is_finite_at_edge
        self.facts = Facts(lipschitz=scalar.facts.lipschitz * order**0.5)
        self.cone = ConeKind.SEMIDEFINITE if scalar.is_polyhedral else None
        self.is_matrix_cone = scalar.is_polyhedral and scalar.is_homogeneous
        self.degree, self.decomposed_order = scalar.degree, order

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
            spectrum[np.abs(spectrum) < _EIGENVALUE_ROUNDING * largest(spectrum)] = 0
        return spectrum

    def value(self, u: Array) -> Array:
        return self.scalar.value(self._spectrum(u)).sum(keepdims=True)

    def conjugate(self, y: Array) -> Array:
        skew = largest(y - self._symmetric(y).ravel()) > 1e-12 * largest(y)
        return self.scalar.conjugate(self._spectrum(y) * (1 - 1e-14)).sum(keepdims=True) + (np.inf if skew else 0.0)

    def dual_pair(self, y: Array) -> tuple[Array, Array]:
        spectrum, basis = self._decomposed(y)
        moved, conjugates = self.scalar.dual_pair(spectrum)
        changed = moved != spectrum
        change = (basis[:, changed] * (moved - spectrum)[changed]) @ basis[:, changed].T
        return (self._symmetric(y) + change).ravel(), conjugates.sum(keepdims=True)

    def is_inside(self, u: Array) -> bool:
        try:
            np.linalg.cholesky(self._symmetric(u))
        except np.linalg.LinAlgError:
            return False
        return True

    def contains(self, u: Array) -> bool:
        return self.is_indicator or super().contains(u)

    def _trace(self, square: Unknowns, order: int | None = None) -> AffineVector:
        order = order or self.order
        return square[:: order + 1].summed(order)

    def describe(self, cones: ConeBuilder, u: Unknowns, t: Unknowns, sizes: Array) -> None:
        """For a kink at zero: the positive part of S is the least matrix above both S and zero."""
        left, right = map(float, self.scalar.slope_range())
        positive = _symmetric_unknowns(cones, self.order, sizes[0])
        cones.semidefinite(positive, self.order)
        cones.semidefinite(positive - u, self.order)
        cones.nonnegative(t - left * self._trace(u) - (right - left) * self._trace(positive))

    def expand(self, u: Array, weights: Array) -> tuple[Array, Array, Curvature]:
        spectrum, basis = self._decomposed(u)
        values, slopes, bends = self.scalar.expand(spectrum, np.full(self.order, weights[0]))
        hessian = SpectralBlock(basis, divided_differences(spectrum, slopes, bends.diagonal))
        return values.sum(keepdims=True), ((basis * slopes) @ basis.T).ravel(), Curvature(np.zeros(len(u)), (), hessian)

    def subgradient(self, u: Array) -> Array:
        spectrum, basis = self._decomposed(u)
        spectrum[np.abs(spectrum) < _EIGENVALUE_ROUNDING * largest(spectrum)] = 0
        return ((basis * self.scalar.subgradient(spectrum)) @ basis.T).ravel()

    def prox(self, v: Array, step: Array) -> tuple[Array, Curvature]:
        spectrum, basis = self._decomposed(v)
        moved, jacobian = self.scalar.prox(spectrum, np.full(self.order, step[0]))
        gains = np.clip(divided_differences(spectrum, spectrum - moved, jacobian.diagonal), 0, 1)
        point = self._symmetric((basis * moved) @ basis.T).ravel() + (v - self._symmetric(v).ravel())
        return point, Curvature(np.zeros(len(v)), (), SpectralBlock(basis, gains))

    def proximal_point(self, v: Array, step: Array) -> Array:
        spectrum, basis = self._decomposed(v)
        moved = self.scalar.proximal_point(spectrum, np.full(self.order, step[0]))
        basis = basis[:, moved != 0]
        return self._symmetric((basis * moved[moved != 0]) @ basis.T).ravel() + (v - self._symmetric(v).ravel())

    def domain(self) -> Function | None:
        interval = self.scalar.domain()
        return None if interval is None else Spectral(interval, self.order)

    def recession(self, size: int) -> Function:
        return self if self.scalar.is_polyhedral else Spectral(self.scalar.recession(self.order), self.order)

    def falls_forever(self, u: Array, ray: Array) -> Array:
        spectrum = self._decomposed(ray)[0]
        spectrum[np.abs(spectrum) < _EIGENVALUE_ROUNDING * self.order * largest(spectrum)] = 0
        return np.array([self.scalar.falls_forever(self._spectrum(u), spectrum).any()])

    def interior_point(self, size: int) -> Array:
        return np.diag(self.scalar.interior_point(self.order)).ravel()


class NegativeLogDet(Spectral):
    """-log det S, a barrier whose parameter is the order of S."""

    added_unknowns_per_entry = 0.0  # where the solver keeps logarithms

    def __init__(self, order: int) -> None:
        super().__init__(NegativeLog(), order)
        self.name = "-log_det"
        self.facts = Facts(concordance=2.0, concordance_order=3.0, barrier=float(order))
        self.cone = ConeKind.EXPONENTIAL

    def describe(self, cones: ConeBuilder, u: Unknowns, t: Unknowns, sizes: Array) -> None:
        """det S is the largest product of the diagonal of a triangle L with [[S, L], [L', diag(L)]] semidefinite."""
        order, packing = self.order, triangle(self.order)
        entries = cones.unknowns(np.full(len(packing.rows), sizes[0]))
        pivots, logarithms = entries[packing.rows == packing.columns], cones.unknowns(np.ones(order))
        lower = entries.placed(packing.rows * order + packing.columns, order**2)
        diagonal = pivots.placed(np.arange(order) * (order + 1), order**2)
        cones.semidefinite(_bordered(u, lower, diagonal, order, 2 * order), 2 * order)
        self.scalar.describe(cones, pivots, logarithms, np.full(order, sizes[0]))
        cones.nonnegative(t - logarithms.summed(order))

    def describe_sum(self, cones: ConeBuilder, u: Unknowns, weights: Array, sizes: Array) -> None:
        if cones.keeps_logarithms:
            cones.semidefinite(u, self.order, weights[0])
        else:
            super().describe_sum(cones, u, weights, sizes)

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

    added_unknowns_per_entry = 0.0

    def __init__(self, order: int) -> None:
        super().__init__(Piecewise.interval(0.0, np.inf), order)
        self.name = "positive semidefinite"

    def describe_sum(self, cones: ConeBuilder, u: Unknowns, weights: Array, sizes: Array) -> None:
        cones.semidefinite(u, self.order)

    def dual_pair(self, y: Array) -> tuple[Array, Array]:
        return (self._symmetric(y).ravel(), np.zeros(1)) if self.is_inside(-y) else super().dual_pair(y)


class NuclearNorm(Spectral):
    """The sum of the singular values of X, for an argument that is always [[0, X], [X', 0]]."""

    def __init__(self, height: int, width: int) -> None:
        super().__init__(Piecewise(-0.5, 0.5), height + width)
        self.height, self.decomposed_order = height, min(height, width)

    def proximal_point(self, v: Array, step: Array) -> Array:
        """Only singular values above the threshold survive, and the smaller Gram matrix gives those accurately."""
        square, cut = self._symmetric(v), self.height
        corner, threshold = square[:cut, cut:], step[0] / 2
        if square[:cut, :cut].any() or square[cut:, cut:].any() or not largest(corner) < _SAFE_SPREAD * threshold:
            return super().proximal_point(v, step)
        tall = corner if cut > self.decomposed_order else corner.T
        squares, basis = np.linalg.eigh(tall.T @ tall)
        basis, sizes = basis[:, squares > threshold**2], np.sqrt(squares[squares > threshold**2])
        shrunk = (tall @ basis * (1 - threshold / sizes)) @ basis.T
        point, shrunk = v.reshape(square.shape) - square, shrunk if tall is corner else shrunk.T
        point[:cut, cut:] += shrunk
        point[cut:, :cut] += shrunk.T
        return point.ravel()

    def describe(self, cones: ConeBuilder, u: Unknowns, t: Unknowns, sizes: Array) -> None:
        """Half the least trace of a semidefinite [[U, X], [X', V]]."""
        height, width = self.height, self.order - self.height
        places = np.arange(self.width).reshape(self.order, self.order)
        border = (u[places[:height, height:].ravel()] + u[places.T[:height, height:].ravel()]) / 2
        first, last = (_symmetric_unknowns(cones, order, sizes[0]) for order in (height, width))
        cones.semidefinite(_bordered(first, border, last, height, self.order), self.order)
        cones.nonnegative(2 * t - self._trace(first, height) - self._trace(last, width))


class TraceOfInverse(Spectral):
    def __init__(self, reciprocal: Function, order: int) -> None:
        super().__init__(reciprocal, order)
        self.cone = ConeKind.SEMIDEFINITE

    def describe(self, cones: ConeBuilder, u: Unknowns, t: Unknowns, sizes: Array) -> None:
        """The least trace of a T with [[S, I], [I, T]] semidefinite."""
        order, size = self.order, sizes[0]
        inverse, identity = _symmetric_unknowns(cones, order, 1 / size), AffineVector.of(np.eye(order).ravel())
        cones.semidefinite(_bordered(u / size, identity, inverse * size, order, 2 * order), 2 * order)
        cones.nonnegative(t - self._trace(inverse))
