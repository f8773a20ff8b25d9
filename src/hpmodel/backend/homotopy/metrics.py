"""The choices of the matrix H in Algorithm 1 (Section 3.3).

The Hessian gives a proximal Newton method, an approximation of it a proximal quasi-Newton method, and a diagonal
matrix a proximal gradient method.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable

import numpy as np

from hpmodel.backend.functions.smooth import Point
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.linear.curvature import Curvature
from hpmodel.backend.linear.hessian import Hessian
from hpmodel.backend.linear.operators.elementary import Matrix

# This fraction of the mean curvature is enough that the first step does not run far along a flat part.
_INITIAL_DAMPING = 0.1

# The damping never falls below this, which keeps the matrix definite.
_LEAST_DAMPING = 1e-12

# A full step divides the damping by this, so that Newton's fast convergence soon returns.
_DAMPING_DECREASE = 10

# A shortened step multiplies the damping by this over its length, so that the next step is well below the failed one.
_DAMPING_INCREASE = 3

# A secant pair whose curvature is below this fraction of the diagonal's shows only rounding.
_LEAST_SECANT_CURVATURE = 1e-12

# BFGS subtracts outer products from the diagonal, and this margin keeps the result definite despite rounding.
_DIAGONAL_MARGIN = 1 + 1e-10


class Newton:
    """The Hessian of f, damped where it can vanish.

    In a term with flat parts, such as Huber's loss, each second derivative is raised to a floor. The floor is the
    fraction `damping` of the term's mean curvature. It fades while full steps succeed, and grows when they fail, as in
    the Levenberg-Marquardt method. This damping is our own addition.
    """

    def __init__(self) -> None:
        self.damping = _INITIAL_DAMPING

    def at(self, point: Point) -> Hessian:
        parts = list(point.hessian.parts)
        for term in point.smooth.terms:
            if term.function.has_flat_parts:
                index = next(index for index, (operator, _) in enumerate(parts) if operator is term.operator)
                _, curvature = parts[index]
                parts[index] = term.operator, self._damped(term, curvature.diagonal)
        return Hessian(point.hessian.diagonal, tuple(parts))

    def _damped(self, term: Term, curvatures: Array) -> Curvature:
        mean_curvature = 1.0
        if curvatures.any():
            mean_curvature = max(float(curvatures.sum()) / float(term.weights.sum()), 0.0)
        squared_scale = 1.0 if term.scale is None else term.scale**2
        floor = self.damping * term.weights * squared_scale * min(mean_curvature, 1.0)
        return Curvature(np.maximum(curvatures, floor))

    def observe(self, length: float) -> None:
        if length >= 1:
            self.damping = max(self.damping / _DAMPING_DECREASE, _LEAST_DAMPING)
        elif length == 0:
            self.damping = 1.0
        else:
            self.damping = min(self.damping * _DAMPING_INCREASE / length, 1.0)


class Fixed:
    """The same matrix at every point, as the schedule of Theorem 4.1 needs."""

    def __init__(self, hessian: Hessian) -> None:
        self.hessian = hessian

    def at(self, point: Point) -> Hessian:
        return self.hessian

    def observe(self, length: float) -> None:
        pass


class QuasiNewton:
    """Limited-memory BFGS, around a multiple of a diagonal D that estimates the Hessian at the first point.

    With a memory of zero only that multiple is left, which is Barzilai and Borwein's diagonal metric.

    Attributes
    ----------
    pairs
        The latest secant pairs (s, y), where s is a move and y is the change in the gradient along it.
    admissible
        A function that raises a diagonal metric to one in which the proximal operator of g is cheap.
    base_diagonal, multiple
        The diagonal D, and its current multiple.
    """

    def __init__(self, memory: int, admissible: Callable[[Array], Array]) -> None:
        self.pairs: deque[tuple[Array, Array]] = deque(maxlen=memory)
        self.admissible = admissible
        self.previous: Point | None = None
        self.base_diagonal = np.zeros(0)
        self.multiple = 1.0

    def at(self, point: Point) -> Hessian:
        if self.previous is None:
            self._estimate_diagonal(point)
        else:
            self._add_pair(point.x - self.previous.x, point.gradient - self.previous.gradient)
        self.previous = point
        diagonal = self.multiple * self.base_diagonal
        return self._bfgs_matrix(diagonal) if self.pairs else Hessian(diagonal)

    def observe(self, length: float) -> None:
        pass

    def _estimate_diagonal(self, point: Point) -> None:
        estimate = point.hessian.diagonal_estimate()
        # A variable without curvature takes the largest there is, or one if f has none at all.
        fallback = estimate.max() or 1.0
        self.base_diagonal = self.admissible(np.where(estimate > 0, estimate, fallback))

    def _add_pair(self, s: Array, y: Array) -> None:
        curvature = s @ y
        squared_length = s @ (self.base_diagonal * s)
        if not curvature > _LEAST_SECANT_CURVATURE * squared_length:
            return
        self.pairs.append((s, y))
        # Barzilai and Borwein have two ratios. BFGS takes the smaller, and a diagonal that stands alone the larger.
        if self.pairs:
            self.multiple = curvature / squared_length
        else:
            self.multiple = (y @ (y / self.base_diagonal)) / curvature

    def _bfgs_matrix(self, diagonal: Array) -> Hessian:
        """Apply H <- H - (H s)(H s)' / (s' H s) + y y' / (s' y) for each pair, keeping the outer products factored."""
        vectors = np.zeros((2 * len(self.pairs), len(diagonal)))
        signs = np.tile([-1.0, 1.0], len(self.pairs))
        for index, (s, y) in enumerate(self.pairs):
            # The rows of this pair and the later ones are still zero, so this is the product with the H so far.
            product = diagonal * s + (signs * (vectors @ s)) @ vectors
            curvature = s @ product
            if curvature > 0:
                vectors[2 * index] = product / np.sqrt(curvature)
                vectors[2 * index + 1] = y / np.sqrt(s @ y)
        return Hessian(diagonal * _DIAGONAL_MARGIN, ((Matrix(vectors), Curvature(signs)),))
