"""Newton's method on the dual of a quadratic model whose Hessian has a low rank, for a separable penalty.

An experimental design with capped weights is such a model. Thousands of its variables must cross from one bound to the
other, which a method that moves one at a time does slowly. The dual has only as many unknowns as H has rank.

Problem:
    minimise <q, z - x> + |A (z - x)|_C^2 / 2 + |z - x|_D^2 / 2 + weight * sum_j g_j(z_j), where A has few rows. The
    diagonal D is the ridge plus a damping, which makes the dual smooth and fades from one model to the next.

Steps:
    1. For a guess v of A (z - x), the best z is the proximal point of x - (q + A'C v) / D.
    2. Take a Newton step on the equation v = A (z - x). Only the variables at which g is smooth enter its matrix.
    3. Search along that step for the least value of the dual, and go back to 1 until the duality gap is small.

Source:
    Li, Sun and Toh, "A highly efficient semismooth Newton augmented Lagrangian method for solving lasso problems",
    2018. The rule for the damping is our own.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.linalg

from hpmodel.backend.budget import BLAS_SPEEDUP
from hpmodel.backend.functions.penalties.separable import Separable
from hpmodel.backend.homotopy.model import QuadraticModel
from hpmodel.backend.linear.arrays import TINY, Array, dense, inner
from hpmodel.backend.linear.hessian import Hessian
from hpmodel.backend.step import Step

# With more rows of A than this, a factorisation in each Newton step costs more than sweeps over a working set do.
_LARGEST_RANK = 1000

# Up to this many rows, that factorisation costs less than the passes over the variables.
_SMALL_RANK = 150

# Fewer variables than this are swept quickly however singular H is.
_LEAST_VARIABLES = 500

# With more variables than this for each row of A, H is so singular that the model's dual is the easier.
_VARIABLES_PER_RANK = 2

# The first damping is this multiple of the diagonal of H, at which the dual is nearly quadratic.
_FIRST_DAMPING = 10.0

# A smaller damping would magnify the rounding of the gradient into errors in z.
_LEAST_DAMPING = 1e-7

# The damping is multiplied by this after a model that took a single Newton step, and by less the more steps it took.
_FASTEST_FADING = 0.05

# A model that takes this many Newton steps keeps its damping, and one that takes more raises it.
_AFFORDABLE_NEWTON_STEPS = 20

# After this many Newton steps, a fresh model with more damping is the better use of the work.
_MOST_NEWTON_STEPS = 50

# A variable without curvature is damped as if it had this fraction of the mean curvature.
_LEAST_CURVATURE = 1e-3

# The search ends once the dual's slope has fallen to this fraction of its first value.
_FLAT_SLOPE = 0.2

# Or else it ends after this many trials.
_MOST_TRIALS = 30

# Newton's matrix is built from at most this many entries of A. Beyond that, a sample of its columns steers as well.
_MOST_GRAM_ENTRIES = 4_000_000

# Each trial makes about this many passes over the variables.
_PASSES_PER_TRIAL = 6


def rank_bound(hessian: Hessian) -> int:
    """Return the number of rows of A, where H = diag(d) + A'CA."""
    return sum(operator.shape[0] for operator, _ in hessian.parts)


def has_easier_dual(model: QuadraticModel, penalty: Separable) -> bool:
    """Whether the variables that are likely to move far outnumber the rank of H.

    Under an l1 penalty they never do, and sweeps over the columns of a data matrix cope well unless there are caps.
    """
    hessian = model.hessian
    rank = rank_bound(hessian)
    if rank > _LARGEST_RANK or len(model.x) <= max(_LEAST_VARIABLES, _VARIABLES_PER_RANK * rank):
        return False
    if hessian.is_explicit:
        pieces = penalty.pieces
        return 0 < rank <= _SMALL_RANK and bool(np.isfinite(pieces.upper - pieces.lower).all())
    moved_count = int(np.count_nonzero(model.x != penalty.minimiser()))
    return rank <= _SMALL_RANK or moved_count > _VARIABLES_PER_RANK * rank


