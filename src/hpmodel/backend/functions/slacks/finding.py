"""Find the slacks of a program from its coefficients: variables that occur in one row, and otherwise only alone.

A *priced* slack has a cost that is a wedge, as in s >= 0 with the cost C s. A *curved* slack has a smooth cost, such
as a square. The row may be a linear one that is itself a wedge, or for a priced slack a row of a smooth loss.
"""

from __future__ import annotations

from typing import NamedTuple, cast

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.functions.couplings import MOST_COUPLINGS
from hpmodel.backend.functions.slacks.wedges import Slacks, Wedges
from hpmodel.backend.functions.slope_limited import has_inverse_slope
from hpmodel.backend.functions.terms import PiecewiseTerm, Term
from hpmodel.backend.linear.arrays import Array, compressed_rows, row_numbers
from hpmodel.backend.linear.operators.base import Operator
from hpmodel.backend.linear.operators.compound import ColumnBlocks
from hpmodel.backend.linear.operators.elementary import Gather
from hpmodel.backend.program import Program

# A row has a slack for each of its two sides at most. More variables than that are those of a budget.
_MOST_PRICED_PER_ROW = 2

# Unless hardly a row is left, elimination pays only if it removes this fraction of the variables.
_LEAST_FRACTION_REMOVED = 0.25

# A part of an operator may hold slacks if it has at most this many entries for each row. Any other is data.
_MOST_ENTRIES_PER_ROW = 8


class FoundSlacks(NamedTuple):
    """The slacks of one program.

    Attributes
    ----------
    costs
        Each variable's penalty and linear cost, as a wedge. It holds for the priced slacks.
    priced, curved
        The slacks in the linear rows.
    in_losses
        The priced slacks of each loss that has one in every row.
    """

    costs: Wedges
    priced: Slacks
    curved: Slacks
    in_losses: dict[Term, Slacks]


def is_own_cost(term: Term) -> bool:
    """Whether each row of the term is a smooth cost of one variable."""
    return isinstance(term.operator, Gather) and term.function.width == 1 and bool(term.operator.scale.all())


def find_slacks(program: Program) -> FoundSlacks | None:
    """Return the slacks, or None if there are too few to be worth eliminating. Most programs are dismissed at once."""
    smooth = program.smooth
    in_losses = {term: _lone_entries(*_sparse_parts(term)) for term in smooth.terms if _may_hold_slacks(term)}
    in_losses = {term: slacks for term, slacks in in_losses.items() if _covers_rows(slacks, term)}
    in_rows = _candidates_in_rows(program)
    if not (in_losses or len(in_rows.variables)) or any(term.function.is_finite_at_edge for term in smooth.terms):
        return None

    own_cost_counts = np.where(smooth.ridge > 0, 1, 0)
    term_counts = np.zeros(program.size, int)
    for term in [*smooth.terms, *program.coupled]:
        if term in smooth.terms and is_own_cost(term):
            own_cost_counts += np.bincount(cast(Gather, term.operator).index, minlength=program.size)
        else:
            term_counts += _reads(term.operator)
    costs, is_wedge = Wedges.of(program.separable.pieces, smooth.linear)
    is_priced = (term_counts == 1) & (own_cost_counts == 0) & is_wedge
    is_curved = (term_counts == 1) & (own_cost_counts == 1) & (program.separable.pieces.left == 0)
    is_curved &= program.separable.pieces.right == 0

    in_losses = {term: slacks.where(is_priced[slacks.variables]) for term, slacks in in_losses.items()}
    in_losses = {term: slacks for term, slacks in in_losses.items() if _covers_rows(slacks, term)}
    priced, curved = (in_rows.where(is_kind[in_rows.variables]) for is_kind in (is_priced, is_curved))
    if program.linear_rows is not None:
        priced, curved = _in_suitable_rows(program.linear_rows, priced, curved)
    if not (in_losses or _is_worthwhile(program, priced, curved)):
        return None
    return FoundSlacks(costs, priced, curved, in_losses)


