"""Proximal gradient and Newton steps on a working set, for a penalty on groups.

Problem:
    minimise <q, z - x> + |z - x|_H^2 / 2 + weight * (h(z) + sum_k w_k |z_k|) over the working set, where h is separable
    and the z_k are disjoint groups of variables.

Steps:
    1. Take accelerated proximal gradient steps on the Gram matrix. These find the support.
    2. Take a Newton step on the support, where the norms are smooth. Go back to 1 until the residual is small.

Source:
    The penalty is that of Yuan and Lin, "Model selection and estimation in regression with grouped variables", 2006.
    Step 1 is in `accelerated.py`, and the way in which it alternates with step 2 is our own.
"""

from __future__ import annotations

from itertools import islice

import numpy as np

from hpmodel.backend.budget import BLAS_SPEEDUP
from hpmodel.backend.functions.penalties.groups import Groups
from hpmodel.backend.homotopy.model import QuadraticModel
from hpmodel.backend.linear.arrays import LEAST_DIAGONAL, Array, divide_or_zero, inner
from hpmodel.backend.linear.cholesky import Cholesky
from hpmodel.backend.solvers.proximal.accelerated import accelerated_iterates
from hpmodel.backend.solvers.proximal.working_set import (
    LARGEST_GRAM,
    SQUARED_ROUNDING,
    RestrictedModel,
    WorkingSet,
)

# After this many rounds of the two steps, a fresh Newton model is the better use of the work.
_MOST_ROUNDS = 40

# This many proximal gradient steps cost about as much as the Newton step that follows them.
_PROXIMAL_STEPS_PER_ROUND = 20

# On a larger working set than this, products with the data are tried before a Gram matrix is formed.
_LARGE_WORKING_SET = 400

# That trial gets one step for every so many variables, which is the work that the Gram matrix would take.
_VARIABLES_PER_TRIAL_STEP = 8

# A norm has no curvature along its own group's direction, so Newton's matrix needs this shift.
_DIAGONAL_SHIFT = 1e-13

# The line search halves the Newton step. If all these lengths fail, the proximal steps go on without it.
_STEP_LENGTHS = 0.5 ** np.arange(12)

# A rise of the model by this fraction of the penalty is rounding.
_ROUNDING = 1e-15


class GroupNewton(WorkingSet):
    """Minimises quadratic models plus a penalty on groups. The label 0 marks the variables that are in no group."""

    penalty: Groups

    def select(self, model: QuadraticModel, z: Array, gradient: Array) -> Array:
        """Return the usual working set, widened to whole groups."""
        chosen = super().select(model, z, gradient)
        labels = self.penalty.labels
        in_chosen_group = np.isin(labels, labels[chosen]) & (labels > 0)
        return np.union1d(chosen, np.flatnonzero(in_chosen_group))

    def solve_restricted(self, restricted: RestrictedModel) -> tuple[Array, float]:
        size = len(restricted.chosen)
        if size > LARGEST_GRAM or self.prefers_products(restricted):
            return self.solve_by_products(restricted)
        is_certified = restricted.model.target.accuracy is not None
        if self.do_products_suffice and size > _LARGE_WORKING_SET and not is_certified:
            return self.solve_by_products(restricted, size // _VARIABLES_PER_TRIAL_STEP)
        return self._solve_on_gram(restricted)

    def _solve_on_gram(self, restricted: RestrictedModel) -> tuple[Array, float]:
        model = restricted.model
        weight = model.weight
        penalty = self.penalty.restricted(restricted.chosen)
        gram = model.hessian.block(restricted.chosen)
        diagonal = penalty.admissible_metric(np.maximum(gram.diagonal(), LEAST_DIAGONAL))

        def prox(v: Array, step: Array) -> Array:
            return penalty.prox(v, weight * step)

        def squared_residual(z: Array, gradient: Array) -> float:
            residual, _ = penalty.residual(z, gradient, weight)
            return inner(residual, residual / diagonal)

        z = restricted.z
        gradient = restricted.gradient
        goal = restricted.forcing**2 * squared_residual(z, gradient)
        for _ in range(_MOST_ROUNDS):
            model.budget.spend(_PROXIMAL_STEPS_PER_ROUND * gram.size + len(gram) ** 3 / BLAS_SPEEDUP)

            # 1. Take proximal gradient steps.
            iterates = accelerated_iterates(gram.__matmul__, gradient, z, prox, diagonal)
            z, gradient, _ = next(islice(iterates, _PROXIMAL_STEPS_PER_ROUND, None))

            # 2. Take a Newton step on the support.
            z, gradient = _newton_step_on_support(gram, gradient, z, penalty, weight)
            if squared_residual(z, gradient) <= goal + SQUARED_ROUNDING * inner(gradient, gradient / diagonal):
                break
        return z, restricted.decrement(z, gradient)


def _newton_step_on_support(
    gram: Array, gradient: Array, z: Array, penalty: Groups, weight: float
) -> tuple[Array, Array]:
    """Return the point after a Newton step with a line search, and the quadratic's gradient there."""
    residual, in_support = penalty.residual(z, gradient, weight)
    support = np.flatnonzero(in_support)
    newton_matrix = gram[support][:, support] + _hessian_of_norms(penalty, weight, z, support)
    direction = np.zeros(len(z))
    direction[support] = -Cholesky(newton_matrix, _DIAGONAL_SHIFT).solve(residual[support])

    for length in _STEP_LENGTHS:
        trial = _stopped_at_kinks(penalty, z, z + length * direction)
        gradient_change = gram @ (trial - z)
        model_change = inner(trial - z, gradient + gradient_change / 2) + weight * penalty.change(z, trial)
        if model_change <= _ROUNDING * penalty.value(z):
            return trial, gradient + gradient_change
    return z, gradient


def _hessian_of_norms(penalty: Groups, weight: float, z: Array, support: Array) -> Array:
    """Return the Hessian on the support. Group k has the block weight * w_k (I - u u') / |z_k|, for u = z_k / |z_k|."""
    labels = penalty.labels[support]
    norms = penalty.norms(z)
    curvatures = weight * divide_or_zero(penalty.weights, norms)[labels]
    unit_vectors = divide_or_zero(z[support], norms[labels])
    in_same_group = labels[:, None] == labels
    return np.diag(curvatures) - in_same_group * np.outer(curvatures * unit_vectors, unit_vectors)


def _stopped_at_kinks(penalty: Groups, z: Array, trial: Array) -> Array:
    """Return the trial point, with whatever has passed a bound or a kink on its way from z stopped there."""
    pieces = penalty.base.pieces
    trial = np.clip(trial, pieces.lower, pieces.upper)
    has_crossed = (pieces.left < pieces.right) & ((trial - pieces.kink) * (z - pieces.kink) < 0)
    trial = np.where(has_crossed, pieces.kink, trial)
    # A group that has turned by more than a right angle has passed by the kink of its norm, which is zero.
    has_reversed = np.bincount(penalty.labels, trial * z) < 0
    trial[has_reversed[penalty.labels] & (penalty.labels > 0)] = 0
    return trial