class LowRankNewton:
    """Minimises quadratic models through their duals.

    Attributes
    ----------
    damping
        The multiple of the diagonal of H that is added to the ridge.
    """

    def __init__(self, penalty: Separable) -> None:
        self.penalty = penalty
        self.damping = _FIRST_DAMPING

    def solve(self, model: QuadraticModel) -> Step:
        dual = _Dual(model, self.penalty, self.damping)
        v = np.zeros(len(dual.curvature))
        unshrunk = model.x - model.gradient * dual.steps
        # 1. Find the best z.
        z = dual.prox(unshrunk)
        step_count = 0
        while step_count < _MOST_NEWTON_STEPS:
            move = z - model.x
            image = dual.image(move)
            residual = v - image
            squared_length = inner(move, move / dual.steps) + inner(image, dual.curvature @ image)
            if not inner(residual, dual.curvature @ residual) > model.target.forcing**2 * squared_length:
                break

            # 2. Find Newton's direction.
            direction = -np.linalg.solve(np.eye(len(v)) + dual.gram_of_free_columns(z) @ dual.curvature, residual)

            # 3. Search along it.
            slope_change = dual.curvature @ direction
            gradient_change = dual.adjoint(slope_change)
            trial = partial(dual.slope_along, v, direction, unshrunk, gradient_change)
            length, z = _flat_point(trial, first_slope=inner(slope_change, residual))
            v = v + length * direction
            unshrunk = unshrunk - length * dual.steps * gradient_change
            step_count += 1

        fading = _FASTEST_FADING ** (1 - step_count / _AFFORDABLE_NEWTON_STEPS)
        self.damping = max(self.damping * fading, _LEAST_DAMPING)
        return Step(z, model.hessian.norm(z - model.x), model.weight * self.penalty.change(model.x, z))


class _Dual:
    """The data of one model's dual.

    Attributes
    ----------
    curvature
        The dense matrix C.
    steps
        The diagonal of the inverse of D.
    """

    def __init__(self, model: QuadraticModel, penalty: Separable, damping: float) -> None:
        self.model = model
        self.penalty = penalty
        hessian = model.hessian
        self.operators = [operator for operator, _ in hessian.parts]
        self.cuts = np.cumsum([operator.shape[0] for operator in self.operators])[:-1]
        blocks = (curvature.apply(np.eye(operator.shape[0])) for operator, curvature in hessian.parts)
        self.curvature = scipy.linalg.block_diag(*blocks)

        # The stiff rows of constraints must not set the damping, so only the parts of f do.
        parts_of_f = tuple(part for part in hessian.parts if part[0] in model.point.smooth.operators)
        diagonal = Hessian(hessian.diagonal, parts_of_f).diagonal_estimate()
        diagonal += _LEAST_CURVATURE * diagonal.mean() + TINY
        self.steps = 1 / (hessian.diagonal + damping * diagonal)
        self._proximal_steps = model.weight * self.steps

    def prox(self, unshrunk: Array) -> Array:
        return self.penalty.prox(unshrunk, self._proximal_steps)

    def image(self, move: Array) -> Array:
        return np.concatenate([operator.apply(move) for operator in self.operators])

    def adjoint(self, y: Array) -> Array:
        first, *others = (operator.adjoint(part) for operator, part in zip(self.operators, np.split(y, self.cuts)))
        return sum(others, first)

    def gram_of_free_columns(self, z: Array) -> Array:
        """Return A diag(steps) A' over the variables that are at no kink or bound."""
        height = len(self.curvature)
        free = np.flatnonzero(~self.penalty.pieces.is_pinned(z))
        stride = 1 + height * len(free) // _MOST_GRAM_ENTRIES
        free = free[::stride]
        self.model.budget.spend(self.model.hessian.work + height**2 * (len(free) + height) / BLAS_SPEEDUP)
        columns = np.vstack([dense(operator.columns(free)) for operator in self.operators])
        columns *= np.sqrt(stride * self.steps[free])
        return columns @ columns.T

    def slope_along(
        self, v: Array, direction: Array, unshrunk: Array, gradient_change: Array, length: float
    ) -> tuple[float, Array]:
        """Return the dual's slope at v + length * direction, and the best z there."""
        self.model.budget.spend(_PASSES_PER_TRIAL * len(unshrunk))
        z = self.prox(unshrunk - length * self.steps * gradient_change)
        of_quadratic = inner(self.curvature @ direction, v + length * direction)
        return of_quadratic - inner(gradient_change, z - self.model.x), z


def _flat_point(trial: Callable[[float], tuple[float, Array]], first_slope: float) -> tuple[float, Array]:
    """Return a length up to one at which a convex function is nearly flat, and the point that `trial` gives there."""
    short, short_slope = 0.0, first_slope
    long = length = 1.0
    long_slope, z = trial(long)
    slope = max(long_slope, 0.0)
    for _ in range(_MOST_TRIALS):
        if not abs(slope) > _FLAT_SLOPE * abs(first_slope):
            break
        # The secant's root falls far short where the slope has a sharp bend, so the mean of it and `long` is safer.
        secant_root = short + (long - short) * short_slope / (short_slope - long_slope)
        length = float(np.sqrt(secant_root * long)) if slope < 0 else secant_root
        slope, z = trial(length)
        if slope < 0:
            short, short_slope = length, slope
        else:
            long, long_slope = length, slope
    return length, z
