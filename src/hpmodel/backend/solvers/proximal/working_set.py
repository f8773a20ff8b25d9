"""What the fast subproblem solvers share: solve on the support and the worst violators, then check."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np

from hpmodel.backend.functions.penalties import Penalty
from hpmodel.backend.functions.smooth import Point
from hpmodel.backend.homotopy.model import QuadraticModel
from hpmodel.backend.linear.arrays import Array, inner
from hpmodel.backend.linear.systems import conjugate_gradients
from hpmodel.backend.solvers.proximal.accelerated import PROXIMAL_STEPS, accelerated
from hpmodel.backend.step import Step

LARGEST_GRAM = 3000  # variables; its factorisation then takes as long as hundreds of sweeps
_EXACT = 1e-8  # the relative residual of a solve whose result a theorem relies on
_CONJUGATE_ROUNDS = 5  # rounding makes conjugate gradients take a few times their exact number of steps
_SELECTIONS = 100  # of a working set in one certified step; it doubles each time
_LEAST_ROOM = 128  # newcomers whose Gram matrix costs no more than the gradient
_COLUMNS_PER_NEWCOMER = 100  # likewise for wide data


@dataclass(frozen=True)
class Restriction:
    """The model on a working set, about the point z."""

    model: QuadraticModel
    chosen: Array
    z: Array
    gradient: Array
    forcing: float


def model_error(penalty: Penalty, model: QuadraticModel, z: Array, gradient: Array) -> float:
    """A delta for which the model at z is within delta^2 / 2 of its minimum."""
    hessian, ridge = model.hessian, model.hessian.diagonal
    if any((curvature.diagonal < 0).any() for _, curvature in hessian.parts):
        ridge = np.zeros(len(z))  # a quasi-Newton metric can lie below its diagonal
    bound = penalty.best_decrease(z, gradient, ridge, model.weight)
    if np.isfinite(bound):
        return float(np.sqrt(2 * max(bound, 0.0)))
    return dual_norm(model, penalty.residual(z, gradient, model.weight)[0])


def dual_norm(model: QuadraticModel, vector: Array) -> float:
    """|vector| in the inverse of the metric; infinite outside its range."""
    hessian = model.hessian
    diagonal = np.maximum(hessian.diagonal_estimate(), 1e-100)
    most_steps, tick = _CONJUGATE_ROUNDS * (len(vector) + 4), partial(model.budget.spend, hessian.work)
    solution = conjugate_gradients(hessian.apply, lambda r: r / diagonal, vector, _EXACT, most_steps, tick)
    missed = hessian.apply(solution) - vector
    if inner(missed, missed / diagonal) > _EXACT * inner(vector, vector / diagonal):
        return np.inf
    return float(np.sqrt(max(inner(vector, solution), 0.0)))


class WorkingSet:
    """Subclasses solve the restricted model in a way that suits their penalty."""

    def __init__(self, penalty: Penalty) -> None:
        self.penalty, self.do_products_suffice = penalty, True

    def cheap_extra_weight(self, point: Point) -> float:
        return 0.0

    def solve(self, model: QuadraticModel) -> Step:
        x, wanted = model.x, model.target.accuracy
        if not model.hessian.parts and model.hessian.diagonal.all():
            diagonal = model.hessian.diagonal
            if np.array_equal(self.penalty.admissible_metric(diagonal), diagonal):
                z = self.penalty.prox(x - model.gradient / diagonal, model.weight / diagonal)
                return Step(z, model.hessian.norm(z - x), model.weight * self.penalty.change(x, z), 0.0)
        z, gradient, error = x.copy(), model.gradient, np.inf
        for _ in range(_SELECTIONS):
            chosen = self.select(model, z, gradient)
            forcing = model.target.forcing if wanted is None else _EXACT
            decrement = 0.0
            if len(chosen):
                z[chosen], decrement = self.solve_restricted(
                    Restriction(model, chosen, z[chosen], gradient[chosen], forcing)
                )
            if wanted is None:
                return Step(z, decrement, model.weight * self.penalty.change(x, z))
            gradient = model.gradient + model.hessian.apply(z - x)
            previous, error = error, model_error(self.penalty, model, z, gradient)
            settled = not np.delete(self.penalty.residual(z, gradient, model.weight)[0], chosen).any()
            if error <= wanted or (settled and error >= previous / 2):
                break
        return Step(z, model.hessian.norm(z - x), model.weight * self.penalty.change(x, z), error)

    def room(self, point: Point, support: Array) -> int:
        """How many newcomers one step may take."""
        cheap = max([_LEAST_ROOM] + [operator.shape[1] // _COLUMNS_PER_NEWCOMER for operator in point.smooth.operators])
        return max(cheap, int(np.count_nonzero(support)))

    def select(self, model: QuadraticModel, z: Array, gradient: Array) -> Array:
        residual, support = self.penalty.residual(z, gradient, model.weight)
        violators = np.flatnonzero((residual != 0) & ~support)
        room = self.room(model.point, support)
        if len(violators) > room:
            urgency = np.abs(residual[violators]) / column_sizes(model.point, violators)
            violators = violators[np.argpartition(-urgency, room)[:room]]
        support[violators] = True
        return np.flatnonzero(support)

    def goes_by_products(self, part: Restriction) -> bool:
        """An operator that is only applied has its columns read once proximal steps have proved too slow."""
        return part.model.hessian.is_applied and self.do_products_suffice

    def solve_restricted(self, part: Restriction) -> tuple[Array, float]:
        """The new values on the working set, and the decrement."""
        return self.by_products(part)

    def by_products(self, part: Restriction, most_steps: int = PROXIMAL_STEPS) -> tuple[Array, float]:
        model, chosen = part.model, part.chosen
        penalty, hessian = self.penalty.restricted(chosen), model.hessian.restricted(chosen)
        diagonal = penalty.admissible_metric(np.maximum(hessian.diagonal_estimate(), 1e-100))
        first = penalty.residual(part.z, part.gradient, model.weight)[0]
        goal = part.forcing**2 * inner(first, first / diagonal)
        iterates = accelerated(
            hessian.apply, part.gradient, part.z, lambda v, t: penalty.prox(v, model.weight * t), diagonal
        )
        for iterate in islice(iterates, most_steps):
            z, gradient, subgradient = iterate
            model.budget.spend(hessian.work)
            if inner(gradient + subgradient, (gradient + subgradient) / diagonal) <= goal:
                break
        else:
            self.do_products_suffice = False
        return z, decrement_of(part, z, gradient)


def decrement_of(part: Restriction, z: Array, gradient: Array) -> float:
    """|z - part.z|_H, from the model's gradients at both ends."""
    return float(np.sqrt(max(inner(z - part.z, gradient - part.gradient), 0.0)))


def column_sizes(point: Point, chosen: Array) -> Array:
    """Each variable's unit, so that violations compare fairly whatever the scale of the columns."""
    sizes = np.full(len(chosen), 1e-100)
    for operator in point.smooth.operators:
        sizes += operator.column_norms[chosen]
    return sizes
