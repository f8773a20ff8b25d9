"""Calculus rule: a function of one number, summed over the eigenvalues of a symmetric matrix.

For S = Q diag(e) Q', the gradient, the proximal point and the conjugate of such a function all come from those of the
scalar function at the eigenvalues e, in the same basis Q. The derivative of a map S -> Q diag(h(e)) Q' multiplies each
entry of Q' dS Q by a divided difference of h, which is the formula of Daleckii and Krein.
"""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from hpmodel.backend.functions.affine_vectors import Unknowns
from hpmodel.backend.functions.cones import ConeBuilder, ConeKind
from hpmodel.backend.functions.function import Facts, Function
from hpmodel.backend.functions.spectral.matrix_unknowns import symmetric_unknowns, trace
from hpmodel.backend.linear.arrays import Array, max_abs
from hpmodel.backend.linear.curvature import Curvature, SpectralBlock
from hpmodel.backend.memory import require_memory

# An eigenvalue below this fraction of the largest one cannot be told from zero.
_EIGENVALUE_ROUNDING = 1e-14

# A skew part below this fraction of a matrix's largest entry is put down to rounding.
_SKEW_ROUNDING = 1e-12

# Between points that are relatively this close, a difference quotient would be spoilt by cancellation.
_CLOSE_POINTS = 1e-9

# An eigendecomposition and the derivatives that are made from it hold about this many matrices at once.
_MATRICES_IN_MEMORY = 20


def divided_differences(points: Array, values: Array, slopes: Array) -> Array:
    """Return the matrix (values[i] - values[j]) / (points[i] - points[j]), or the mean slope where the points meet."""
    distances = points[:, None] - points
    is_close = np.abs(distances) <= _CLOSE_POINTS * (np.abs(points)[:, None] + np.abs(points))
    quotients = (values[:, None] - values) / np.where(is_close, 1.0, distances)
    return np.where(is_close, (slopes[:, None] + slopes) / 2, quotients)


def _round_to_zero(eigenvalues: Array, tolerance: float = _EIGENVALUE_ROUNDING) -> None:
    """Set to zero, in place, the eigenvalues that are below this fraction of the largest."""
    eigenvalues[np.abs(eigenvalues) < tolerance * max_abs(eigenvalues)] = 0


