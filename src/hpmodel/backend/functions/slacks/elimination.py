"""Minimise a program over its slacks in closed form, and recover them afterwards.

Problem:
    For each row with the argument u, minimise h(u + sum_j a_j s_j) + sum_j g_j(s_j) over its slacks s. At most one of
    the functions is smooth, and the others are wedges.

Steps:
    1. Merge the wedges of a row into one (`wedges.py`). If there is no smooth function, that is the new row.
    2. Otherwise the row becomes a term of f: the smooth function, with its slopes limited to those of the wedge.
    3. Drop the slacks' columns from every operator.

    The minimum is exact, so the reduced program has the same value, gap and multipliers as the user's.

Source:
    The minimum is an infimal convolution, whose conjugate is the sum of the conjugates. See Rockafellar, "Convex
    Analysis", 1970, Section 16.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np

from hpmodel.backend.functions.function import Function
from hpmodel.backend.functions.norms import Square
from hpmodel.backend.functions.slacks.finding import FoundSlacks, find_slacks, is_own_cost
from hpmodel.backend.functions.slacks.wedges import AbsorbedSlacks, Slacks, Wedges
from hpmodel.backend.functions.slope_limited import SlopeLimited, has_inverse_slope
from hpmodel.backend.functions.smooth import Smooth
from hpmodel.backend.functions.terms import PiecewiseTerm, Term
from hpmodel.backend.linear.arrays import Array, compact, compressed_rows, inner
from hpmodel.backend.linear.operators.base import Operator
from hpmodel.backend.linear.operators.compound import ColumnBlocks, Product
from hpmodel.backend.linear.operators.elementary import Gather, Matrix
from hpmodel.backend.program import Program


class _NotInClosedForm(Exception):
    """Some slack has a bound that binds, makes the model unbounded, or leaves a loss with a restricted domain."""


class ReducedLoss(NamedTuple):
    """A loss of f after its priced slacks are eliminated."""

    term: Term
    absorbed: AbsorbedSlacks


class SmoothedRows(NamedTuple):
    """Linear rows that have become a term of f. The term's argument is scale * slack + shift, before it is clipped."""

    term: Term
    slacks: Slacks
    scale: Array
    shift: Array


@dataclass(frozen=True, eq=False)
class Elimination:
    """A program without its slacks, and what it takes to recover them.

    Attributes
    ----------
    reduced
        The program in the variables that are `kept`.
    losses
        The losses that had slacks.
    row_slacks
        The priced slacks of the linear rows, or None if there are no linear rows.
    smoothed
        The rows that had a curved slack.
    remaining_rows, remaining_slopes
        The numbers of the rows that stay linear, and the slope of each that has gone into the linear term of f.
    """

    reduced: Program
    kept: Array
    losses: list[ReducedLoss]
    row_slacks: AbsorbedSlacks | None
    smoothed: list[SmoothedRows]
    remaining_rows: Array
    remaining_slopes: Array


def eliminate_slacks(program: Program) -> Elimination | None:
    """Return the program without its slacks, or None if it has too few, or they have no closed form."""
    found = find_slacks(program)
    if found is None:
        return None
    try:
        with np.errstate(all="ignore"):
            return _Eliminator(program, found).run()
    except _NotInClosedForm:
        return None


