"""The spectral functions that have a faster oracle or a better description by cones than the general rule gives."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.linalg

from hpmodel.backend.functions.affine_vectors import AffineVector, Unknowns
from hpmodel.backend.functions.cones import ConeBuilder, ConeKind, triangle
from hpmodel.backend.functions.function import Facts, Function
from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.functions.scalar import NegativeLog
from hpmodel.backend.functions.spectral.matrix_unknowns import block_matrix, symmetric_unknowns, trace
from hpmodel.backend.functions.spectral.rule import Spectral
from hpmodel.backend.linear.arrays import Array, max_abs
from hpmodel.backend.linear.curvature import CongruenceBlock, Curvature

# While a matrix's entries are below this multiple of the threshold, forming X'X loses no singular value that counts.
_SAFE_SPREAD = 1e3


class NegativeLogDet(Spectral):
    """-log det S, a self-concordant barrier whose parameter is the order of S. Its derivatives need no eigenvalues."""

    # This holds for a solver that keeps logarithms in its objective.
    added_unknowns_per_entry = 0.0

    def __init__(self, order: int) -> None:
        super().__init__(NegativeLog(), order)
        self.name = "-log_det"
        self.facts = Facts(concordance=2.0, concordance_order=3.0, barrier=float(order))
        self.cone = ConeKind.EXPONENTIAL

    def value(self, u: Array) -> Array:
        try:
            factor = np.linalg.cholesky(self._symmetric_part(u))
        except np.linalg.LinAlgError:
            return np.array([np.inf])
        log_det = 2 * np.log(factor.diagonal()).sum()
        return np.array([-log_det if np.isfinite(log_det) else np.inf])

    def expand(self, u: Array, weights: Array) -> tuple[Array, Array, Curvature]:
        """The gradient is -S^-1, and the Hessian maps D to S^-1 D S^-1."""
        value = self.value(u)
        # Outside the domain only the value counts, and the identity merely fills the place of the inverse.
        inverse = np.eye(self.order)
        if np.isfinite(value[0]):
            try:
                inverse = self._symmetric_part(np.linalg.inv(self._symmetric_part(u)))
            except np.linalg.LinAlgError:
                value = np.array([np.inf])
        weight = weights[0]
        hessian = Curvature(np.zeros(len(u)), block=CongruenceBlock(inverse), block_weight=weight)
        return value, -weight * inverse.ravel(), hessian

    def fenchel_young(
        self, argument: Callable[[], Array], weights: Array, values: Array, gradient: Array, scale: float
    ) -> float:
        """The conjugate at -t S^-1 is log det S - n - n log t, so S drops out."""
        return float(weights[0] * self.order * (scale - 1 - np.log(scale)))

    def least_ratio(self, after: Array, before: Array, enough: float) -> float:
        """Return the greatest r for which after - r * before is semidefinite, but no more than `enough`."""
        if self.is_inside(after - enough * before) or not np.isfinite(after).all():
            return enough
        pencil = self._symmetric_part(after), self._symmetric_part(before)
        try:
            (least,) = scipy.linalg.eigh(*pencil, eigvals_only=True, subset_by_index=(0, 0))
        except np.linalg.LinAlgError:
            return enough
        return min(float(least), enough)

    def describe(self, cones: ConeBuilder, u: Unknowns, t: Unknowns, sizes: Array) -> None:
        """Use that det S is the greatest det L over lower triangles L with [[S, L], [L', diag(L)]] semidefinite."""
        order = self.order
        packing = triangle(order)
        entries = cones.unknowns(np.full(len(packing.rows), sizes[0]))
        pivots = entries[packing.rows == packing.columns]
        negative_logs = cones.unknowns(np.ones(order))
        lower_triangle = entries.placed(packing.rows * order + packing.columns, order**2)
        diagonal = pivots.placed(np.arange(order) * (order + 1), order**2)
        cones.semidefinite(block_matrix(u, lower_triangle, diagonal, order, 2 * order), 2 * order)
        self.scalar.describe(cones, pivots, negative_logs, np.full(order, sizes[0]))
        cones.nonnegative(t - negative_logs.summed(order))

    def describe_sum(self, cones: ConeBuilder, u: Unknowns, weights: Array, sizes: Array) -> None:
        if cones.keeps_logarithms:
            cones.semidefinite(u, self.order, log_weight=weights[0])
        else:
            super().describe_sum(cones, u, weights, sizes)


class Semidefinite(Spectral):
    """The indicator of the positive semidefinite matrices."""

    added_unknowns_per_entry = 0.0

    def __init__(self, order: int) -> None:
        super().__init__(Piecewise.interval(0.0, np.inf), order)
        self.name = "positive semidefinite"

    def describe_sum(self, cones: ConeBuilder, u: Unknowns, weights: Array, sizes: Array) -> None:
        cones.semidefinite(u, self.order)

    def dual_pair(self, y: Array) -> tuple[Array, Array]:
        """A negative definite y lies in the conjugate's domain already, so it needs no eigendecomposition."""
        if self.is_inside(-y):
            return self._symmetric_part(y).ravel(), np.zeros(1)
        return super().dual_pair(y)


class NuclearNorm(Spectral):
    """The sum of the singular values of X, for an argument that is always [[0, X], [X', 0]].

    The eigenvalues of that matrix are the singular values with both signs, so f is half the absolute value.
    """

    def __init__(self, height: int, width: int) -> None:
        super().__init__(Piecewise(-0.5, 0.5), height + width)
        self.height = height
        self.decomposed_order = min(height, width)

    def proximal_point(self, v: Array, step: Array) -> Array:
        """Threshold the singular values. The smaller Gram matrix gives those that survive accurately enough."""
        symmetric = self._symmetric_part(v)
        top = slice(self.height)
        bottom = slice(self.height, None)
        x = symmetric[top, bottom]
        threshold = step[0] / 2
        has_diagonal_blocks = symmetric[top, top].any() or symmetric[bottom, bottom].any()
        if has_diagonal_blocks or not max_abs(x) < _SAFE_SPREAD * threshold:
            return super().proximal_point(v, step)

        is_tall = self.height > self.decomposed_order
        shrunk = _soft_thresholded(x, threshold) if is_tall else _soft_thresholded(x.T, threshold).T
        point = v.reshape(symmetric.shape) - symmetric
        point[top, bottom] += shrunk
        point[bottom, top] += shrunk.T
        return point.ravel()

    def describe(self, cones: ConeBuilder, u: Unknowns, t: Unknowns, sizes: Array) -> None:
        """Use that the nuclear norm is half the least trace of a semidefinite matrix [[A, X], [X', C]]."""
        height = self.height
        width = self.order - height
        places = np.arange(self.order**2).reshape(self.order, self.order)
        x = (u[places[:height, height:].ravel()] + u[places.T[:height, height:].ravel()]) / 2
        a = symmetric_unknowns(cones, height, sizes[0])
        c = symmetric_unknowns(cones, width, sizes[0])
        cones.semidefinite(block_matrix(a, x, c, height, self.order), self.order)
        cones.nonnegative(2 * t - trace(a, height) - trace(c, width))


def _soft_thresholded(tall: Array, threshold: float) -> Array:
    """Return the matrix with each singular value lowered by the threshold, or to zero, through its Gram matrix."""
    squares, right_vectors = np.linalg.eigh(tall.T @ tall)
    survives = squares > threshold**2
    right_vectors = right_vectors[:, survives]
    singular_values = np.sqrt(squares[survives])
    return (tall @ right_vectors * (1 - threshold / singular_values)) @ right_vectors.T


class TraceOfInverse(Spectral):
    """The trace of S^-1, for a positive definite S. `reciprocal` is the oracle of 1 / u."""

    def __init__(self, reciprocal: Function, order: int) -> None:
        super().__init__(reciprocal, order)
        self.cone = ConeKind.SEMIDEFINITE

    def describe(self, cones: ConeBuilder, u: Unknowns, t: Unknowns, sizes: Array) -> None:
        """State tr(T) <= t with [[S, I], [I, T]] semidefinite, and scale the two diagonal blocks to like sizes."""
        order = self.order
        size = sizes[0]
        inverse = symmetric_unknowns(cones, order, 1 / size)
        identity = AffineVector.of(np.eye(order).ravel())
        cones.semidefinite(block_matrix(u / size, identity, inverse * size, order, 2 * order), 2 * order)
        cones.nonnegative(t - trace(inverse, order))