class Spectral(Function):
    """The trace of f(S), where S is the symmetric part of a square matrix. The flattened matrix is a single row.

    Attributes
    ----------
    scalar
        The function f of each eigenvalue.
    order
        The order of S.
    added_unknowns_per_entry
        The unknowns that the description by cones adds for each entry of S, for estimates of work.
    """

    added_unknowns_per_entry = 0.5

    def __init__(self, scalar: Function, order: int) -> None:
        require_memory(_MATRICES_IN_MEMORY * order**2, f"the eigenvectors of a matrix of order {order:,}")
        self.scalar = scalar
        self.order = order
        self.decomposed_order = order
        self.width = order**2
        self.name = f"trace of {scalar.name}"
        self.facts = Facts(lipschitz=scalar.facts.lipschitz * order**0.5)
        self.is_smooth = scalar.is_smooth
        self.is_indicator = scalar.is_indicator
        self.is_finite_at_edge = scalar.is_finite_at_edge
        self.is_matrix_cone = scalar.is_polyhedral and scalar.is_homogeneous
        self.cone = ConeKind.SEMIDEFINITE if scalar.is_polyhedral else None
        self.degree = scalar.degree

    def stacking_key(self) -> Hashable:
        return id(self)

    def _symmetric_part(self, u: Array) -> Array:
        """Return the symmetric part as a square array, whether u is flat or square."""
        square = u.reshape(self.order, self.order)
        return (square + square.T) / 2

    def _skew_part(self, u: Array) -> Array:
        """Return the flattened skew part, on which the function does not depend."""
        return u - self._symmetric_part(u).ravel()

    def _eigendecomposition(self, u: Array) -> tuple[Array, Array]:
        """Return the eigenvalues and eigenvectors of the symmetric part. The eigenvalues are NaN unless u is finite."""
        if not np.isfinite(u).all():
            return np.full(self.order, np.nan), np.eye(self.order)
        return np.linalg.eigh(self._symmetric_part(u))

    def _eigenvalues(self, u: Array) -> Array:
        """Return the eigenvalues. If f is finite at its boundary, those within rounding of zero are set to zero."""
        eigenvalues, _ = self._eigendecomposition(u)
        if self.is_finite_at_edge:
            _round_to_zero(eigenvalues)
        return eigenvalues

    # Values and derivatives.

    def value(self, u: Array) -> Array:
        return self.scalar.value(self._eigenvalues(u)).sum(keepdims=True)

    def expand(self, u: Array, weights: Array) -> tuple[Array, Array, Curvature]:
        eigenvalues, basis = self._eigendecomposition(u)
        values, slopes, curvature = self.scalar.expand(eigenvalues, np.full(self.order, weights[0]))
        hessian = SpectralBlock(basis, divided_differences(eigenvalues, slopes, curvature.diagonal))
        gradient = ((basis * slopes) @ basis.T).ravel()
        return values.sum(keepdims=True), gradient, Curvature(np.zeros(len(u)), block=hessian)

    def subgradient(self, u: Array) -> Array:
        eigenvalues, basis = self._eigendecomposition(u)
        _round_to_zero(eigenvalues)
        return ((basis * self.scalar.subgradient(eigenvalues)) @ basis.T).ravel()

    # The proximal operator, which moves the eigenvalues and leaves the skew part as it is.

    def prox(self, v: Array, step: Array) -> tuple[Array, Curvature]:
        eigenvalues, basis = self._eigendecomposition(v)
        moved, scalar_jacobian = self.scalar.prox(eigenvalues, np.full(self.order, step[0]))
        # The exact quotients lie in [0, 1], since a proximal operator is firmly nonexpansive.
        quotients = np.clip(divided_differences(eigenvalues, eigenvalues - moved, scalar_jacobian.diagonal), 0, 1)
        point = self._symmetric_part((basis * moved) @ basis.T).ravel() + self._skew_part(v)
        return point, Curvature(np.zeros(len(v)), block=SpectralBlock(basis, quotients))

    def proximal_point(self, v: Array, step: Array) -> Array:
        eigenvalues, basis = self._eigendecomposition(v)
        moved = self.scalar.proximal_point(eigenvalues, np.full(self.order, step[0]))
        # The result is often of low rank, so the product leaves out the eigenvalues that are zero.
        is_nonzero = moved != 0
        basis = basis[:, is_nonzero]
        return self._symmetric_part((basis * moved[is_nonzero]) @ basis.T).ravel() + self._skew_part(v)

    # Duality. The function ignores the skew part, so its conjugate is finite at symmetric matrices only.

    def conjugate(self, y: Array) -> Array:
        is_skew = max_abs(self._skew_part(y)) > _SKEW_ROUNDING * max_abs(y)
        # Shrinking the eigenvalues keeps rounding from pushing them out of the conjugate's domain.
        total = self.scalar.conjugate(self._eigenvalues(y) * (1 - _EIGENVALUE_ROUNDING)).sum(keepdims=True)
        return total + (np.inf if is_skew else 0.0)

    def dual_pair(self, y: Array) -> tuple[Array, Array]:
        eigenvalues, basis = self._eigendecomposition(y)
        moved, conjugates = self.scalar.dual_pair(eigenvalues)
        has_moved = moved != eigenvalues
        correction = (basis[:, has_moved] * (moved - eigenvalues)[has_moved]) @ basis[:, has_moved].T
        return (self._symmetric_part(y) + correction).ravel(), conjugates.sum(keepdims=True)

    # The domain, and behaviour at infinity.

    def domain(self) -> Function | None:
        interval = self.scalar.domain()
        return None if interval is None else Spectral(interval, self.order)

    def contains(self, u: Array) -> bool:
        """An indicator stands for a constraint, whose expression is finite even where it is violated."""
        return self.is_indicator or super().contains(u)

    def is_inside(self, u: Array) -> bool:
        """Test by a Cholesky factorisation whether S is positive definite. The domain must hold all such matrices."""
        try:
            np.linalg.cholesky(self._symmetric_part(u))
        except np.linalg.LinAlgError:
            return False
        return True

    def interior_point(self, size: int) -> Array:
        return np.diag(self.scalar.interior_point(self.order)).ravel()

    def recession(self, size: int) -> Function:
        if self.scalar.is_polyhedral:
            return self
        return Spectral(self.scalar.recession(self.order), self.order)

    def falls_forever(self, u: Array, ray: Array) -> Array:
        ray_eigenvalues, _ = self._eigendecomposition(ray)
        _round_to_zero(ray_eigenvalues, _EIGENVALUE_ROUNDING * self.order)
        return np.array([self.scalar.falls_forever(self._eigenvalues(u), ray_eigenvalues).any()])

    # The description by cones.

    def describe(self, cones: ConeBuilder, u: Unknowns, t: Unknowns, sizes: Array) -> None:
        """For an f with a kink at zero, state left * tr(S) + (right - left) * tr(P) <= t.

        Here P lies above both S and zero in the semidefinite order, so its least trace is that of S's positive part.
        """
        order = self.order
        left, right = map(float, self.scalar.slope_range())
        positive_part = symmetric_unknowns(cones, order, sizes[0])
        cones.semidefinite(positive_part, order)
        cones.semidefinite(positive_part - u, order)
        cones.nonnegative(t - left * trace(u, order) - (right - left) * trace(positive_part, order))
