"""The working-set method that the solvers for separable penalties, groups and simplexes share.

Problem:
    minimise <q, z - x> + |z - x|_H^2 / 2 + weight * g(z), which is the quadratic model of one step of the loop. Here g
    has a cheap proximal operator, and most variables end at one of its kinks or bounds.

Steps:
    1. Select the working set. It holds the support (the variables at which g is smooth) and the worst violators (the
       variables at a kink or a bound that fail their optimality condition).
    2. Minimise the model over the working set, in a way that suits the penalty.
    3. If the schedule asks for a certified accuracy, measure it over all variables, and go back to 1 until it is met.
       Otherwise one pass is enough, since the next step of the loop selects again.

Source:
    The model and its accuracy delta are those of Tran-Dinh, Liang and Toh, Section 3.4. Working sets are standard for
    sparse models, and the rules for their size are our own.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np

from hpmodel.backend.functions.penalties.penalty import Penalty
from hpmodel.backend.functions.smooth import Point
from hpmodel.backend.homotopy.model import QuadraticModel
from hpmodel.backend.linear.arrays import LEAST_DIAGONAL, Array, inner
from hpmodel.backend.linear.conjugate_gradients import conjugate_gradients
from hpmodel.backend.solvers.proximal.accelerated import MOST_PROXIMAL_STEPS, accelerated_iterates
from hpmodel.backend.solvers.proximal.grams import GramMatrices
from hpmodel.backend.step import Step

# No Gram matrix is formed for more variables than this. Its factorisation would take as long as hundreds of sweeps.
LARGEST_GRAM = 3000

# A squared residual below this fraction of the squared terms that make it up is rounding.
SQUARED_ROUNDING = 1e-30

# Besides its product with H, an accelerated step makes about this many passes over the working set.
_PASSES_PER_PROXIMAL_STEP = 30

# A solve whose result a theorem relies on must reach this relative residual.
_CERTIFIED_RESIDUAL = 1e-8

# Rounding makes conjugate gradients take up to about this many times the steps that exact arithmetic would.
_CONJUGATE_GRADIENT_SLOWDOWN = 5

# One certified step selects a working set at most this often. That is ample, as the set can double each time.
_MOST_SELECTIONS = 100

# This many variables may always enter at once, since their Gram matrix costs no more than the gradient.
_LEAST_ENTERING = 128

# With wide data the gradient costs more, so one variable may enter for every so many columns.
_COLUMNS_PER_ENTERING = 100


@dataclass(frozen=True)
class RestrictedModel:
    """A quadratic model as a function of the working set alone.

    Attributes
    ----------
    model
        The model in all variables.
    chosen
        The indices of the variables in the working set.
    z
        Their present values.
    gradient
        The gradient of the model's quadratic part in those variables, at z.
    forcing
        The fraction of the residual that a solve may leave.
    """

    model: QuadraticModel
    chosen: Array
    z: Array
    gradient: Array
    forcing: float

    def decrement(self, z: Array, gradient: Array) -> float:
        """Return the length in H of the move to z. The gradient there gives it without a product with H."""
        return float(np.sqrt(max(inner(z - self.z, gradient - self.gradient), 0.0)))


class WorkingSet:
    """Minimises quadratic models on a working set, by accelerated proximal gradient steps.

    Subclasses override `solve_restricted` with a faster method for their kind of penalty.

    Attributes
    ----------
    penalty
        The function g.
    do_products_suffice
        Whether methods that only multiply by H have always converged in time. Once one has not, it pays to form and
        factorise matrices.
    grams
        The source of the dense Hessians on the working sets.
    """

    def __init__(self, penalty: Penalty) -> None:
        self.penalty = penalty
        self.do_products_suffice = True
        self.grams = GramMatrices()

    def cheap_extra_weight(self, point: Point) -> float:
        return 0.0

    def solve(self, model: QuadraticModel) -> Step:
        penalty = self.penalty
        hessian = model.hessian
        x = model.x

        # In a diagonal metric that suits the penalty, one proximal step is exact.
        is_diagonal = not hessian.parts and hessian.diagonal.all()
        if is_diagonal and np.array_equal(penalty.admissible_metric(hessian.diagonal), hessian.diagonal):
            z = penalty.prox(x - model.gradient / hessian.diagonal, model.weight / hessian.diagonal)
            return Step(z, hessian.norm(z - x), model.weight * penalty.change(x, z), 0.0)

        accuracy = model.target.accuracy
        forcing = model.target.forcing if accuracy is None else _CERTIFIED_RESIDUAL
        z = x.copy()
        gradient = model.gradient
        error = np.inf
        for _ in range(_MOST_SELECTIONS):
            # 1. Select the working set.
            chosen = self.select(model, z, gradient)

            # 2. Minimise over it.
            decrement = 0.0
            if len(chosen):
                restricted = RestrictedModel(model, chosen, z[chosen], gradient[chosen], forcing)
                z[chosen], decrement = self.solve_restricted(restricted)
            if accuracy is None:
                self.grams.observe(decrement)
                return Step(z, decrement, model.weight * penalty.change(x, z))

            # 3. Check the accuracy over all variables.
            gradient = model.gradient_at(z)
            previous_error = error
            error = _model_error(penalty, model, z, gradient)
            residual, _ = penalty.residual(z, gradient, model.weight)
            has_violators = np.delete(residual, chosen).any()
            has_stalled = not has_violators and error >= previous_error / 2
            if error <= accuracy or has_stalled:
                break
        return Step(z, hessian.norm(z - x), model.weight * penalty.change(x, z), error)

    def most_entering(self, point: Point, in_support: Array) -> int:
        """Return how many violators may enter the working set at once. The set may always double."""
        by_width = [operator.shape[1] // _COLUMNS_PER_ENTERING for operator in point.smooth.operators]
        return max(_LEAST_ENTERING, *by_width, int(np.count_nonzero(in_support)))

    def select(self, model: QuadraticModel, z: Array, gradient: Array) -> Array:
        """Return the sorted indices of the support at z and of the worst violators."""
        residual, is_chosen = self.penalty.residual(z, gradient, model.weight)
        violators = np.flatnonzero((residual != 0) & ~is_chosen)
        count = self.most_entering(model.point, is_chosen)
        if len(violators) > count:
            # Dividing by the columns' norms makes the ranking independent of how the columns are scaled.
            violations = np.abs(residual[violators]) / _column_norms(model.point, violators)
            violators = violators[np.argpartition(-violations, count)[:count]]
        is_chosen[violators] = True
        return np.flatnonzero(is_chosen)

    def prefers_products(self, restricted: RestrictedModel) -> bool:
        """Whether H holds a matrix-free operator. Its columns are read only once products have proved too slow."""
        return restricted.model.hessian.is_matrix_free and self.do_products_suffice

    def solve_restricted(self, restricted: RestrictedModel) -> tuple[Array, float]:
        """Minimise the restricted model. Return the working set's new values, and the length of their move in H."""
        return self.solve_by_products(restricted)

    def solve_by_products(
        self, restricted: RestrictedModel, most_steps: int = MOST_PROXIMAL_STEPS
    ) -> tuple[Array, float]:
        """Minimise the restricted model by accelerated proximal gradient steps, which form no matrix."""
        model = restricted.model
        penalty = self.penalty.restricted(restricted.chosen)
        hessian = model.hessian.restricted(restricted.chosen)
        diagonal = penalty.admissible_metric(np.maximum(hessian.diagonal_estimate(), LEAST_DIAGONAL))
        residual, _ = penalty.residual(restricted.z, restricted.gradient, model.weight)
        goal = restricted.forcing**2 * inner(residual, residual / diagonal)

        def prox(v: Array, step: Array) -> Array:
            return penalty.prox(v, model.weight * step)

        iterates = accelerated_iterates(hessian.apply, restricted.gradient, restricted.z, prox, diagonal)
        for iterate in islice(iterates, most_steps):
            z, gradient, subgradient = iterate
            model.budget.spend(hessian.work + _PASSES_PER_PROXIMAL_STEP * len(z))
            residual = gradient + subgradient
            if inner(residual, residual / diagonal) <= goal:
                break
        else:
            self.do_products_suffice = False
        return z, restricted.decrement(z, gradient)