class _Eliminator:
    """Builds the reduced program. Its linear term and its constant grow as the rows are rewritten."""

    def __init__(self, program: Program, found: FoundSlacks) -> None:
        self.program = program
        self.found = found
        self.is_kept = np.ones(program.size, bool)
        for slacks in (found.priced, found.curved, *found.in_losses.values()):
            self.is_kept[slacks.variables] = False
        self.kept = np.flatnonzero(self.is_kept)
        self.linear = program.smooth.linear[self.kept]
        self.constant = program.smooth.constant
        self._operators: dict[Operator, Operator] = {}

    def run(self) -> Elimination:
        program = self.program
        smooth = program.smooth
        kept = self.kept
        if not len(kept):
            raise _NotInClosedForm
        losses = [self._reduced_loss(term, slacks) for term, slacks in self.found.in_losses.items()]
        terms = [self._on_kept(term) for term in smooth.terms if term not in self.found.in_losses]

        row_slacks = linear_rows = None
        smoothed = []
        remaining_rows, remaining_slopes = np.zeros(0, int), np.zeros(0)
        if program.linear_rows is not None:
            row_slacks = self._absorbed(_wedges_of(program.linear_rows), self.found.priced)
            smoothed = self._smoothed_rows(program.linear_rows, row_slacks.rows)
            remaining_rows = np.delete(np.arange(len(program.linear_rows.weights)), self.found.curved.rows)
            if len(remaining_rows):
                linear_rows, remaining_slopes = self._remaining_rows(program.linear_rows, row_slacks, remaining_rows)

        terms += [loss.term for loss in losses] + [rows.term for rows in smoothed]
        terms = [term for term in terms if len(term.weights)]
        f = Smooth(tuple(terms), self.linear, smooth.ridge[kept], smooth.centre[kept], self.constant)
        nonpolyhedral = tuple(replace(term, operator=self._operator(term.operator)) for term in program.nonpolyhedral)
        reduced = Program(f, program.separable.restricted(kept), linear_rows, nonpolyhedral)
        return Elimination(reduced, kept, losses, row_slacks, smoothed, remaining_rows, remaining_slopes)

    # 1. Merge the wedges.

    def _absorbed(self, rows: Wedges, slacks: Slacks) -> AbsorbedSlacks:
        absorbed = AbsorbedSlacks(rows, slacks, self.found.costs.rows(slacks.variables))
        if (absorbed.rows.left > absorbed.rows.right).any():
            raise _NotInClosedForm
        return absorbed

    def _remaining_rows(
        self, rows: PiecewiseTerm, absorbed: AbsorbedSlacks, numbers: Array
    ) -> tuple[PiecewiseTerm, Array]:
        """Return the rows that stay linear, and their slopes that go to f. Those without a slack stay as they are."""
        wedges = absorbed.rows.rows(numbers)
        has_slack = np.isin(numbers, absorbed.slacks.rows)
        of_wedges, slopes = wedges.as_piecewise()
        fields = zip(of_wedges.fields, rows.function.rows(numbers).fields)
        function = type(of_wedges)(*(np.where(has_slack, new, old) for new, old in fields))
        slopes = slopes * has_slack

        operator = self._rows_operator(rows, numbers)
        self.linear = self.linear + operator.adjoint(slopes)
        self.constant += float(wedges.value[has_slack].sum()) - inner(slopes, wedges.vertex)
        return PiecewiseTerm(function, np.ones(len(numbers)), operator, sources=rows.sources), slopes

    # 2. Limit the slopes of the smooth functions.

    def _reduced_loss(self, term: Term, slacks: Slacks) -> ReducedLoss:
        absorbed = self._absorbed(Wedges.equalities(len(term.weights)), slacks)
        wedges = absorbed.rows
        function = _slope_limited(term.function, wedges.left / term.weights, wedges.right / term.weights)
        self.constant += float(wedges.value.sum())
        operator = self._operator(term.operator)
        offset = term.shift() - wedges.vertex
        return ReducedLoss(Term(function, term.weights, operator, offset, term.scale, term.sources), absorbed)

    def _smoothed_rows(self, rows: PiecewiseTerm, wedges: Wedges) -> list[SmoothedRows]:
        """Return one term for the curved slacks of the ridge, and one for those of each term of f."""
        smooth = self.program.smooth
        curved = self.found.curved
        (with_ridge,) = np.nonzero(smooth.ridge)
        gather = Gather(with_ridge, np.ones(len(with_ridge)), smooth.size)
        ridge = Term(Square(), smooth.ridge[with_ridge] / 2, gather, -smooth.centre[with_ridge])

        smoothed = []
        for cost in (ridge, *filter(is_own_cost, smooth.terms)):
            place_of_variable = np.full(smooth.size, -1)
            place_of_variable[cast(Gather, cost.operator).index] = np.arange(len(cost.weights))
            slacks = curved.where(place_of_variable[curved.variables] >= 0)
            if len(slacks.variables):
                own_cost = _some_rows(cost, place_of_variable[slacks.variables])
                smoothed.append(self._smoothed(rows, wedges.rows(slacks.rows), slacks, own_cost))
        return smoothed

    def _smoothed(self, rows: PiecewiseTerm, wedges: Wedges, slacks: Slacks, cost: Term) -> SmoothedRows:
        """A row with the value u sits on its vertex if its slack is (vertex - u) / a, which is put in the cost."""
        gather = cast(Gather, cost.operator)
        scale = gather.scale if cost.scale is None else gather.scale * cost.scale
        prices = self.program.smooth.linear[slacks.variables]
        # For a slope y of the wedge, the cost of the slack has the slope -a y.
        limits = [(-slacks.coefficients * y - prices) / (cost.weights * scale) for y in (wedges.left, wedges.right)]
        function = _slope_limited(cost.function, np.minimum(*limits), np.maximum(*limits))

        bounds = self.program.separable.pieces.rows(slacks.variables)
        ends = [scale * bound + cost.shift() for bound in (bounds.lower, bounds.upper)]
        first, last = (function.first, function.last) if isinstance(function, SlopeLimited) else (-np.inf, np.inf)
        is_below = np.maximum(first, cost.function.lower) < np.minimum(*ends)
        is_above = np.minimum(last, cost.function.upper) > np.maximum(*ends)
        if (is_below | is_above).any():
            raise _NotInClosedForm

        operator = self._rows_operator(rows, slacks.rows)
        slack_at_zero = wedges.vertex / slacks.coefficients
        self.linear = self.linear - operator.adjoint(prices / slacks.coefficients)
        self.constant += float(wedges.value.sum()) + inner(prices, slack_at_zero)
        offset = scale * slack_at_zero + cost.shift()
        term = Term(function, cost.weights, operator, offset, -scale / slacks.coefficients, cost.sources)
        return SmoothedRows(term, slacks, scale, cost.shift())

    # 3. Drop the slacks' columns.

    def _on_kept(self, term: Term) -> Term:
        """Return a term of f without the rows that are the costs of slacks."""
        if is_own_cost(term):
            term = _some_rows(term, np.flatnonzero(self.is_kept[cast(Gather, term.operator).index]))
        return replace(term, operator=self._operator(term.operator))

    def _rows_operator(self, rows: PiecewiseTerm, numbers: Array) -> Operator:
        return Matrix(compact(compressed_rows(rows.matrix())[numbers][:, self.kept]))

    def _operator(self, operator: Operator) -> Operator:
        """Terms that shared an operator still do."""
        if operator not in self._operators:
            self._operators[operator] = _without_columns(operator, self.is_kept)
        return self._operators[operator]


