"""The three choices of H in Algorithm 1: Newton, quasi-Newton and diagonal."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable

import numpy as np

from hpmodel.backend.functions.smooth import Point
from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.linear.curvature import Curvature
from hpmodel.backend.linear.hessian import Hessian
from hpmodel.backend.linear.operators import Matrix

_FIRST_FLOOR = 0.1  # of the mean curvature: enough that the first step does not run along a flat part
_LEAST_FLOOR = 1e-12  # keeps the matrix definite
_LEAST_BEND = 1e-12  # a secant pair with less curvature is rounding


class Newton:
    """The Hessian. Terms with flat parts, such as Huber's loss, get a floor that fades while full steps succeed."""

    def __init__(self) -> None:
        self.floor = _FIRST_FLOOR

    def at(self, point: Point) -> Hessian:
        flat = [term for term in point.smooth.terms if term.function.has_flat_parts]
        floors = [self.floor * term.weights * (1.0 if term.scale is None else term.scale**2) for term in flat]
        parts = list(point.hessian.parts)
        for term, floor in zip(flat, floors):
            place = next(number for number, (operator, _) in enumerate(parts) if operator is term.operator)
            bends = parts[place][1].diagonal
            level = max(float(bends.sum()) / float(term.weights.sum()), 0.0) if bends.any() else 1.0
            parts[place] = term.operator, Curvature(np.maximum(bends, floor * min(level, 1.0)))
        return Hessian(point.hessian.diagonal, tuple(parts))

    def observe(self, length: float) -> None:
        if length >= 1:
            self.floor = max(self.floor / 10, _LEAST_FLOOR)
        else:
            self.floor = min(self.floor * 3 / length, 1.0) if length else 1.0


class Fixed:
    """The same matrix at every point, as in Theorem 4.1."""

    def __init__(self, hessian: Hessian) -> None:
        self.hessian = hessian

    def at(self, point: Point) -> Hessian:
        return self.hessian

    def observe(self, length: float) -> None:
        pass


class Secant:
    """Limited-memory BFGS around a scaled diagonal. With no memory it is Barzilai and Borwein's diagonal metric."""

    def __init__(self, memory: int, admissible: Callable[[Array], Array]) -> None:
        self.pairs: deque[tuple[Array, Array]] = deque(maxlen=memory)
        self.admissible = admissible
        self.previous: Point | None = None
        self.shape, self.level = np.zeros(0), 1.0

    def _learn(self, point: Point) -> None:
        if self.previous is None:
            estimate = point.hessian.diagonal_estimate()
            self.shape = self.admissible(np.where(estimate > 0, estimate, estimate.max() or 1.0))
        else:
            move, change = point.x - self.previous.x, point.gradient - self.previous.gradient
            bend, length = move @ change, move @ (self.shape * move)
            if bend > _LEAST_BEND * length:
                self.pairs.append((move, change))
                self.level = bend / length if self.pairs else (change @ (change / self.shape)) / bend
        self.previous = point

    def at(self, point: Point) -> Hessian:
        self._learn(point)
        diagonal = self.level * self.shape
        if not self.pairs:
            return Hessian(diagonal)
        rows, signs = np.zeros((2 * len(self.pairs), len(diagonal))), np.tile([-1.0, 1.0], len(self.pairs))
        for number, (move, change) in enumerate(self.pairs):
            image = diagonal * move + (signs * (rows @ move)) @ rows
            if move @ image > 0:
                rows[2 * number : 2 * number + 2] = image / np.sqrt(move @ image), change / np.sqrt(move @ change)
        return Hessian(diagonal * (1 + 1e-10), ((Matrix(rows), Curvature(signs)),))

    def observe(self, length: float) -> None:
        pass
