"""Working sets of columns and of rows, around the general solvers."""

from __future__ import annotations

import numpy as np

from hpmodel.backend.functions.epigraph import Epigraph
from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.conic.method import CONE_FORM_WORK
from hpmodel.backend.solvers.general.newton_step import CompositeTerms, Method
from hpmodel.backend.solvers.general.solver import GeneralSolver
from hpmodel.backend.solvers.general.working_sets.columns import LEAST_ROOM, ColumnScreening, can_rest, local_rows
from hpmodel.backend.solvers.general.working_sets.rows import RowScreening, first_size, followers
from hpmodel.backend.solvers.selection.sizes import ModelSizes
from hpmodel.backend.solvers.solver import Cost, Fit, Table

_COLUMN_ROUNDS, _ROW_ROUNDS = 5, 4  # parts that are typically solved
_ROUND = 5 * CONE_FORM_WORK  # what choosing a part and a solver for it adds to each
_PASSES = 40  # over the whole data, for units, prices and the test
_SPARE = 2  # variables in the working set for each that ends in the support
_MOST_SHARE = 0.6  # of the model, that a working set may be expected to hold
_COPIES = 4  # of the data


class _ScreeningSolver(GeneralSolver):
    def __init__(self, inner: Table) -> None:
        self.inner = inner

    def _cost(self, program: Program, rounds: int, share: float) -> Cost:
        if share > _MOST_SHARE:  # it would only repeat the inner solver's work, even as a fallback
            return Cost(np.inf, 0.0)
        sizes, whole = program.cached(ModelSizes), min(self.inner.costs(program))
        own = sizes.steps(self.absorbed(program)) * _PASSES * sizes.entries + rounds * _ROUND
        return Cost(own + rounds * share * whole.work, 8 * _COPIES * sizes.entries + share * whole.bytes)


def _resting(program: Program) -> tuple[Array, list[Array]]:
    local = local_rows(program.coupled, ~program.cached(ModelSizes).is_curved)
    return can_rest(program.nonsmooth, local, program.separable.minimiser()), local


class ColumnSolver(_ScreeningSolver):
    name = "column-working-set"
    scope = "Any model in which most variables end at a kink or a bound, or at zero in an l1 ball"
    method = "a general solver on some of the variables, with the multipliers pricing the rest"

    def fits(self, program: Program) -> Fit:
        holds = bool(program.coupled) and bool(program.cached(_resting)[0].any())
        return Fit(
            holds, "variables can rest at a kink or a bound" if holds else "no variable can rest beside a coupled term"
        )

    def cost(self, program: Program) -> Cost:
        """A vertex has no more moving variables than there are other rows, and a kink leaves fewer still."""
        sizes, (resting, local), pieces = program.cached(ModelSizes), program.cached(_resting), program.separable.pieces
        coupling = sum(np.sum(~rows) * term.function.width for term, rows in zip(program.coupled, local))
        support = coupling + sum(operator.shape[0] for operator in program.smooth.operators)
        support += np.count_nonzero(program.smooth.ridge)
        is_sparse = (pieces.left < pieces.right).any() or any(rows.any() for rows in local)
        if is_sparse and (program.smooth.terms or sizes.dense_products):
            support = min(support, max(LEAST_ROOM, coupling))
        elif not (sizes.dense_products or sizes.spectral):  # a sparse factor hardly shrinks with its columns
            support = program.size
        return self._cost(program, _COLUMN_ROUNDS, (np.sum(~resting) + _SPARE * support + LEAST_ROOM) / program.size)

    def method_for(self, program: Program, composite: CompositeTerms) -> Method:
        return ColumnScreening(composite, self.inner)


def _cells(program: Program) -> tuple[int, int]:
    """The inequalities, kinks and cones that could be left out, and the variables that would go with them."""
    pieces, cones = program.separable.pieces, []
    if any(isinstance(term.function, Epigraph) and len(term.weights) > 1 for term in program.nonpolyhedral):
        is_level = ~program.cached(ModelSizes).is_curved & (program.smooth.linear == 0) & (pieces.left == pieces.right)
        cones = followers(program.coupled, is_level)
    rows = sum(int(np.sum(cone.rows < 0)) for cone in cones)
    if program.linear_rows is not None:
        function = program.linear_rows.function
        rows += int(np.sum(function.lower < function.upper))
    return rows, sum(len(cone.columns) for cone in cones)


class RowSolver(_ScreeningSolver):
    name = "row-working-set"
    scope = "Any model with more hinges, absolute values or inequalities of rows than variables"
    method = "a general solver on the rows near their kink or bound, with the rest merged or left out"

    def fits(self, program: Program) -> Fit:
        rows, levels = program.cached(_cells)
        holds = rows > program.size - levels
        return Fit(holds, f"there are {'more' if holds else 'no more'} kinks and inequalities of rows than variables")

    def cost(self, program: Program) -> Cost:
        rows, levels = program.cached(_cells)
        has_kinks = program.linear_rows is not None and not program.linear_rows.function.is_indicator
        left_out = max(rows - first_size(rows, program.size - levels, has_kinks), 0)
        all_rows = max(sum(len(term.weights) for term in program.coupled) - levels, rows)
        return self._cost(
            program, _ROW_ROUNDS, 1.0 if program.cached(ModelSizes).is_mostly_matrices else 1 - left_out / all_rows
        )

    def method_for(self, program: Program, composite: CompositeTerms) -> Method:
        return RowScreening(composite, self.inner)
