"""Evidence of optimality: a duality gap where a dual point is known, and the KKT residual always."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from hpmodel.backend.functions.conjugate import SeparableConjugate, inseparability
from hpmodel.backend.functions.penalties import Groups, Penalty, Simplex
from hpmodel.backend.functions.smooth import Point
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.judge.descent import Descent, DescentTest
from hpmodel.backend.judge.scaling import entrywise
from hpmodel.backend.linear.arrays import EPSILON, TINY, Array, inner, largest, ratio
from hpmodel.backend.program import Program
from hpmodel.backend.step import Step
from hpmodel.lazy import cached_property

CANCELLATION = 1e-4  # of the terms' sizes: at the default tolerance, a smaller scale would ask for their rounding
_QUADRATIC_REGION = 0.1  # the relative fall below which the next one is about its square
_SHORT_STEP = 1e-6  # of x: along so short a step, every smooth term is quadratic
_STATIONARY = 1e-14  # a residual that is rounding, whatever the last step was


Subgradients: TypeAlias = Sequence[tuple[Array, Array]]


class Pairs(tuple[tuple[Array, Array], ...]):
    """Points and multipliers that fall short of being subgradients there by `excess`, in the objective's units."""

    excess: float

    def __new__(cls, pairs: Subgradients, excess: float = 0.0) -> Pairs:
        self = super().__new__(cls, pairs)
        self.excess = excess
        return self


def objective_scale(summands: Sequence[float], constant: float) -> float:
    """What a gap is relative to: the objective's size, not inflated by a constant nor wiped out by cancellation."""
    total = sum(summands)
    return max(min(abs(total), abs(total + constant)), CANCELLATION * sum(map(abs, summands)), TINY)


class Certificate(ABC):
    """What is known about one candidate for the user's problem."""

    x: Array
    summands: Sequence[float]
    constant: float
    is_feasible = True
    is_costly = False  # assess it only if the solve ends here

    @property
    def objective(self) -> float:
        return sum(self.summands) + self.constant

    @property
    def scale(self) -> float:
        return objective_scale(self.summands, self.constant)

    @property
    def rounding(self) -> float:
        return 8 * EPSILON * (sum(map(abs, self.summands)) + abs(self.constant))

    @property
    @abstractmethod
    def gap(self) -> float | None:
        """An upper bound on the objective minus the optimum."""

    @property
    @abstractmethod
    def kkt_residual(self) -> float: ...

    @property
    @abstractmethod
    def subgradients(self) -> Subgradients:
        """A point and a multiplier for the separable part of g, and then for each of its other terms."""

    @property
    def judged_scale(self) -> float:
        """What an error in the objective is relative to. It is positive even if the optimum is zero."""
        return self.scale

    @property
    def descent_test(self) -> DescentTest | None:
        """None if the residual is already in the objective's own units."""
        return None

    @cached_property
    def _descent(self) -> Descent | None:
        return None if (test := self.descent_test) is None else test.with_step()

    def remaining_fall(self, tolerance: float) -> float:
        """Relative to the objective. The step is worked out only if the residual alone would exceed the tolerance."""
        test = self.descent_test
        fall = 0.0 if test is None else test.without_step()
        return fall if fall <= tolerance or self._descent is None else min(fall, self._descent.fall)

    @property
    def refined_residual(self) -> float:
        """The KKT residual after a step so short that it only takes up the rounding in stiff terms."""
        descent = self._descent
        if descent is None or not descent.length <= _SHORT_STEP:
            return np.inf
        return max(self._residual_with(descent.residual), descent.fall)

    def _residual_with(self, imbalance: Array) -> float:
        raise NotImplementedError

    @property
    def absorbed(self) -> Sequence[Term]:
        """The terms of f that were treated as terms of g. Their subgradients follow those of g."""
        return ()

    @property
    def error(self) -> float:
        """The relative error that is held against the tolerance."""
        return self.kkt_residual if self.gap is None else max(self.gap - self.rounding, 0.0) / self.scale


Judge: TypeAlias = Callable[[Point, Step | None], Certificate | None]


