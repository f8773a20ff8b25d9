"""The two solvers that wrap the general solvers in a working set: when they fit, and what they cost.

`columns.py` and `rows.py` each give the problem, the steps and the source of their method. Both solve a
*subproblem* in each *round*, and enlarge the working set by what its answer violates in the whole model.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from hpmodel.backend.functions.terms import Term
from hpmodel.backend.linear.arrays import Array, compressed_rows
from hpmodel.backend.memory import BYTES_PER_NUMBER
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.general.newton_step import CompositeTerms, Method
from hpmodel.backend.solvers.general.solver import GeneralSolver
from hpmodel.backend.solvers.general.working_sets.columns import (
    ENTERING_BATCH,
    ColumnWorkingSet,
    fixable_variables,
    local_rows,
)
from hpmodel.backend.solvers.general.working_sets.removable_cones import has_several_cones, removable_cones
from hpmodel.backend.solvers.general.working_sets.rows import RowWorkingSet, first_working_set_size
from hpmodel.backend.solvers.selection.sizes import ModelSizes
from hpmodel.backend.solvers.solver import Cost, Fit, Table

# A single round adds about this many passes over the whole data to each model, for its scales and its KKT test.
_PASSES_OF_ONE_ROUND = 100

# With fewer entries than this for each variable, the matrices describe a network or a mesh, and hold no data to fit.
_LEAST_DATA_PER_VARIABLE = 8

# The working set holds about this many columns for each that ends in the support.
_COLUMNS_PER_SUPPORT_VARIABLE = 2

# A working set that is expected to hold more of the model than this would only repeat the inner solver's work. It is
# not worth running even as a fallback.
_LARGEST_EXPECTED_FRACTION = 0.6

# The working set's own bookkeeping holds about this many copies of the data.
_DATA_COPIES = 4


class _WrappingSolver(GeneralSolver):
    """A solver that hands its subproblems to the solvers in the table `inner`."""

    def __init__(self, inner: Table) -> None:
        self.inner = inner

    def _cost_of_rounds(self, program: Program, fraction: float, answer: str | None) -> Cost:
        """Return the cost of the rounds, if each subproblem is the given fraction of the model.

        Their number depends on the kind of `answer`, so each kind has its own prices. None stands for a single round.
        """
        if fraction > _LARGEST_EXPECTED_FRACTION:
            return Cost(np.inf, 0.0)
        sizes = program.cached(ModelSizes)
        # A subproblem is taken to cost in proportion to what the cheapest solver needs for the whole model.
        whole = min(self.inner.costs(program), key=lambda cost: cost.work)
        steps = sizes.steps(self.absorbed(program))
        memory = BYTES_PER_NUMBER * _DATA_COPIES * sizes.entries + fraction * whole.bytes
        if answer is None:
            return Cost(_PASSES_OF_ONE_ROUND * steps * sizes.entries + fraction * whole.work, memory)
        amounts = {"models": steps, "data": steps * sizes.entries, "share of the whole": fraction * whole.work}
        return Cost.priced(self.name, {f"{kind}, for {answer}": amount for kind, amount in amounts.items()}, memory)


class _ColumnStructure(NamedTuple):
    """A mask of the variables that can be left out, and for each coupled term a mask of its local rows.

    A *local row* is a short one that ties a few variables to an epigraph variable, as -t <= x <= t does in an l1 ball.
    It leaves the subproblem together with those variables.
    """

    is_fixable: Array
    local: list[Array]


def _column_structure(program: Program) -> _ColumnStructure:
    local = local_rows(program.coupled, ~program.cached(ModelSizes).is_curved)
    return _ColumnStructure(fixable_variables(program.nonsmooth, local, program.separable.minimiser()), local)


def _is_sparse_fit(program: Program, local: list[Array]) -> bool:
    """Whether this is a fit to data with an l1 penalty or ball, whose answer is usually far sparser than a vertex."""
    sizes = program.cached(ModelSizes)
    smooth = program.smooth
    pieces = program.separable.pieces
    kinks = np.broadcast_to(pieces.left < pieces.right, program.size).sum()
    has_loss = bool(smooth.terms) or any(not term.function.is_indicator for term in program.coupled)
    has_data = sizes.entries > _LEAST_DATA_PER_VARIABLE * program.size or bool(sizes.dense_products)
    # A gain and a risk for each variable, as in a portfolio, spread the answer over all of them.
    is_spread = smooth.has_linear and smooth.has_ridge
    if not has_loss or not has_data or is_spread:
        return False
    counts = [rows.sum() * term.function.width for term, rows in zip(program.coupled, local)]
    if kinks + sum(counts) <= program.size / 2:
        return False
    in_chains = sum(count for count, term, rows in zip(counts, program.coupled, local) if _form_a_chain(term, rows))
    return kinks + sum(counts) - in_chains > program.size / 2


def _form_a_chain(term: Term, is_local: Array) -> bool:
    """Whether most of the local rows hang together, as in a monotone sequence, and so make nothing sparse."""
    if not (term.function.is_polyhedral and is_local.any()):
        return False
    rows = compressed_rows(term.operator.explicit()[is_local])
    _, components = connected_components(sp.block_array([[None, rows], [rows.T, None]]), directed=False)
    return bool(np.bincount(components[: rows.shape[0]]).max() > rows.shape[0] / 2)


def _support_of_a_vertex(program: Program, local: list[Array]) -> int:
    """At a vertex, no more variables are off their kinks and bounds than there are rows that are not local."""
    sizes = program.cached(ModelSizes)
    if not (sizes.dense_products or sizes.spectral):
        # A sparse factorisation hardly shrinks with its columns, so all of them count.
        return program.size
    coupling_rows = sum(np.sum(~is_local) * term.function.width for term, is_local in zip(program.coupled, local))
    smooth_rows = sum(operator.shape[0] for operator in program.smooth.operators)
    return int(coupling_rows + smooth_rows + np.count_nonzero(program.smooth.ridge))


class ColumnSolver(_WrappingSolver):
    """The solver that leaves out variables, whose method is in `columns.py`."""

    name = "column-working-set"
    scope = "Any model in which most variables end at a kink or a bound, or at zero in an l1 ball"
    method = "a general solver on some of the variables, with the multipliers pricing the rest"

    def fits(self, program: Program) -> Fit:
        if not program.coupled:
            return Fit(False, "no penalty or constraint couples variables")
        if not program.cached(_column_structure).is_fixable.any():
            return Fit(False, "no variable can be held at a kink or a bound")
        return Fit(True, "variables can be held at a kink or a bound")

    def cost(self, program: Program) -> Cost:
        is_fixable, local = program.cached(_column_structure)
        always_active = np.sum(~is_fixable)
        pieces = program.separable.pieces
        if not (is_fixable & (pieces.lower < pieces.upper)).any():
            # Nothing that is left out could ever enter, so the first round is the last.
            return self._cost_of_rounds(program, always_active / program.size, answer=None)
        if _is_sparse_fit(program, local):
            support, answer = ENTERING_BATCH, "a sparse fit"
        else:
            support, answer = _support_of_a_vertex(program, local), "a vertex"
        admitted = _COLUMNS_PER_SUPPORT_VARIABLE * support + ENTERING_BATCH
        return self._cost_of_rounds(program, (always_active + admitted) / program.size, answer)

    def method_for(self, program: Program, composite: CompositeTerms) -> Method:
        return ColumnWorkingSet(composite, self.inner)


class _RemovableCounts(NamedTuple):
    """How many inequalities, kinks and cones could be left out, and how many epigraph variables would go with them."""

    items: int
    epigraph_variables: int


def _removable_counts(program: Program) -> _RemovableCounts:
    removable = []
    if any(map(has_several_cones, program.nonpolyhedral)):
        pieces = program.separable.pieces
        is_linear = ~program.cached(ModelSizes).is_curved
        is_costless = is_linear & (program.smooth.linear == 0) & (pieces.left == pieces.right)
        removable = removable_cones(program.coupled, is_costless)
    # If a linear row bounds a cone's epigraph variable, the two leave as one item, which the row's count includes.
    items = sum(int(np.sum(~cones.has_bounding_row)) for cones in removable)
    if program.linear_rows is not None:
        rows = program.linear_rows.function
        # An equality always binds, so it is never left out.
        items += int(np.sum(rows.lower < rows.upper))
    return _RemovableCounts(items, sum(len(cones.variables) for cones in removable))


class RowSolver(_WrappingSolver):
    """The solver that leaves out rows, whose method is in `rows.py`."""

    name = "row-working-set"
    scope = "Any model with more hinges, absolute values or inequalities of rows than variables"
    method = "a general solver on the rows near their kink or bound, with the rest merged or left out"

    def fits(self, program: Program) -> Fit:
        counts = program.cached(_removable_counts)
        if counts.items > program.size - counts.epigraph_variables:
            return Fit(True, "there are more kinks and inequalities of rows than variables")
        return Fit(False, "there are no more kinks and inequalities of rows than variables")

    def cost(self, program: Program) -> Cost:
        if program.cached(ModelSizes).is_mostly_matrices:
            # The matrix cones make most of the work, and every subproblem is taken to hold them all.
            return self._cost_of_rounds(program, 1.0, "few rows")
        counts = program.cached(_removable_counts)
        has_kinks = program.linear_rows is not None and not program.linear_rows.function.is_indicator
        kept = first_working_set_size(counts.items, program.size - counts.epigraph_variables, has_kinks)
        left_out = max(counts.items - kept, 0)
        all_rows = sum(len(term.weights) for term in program.coupled) - counts.epigraph_variables
        return self._cost_of_rounds(program, 1 - left_out / max(all_rows, counts.items), "few rows")

    def method_for(self, program: Program, composite: CompositeTerms) -> Method:
        return RowWorkingSet(composite, self.inner)
