"""The evidence that a point is optimal: a duality gap where a dual point is known, and the KKT residual always.

Each kind of model has its own subclass of `Certificate`, in a file named `*_certificate.py`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from hpmodel.backend.functions.smooth import Point
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.judge.descent import Descent, DescentTest
from hpmodel.backend.linear.arrays import EPSILON, TINY, Array, inner
from hpmodel.backend.step import Step
from hpmodel.lazy import cached_property

# The scale of a sum is at least this fraction of its absolute sum. With a smaller scale, the default tolerance would
# ask for digits that rounding has destroyed.
CANCELLATION_FLOOR = 1e-4

# The rounding error of an objective is taken to be this fraction of its absolute sum.
_OBJECTIVE_ROUNDING = 8 * EPSILON

# Along a step that is shorter than this fraction of x, every smooth term is as good as quadratic.
_SHORT_STEP = 1e-6

# One pair (p, y) for each term, where the multiplier y is a subgradient of the term at the point p.
Subgradients: TypeAlias = Sequence[tuple[Array, Array]]


class InexactSubgradients(tuple[tuple[Array, Array], ...]):
    """Pairs (p, y) in which y is only nearly a subgradient at p.

    Attributes
    ----------
    slack
        The sum of psi(p) + psi*(y) - <y, p> over the weighted terms. It is zero for exact subgradients, and counts as
        an error in the objective.
    """

    slack: float

    def __new__(cls, pairs: Subgradients, slack: float = 0.0) -> InexactSubgradients:
        self = super().__new__(cls, pairs)
        self.slack = slack
        return self


def objective_scale(summands: Sequence[float], constant: float) -> float:
    """The size of the objective sum(summands) + constant, relative to which an error in it is measured.

    The constant counts only if it makes the size smaller, so adding one cannot loosen a test. The size is at least
    `CANCELLATION_FLOOR` * sum(|summands|).
    """
    total = sum(summands)
    size = min(abs(total), abs(total + constant))
    return max(size, CANCELLATION_FLOOR * sum(map(abs, summands)), TINY)


def value_ignoring_bounds(term: Term, argument: Array) -> float:
    """The term's value at an argument that may lie outside its domain by rounding."""
    function = term.function
    if function.is_indicator:
        return 0.0
    return inner(term.weights, function.finite_part(argument))


class Certificate(ABC):
    """What is known about one candidate solution of the user's problem.

    Attributes
    ----------
    x
        The candidate.
    summands, constant
        The parts of the objective at x. They are kept apart because their sizes tell its scale and its rounding.
    is_feasible
        Whether x is feasible enough for its objective to be compared with that of another point.
    is_costly
        Whether the certificate should be evaluated only if the solve ends at x.
    """

    x: Array
    summands: Sequence[float]
    constant: float
    is_feasible = True
    is_costly = False

    @property
    @abstractmethod
    def gap(self) -> float | None:
        """An upper bound on the objective minus the optimum, or None if no feasible dual point is known."""

    @property
    @abstractmethod
    def kkt_residual(self) -> float:
        """The largest relative violation of the optimality conditions."""

    @property
    @abstractmethod
    def subgradients(self) -> Subgradients:
        """A point and a multiplier for the separable part of g, and then for each of its other terms."""

    @property
    def absorbed_terms(self) -> Sequence[Term]:
        """The terms of f that the solver treated as terms of g. Their subgradients follow those of g."""
        return ()

    @property
    def objective(self) -> float:
        return sum(self.summands) + self.constant

    @property
    def scale(self) -> float:
        """The size of the objective, as `objective_scale` defines it."""
        return objective_scale(self.summands, self.constant)

    @property
    def floored_scale(self) -> float:
        """The scale, raised to a floor if the certificate has one for an objective that is near zero."""
        return self.scale

    @property
    def rounding(self) -> float:
        """An allowance for the rounding error in the objective. A gap includes it."""
        return _OBJECTIVE_ROUNDING * (sum(map(abs, self.summands)) + abs(self.constant))

    @property
    def error(self) -> float:
        """The relative error of x: (gap - rounding) / scale if there is a gap, and otherwise the KKT residual."""
        if self.gap is None:
            return self.kkt_residual
        return max(self.gap - self.rounding, 0.0) / self.scale

    @property
    def descent_test(self) -> DescentTest | None:
        """The test of how far the objective could still fall, or None if the certificate needs no such test."""
        return None

    @cached_property
    def _descent(self) -> Descent | None:
        test = self.descent_test
        return None if test is None else test.after_newton_step()

    def remaining_decrease(self, tolerance: float) -> float:
        """An estimate of how far the objective could still fall, relative to its scale.

        A Newton step is computed only if the first-order estimate exceeds the tolerance.
        """
        test = self.descent_test
        decrease = 0.0 if test is None else test.first_order_decrease()
        if decrease <= tolerance or self._descent is None:
            return decrease
        return min(decrease, self._descent.decrease)

    def refined_residual(self, goal: float) -> float:
        """The KKT residual after a Newton step so short that it only removes the rounding in stiff terms.

        It is at least the relative decrease that the descent test finds, and is infinite if there is no such step.
        The step can take a large factorisation, so it is left out if not even an exact one would meet the `goal`.
        """
        if self.descent_test is None or self._kkt_residual_with(np.zeros(len(self.x))) > goal:
            return np.inf
        descent = self._descent
        if descent is None or not descent.step_length <= _SHORT_STEP:
            return np.inf
        return max(self._kkt_residual_with(descent.residual), descent.decrease)

    def _kkt_residual_with(self, dual_residual: Array) -> float:
        """The KKT residual if the Lagrangian had this gradient. A subclass with a `descent_test` must define it."""
        raise NotImplementedError


# The loop calls a judge with each iterate and the step that led to it. None means that there is no evidence yet.
Judge: TypeAlias = Callable[[Point, Step | None], Certificate | None]