class PenaltyCertificate(Certificate):
    """For f + g with a `Penalty` g. The dual point is the gradient of each term, scaled into the dual's domain."""

    def __init__(self, penalty: Penalty, point: Point, step: Step | None) -> None:
        self.penalty, self.point, self.x = penalty, point, point.x
        self.summands, self.constant = [*point.summands, penalty.value(point.x)], point.smooth.constant
        self.decrement = 0.0 if step is None else step.decrement

    @property
    def pull(self) -> Array:
        """The gradient of the terms whose dual point can be scaled."""
        return self.point.loss_gradient

    @property
    def gradient(self) -> Array:
        return self.point.gradient

    def slack(self, scale: float) -> float:
        """Those terms' share of the gap, once their dual point is scaled."""
        return self.point.fenchel_young(scale) if scale < 1 else 0.0

    @cached_property
    def gap(self) -> float | None:
        point, smooth = self.point, self.point.smooth
        scale = self.penalty.dual_scale(self.pull, smooth.linear, smooth.ridge)
        if scale <= 0:  # a dual point that had to shrink to zero says nothing
            return None
        gradient = self.gradient if scale == 1 else scale * self.pull
        if scale < 1 and (smooth.has_linear or smooth.has_ridge):
            gradient = smooth.linear + gradient + point.ridge_gradient
        total = self.slack(scale) + self.penalty.best_decrease(self.x, gradient, smooth.ridge)
        return max(total, 0.0) + self.rounding if np.isfinite(total) else None

    def stationarity(self, forces: Array) -> float:
        residual = self.penalty.residual(self.x, self.gradient)[0]
        return largest(ratio(residual, forces + np.abs(residual - self.gradient)))

    @cached_property
    def kkt_residual(self) -> float:
        return self.stationarity(self.point.gradient_scale)

    @cached_property
    def descent_test(self) -> DescentTest | None:
        x, hessian = self.x, self.point.hessian
        bends = hessian.diagonal_estimate()
        columns = 1 / np.sqrt(np.where(bends > 0, bends, bends.max() or 1.0))
        support = np.flatnonzero(self.penalty.residual(x, self.gradient)[1])
        size = float(np.sqrt(np.mean((x / columns) ** 2)))

        def residual_after(change: Array) -> Array:
            return self.penalty.residual(x, self.gradient + change)[0]

        return DescentTest(x, hessian, residual_after, self.point.gradient_scale, columns, size, self.scale, support)

    def _residual_with(self, imbalance: Array) -> float:
        return largest(ratio(imbalance, self.point.gradient_scale + np.abs(imbalance - self.gradient)))

    @property
    def error(self) -> float:
        if self.gap is not None:
            return super().error
        # In a narrow valley the residual is small far from the optimum, but the steps are not.
        next_fall = min(self.decrement**2 / self.scale, _QUADRATIC_REGION) ** 2
        return max(self.kkt_residual, next_fall if self.kkt_residual > _STATIONARY else 0)

    @property
    def subgradients(self) -> Subgradients:
        penalty, x, pull = self.penalty, self.x, -self.gradient
        if isinstance(penalty, Simplex):
            multiplier = penalty.multiplier(x, -pull)
            bounds = np.where(x > penalty.lower, 0.0, np.minimum(pull - multiplier * penalty.coefficients, 0))
            return [(x, bounds), (np.array([inner(penalty.coefficients, x)]), np.array([multiplier]))]
        if isinstance(penalty, Groups):
            pull = pull - penalty.group_gradient(x)
            penalty = penalty.base
        return [(x, penalty.residual(x, -pull)[0] + pull)]


def value_ignoring_bounds(term: Term, argument: Array) -> float:
    """Of a term whose argument is in its domain up to rounding."""
    function = term.function
    if function.is_indicator:
        return 0.0
    return inner(term.weights, function.finite_part(argument))


class HomogeneousCertificate(PenaltyCertificate):
    """With further terms that are positively homogeneous, at a feasible x. The step brings their multipliers.

    The conjugate of such a term is zero at its multiplier, and at any fraction of that.
    """

    def __init__(self, program: Program, point: Point, step: Step) -> None:
        super().__init__(program.separable, point, step)
        self.program, self.terms, self.pairs = program, program.coupled, step.subgradients
        if point.x is not step.z:
            self.pairs = [(term.operator.apply(point.x), y) for term, (_, y) in zip(self.terms, self.pairs)]
        self.value = sum(value_ignoring_bounds(term, u) for term, (u, _) in zip(self.terms, self.pairs))
        self.work = sum(inner(u, y) for u, y in self.pairs)
        self.force = sum(term.operator.adjoint(y) for term, (_, y) in zip(self.terms, self.pairs))
        self.summands = [*self.summands, self.value]

    @cached_property
    def pull(self) -> Array:
        return self.point.loss_gradient + self.force

    @cached_property
    def gradient(self) -> Array:
        return self.point.gradient + self.force

    def slack(self, scale: float) -> float:
        return super().slack(scale) + self.value - scale * self.work

    @cached_property
    def gap(self) -> float | None:
        """A separable f has a conjugate of its own, which takes the multipliers as they are."""
        if not self.program.smooth.terms or inseparability(self.program.smooth):
            return super().gap
        conjugates = SeparableConjugate(self.program.smooth, self.program.separable).value(-np.asarray(self.force))
        total = sum(self.summands) + float(conjugates.sum())
        return (
            max(total, 0.0) + self.rounding + EPSILON * np.abs(conjugates).sum() if np.isfinite(total) else super().gap
        )

    @cached_property
    def kkt_residual(self) -> float:
        forces = sum(
            entrywise(term.operator, np.abs).adjoint(np.abs(y)) for term, (_, y) in zip(self.terms, self.pairs)
        )
        forces = forces + self.point.gradient_scale
        return max(self.stationarity(forces + CANCELLATION * forces.mean()), abs(self.slack(1.0)) / self.scale)

    def _residual_with(self, imbalance: Array) -> float:
        return max(super()._residual_with(imbalance), abs(self.slack(1.0)) / self.scale)

    @property
    def subgradients(self) -> Subgradients:
        ridge, penalty = self.point.smooth.ridge, self.program.separable
        if not ridge.all():
            return [*super().subgradients, *self.pairs]
        # This is the multiplier on which the gap rests. It is exact even where x only nearly meets a bound.
        z = penalty.prox(self.x - self.gradient / ridge, 1 / ridge)
        return [(z, penalty.pieces.nearest_subgradient(z, ridge * (self.x - z) - self.gradient)), *self.pairs]
