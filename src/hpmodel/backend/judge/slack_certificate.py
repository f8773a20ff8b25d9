"""The certificate of the user's program, made from one of the program without its slacks."""

from __future__ import annotations

import numpy as np

from hpmodel.backend.functions.slacks.elimination import Elimination
from hpmodel.backend.functions.slacks.wedges import Wedges
from hpmodel.backend.functions.slope_limited import SlopeLimited
from hpmodel.backend.functions.terms import PiecewiseTerm, Term
from hpmodel.backend.judge.certificate import Certificate, Subgradients
from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.program import Program
from hpmodel.lazy import cached_property


class RestoredCertificate(Certificate):
    """Each slack is set to its best value, at which its own optimality condition holds exactly.

    So the objective, the gap and the residuals are those of the `reduced` certificate, and only the point and the
    multipliers are new.
    """

    def __init__(self, program: Program, elimination: Elimination, reduced: Certificate) -> None:
        self.program = program
        self.elimination = elimination
        self.reduced = reduced
        self.summands = reduced.summands
        self.constant = reduced.constant
        self.is_feasible = reduced.is_feasible
        self.is_costly = reduced.is_costly

    @property
    def gap(self) -> float | None:
        return self.reduced.gap

    @property
    def kkt_residual(self) -> float:
        return self.reduced.kkt_residual

    @property
    def error(self) -> float:
        return self.reduced.error

    @property
    def floored_scale(self) -> float:
        return self.reduced.floored_scale

    def refined_residual(self, goal: float) -> float:
        return self.reduced.refined_residual(goal)

    def remaining_decrease(self, tolerance: float) -> float:
        return self.reduced.remaining_decrease(tolerance)

    @cached_property
    def x(self) -> Array:  # type: ignore[override]
        elimination = self.elimination
        x = np.zeros(self.program.size)
        x[elimination.kept] = self.reduced.x
        for term, absorbed in elimination.losses:
            argument, clipped = self._arguments(term)
            x[absorbed.slacks.variables], _ = absorbed.share_out(argument - clipped)
        if elimination.row_slacks is not None:
            x[elimination.row_slacks.slacks.variables], _ = elimination.row_slacks.share_out(self._excess)
        for term, slacks, scale, shift in elimination.smoothed:
            _, clipped = self._arguments(term)
            x[slacks.variables] = (clipped - shift) / scale
        return x

    def _arguments(self, term: Term) -> tuple[Array, Array]:
        """Return the argument of a term of the reduced f, and the nearest one at which no slope is limited."""
        argument = term.argument(term.operator.apply(self.reduced.x))
        return argument, term.function.clipped(argument) if isinstance(term.function, SlopeLimited) else argument

    @cached_property
    def _excess(self) -> Array:
        """How far each linear row lies above its vertex, once the curved slacks have moved."""
        elimination = self.elimination
        assert elimination.row_slacks is not None
        vertices = elimination.row_slacks.rows.vertex
        excess = np.zeros(len(vertices))
        remaining = elimination.reduced.linear_rows
        if remaining is not None:
            numbers = elimination.remaining_rows
            excess[numbers] = remaining.operator.apply(self.reduced.x) - vertices[numbers]
        for term, slacks, scale, _ in elimination.smoothed:
            argument, clipped = self._arguments(term)
            excess[slacks.rows] = slacks.coefficients * (clipped - argument) / scale
        return excess

    @property
    def subgradients(self) -> Subgradients:
        program = self.program
        kept = self.elimination.kept
        of_kept, *of_coupled = self.reduced.subgradients[: len(self.elimination.reduced.nonsmooth)]
        gradient = program.smooth.at(self.x).gradient
        points = self.x.copy()
        if program.linear_rows is not None:
            of_remaining = None if self.elimination.reduced.linear_rows is None else of_coupled.pop(0)
            of_rows = self._row_pair(program.linear_rows, of_remaining, gradient, points)
            of_coupled.insert(0, of_rows)
            gradient = gradient + program.linear_rows.operator.adjoint(of_rows[1])
        multipliers = program.separable.pieces.nearest_subgradient(points, -gradient)
        points[kept], multipliers[kept] = of_kept
        return [(points, multipliers), *of_coupled]

    def _row_pair(
        self, rows: PiecewiseTerm, of_remaining: tuple[Array, Array] | None, gradient: Array, points: Array
    ) -> tuple[Array, Array]:
        """Return the points and the multipliers of the linear rows, and write the priced slacks' own into `points`."""
        elimination = self.elimination
        absorbed = elimination.row_slacks
        assert absorbed is not None
        excess = self._excess.copy()
        multipliers = np.zeros(len(excess))
        if of_remaining is not None:
            numbers = elimination.remaining_rows
            remaining_points, remaining_multipliers = of_remaining
            excess[numbers] = remaining_points - absorbed.rows.vertex[numbers]
            multipliers[numbers] = remaining_multipliers + elimination.remaining_slopes
        for _, slacks, _, _ in elimination.smoothed:
            multipliers[slacks.rows] = -gradient[slacks.variables] / slacks.coefficients

        points[absorbed.slacks.variables], own_excess = absorbed.share_out(excess)
        own_wedges, _ = Wedges.of(rows.function, np.zeros(len(excess)))
        row_points = own_wedges.vertex + own_excess
        if of_remaining is not None:
            # A row without a slack need not be a wedge, and its point must not be rounded off a bound.
            is_unchanged = ~np.isin(numbers, absorbed.slacks.rows)
            row_points[numbers[is_unchanged]] = remaining_points[is_unchanged]
        return row_points, rows.function.nearest_subgradient(row_points, multipliers)