def _wedges_of(rows: PiecewiseTerm) -> Wedges:
    wedges, _ = Wedges.of(rows.function, np.zeros(len(rows.weights)))
    return wedges


def _slope_limited(function: Function, least_slopes: Array, greatest_slopes: Array) -> Function:
    if np.isneginf(least_slopes).all() and np.isposinf(greatest_slopes).all():
        return function
    if not has_inverse_slope(function):
        raise _NotInClosedForm
    limited = SlopeLimited(function, least_slopes, greatest_slopes)
    if not limited.is_finite_everywhere:
        raise _NotInClosedForm
    return limited


def _some_rows(term: Term, chosen: Array) -> Term:
    """Return some rows of a term that only selects variables."""
    gather = cast(Gather, term.operator)
    operator = Gather(gather.index[chosen], gather.scale[chosen], gather.shape[1])
    scale = None if term.scale is None else term.scale[chosen]
    return Term(term.function.rows(chosen), term.weights[chosen], operator, term.shift()[chosen], scale, term.sources)


def _without_columns(operator: Operator, is_kept: Array) -> Operator:
    """Return the operator on the kept columns. A part of it that loses none, such as the data, is not copied."""
    kept = np.flatnonzero(is_kept)
    new_numbers = np.maximum(np.cumsum(is_kept) - 1, 0)
    if isinstance(operator, Gather):
        return Gather(new_numbers[operator.index], operator.scale * is_kept[operator.index], len(kept))
    if not isinstance(operator, ColumnBlocks):
        return Product(operator, Matrix(Gather(kept, np.ones(len(kept)), len(is_kept)).explicit().T))

    parts: list[tuple[Operator, Array]] = []
    for part, index in operator.parts:
        (columns,) = np.nonzero(is_kept[index])
        if len(columns) == len(index):
            parts.append((part, new_numbers[index]))
        elif len(columns):
            parts.append((Matrix(compact(part.columns(columns))), new_numbers[index[columns]]))
    if not parts:
        raise _NotInClosedForm
    return ColumnBlocks(parts, len(kept))
