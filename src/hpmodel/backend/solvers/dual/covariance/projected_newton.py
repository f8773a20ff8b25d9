"""Projected Newton steps on the dual of covariance estimation. This is the default for a psi that acts on entries.

Projection is harmless in the dual, whose Hessian D -> X D X has few large eigenvalues. The primal's, Z -> W Z W, has
one for each common factor in the data, and cutting off a few entries of Z can undo a whole step.

Problem:
    minimise -tr(XD) + tr(XDXD) / 2 + psi*(Y + D) over D, where X = (S + Y)^-1. This is the dual's Newton model at Y.

Steps:
    1. Estimate the primal Z as the subgradient of psi* that is nearest to minus the gradient of the quadratic.
    2. Find the free entries, in which psi* is smooth. For an l1 penalty, these are the zeros of Z.
    3. Solve Newton's system on the free entries, by conjugate gradients.
    4. Search along that direction, with each entry projected onto its interval. If the step was cut short, hold the
       entries that were clipped and go back to 1.

Source:
    Bertsekas, "Projected Newton methods for optimization problems with simple constraints", 1982. Its use inside the
    dual's Newton model is our own.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from hpmodel.backend.budget import Budget
from hpmodel.backend.functions.covariance import BlockProblem
from hpmodel.backend.functions.smooth import Point
from hpmodel.backend.homotopy.model import QuadraticModel
from hpmodel.backend.judge.covariance_certificate import CovarianceCertificate
from hpmodel.backend.linear.arrays import Array, inner
from hpmodel.backend.linear.conjugate_gradients import conjugate_gradients
from hpmodel.backend.step import Step

# While the diagonal of the scaled X stays below this, W is so well conditioned that single precision steers well.
_SINGLE_PRECISION_LIMIT = 100

# Conjugate gradients stop at this relative residual, since the free set changes too often for an exact solve to pay.
_FORCING = 0.1

# For the same reason they are cut off after this many steps.
_MOST_CONJUGATE_GRADIENT_STEPS = 200

# A proximal step of this many times the natural length picks an element of the subdifferential.
_LONG_STEP = 1e3

# After this many projected steps, a fresh Newton model is the better use of the work.
_MOST_PROJECTIONS = 3

# The line search halves the step until the model does not rise.
_STEP_LENGTHS = 0.5 ** np.arange(20)

# A rise of the model by this fraction of psi* is rounding.
_ROUNDING = 1e-14

# This stands in for the size of a right-hand side that is zero, so that it can be divided by.
_LEAST_SIZE = 1e-300


class _Face(NamedTuple):
    """A region in which psi* is smooth.

    Attributes
    ----------
    is_free
        Whether each entry of Y may move.
    lower, upper
        The interval within which it may.
    curvature
        The second derivative of psi* in each entry, or None if psi* is linear there.
    """

    is_free: Array
    lower: Array
    upper: Array
    curvature: Array | None


class _DualHessian:
    """The map D -> X D X, and its inverse R -> W R W.

    Attributes
    ----------
    scales
        sqrt(W_ii W_jj) for each entry.
    covariance, precision
        W and X, scaled so that W has a unit diagonal. They are in single precision if their condition allows it.
    """

    def __init__(self, problem: BlockProblem, covariance: Array, precision: Array) -> None:
        self.problem = problem
        self.scales = np.sqrt(problem.squared_scales(covariance))
        precision = precision * self.scales
        is_well_conditioned = precision[problem.diagonal].max() < _SINGLE_PRECISION_LIMIT
        self.dtype = np.float32 if is_well_conditioned else np.float64
        self.covariance = (covariance / self.scales).astype(self.dtype)
        self.precision = precision.astype(self.dtype)

    def apply(self, change: Array) -> Array:
        """Return X D X for the change D."""
        scaled_change = (change / self.scales).astype(self.dtype)
        return self.problem.symmetric(self.problem.sandwich(self.precision, scaled_change)) / self.scales

    def solve_on(self, face: _Face, right_side: Array, budget: Budget) -> Array:
        """Solve X D X + curvature * D = right_side for D, on the free entries.

        The preconditioner is R -> W R W, which would be exact if all entries were free and psi* were linear. Entries in
        which the curvature of psi* dominates are divided by their diagonal instead.
        """
        problem = self.problem
        mask = face.is_free.astype(self.dtype)
        curvature = None
        sandwich_mask = mask
        inverse_diagonal = None
        if face.curvature is not None:
            curvature = (face.curvature * self.scales**2).astype(self.dtype)
            hessian_diagonal = problem.squared_scales(self.precision)
            sandwich_mask = mask * (curvature < hessian_diagonal)
            inverse_diagonal = (curvature >= hessian_diagonal) / (curvature + hessian_diagonal)

        def apply(change: Array) -> Array:
            image = problem.sandwich(self.precision, change) * mask
            return image if curvature is None else image + curvature * change

        def precondition(residual: Array) -> Array:
            if inverse_diagonal is None:
                return problem.sandwich(self.covariance, residual) * mask
            by_sandwich = problem.sandwich(self.covariance, residual * sandwich_mask) * sandwich_mask
            return by_sandwich + inverse_diagonal * residual

        # The right-hand side is normalised, so that single precision does not underflow.
        right_side = right_side * self.scales * face.is_free
        size = max(np.abs(right_side).max(), _LEAST_SIZE)
        normalised = (right_side / size).astype(self.dtype)
        charge = partial(budget.spend, 2 * problem.sandwich_work)
        solution = conjugate_gradients(
            apply, precondition, normalised, _FORCING, _MOST_CONJUGATE_GRADIENT_STEPS, charge
        )
        return problem.symmetric(solution) * (size * self.scales)


class ProjectedNewton:
    """Minimises the dual's Newton models.

    Attributes
    ----------
    z
        The latest primal estimate.
    """

    def __init__(self, problem: BlockProblem, estimate: Array) -> None:
        self.problem = problem
        self.z = estimate

    def cheap_extra_weight(self, point: Point) -> float:
        return 0.0

    def judge(self, point: Point, step: Step | None) -> CovarianceCertificate:
        return CovarianceCertificate(self.problem, point, self.z)

    def solve(self, model: QuadraticModel) -> Step:
        problem = self.problem
        y = model.x
        precision = -model.gradient
        hessian = _DualHessian(problem, problem.sample + y, precision)
        long_step = _LONG_STEP * problem.squared_scales(precision)
        # This is minus the gradient of the quadratic at y, which is X - X D X.
        descent = precision
        first_penalty = problem.psi_conjugate(y)
        penalty = first_penalty
        is_held = np.zeros(len(y), bool)

        for _ in range(_MOST_PROJECTIONS):
            # 1. Estimate Z.
            z = self._nearest_subgradient(y, descent, long_step)

            # 2. Find the free entries.
            face = self._face(z, is_held)

            # 3. Solve Newton's system.
            direction = hessian.solve_on(face, descent - z, model.budget)

            # 4. Search along the projected direction.
            for length in _STEP_LENGTHS:
                unprojected = y + length * direction
                trial = np.minimum(np.maximum(unprojected, face.lower), face.upper)
                gradient_change = hessian.apply(trial - y)
                trial_penalty = problem.psi_conjugate(trial)
                model_change = inner(trial - y, gradient_change / 2 - descent) + trial_penalty - penalty
                if model_change <= _ROUNDING * abs(penalty):
                    y = trial
                    descent = descent - gradient_change
                    penalty = trial_penalty
                    break
            is_clipped = (trial != unprojected) & face.is_free
            is_held |= is_clipped
            if length == 1 and not is_clipped.any():
                break

        self.z = self._nearest_subgradient(y, descent, long_step)
        decrement = np.sqrt(max(inner(y - model.x, precision - descent), 0.0))
        return Step(y, float(decrement), penalty - first_penalty, None, self.z)

    def _nearest_subgradient(self, y: Array, target: Array, long_step: Array) -> Array:
        """Return the subgradient of psi* at y that is nearest to the target, by a long proximal step of psi."""
        return self.problem.prox(target + long_step * y, long_step)

    def _face(self, z: Array, is_held: Array) -> _Face:
        """Return the region in which psi* is smooth and has the gradient z.

        Where z is at a kink or a bound of psi, psi* is linear on the subdifferential of psi at z. Elsewhere that is a
        single point, so the entry cannot move, unless psi has a ridge, which makes psi* quadratic.
        """
        problem = self.problem
        pieces = problem.pieces
        is_linear = pieces.is_pinned(z) & ~is_held
        lower = pieces.nearest_subgradient(z, np.array(-np.inf))
        upper = pieces.nearest_subgradient(z, np.array(np.inf))
        if not problem.has_ridge:
            return _Face(is_linear, lower, upper, None)
        has_ridge = problem.ridge > 0
        return _Face(
            is_free=is_linear | has_ridge,
            lower=np.where(has_ridge, -np.inf, lower),
            upper=np.where(has_ridge, np.inf, upper),
            curvature=np.where(has_ridge & ~is_linear, 1 / problem.ridge, 0.0),
        )
