"""g in groups: proximal gradient steps on the Gram matrix find the support, and Newton's method finishes on it."""

from __future__ import annotations

from itertools import islice

import numpy as np

from hpmodel.backend.budget import BLAS_SPEEDUP
from hpmodel.backend.functions.penalties import Groups
from hpmodel.backend.homotopy.model import QuadraticModel
from hpmodel.backend.linear.arrays import Array, inner, ratio
from hpmodel.backend.linear.systems import Cholesky
from hpmodel.backend.solvers.proximal.accelerated import accelerated
from hpmodel.backend.solvers.proximal.working_set import LARGEST_GRAM, Restriction, WorkingSet, decrement_of

_ROUNDS = 40  # in one step; a fresh Newton model is then the better use of the work
_PROXIMAL_STEPS = 20  # between Newton steps, at about the same cost
_WIDE, _COLUMNS_PER_STEP = 400, 8  # on a wider set, proximal steps get the work that its Gram matrix would take
_SHIFT = 1e-13  # a group's own direction may have no curvature at all
_LENGTHS = 0.5 ** np.arange(12)


class GroupNewton(WorkingSet):
    penalty: Groups

    def select(self, model: QuadraticModel, z: Array, gradient: Array) -> Array:
        """Groups come in whole."""
        chosen, labels = super().select(model, z, gradient), self.penalty.labels
        return np.union1d(chosen, np.flatnonzero(np.isin(labels, labels[chosen]) & (labels > 0)))

    def solve_restricted(self, part: Restriction) -> tuple[Array, float]:
        if len(part.chosen) > LARGEST_GRAM or self.goes_by_products(part):
            return self.by_products(part)
        if self.do_products_suffice and len(part.chosen) > _WIDE and part.model.target.accuracy is None:
            return self.by_products(part, len(part.chosen) // _COLUMNS_PER_STEP)
        model, weight, penalty = part.model, part.model.weight, self.penalty.restricted(part.chosen)
        gram = model.hessian.block(part.chosen)
        diagonal = penalty.admissible_metric(np.maximum(gram.diagonal(), 1e-100))

        def size(z: Array, gradient: Array) -> float:
            residual = penalty.residual(z, gradient, weight)[0]
            return inner(residual, residual / diagonal)

        z, gradient = part.z, part.gradient
        goal = part.forcing**2 * size(z, gradient)
        for _ in range(_ROUNDS):
            model.budget.spend(_PROXIMAL_STEPS * gram.size + len(gram) ** 3 / BLAS_SPEEDUP)
            iterates = accelerated(gram.__matmul__, gradient, z, lambda v, t: penalty.prox(v, weight * t), diagonal)
            z, gradient, _ = next(islice(iterates, _PROXIMAL_STEPS, None))
            z, gradient = _newton_on_support(gram, gradient, z, penalty, weight)
            if size(z, gradient) <= goal + 1e-30 * inner(gradient, gradient / diagonal):
                break
        return z, decrement_of(part, z, gradient)


def _newton_on_support(gram: Array, gradient: Array, z: Array, penalty: Groups, weight: float) -> tuple[Array, Array]:
    residual, support = penalty.residual(z, gradient, weight)
    face = np.flatnonzero(support)
    labels, lengths = penalty.labels[face], penalty.lengths(z)
    bends, units = weight * ratio(penalty.weights, lengths)[labels], ratio(z[face], lengths[labels])
    curvature = np.diag(bends) - (labels[:, None] == labels) * np.outer(bends * units, units)
    direction = np.zeros(len(z))
    direction[face] = -Cholesky(gram[face][:, face] + curvature, _SHIFT).solve(residual[face])
    pieces = penalty.base.pieces
    for length in _LENGTHS:
        trial = np.clip(z + length * direction, pieces.lower, pieces.upper)
        # Entries that cross a kink, and groups that turn round, stop at it.
        trial = np.where(
            (pieces.left < pieces.right) & ((trial - pieces.kink) * (z - pieces.kink) < 0), pieces.kink, trial
        )
        trial[(np.bincount(penalty.labels, trial * z) < 0)[penalty.labels] & (penalty.labels > 0)] = 0
        image = gram @ (trial - z)
        if inner(trial - z, gradient + image / 2) + weight * penalty.change(z, trial) <= 1e-15 * penalty.value(z):
            return trial, gradient + image
    return z, gradient