def _reads(operator: Operator) -> Array:
    """Return a mask of the columns that are not zero. Random weights keep their entries from cancelling."""
    return operator.adjoint(np.random.default_rng(0).uniform(1, 2, operator.shape[0])) != 0


def _may_hold_slacks(term: Term) -> bool:
    height, width = term.operator.shape
    is_scalar_loss = term.function.width == 1 and has_inverse_slope(term.function)
    return is_scalar_loss and isinstance(term.operator, ColumnBlocks) and 1 < height < width


def _sparse_parts(term: Term) -> tuple[sp.csr_array, Array]:
    """Return the columns of a loss's matrix that no large part of its operator reads, and their variables."""
    operator = term.operator
    assert isinstance(operator, ColumnBlocks)
    height, width = operator.shape
    is_candidate = np.ones(width, bool)
    for part, index in operator.parts:
        if part.is_matrix_free or part.entries() > _MOST_ENTRIES_PER_ROW * height:
            is_candidate[index] = False
    variables = np.flatnonzero(is_candidate)
    columns = sp.csr_array(operator.columns(variables))
    return (columns if term.scale is None else sp.csr_array(columns * term.scale[:, None])), variables


def _lone_entries(matrix: sp.csr_array, variables: Array) -> Slacks:
    """Return the entries that are alone in their columns."""
    is_entry = matrix.data != 0
    column_counts = np.bincount(matrix.indices, is_entry, matrix.shape[1])
    is_lone = is_entry & (column_counts[matrix.indices] == 1)
    return Slacks(variables[matrix.indices[is_lone]], row_numbers(matrix)[is_lone], matrix.data[is_lone])


def _covers_rows(slacks: Slacks, term: Term) -> bool:
    counts = np.bincount(slacks.rows, minlength=len(term.weights))
    return bool(counts.min() > 0 and counts.max() <= _MOST_PRICED_PER_ROW)


def _candidates_in_rows(program: Program) -> Slacks:
    """Return the variables that occur in one linear row only, if they could be enough."""
    rows = program.linear_rows
    none = Slacks(np.zeros(0, int), np.zeros(0, int), np.zeros(0))
    if rows is None or len(rows.weights) == 1:
        return none
    # The columns are counted first, since a sparse copy of dense data would take more memory than the solve.
    matrix = rows.matrix()
    variables = np.flatnonzero((matrix != 0).sum(axis=0) == 1)
    lone = _lone_entries(compressed_rows(matrix[:, variables]), variables)
    return lone if _is_worthwhile(program, none, lone) else none


def _in_suitable_rows(rows: PiecewiseTerm, priced: Slacks, curved: Slacks) -> tuple[Slacks, Slacks]:
    """Keep the slacks of rows that are wedges, have few slacks, and have some other variable as well."""
    count = len(rows.weights)
    _, is_suitable = Wedges.of(rows.function, np.zeros(count))
    priced_counts, curved_counts = (np.bincount(slacks.rows, minlength=count) for slacks in (priced, curved))
    takes_curved = curved_counts == 1
    entry_counts = np.ravel((rows.matrix() != 0).sum(axis=1))
    is_suitable &= (priced_counts <= _MOST_PRICED_PER_ROW) & (priced_counts + takes_curved < entry_counts)
    return priced.where(is_suitable[priced.rows]), curved.where((is_suitable & takes_curved)[curved.rows])


def _is_worthwhile(program: Program, priced: Slacks, curved: Slacks) -> bool:
    """Whether the program shrinks much, or so many rows become smooth that a proximal solver can take the rest."""
    if len(priced.variables) + len(curved.variables) >= _LEAST_FRACTION_REMOVED * program.size:
        return True
    row_count = 0 if program.linear_rows is None else len(program.linear_rows.weights)
    return row_count - len(curved.variables) <= MOST_COUPLINGS < row_count
