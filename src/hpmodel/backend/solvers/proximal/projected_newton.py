"""Projected Newton steps for a separable penalty, where H is known by its products.

They suit the log det of a sum of sparse terms. A product with its Hessian is two products of small matrices, however
many terms there are, and its eigenvalues lie in clusters, which conjugate gradients exploit and gradient steps do not.

Problem:
    minimise <q, z - x> + |z - x|_H^2 / 2 + weight * sum_j g_j(z_j) over the working set.

Steps:
    1. Take a proximal gradient step, which frees each variable that should leave its kink or bound.
    2. Solve Newton's system on the support, by conjugate gradients.
    3. Search along that direction, with each variable stopping at its next kink or bound.

    One such round is made for each model, since a fresh model costs only a few products.

Source:
    Moré and Toraldo, "On the solution of large quadratic programming problems with bound constraints", 1991.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from hpmodel.backend.budget import BLAS_SPEEDUP
from hpmodel.backend.functions.penalties.separable import Separable
from hpmodel.backend.linear.arrays import LEAST_DIAGONAL, Array, inner
from hpmodel.backend.linear.conjugate_gradients import conjugate_gradients
from hpmodel.backend.linear.hessian import Hessian
from hpmodel.backend.solvers.proximal.accelerated import accelerated_iterates
from hpmodel.backend.solvers.proximal.faces import face_around
from hpmodel.backend.solvers.proximal.working_set import RestrictedModel

# The search halves the step. If all these lengths fail, the proximal gradient step stands alone.
_STEP_LENGTHS = 0.5 ** np.arange(12)

# A step is accepted if the model falls by this fraction of what its slope promises.
_SUFFICIENT_DECREASE = 0.1

# Conjugate gradients may take this many steps, and as many more as cost one factorisation.
_LEAST_CONJUGATE_GRADIENT_STEPS = 100


class Products:
    """Multiplies by H[chosen, chosen], and counts the products."""

    def __init__(self, hessian: Hessian, chosen: Array) -> None:
        self.hessian = hessian
        self.chosen = chosen
        self.count = 0

    def __call__(self, v: Array) -> Array:
        self.count += 1
        padded = np.zeros(len(self.hessian.diagonal))
        padded[self.chosen] = v
        return self.hessian.apply(padded)[self.chosen]


def projected_newton(restricted: RestrictedModel, whole_penalty: Separable) -> tuple[Array, Array, bool]:
    """Return the working set's new values, the quadratic's gradient there, and whether products were cheap enough."""
    model = restricted.model
    hessian = model.hessian
    chosen = restricted.chosen
    penalty = whole_penalty.restricted(chosen)
    diagonal = np.maximum(hessian.diagonal_estimate()[chosen], LEAST_DIAGONAL)
    apply_hessian = Products(hessian, chosen)
    charge = partial(model.budget.spend, hessian.work)
    most_steps = _LEAST_CONJUGATE_GRADIENT_STEPS + int(len(chosen) ** 3 / BLAS_SPEEDUP / hessian.work)

    def prox(v: Array, step: Array) -> Array:
        return penalty.prox(v, model.weight * step)

    # 1. Take a proximal gradient step.
    z, gradient, _ = next(accelerated_iterates(apply_hessian, restricted.gradient, restricted.z, prox, diagonal))

    # 2. Solve Newton's system.
    residual, in_support = penalty.residual(z, gradient, model.weight)
    support = np.flatnonzero(in_support)
    apply_on_support = Products(hessian, chosen[support])
    precondition = partial(np.multiply, 1 / diagonal[support])
    direction = np.zeros(len(z))
    direction[support] = conjugate_gradients(
        apply_on_support, precondition, -residual[support], restricted.forcing, most_steps, charge
    )
    has_converged = apply_on_support.count < most_steps

    # 3. Search along the direction.
    face = face_around(z, penalty.table)
    for length in _STEP_LENGTHS:
        trial = np.clip(z + length * direction, face.lower, face.upper)
        gradient_change = apply_hessian(trial - z)
        promised_change = inner(trial - z, residual)
        if promised_change + inner(trial - z, gradient_change) / 2 <= _SUFFICIENT_DECREASE * promised_change:
            return trial, gradient + gradient_change, has_converged
    return z, gradient, has_converged
