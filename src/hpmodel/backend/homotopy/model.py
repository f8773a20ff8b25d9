"""The subproblem of one step: a target on the path, the quadratic model for it, and what makes and solves that."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

from hpmodel.backend.budget import Budget
from hpmodel.backend.functions.smooth import Point
from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.linear.hessian import Hessian
from hpmodel.backend.step import Step
from hpmodel.lazy import cached_property


@dataclass(frozen=True)
class Target:
    """Where on the path the next step aims, and how accurately its subproblem must be solved.

    Attributes
    ----------
    stage
        The stage of Algorithm 1: 1 reaches the path, 2 follows it, and 3 refines the point at tau = 1.
    extra_weight
        The extra weight s = 1 / tau - 1 of g.
    gradient_shift
        What is added to the gradient of f, which is chiefly -s xi0.
    diagonal_shift
        What is added to the diagonal of the metric.
    accuracy
        The delta of Definition 3.1: the step must come within delta^2 / 2 of the model's minimum over all variables.
        It is None unless the schedule is certified.
    forcing
        If there is no delta, the fraction of the model's residual that may remain, as in an inexact Newton method.
    bound
        The theorem's bound on the distance of the step's end from the path.
    tolerance
        The relative error that the whole solve aims for.
    """

    stage: int
    extra_weight: float = 0.0
    gradient_shift: Array | None = None
    diagonal_shift: Array | None = None
    accuracy: float | None = None
    forcing: float = 0.0
    bound: float | None = None
    tolerance: float = 1e-8


@dataclass(frozen=True, eq=False)
class QuadraticModel:
    """The subproblem P_k of Section 3.4: minimise <gradient, z - x> + |z - x|_H^2 / 2 + weight * g(z) over z.

    The subproblem solver knows g. The gradient and H are computed only if it reads them, so Algorithm 2, which needs
    neither, passes through the loop without inverting a matrix.
    """

    point: Point
    metric: Metric
    target: Target
    budget: Budget

    @property
    def x(self) -> Array:
        """The current iterate."""
        return self.point.x

    @property
    def weight(self) -> float:
        """The weight 1 / tau of g."""
        return 1 + self.target.extra_weight

    @cached_property
    def gradient(self) -> Array:
        """The gradient of f at x, plus the target's shift."""
        shift = self.target.gradient_shift
        return self.point.gradient if shift is None else self.point.gradient + shift

    @cached_property
    def hessian(self) -> Hessian:
        """The matrix H, which is the metric at x plus the target's shift."""
        hessian = self.metric.at(self.point)
        shift = self.target.diagonal_shift
        return hessian if shift is None else hessian.plus_diagonal(shift)

    def gradient_at(self, z: Array) -> Array:
        """Return the gradient of the model's quadratic part at z."""
        return self.gradient + self.hessian.apply(z - self.x)

    def about(self, z: Array, gradient: Array, metric: Metric, target: Target) -> QuadraticModel:
        """Return a model about z with this gradient, for a solver that reads no more of the point than that.

        So f is never evaluated at z.
        """
        point = self.point.smooth.at(z)
        point.gradient = gradient
        return QuadraticModel(point, metric, target, self.budget)


class Metric(Protocol):
    """A rule for the matrix H of each step. The choices are in `metrics`."""

    def at(self, point: Point) -> Hessian:
        """Return H for a step from this point."""

    def observe(self, length: float) -> None:
        """Learn what fraction of the last step was taken."""


class SubproblemSolver(Protocol):
    """A method that minimises quadratic models, for one particular g."""

    def solve(self, model: QuadraticModel) -> Step:
        """Minimise the model to the accuracy that its target asks for."""

    def cheap_extra_weight(self, point: Point) -> float:
        """Return the least extra weight s at which a step from this point stays cheap.

        A larger s gives a sparser step, and so a smaller working set. A solver that gains nothing by that returns zero.
        """
