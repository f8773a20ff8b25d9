"""Proximal gradient and Newton steps on a working set, for a norm of groups or a sorted norm.

Problem:
    minimise <q, z - x> + |z - x|_H^2 / 2 + weight * (h(z) + N(z)) over the working set, where h is separable. The
    norm N is sum_k w_k |z_k| for disjoint groups z_k of variables, or a weighted sum of the sorted absolute values.

Steps:
    1. Take accelerated proximal gradient steps on the Gram matrix. These find the support.
    2. Take a Newton step on the support. There the norms of groups are smooth, and a sorted norm is linear as long as
       tied variables move together. Go back to 1 until the residual is small.

Source:
    The group penalty is that of Yuan and Lin, "Model selection and estimation in regression with grouped variables",
    2006. Step 1 is in `accelerated.py`, and the way in which it alternates with step 2 is our own.
"""

from __future__ import annotations

from itertools import islice
from typing import cast

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.budget import BLAS_SPEEDUP
from hpmodel.backend.functions.penalties.groups import Groups
from hpmodel.backend.functions.penalties.norm_penalty import NormPenalty
from hpmodel.backend.functions.penalties.sorted_norm import SortedNorm
from hpmodel.backend.homotopy.model import QuadraticModel
from hpmodel.backend.linear.arrays import LEAST_DIAGONAL, Array, ExplicitMatrix, divide_or_zero, inner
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
_VARIABLES_PER_TRIAL_STEP = 25

# A norm has no curvature along its own group's direction, so Newton's matrix needs this shift.
_DIAGONAL_SHIFT = 1e-13

# As in the Levenberg-Marquardt method, the shift falls by this factor after a whole step, and otherwise rises by it.
_DAMPING_FACTOR = 4

# After a step that was cut short, the shift lies between these fractions of the diagonal.
_DAMPING_AFTER_A_CUT = 1e-4, 0.1

# The line search halves the Newton step. If all these lengths fail, the proximal steps go on without it.
_STEP_LENGTHS = 0.5 ** np.arange(8)

# A rise of the model by this fraction of the penalty is rounding.
_ROUNDING = 1e-15


class GroupNewton(WorkingSet):
    """Minimises quadratic models plus a norm of groups or a sorted norm."""

    penalty: NormPenalty

    def select(self, model: QuadraticModel, z: Array, gradient: Array) -> Array:
        """Return the usual working set, widened to whole groups."""
        chosen = super().select(model, z, gradient)
        if not isinstance(self.penalty, Groups):
            return chosen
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
        gram = self.grams.of(model, restricted.chosen)
        diagonal = penalty.admissible_metric(np.maximum(gram.diagonal(), LEAST_DIAGONAL))

        def prox(v: Array, step: Array) -> Array:
            return penalty.prox(v, weight * step)

        def squared_residual(z: Array, gradient: Array) -> float:
            residual, _ = penalty.residual(z, gradient, weight)
            return inner(residual, residual / diagonal)

        z = restricted.z
        gradient = restricted.gradient
        goal = restricted.forcing**2 * squared_residual(z, gradient)
        damping = _DIAGONAL_SHIFT
        for _ in range(_MOST_ROUNDS):
            model.budget.spend(_PROXIMAL_STEPS_PER_ROUND * gram.size + len(gram) ** 3 / BLAS_SPEEDUP)

            # 1. Take proximal gradient steps.
            iterates = accelerated_iterates(gram.__matmul__, gradient, z, prox, diagonal)
            z, gradient, _ = next(islice(iterates, _PROXIMAL_STEPS_PER_ROUND, None))

            # 2. Take a Newton step on the support.
            z, gradient, length = _newton_step_on_support(gram, gradient, z, penalty, weight, damping)
            damping = _next_damping(damping, length)
            if squared_residual(z, gradient) <= goal + SQUARED_ROUNDING * inner(gradient, gradient / diagonal):
                break
        return z, restricted.decrement(z, gradient)


def _newton_step_on_support(
    gram: Array, gradient: Array, z: Array, penalty: NormPenalty, weight: float, damping: float
) -> tuple[Array, Array, float]:
    """Return the point after a damped Newton step with a line search, the quadratic's gradient, and the length."""
    residual, in_support = penalty.residual(z, gradient, weight)
    support = np.flatnonzero(in_support)
    if isinstance(penalty, Groups):
        newton_matrix = gram[np.ix_(support, support)]
        _add_hessian_of_norms(newton_matrix, penalty, weight, z, support)
        direction = np.zeros(len(z))
        direction[support] = -Cholesky(newton_matrix, damping).solve(residual[support])
    else:
        moves = _moves_of_clusters(cast(SortedNorm, penalty), z, support)
        direction = -(Cholesky(moves @ (moves @ gram).T, damping).solve(moves @ residual) @ moves)

    for length in _STEP_LENGTHS:
        trial = _stopped_at_kinks(penalty, z, z + length * direction)
        gradient_change = gram @ (trial - z)
        model_change = inner(trial - z, gradient + gradient_change / 2) + weight * penalty.change(z, trial)
        if model_change <= _ROUNDING * penalty.value(z):
            return trial, gradient + gradient_change, length
    return z, gradient, 0.0


def _next_damping(damping: float, length: float) -> float:
    """A support that outnumbers the rank of the data has flat directions, along which undamped steps run far off."""
    if length == 1:
        return max(damping / _DAMPING_FACTOR, _DIAGONAL_SHIFT)
    return float(np.clip(damping * _DAMPING_FACTOR, *_DAMPING_AFTER_A_CUT))


def _add_hessian_of_norms(matrix: Array, penalty: Groups, weight: float, z: Array, support: Array) -> None:
    """Add the Hessian on the support. Group k has the block weight * w_k (I - u u') / |z_k|, for u = z_k / |z_k|."""
    labels = penalty.labels[support]
    norms = penalty.norms(z)
    curvatures = weight * divide_or_zero(penalty.weights, norms)[labels]
    unit_vectors = divide_or_zero(z[support], norms[labels])
    rows, columns = np.nonzero(labels[:, None] == labels)
    matrix[rows, columns] += curvatures[rows] * ((rows == columns) - unit_vectors[rows] * unit_vectors[columns])


def _moves_of_clusters(penalty: SortedNorm, z: Array, support: Array) -> ExplicitMatrix:
    """Return a row for each cluster in the support, and each other variable there. It moves them and keeps the ties."""
    size = len(z)
    labels = size + np.arange(size)
    labels[penalty.members] = penalty.clusters(z)
    rates = np.ones(size)
    rates[penalty.members] = np.sign(z[penalty.members]) / penalty.member_scales
    distinct, rows = np.unique(labels[support], return_inverse=True)
    return sp.csr_array((rates[support], (rows, support)), shape=(len(distinct), size))


def _stopped_at_kinks(penalty: NormPenalty, z: Array, trial: Array) -> Array:
    """Return the trial point, with whatever has passed a bound or a kink on its way from z stopped there."""
    pieces = penalty.base.pieces
    trial = np.clip(trial, pieces.lower, pieces.upper)
    has_crossed = (pieces.left < pieces.right) & ((trial - pieces.kink) * (z - pieces.kink) < 0)
    return penalty.stopped_at_kinks_of_norm(z, np.where(has_crossed, pieces.kink, trial))
