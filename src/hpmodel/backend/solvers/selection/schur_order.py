"""An estimate of the order of path-following's Schur complement, made without building the cone program.

Building that program can take longer than another solver's whole solve, so the counts here follow what
`conic/form.py`, `conic/presolve.py` and `conic/dual.py` would do. They only rank the solvers. Path-following counts
again before it factorises, and gives way if the estimate was far too low.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpmodel.backend.functions.epigraph import Epigraph, without_epigraph
from hpmodel.backend.functions.spectral.rule import Spectral
from hpmodel.backend.linear.arrays import Array, compressed_rows, row_numbers
from hpmodel.backend.linear.operators.elementary import Gather
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.selection.structure import is_slack_objective, term_counts

# With this few unknowns the time is the interpreter's, so a closer count would change nothing.
_FEW_UNKNOWNS = 60


class _RowCounts(NamedTuple):
    """What the piecewise linear rows bring.

    A local variable enters one inequality and nothing else, so it is eliminated. A substituted one is an epigraph
    variable that presolve removes, along with the one row that bounds it.
    """

    rows: int = 0
    equalities: int = 0
    local_variables: int = 0
    substituted: int = 0


def estimate(program: Program, added_unknowns: int, spectral: Sequence[Spectral], has_quadratic_form: bool) -> float:
    """The smaller of the orders that the primal and the dual leave, since path-following works on either."""
    # A norm in the objective gets an epigraph variable for each of its rows.
    new_epigraphs = sum(len(term.weights) for term in program.nonpolyhedral if not term.function.is_indicator)
    unknowns = float(program.size + new_epigraphs)
    if unknowns + added_unknowns <= _FEW_UNKNOWNS and not spectral:
        return unknowns + added_unknowns
    unknowns += sum(function.order**2 * function.added_unknowns_per_entry for function in spectral)

    is_epigraph_variable = _epigraph_variables(program)
    counts = _count_rows(program, is_epigraph_variable)
    bounded = program.separable.pieces.nontrivial_rows(program.size)
    substituted = counts.substituted + np.sum(is_epigraph_variable[bounded])
    primal = unknowns + counts.equalities - counts.local_variables - substituted
    # The dual can be formed only for a diagonal Hessian, with no function of slacks in the objective.
    if has_quadratic_form or any(map(is_slack_objective, program.domain_terms)):
        return added_unknowns + primal
    dual = counts.rows - 2 * substituted + _dual_unknowns_of_cones(program, bounded)
    return added_unknowns + max(min(primal, dual), 1)


def _epigraph_variables(program: Program) -> Array:
    """For each variable, whether it is the t of some constraint f(u) <= t."""
    is_epigraph_variable = np.zeros(program.size, bool)
    for term in program.nonpolyhedral:
        if isinstance(term.function, Epigraph):
            height = term.operator.shape[0]
            is_row_of_t = np.arange(height) >= height - len(term.weights)
            is_epigraph_variable |= term.operator.adjoint(is_row_of_t.astype(float)) != 0
    return is_epigraph_variable


def _count_rows(program: Program, is_epigraph_variable: Array) -> _RowCounts:
    term = program.linear_rows
    if term is None:
        return _RowCounts()
    matrix = compressed_rows(term.operator.explicit())
    height = matrix.shape[0]
    row_of_entry = row_numbers(matrix)
    is_equality = np.broadcast_to(term.function.lower == term.function.upper, height)
    # An equality counts twice, so that a variable in one is never taken for local.
    uses = np.bincount(matrix.indices, 1 + is_equality[row_of_entry], program.size)
    enters_other_term = term_counts([*program.smooth.terms, *program.nonpolyhedral], program.size) > 0
    local_variables = min(int(np.sum((uses <= 1) & ~enters_other_term)), height)
    is_removable = is_epigraph_variable & (uses == 1)
    removable_in_row = np.bincount(row_of_entry, is_removable[matrix.indices])
    return _RowCounts(height, is_equality.sum(), local_variables, np.sum(removable_in_row == 1))


def _dual_unknowns_of_cones(program: Program, bounded: Array) -> float:
    """The dual's unknowns and equalities, apart from the multipliers of the piecewise linear rows.

    Where a variable is itself an entry of a cone, its stationarity condition gives that entry's multiplier, which is
    then no unknown. Each variable can do so once, and a variable that nothing holds leaves an equality.
    """
    terms = [*program.smooth.terms, *program.nonpolyhedral]
    on_variables = [term for term in terms if isinstance(term.operator, Gather) and not term.function.is_quadratic]
    cones_entered = term_counts([term for term in on_variables if term.function.width > 1], program.size)
    scalars_entered = term_counts([term for term in on_variables if term.function.width == 1], program.size)
    is_free = (program.smooth.ridge == 0) & (scalars_entered == 0)
    is_free[bounded] = False

    total = float(np.sum(np.maximum(cones_entered - is_free, 0)))
    total += np.sum(is_free & (cones_entered == 0))
    for term in terms:
        # A symmetric matrix has only half its entries as unknowns.
        is_matrix = isinstance(without_epigraph(term.function), Spectral)
        entries = term.operator.shape[0] / 2 if is_matrix else term.operator.shape[0]
        if term not in on_variables:
            total += entries
        elif is_matrix:
            # The entries that are constant, or that repeat a variable, keep their multipliers.
            total += max(entries - np.count_nonzero(term_counts([term], program.size)), 0)
        if term.function.width > 1:
            total += len(term.weights)
    return total
