"""What the parts of the loop hand each other: a target on the path, the quadratic model, and its solution."""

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
    """Where on the path the next step aims, and how accurately."""

    stage: int
    extra_weight: float = 0.0  # s = 1 / tau - 1
    gradient_shift: Array | None = None  # added to the gradient: -s xi0, and the like
    diagonal_shift: Array | None = None  # added to the metric's diagonal
    accuracy: float | None = None  # delta, to be checked over all variables
    forcing: float = 0.0  # without a delta: the share of the residual that may remain
    bound: float | None = None  # what the theorem promises about the step's distance from the path
    tolerance: float = 1e-8  # the relative error that the whole solve aims for


@dataclass(frozen=True, eq=False)
class QuadraticModel:
    """Minimise <gradient, z - x> + |z - x|_H^2 / 2 + weight * g(z): the paper's subproblem P_k."""

    point: Point
    metric: Metric
    target: Target
    budget: Budget

    @property
    def x(self) -> Array:
        return self.point.x

    @property
    def weight(self) -> float:
        return 1 + self.target.extra_weight

    @cached_property
    def gradient(self) -> Array:
        return (
            self.point.gradient
            if self.target.gradient_shift is None
            else self.point.gradient + self.target.gradient_shift
        )

    @cached_property
    def hessian(self) -> Hessian:
        hessian = self.metric.at(self.point)
        return hessian if self.target.diagonal_shift is None else hessian.plus_diagonal(self.target.diagonal_shift)


class Metric(Protocol):
    def at(self, point: Point) -> Hessian: ...

    def observe(self, length: float) -> None:
        """Learn how much of the last step was taken."""


class SubproblemSolver(Protocol):
    def solve(self, model: QuadraticModel) -> Step: ...

    def cheap_extra_weight(self, point: Point) -> float:
        """The least s at which a step from this point stays cheap."""