def _column_norms(point: Point, chosen: Array) -> Array:
    """Return the norm of each chosen variable's column, summed over the data matrices of f."""
    norms = np.full(len(chosen), LEAST_DIAGONAL)
    for operator in point.smooth.operators:
        norms += operator.column_norms[chosen]
    return norms


def _model_error(penalty: Penalty, model: QuadraticModel, z: Array, gradient: Array) -> float:
    """Return a delta for which the model at z is within delta^2 / 2 of its minimum.

    Keeping only the ridge of H gives a lower bound on the model whose minimum is cheap. If that bound is not finite,
    the residual in the inverse of H serves.
    """
    ridge = model.hessian.diagonal
    if any((curvature.diagonal < 0).any() for _, curvature in model.hessian.parts):
        # A quasi-Newton metric can lie below its ridge.
        ridge = np.zeros(len(z))
    gap = penalty.best_decrease(z, gradient, ridge, model.weight)
    if np.isfinite(gap):
        return float(np.sqrt(2 * max(gap, 0.0)))
    residual, _ = penalty.residual(z, gradient, model.weight)
    return dual_norm(model, residual)


def dual_norm(model: QuadraticModel, vector: Array) -> float:
    """Return sqrt(v' H^-1 v) for the model's metric H, or infinity if the vector v is outside the range of H."""
    hessian = model.hessian
    diagonal = np.maximum(hessian.diagonal_estimate(), LEAST_DIAGONAL)
    most_steps = _CONJUGATE_GRADIENT_SLOWDOWN * (len(vector) + 4)
    charge = partial(model.budget.spend, hessian.work)
    solution = conjugate_gradients(
        hessian.apply, lambda r: r / diagonal, vector, _CERTIFIED_RESIDUAL, most_steps, charge
    )
    residual = hessian.apply(solution) - vector
    if inner(residual, residual / diagonal) > _CERTIFIED_RESIDUAL * inner(vector, vector / diagonal):
        return np.inf
    return float(np.sqrt(max(inner(vector, solution), 0.0)))
