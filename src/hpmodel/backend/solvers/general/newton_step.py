"""One step of the loop for a composite g, which is a sum of terms psi_i(D_i x + d_i).

Such a g has no cheap proximal operator, so each quadratic model is an optimisation problem in its own right. A `Method`
minimises it: an interior method, the augmented Lagrangian, splitting, or a working set around one of those. Its answers
are `Candidate`s, which the KKT test ranks. `CompositeSteps` turns the best into a step of the loop.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from hpmodel.backend.budget import STOPS
from hpmodel.backend.functions.smooth import EXACT_FIT_FRACTION, Point
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.homotopy.metrics import Fixed
from hpmodel.backend.homotopy.model import QuadraticModel
from hpmodel.backend.judge.certificate import Certificate, Subgradients
from hpmodel.backend.judge.composite_certificate import CompositeCertificate
from hpmodel.backend.judge.kkt import Residuals, kkt_residuals
from hpmodel.backend.judge.system import TermSystem
from hpmodel.backend.linear.arrays import Array, inner
from hpmodel.backend.solvers.proofs.prover import Prover
from hpmodel.backend.step import Step

# The last model is solved to this fraction of the tolerance, so that its answer also passes as one of the problem.
_TOLERANCE_MARGIN = 0.7

# If f is quadratic, the model is the problem, and a thinner margin will do.
_QUADRATIC_TOLERANCE_MARGIN = 0.95

# A step that a theorem relies on must be as exact as rounding allows.
_CERTIFIED_ACCURACY = 1e-10

# While the quadratic model is itself rough, it is enough to reduce the last iterate's error by this factor.
_FORCING = 0.01

# Each model may have a minimiser though the problem has none, so one step in this many is tested as an unbounded ray.
_STEPS_PER_RAY_TEST = 4

# That test is made only while the error is above this, since a smaller one suggests that a minimiser is near.
_FAR_FROM_STATIONARY = 0.1


class Candidate(NamedTuple):
    """A proposed minimiser of a quadratic model, with the result of its KKT test.

    Attributes
    ----------
    errors
        Two relative errors. The primal one measures feasibility and complementarity, and a larger penalty would reduce
        it. The dual one measures stationarity, and a more exact minimisation would reduce it.
    x
        The point.
    pairs
        For each term, a point near its argument, and a multiplier that is a subgradient there.
    residuals
        The measurements from which the errors come.
    """

    errors: tuple[float, float]
    x: Array
    pairs: Subgradients
    residuals: Residuals

    @property
    def error(self) -> float:
        return max(self.errors)


def best_of(*candidates: Candidate) -> Candidate:
    """Return the candidate with the least error."""
    return min(candidates, key=lambda candidate: candidate.error)


class Accuracy(NamedTuple):
    """The relative error that a method should reach on one model.

    Attributes
    ----------
    enough
        The error at which a method that pays for each digit should stop.
    finest
        The error below which more digits are of no use to the solve.
    """

    enough: float
    finest: float


class Method(Protocol):
    """Minimises quadratic models plus one fixed list of terms. It may carry its state from one model to the next."""

    def minimise(self, model: QuadraticModel, accuracy: Accuracy) -> Candidate:
        """Return the best answer that it can find. Raise `GaveUp`, `Infeasible` or `Unbounded` if it has none."""


class CompositeTerms:
    """The terms of g, and what all methods need to know about them.

    Attributes
    ----------
    system
        The terms, with their matrices written out.
    hessian_diagonal
        An estimate of the diagonal of the Hessian of f at the start.
    is_costless
        For each variable, whether f has neither slope nor curvature in it at the start.
    units
        The scales of the rows, the columns and the solution. A method may refit them.
    prover
        The search for proofs of infeasibility and unboundedness.
    best
        The best candidate that has been assessed for the present model. It outlives a method that is stopped.
    """

    def __init__(self, terms: Sequence[Term], start: Point) -> None:
        self.system = TermSystem(terms)
        self.hessian_diagonal = start.hessian.diagonal_estimate()
        self.is_costless = (self.hessian_diagonal == 0) & (start.gradient == 0)
        self.units = self.system.estimate_scales(start.x, start.gradient, self.hessian_diagonal)
        self.prover = Prover(self.system)
        self.best: Candidate | None = None

    def assess(self, model: QuadraticModel, x: Array, pairs: Subgradients) -> Candidate:
        """Put x and the terms' pairs to the KKT test of the model, and return them as a candidate."""
        point = model.point
        move = x - model.x
        gradient_change = model.hessian.apply(move)
        gradient = model.gradient + gradient_change
        gradient_scale = point.gradient_scale + np.abs(gradient) + EXACT_FIT_FRACTION * np.abs(gradient_change)
        residuals = kkt_residuals(self.system, self.units, model.weight, x, gradient, gradient_scale, pairs)
        value = point.value + inner(model.gradient + gradient_change / 2, move)
        candidate = Candidate(residuals.errors([value], point.smooth.constant), x, pairs, residuals)
        if np.isfinite(candidate.error) and (self.best is None or candidate.error < self.best.error):
            self.best = candidate
        return candidate


