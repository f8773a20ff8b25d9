"""Separable g: coordinate descent finds the support, and Newton's method finishes on it."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.arrays import Array, inner
from hpmodel.backend.kernels import separable as kernels
from hpmodel.backend.kernels.matrices import compressed
from hpmodel.backend.linear_algebra import Cholesky
from hpmodel.backend.penalties import Separable
from hpmodel.backend.smooth import Point
from hpmodel.backend.subproblems.working_set import LARGEST_GRAM, Restriction, WorkingSet, decrement_of


class CoordinateDescent(WorkingSet):
    penalty: Separable

    def __init__(self, penalty: Separable) -> None:
        super().__init__(penalty)
        self.rough = True  # single precision serves until a Gram matrix proves ill-conditioned

    def gentle_excess(self, point: Point) -> float:
        """Raise the penalty until the violators fit into the working set."""
        residual, support = self.penalty.residual(point.x, point.gradient)
        violators = np.flatnonzero((residual != 0) & ~support)
        room = 4 * self.room(point, support)
        if len(violators) <= room:
            return 0.0
        pulls = np.abs(residual[violators] / (point.gradient[violators] - residual[violators]))
        excess = float(-np.partition(-pulls, room)[room])
        return excess if 0.2 < excess < np.inf else 0.0

    def solve_restricted(self, part: Restriction) -> tuple[Array, float]:
        hessian, size = part.model.hessian, len(part.chosen)
        entries = sum(operator.entries(part.chosen) for operator, _ in hessian.parts)
        if size <= LARGEST_GRAM and (size <= 500 or size**2 <= 6 * entries or not hessian.has_rows):
            return self._with_gram(part)
        return self._with_columns(part) if hessian.has_rows else super().solve_restricted(part)

    def _with_gram(self, part: Restriction) -> tuple[Array, float]:
        model, weight = part.model, part.model.weight
        penalty = Separable(self.penalty.restricted(part.chosen).written_out())
        gram = model.hessian.block(part.chosen, rough=self.rough and model.target.accuracy is None)
        z, gradient = part.z.copy(), part.gradient.copy()
        goal = part.forcing**2 * kernels.descend_gram(gram, gradient, z, penalty.table, weight, 0.0, 1)
        # Descent can look settled in a narrow valley. A penalty's gap would show that; for free variables, Newton must.
        careful = part.forcing < 0.03 and bool((penalty.table[:, 0] == penalty.table[:, 1]).any())
        sweeps = 8 + len(z) // 20 + min(500_000 // len(z) ** 2, 200)
        for _ in range(30 + len(z)):
            model.deadline.check()
            moved = kernels.descend_gram(gram, gradient, z, penalty.table, weight, goal / 100, sweeps)
            if moved <= goal / 100 and not careful:
                break
            exact = self._newton_on_support(gram, gradient, z, penalty, weight)
            if exact and kernels.descend_gram(gram, gradient, z, penalty.table, weight, 0.0, 1) <= goal + 1e-30 * moved:
                break
        return z, decrement_of(part, z, gradient)

    def _newton_on_support(self, gram: Array, gradient: Array, z: Array, penalty: Separable, weight: float) -> bool:
        """Move z towards the minimum of its face. Returns whether it got there, or can get no further."""
        residual, support = penalty.residual(z, gradient, weight)
        face = np.flatnonzero(support)
        if not len(face):
            return True
        block = gram if len(face) == len(z) else gram[face][:, face]
        factor = Cholesky(block)
        self.rough = self.rough and factor.least_pivot > 1e-4
        slope, start = residual[face], z[face]
        direction = -factor.solve(slope)
        left, right, kink, lower, upper = penalty.table[face].T
        lower = np.where((left < right) & (start > kink), np.maximum(kink, lower), lower)
        upper = np.where((left < right) & (start < kink), np.minimum(kink, upper), upper)
        edge = np.where(direction > 0, upper, lower)
        distances = np.where(direction != 0, (edge - start) / direction, np.inf)
        nearest = min(float(distances.min()), 1.0)
        best, least = None, 0.0
        for length in [nearest] if nearest == 1 else [nearest, nearest**0.5, nearest**0.2, 1.0]:
            trial = np.where(distances <= length, edge, start + length * direction)
            change = inner(trial - start, slope + block @ (trial - start) / 2)
            if change < least:
                best, least = trial, change
        if best is not None:
            gradient += (best - start) @ (gram if len(face) == len(z) else gram[face])
            z[face] = best
        return nearest == 1 or best is None

    def _with_columns(self, part: Restriction) -> tuple[Array, float]:
        """For large working sets: sweep over the columns themselves, in random order."""
        model, table = part.model, self.penalty.restricted(part.chosen).written_out()
        rows, weights = model.hessian.rows(part.chosen)
        columns, ridge = compressed(sp.csc_array(rows)), model.hessian.diagonal[part.chosen]
        weighted, diagonal = np.empty(len(columns[2])), ridge.copy()
        kernels.weigh_columns(*columns, weights, weighted, diagonal)
        z, image, shuffle = part.z.copy(), np.zeros(len(weights)), np.random.default_rng(0)

        def sweep(order: Array) -> float:
            model.deadline.check()
            arrays = weighted, diagonal, ridge, part.gradient, part.z, z, image, table
            return kernels.descend_columns(*columns, *arrays, model.weight, order)

        # Sweeps cost as much as outer steps here, so a rough solution is the better bargain.
        goal = min(4 * part.forcing, 0.2) ** 2 * sweep(shuffle.permutation(len(z)))
        for count in range(500):
            everyone = count % 5 == 4
            if sweep(shuffle.permutation(len(z) if everyone else np.flatnonzero(z != table[:, 2]))) <= goal:
                break
        square = inner(z - part.z, ridge * (z - part.z)) + inner(image, weights * image)
        return z, float(np.sqrt(max(square, 0.0)))
