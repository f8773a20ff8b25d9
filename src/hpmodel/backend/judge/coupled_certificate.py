"""The certificate for f + g where g is a `Penalty` plus a few couplings, whose multipliers the step brings."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hpmodel.backend.functions.couplings import CoupledPenalty
from hpmodel.backend.functions.smooth import Point
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.judge.certificate import CANCELLATION_FLOOR, Subgradients
from hpmodel.backend.judge.kkt import SMALL_ENTRY_FLOOR, violation_in_user_units
from hpmodel.backend.judge.penalty_certificate import PenaltyCertificate
from hpmodel.backend.judge.scaling import entrywise
from hpmodel.backend.judge.subgradients import subgradients_of_norms
from hpmodel.backend.linear.arrays import Array, divide_or_zero, inner, max_abs
from hpmodel.backend.linear.operators.base import Operator
from hpmodel.backend.program import Program
from hpmodel.backend.step import Step
from hpmodel.lazy import cached_property


class CoupledJudge:
    """Certifies each iterate with the multipliers of the step that led to it.

    Attributes
    ----------
    magnitudes
        The operator |C| of each term of couplings.
    """

    def __init__(self, program: Program, split: CoupledPenalty) -> None:
        self.program = program
        self.split = split
        self.magnitudes = [entrywise(term.operator, np.abs) for term in split.couplings]

    def __call__(self, point: Point, step: Step | None) -> CoupledCertificate | None:
        return None if step is None else CoupledCertificate(self, point, step)


class CoupledCertificate(PenaltyCertificate):
    """The certificate of the Lagrangian f(x) + <C'y, x> + penalty(x), together with the couplings' own conditions.

    The duality gap is the Lagrangian's gap plus the couplings' Fenchel-Young slacks. The point may be slightly
    infeasible, so its violation must pass as well.
    """

    def __init__(self, judge: CoupledJudge, point: Point, step: Step) -> None:
        self.judge = judge
        self.pairs = step.subgradients
        terms = judge.split.couplings
        tilt = np.sum([term.operator.adjoint(y) for term, (_, y) in zip(terms, self.pairs)], axis=0)
        super().__init__(judge.split.penalty, point.tilted(tilt), step)

        summands = [*point.summands, self.penalty.value(point.x)]
        self.slack = 0.0
        self.violation = 0.0
        for term, magnitude, (nearby, multiplier) in zip(terms, judge.magnitudes, self.pairs):
            argument = term.argument(term.operator.apply(point.x))
            violation, value, slack = term.function.mismatch(argument, nearby, multiplier, term.weights)
            summands.append(float(value))
            self.slack += slack
            self.violation = max(self.violation, self._relative_violation(term, magnitude, argument, violation))
        self.summands = summands
        self.is_feasible = self.violation == 0

    def _relative_violation(self, term: Term, magnitude: Operator, argument: Array, violation: Array) -> float:
        """Measure the violation as the KKT test does, beside each row's absolute sum and in the user's own units."""
        function = term.function
        absolute_x = np.abs(self.x)
        floor = SMALL_ENTRY_FLOOR * np.sqrt(inner(absolute_x, absolute_x) / len(absolute_x))
        row_sizes = function.row_sums(magnitude.apply(absolute_x + floor) + np.abs(term.shift())) / function.width
        sizes = function.to_entries(row_sizes)
        relative = max_abs(divide_or_zero(violation, np.maximum(sizes, np.abs(violation))))
        return max(relative, violation_in_user_units(term, argument, violation, row_sizes))

    @cached_property
    def gap(self) -> float | None:
        of_lagrangian = super().gap
        return None if of_lagrangian is None else of_lagrangian + self.slack

    @property
    def error(self) -> float:
        return max(super().error, self.violation)

    @cached_property
    def _gradient_scale(self) -> Array:
        absolute_sums = (magnitude.adjoint(np.abs(y)) for magnitude, (_, y) in zip(self.judge.magnitudes, self.pairs))
        scale = sum(absolute_sums) + self.point.gradient_scale
        return scale + CANCELLATION_FLOOR * np.median(scale)

    @cached_property
    def kkt_residual(self) -> float:
        return self._kkt_residual_with(self._least_residual(self.gradient))

    def _kkt_residual_with(self, dual_residual: Array) -> float:
        return max(self._stationarity(dual_residual, self._gradient_scale), self.slack / self.scale, self.violation)

    @property
    def subgradients(self) -> Subgradients:
        program = self.judge.program
        of_bounds, *of_simplex = super().subgradients
        known = dict(zip(self.judge.split.couplings, self.pairs))
        if program.linear_rows is not None and of_simplex:
            known[program.linear_rows] = self._with_simplex_row(*of_simplex)
        norms = [term for term in program.coupled if term not in known]
        if norms:
            left_over = -self.gradient - of_bounds[1]
            known.update(zip(norms, subgradients_of_norms(norms, self.x, left_over)))
        return [of_bounds, *(known[term] for term in program.coupled)]

    def _with_simplex_row(self, of_simplex: Sequence[Array]) -> tuple[Array, Array]:
        """Return the point and the multiplier of all linear rows, given those of the simplex's equality."""
        split = self.judge.split
        assert split.simplex_row is not None
        has_other_rows = split.couplings[0].function.is_polyhedral
        of_others = self.pairs[0] if has_other_rows else (np.zeros(0), np.zeros(0))
        point, multiplier = (np.insert(others, split.simplex_row, own) for others, own in zip(of_others, of_simplex))
        return point, multiplier