class CompositeSteps:
    """The loop's subproblem solver and judge for a composite g.

    Attributes
    ----------
    error
        The relative error of the last iterate on the problem itself. It sets the accuracy of the next model.
    """

    def __init__(self, terms: Sequence[Term], start: Point, method_for: Callable[[CompositeTerms], Method]) -> None:
        self.composite = CompositeTerms(terms, start)
        self.system = self.composite.system
        self.method = method_for(self.composite)
        self.error = 1.0
        self.step_count = 0

    def cheap_extra_weight(self, point: Point) -> float:
        return 0.0

    def judge(self, point: Point, step: Step | None) -> Certificate | None:
        """Return the KKT test of the point with the step's multipliers. There is none before the first step."""
        if step is None:
            return None
        certificate = CompositeCertificate(self.system, self.composite.units, point, step.subgradients)
        self.error = certificate.error
        return certificate

    def solve(self, model: QuadraticModel) -> Step:
        # The condensed Hessian includes the target's shift of the diagonal, which must not be added again.
        metric = Fixed(model.hessian.condensed())
        model = replace(model, metric=metric, target=replace(model.target, diagonal_shift=None))
        candidate = self._minimise(model)
        move = candidate.x - model.x

        self.step_count += 1
        is_due = self.step_count % _STEPS_PER_RAY_TEST == 0 and not model.budget.is_stopping
        if is_due and self.error > _FAR_FROM_STATIONARY:
            self.composite.prover.try_recent_move(model.point, move, self.composite.units, model.budget)

        decrement = model.hessian.norm(move)
        # At the model's minimum, this bounds g(z) - g(x) from above. Unlike that, it is finite at an infeasible x.
        penalty_change = -inner(model.gradient, move) - decrement**2
        # The paper's delta is defined by the model being within delta^2 / 2 of its minimum.
        suboptimality = candidate.residuals.slack + candidate.residuals.stationarity_error
        delta = float(np.sqrt(2 * suboptimality))
        return Step(candidate.x, decrement, penalty_change, delta, subgradients=candidate.pairs)

    def _minimise(self, model: QuadraticModel) -> Candidate:
        """If the method is stopped, its best candidate makes one last step, after which the loop raises the stop."""
        self.composite.best = None
        try:
            return self.method.minimise(model, self._accuracy(model))
        except STOPS as stop:
            if self.composite.best is None:
                raise
            model.budget.postpone(stop)
            return self.composite.best

    def _accuracy(self, model: QuadraticModel) -> Accuracy:
        if model.target.accuracy is not None:
            return Accuracy(_CERTIFIED_ACCURACY, _CERTIFIED_ACCURACY)
        margin = _QUADRATIC_TOLERANCE_MARGIN if model.point.smooth.is_quadratic else _TOLERANCE_MARGIN
        finest = margin * model.target.tolerance
        enough = max(finest, _FORCING * min(self.error, 1.0))
        return Accuracy(enough, finest)
