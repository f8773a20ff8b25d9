"""An active-set method on a working set, for a simplex.

Problem:
    minimise <q, z - x> + |z - x|_H^2 / 2 over the working set, subject to z >= lower and <c, z - lower> = total, for
    positive coefficients c.

Steps:
    1. Change to the variables u = c * (z - lower), which are nonnegative and have a fixed sum.
    2. Run a primal active-set method on their Gram matrix. Each pivot adds a variable to the support or drops one.
    3. Change back, and undo the drift that rounding has caused in the sum.

Source:
    Nocedal and Wright, "Numerical Optimization", 2006, Section 16.5. The choice of the working set is our own.
"""

from __future__ import annotations

import numpy as np

from hpmodel.backend.functions.penalties.simplex import Simplex
from hpmodel.backend.homotopy.model import QuadraticModel
from hpmodel.backend.kernels.simplex import simplex_quadratic
from hpmodel.backend.linear.arrays import LEAST_DIAGONAL, Array, max_abs
from hpmodel.backend.linear.hessian import Hessian
from hpmodel.backend.solvers.proximal.working_set import LARGEST_GRAM, RestrictedModel, WorkingSet

# This many violators may always enter the working set. It is few, since the active set takes them one at a time.
_LEAST_ENTERING = 32

# If the support's columns have more entries than this, comparing the violators with them costs too much.
_MOST_COMPARED_ENTRIES = 50_000

# More violators than this are thinned out before they are compared.
_MOST_COMPARED_VIOLATORS = 2000

# A start at the centre has all variables in its support. With more than this many, pivots drop them too slowly.
_LARGE_SUPPORT = 150

# So this many models may take proximal steps. A support that is still large after them is likely to stay so.
_THINNING_MODELS = 8

# Only cycling would use up this many pivots for each variable.
_MOST_PIVOTS_PER_VARIABLE = 20

# The kernel returns after about this many multiplications, so that the time limit can be checked.
_WORK_PER_CALL = 10**9

# However large the matrix is, one call of the kernel may make this many pivots.
_LEAST_PIVOTS_PER_CALL = 20

# The kernel is called often enough for at least this many pivots for each variable.
_PLANNED_PIVOTS_PER_VARIABLE = 10

# The Gram matrix is lifted by this fraction of the gradient, so that it is not zero even in a model without curvature.
_LINEAR_LIFT = 1e-3

# A reduced cost below this fraction of the gradient is rounding.
_ROUNDING = 1e-14


class SimplexActiveSet(WorkingSet):
    """Minimises quadratic models over a simplex."""

    penalty: Simplex
    thinning_models_left = _THINNING_MODELS

    def select(self, model: QuadraticModel, z: Array, gradient: Array) -> Array:
        """Return the support, and some of the variables whose marginal cost is below all of those in the support."""
        support = np.flatnonzero(z > self.penalty.lower)
        costs = gradient / self.penalty.coefficients
        violators = np.flatnonzero(costs < costs[support].min())
        count = max(len(support), _LEAST_ENTERING)
        if len(violators) <= count:
            return np.union1d(support, violators)
        height = sum(operator.shape[0] for operator, _ in model.hessian.parts)
        if height * len(support) > _MOST_COMPARED_ENTRIES:
            return np.union1d(support, violators[np.argpartition(costs[violators], count)[:count]])
        return np.union1d(support, _varied_violators(model.hessian, support, violators, costs, count))

    def solve_restricted(self, restricted: RestrictedModel) -> tuple[Array, float]:
        size = len(restricted.chosen)
        if size > LARGEST_GRAM or self.prefers_products(restricted) or self._should_thin_out(restricted):
            return self.solve_by_products(restricted)

        # 1. Change variables.
        simplex = self.penalty.restricted(restricted.chosen)
        coefficients = simplex.coefficients
        gram = restricted.model.hessian.block(restricted.chosen) / np.outer(coefficients, coefficients)
        u = (restricted.z - simplex.lower) * coefficients
        gradient = restricted.gradient / coefficients

        # 2. Pivot. The kernel adds the lift to every entry of the matrix, which changes nothing while sum(u) is fixed.
        tolerance = _ROUNDING * max_abs(gradient)
        lift = float(np.median(gram.diagonal())) + _LINEAR_LIFT * max_abs(gradient) / simplex.total
        pivots_per_call = _LEAST_PIVOTS_PER_CALL + _WORK_PER_CALL // size**3
        most_calls = 2 + _PLANNED_PIVOTS_PER_VARIABLE * size // pivots_per_call
        most_pivots = min(pivots_per_call, _MOST_PIVOTS_PER_VARIABLE * size)
        for _ in range(most_calls):
            restricted.model.budget.spend(size**3)
            is_solved = simplex_quadratic(gram, gradient, u, lift, tolerance, most_pivots)
            if is_solved:
                break

        # 3. Change back.
        z = simplex.rescaled_to_total(simplex.lower + u / coefficients)
        return z, restricted.decrement(z, gradient * coefficients)

    def _should_thin_out(self, restricted: RestrictedModel) -> bool:
        """Whether to take proximal steps, which drop many variables at once. A quadratic has no rough early models."""
        model = restricted.model
        support_size = np.count_nonzero(restricted.z > self.penalty.restricted(restricted.chosen).lower)
        if support_size <= _LARGE_SUPPORT or model.target.accuracy is not None or model.point.smooth.is_quadratic:
            return False
        self.thinning_models_left -= 1
        return self.thinning_models_left >= 0 and self.do_products_suffice


def _varied_violators(hessian: Hessian, support: Array, violators: Array, costs: Array, count: int) -> Array:
    """Choose violators that differ from each other, since the worst ones tend to have nearly equal columns.

    The choice is the worst of all, the worst among those nearest to each variable of the support, and an even sample
    of up to `count` more. Nearness is correlation in H.
    """
    worst = violators[np.argmin(costs[violators])]
    violators = violators[:: 1 + len(violators) // _MOST_COMPARED_VIOLATORS]
    violators = violators[np.argsort(costs[violators])]

    support_norms = np.sqrt(np.maximum(hessian.block(support).diagonal(), LEAST_DIAGONAL))
    nearest_in_support = np.argmax(hessian.off_diagonal_block(violators, support) / support_norms, axis=1)
    _, first_of_each = np.unique(nearest_in_support, return_index=True)

    sample = violators[:: 1 + len(violators) // count]
    return np.concatenate([[worst], violators[first_of_each], sample])
