"""The simplex: an active-set method on a working set."""

from __future__ import annotations

import numpy as np

from hpmodel.backend.functions.penalties import Simplex
from hpmodel.backend.homotopy.model import QuadraticModel
from hpmodel.backend.kernels.active_set import simplex_quadratic
from hpmodel.backend.linear.arrays import Array, largest
from hpmodel.backend.solvers.proximal.working_set import LARGEST_GRAM, Restriction, WorkingSet, decrement_of

_LEAST_ROOM = 32  # newcomers in one step; the active set takes them one at a time
_LARGEST_COMPARISON = 50_000  # entries of the support's columns, beyond which finding neighbours costs too much
_MOVES = 20  # for each variable, which only cycling would use up
_UNINTERRUPTED = 10**9  # multiplications between looks at the clock
_LINEAR_LIFT = 1e-3  # of the gradient, so that a model without curvature still has a definite matrix
_CROWD = 2000  # more violators than this are thinned out before they are compared


class ActiveSet(WorkingSet):
    penalty: Simplex

    def select(self, model: QuadraticModel, z: Array, gradient: Array) -> Array:
        """The worst violators tend to be neighbours, so take the worst near each point of the support."""
        simplex = self.penalty
        support, costs = np.flatnonzero(z > simplex.lower), gradient / simplex.coefficients
        violators = np.flatnonzero(costs < costs[support].min())
        room = max(len(support), _LEAST_ROOM)
        if len(violators) <= room:
            return np.union1d(support, violators)
        worst = violators[np.argmin(costs[violators])]
        if sum(operator.shape[0] for operator, _ in model.hessian.parts) * len(support) > _LARGEST_COMPARISON:
            return np.union1d(support, violators[np.argpartition(costs[violators], room)[:room]])
        violators = violators[:: 1 + len(violators) // _CROWD]
        violators = violators[np.argsort(costs[violators])]
        sizes = np.sqrt(np.maximum(model.hessian.block(support).diagonal(), 1e-100))
        nearest = np.argmax(model.hessian.cross(violators, support) / sizes, axis=1)
        leaders = violators[np.unique(nearest, return_index=True)[1]]
        return np.union1d(support, np.concatenate([[worst], leaders, violators[:: 1 + len(violators) // room]]))

    def solve_restricted(self, part: Restriction) -> tuple[Array, float]:
        if len(part.chosen) > LARGEST_GRAM or self.goes_by_products(part):
            return self.by_products(part)
        simplex = self.penalty.restricted(part.chosen)
        gram = part.model.hessian.block(part.chosen) / np.outer(simplex.coefficients, simplex.coefficients)
        spending, gradient = (part.z - simplex.lower) * simplex.coefficients, part.gradient / simplex.coefficients
        goal = 1e-14 * largest(gradient)
        lift = float(np.median(gram.diagonal())) + _LINEAR_LIFT * largest(gradient) / simplex.budget
        moves = _MOVES + _UNINTERRUPTED // len(gram) ** 3
        for _ in range(2 + 10 * len(gram) // moves):
            part.model.budget.spend(gram.size * len(gram))
            if simplex_quadratic(gram, gradient, spending, lift, goal, min(moves, _MOVES * len(gram))):
                break
        z = simplex.onto_plane(simplex.lower + spending / simplex.coefficients)
        return z, decrement_of(part, z, gradient * simplex.coefficients)
