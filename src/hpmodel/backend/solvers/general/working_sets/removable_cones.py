"""Find the cones f(u) <= t that a working set of rows can leave out together with their epigraph variables t.

A constraint such as |A_i x + b_i| <= c_i'x + d_i is lowered to a cone |A_i x + b_i| <= t_i and a linear row
t_i <= c_i'x + d_i. If nothing else uses t_i, then the cone, the variable and the row can be left out together. Setting
t_i = f(u_i) afterwards satisfies the cone, and the row shows whether the constraint holds.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.functions.epigraph import Epigraph
from hpmodel.backend.functions.function import Function
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.linear.arrays import Array, compressed_rows, row_numbers
from hpmodel.backend.linear.operators.elementary import Gather, Matrix

# The search writes out every term's matrix. That is too costly for an implicit operator whose rows are this wide.
_WIDE_ROW = 100

# This stands for the row of an epigraph variable that is in no linear row.
_NO_ROW = -1


class RemovableCones(NamedTuple):
    """A term whose cones can each be left out. The arrays have an entry for each cone.

    Attributes
    ----------
    term_number
        The term's place among the coupled terms.
    variables
        The cone's epigraph variable.
    coefficients
        The positive coefficient of that variable in t.
    bounding_rows
        The one linear row that bounds that variable from above, or -1 if there is none.
    """

    term_number: int
    variables: Array
    coefficients: Array
    bounding_rows: Array

    @property
    def has_bounding_row(self) -> Array:
        return self.bounding_rows != _NO_ROW


def has_several_cones(term: Term) -> bool:
    """Whether the term is an epigraph with more than one cone, so that some of them could be left out."""
    return isinstance(term.function, Epigraph) and len(term.weights) > 1


def removable_cones(coupled: Sequence[Term], is_costless: Array) -> list[RemovableCones]:
    """Return the terms with removable cones. `is_costless` marks the variables without slope, curvature or kink."""
    numbers = [number for number, term in enumerate(coupled) if has_several_cones(term)]
    if not numbers or not all(has_several_cones(term) or _is_cheap_to_write_out(term) for term in coupled):
        return []
    size = len(is_costless)
    matrices = [compressed_rows(term.operator.explicit()) for term in coupled]

    # An epigraph variable may be in its own cone, in one linear row that bounds it from above, and nowhere else.
    nonlinear_matrices = matrices
    is_eligible = is_costless
    row_of_variable = np.full(size, _NO_ROW)
    first_function = coupled[0].function
    if first_function.is_polyhedral:
        linear_matrix, *nonlinear_matrices = matrices
        row_of_variable[linear_matrix.indices] = row_numbers(linear_matrix)
        is_eligible = is_eligible & _is_at_most_bounded_above(first_function, linear_matrix)
    nonlinear_uses = sum(np.bincount(matrix.indices, minlength=size) for matrix in nonlinear_matrices)
    is_eligible = is_eligible & (nonlinear_uses == 1)

    removable = []
    for number in numbers:
        # The last entries of an epigraph's argument are its t.
        t_rows = matrices[number][-len(coupled[number].weights) :]
        has_one_variable_each = (np.diff(t_rows.indptr) == 1).all()
        if has_one_variable_each and is_eligible[t_rows.indices].all() and (t_rows.data > 0).all():
            removable.append(RemovableCones(number, t_rows.indices, t_rows.data, row_of_variable[t_rows.indices]))
    if not removable:
        return []

    # A row that bounds the variables of several cones could not leave with any one of them.
    bounding_rows = np.concatenate([cones.bounding_rows[cones.has_bounding_row] for cones in removable])
    return removable if np.bincount(bounding_rows).max(initial=0) <= 1 else []


def _is_cheap_to_write_out(term: Term) -> bool:
    return isinstance(term.operator, Gather | Matrix) or term.function.width < _WIDE_ROW


def _is_at_most_bounded_above(rows: Function, matrix: sp.csr_array) -> Array:
    """For each variable, whether it is in no linear row, or in a single inequality that bounds it from above."""
    left_slope, right_slope = rows.slope_range()
    has_no_lower_bound = rows.lower == -np.inf
    is_inequality = np.equal(left_slope, right_slope) & (has_no_lower_bound != (rows.upper == np.inf))

    row_of_entry = row_numbers(matrix)
    row_signs = np.where(has_no_lower_bound, 1, -1)
    bounds_from_above = is_inequality[row_of_entry] & (row_signs[row_of_entry] * matrix.data > 0)

    size = matrix.shape[1]
    qualifies = np.ones(size, bool)
    qualifies[matrix.indices] = bounds_from_above
    return qualifies & (np.bincount(matrix.indices, minlength=size) <= 1)
