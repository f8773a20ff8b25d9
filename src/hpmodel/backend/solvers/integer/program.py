"""An integer linear program in the arrays that HiGHS takes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.functions.cones import ConeKind
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, row_numbers, scale_rows
from hpmodel.backend.solvers.conic.description import ConicDescription


@dataclass(frozen=True)
class IntegerProgram:
    """Minimise  unit * costs @ v + constant  subject to  row_lower <= matrix @ v <= row_upper  and bounds on v.

    v is the model's unknowns, followed by those that its penalties need. `integers` lists the entries that must be
    whole numbers. HiGHS's tolerances are absolute, so tiny costs and rows are scaled up, by powers of two. Nothing is
    scaled down, since that would loosen them.
    """

    costs: Array
    unit: float
    constant: float
    matrix: ExplicitMatrix
    row_lower: Array
    row_upper: Array
    lower: Array
    upper: Array
    integers: Array

    @staticmethod
    def of(linear: Array, constant: float, terms: Sequence[Term], integers: Array) -> IntegerProgram:
        """Write down the minimisation of  linear @ x + constant  plus one or more polyhedral terms."""
        description = ConicDescription.of(terms)
        costs = description.costs.copy()
        costs[: len(linear)] += linear
        unit = float(_power_of_two_below_one(typical_size(costs)))

        matrix = sp.csr_array(description.matrix)
        matrix.eliminate_zeros()
        is_equality = np.repeat(
            [block.cone.kind is ConeKind.ZERO for block in description.cones],
            [block.row_count for block in description.cones],
        ).astype(bool)
        row_lower = -description.offset
        row_upper = np.where(is_equality, row_lower, np.inf)

        is_bound = np.diff(matrix.indptr) == 1
        lower, upper = _bounds(matrix[is_bound], row_lower[is_bound], row_upper[is_bound])
        rows = matrix[~is_bound]
        largest_entries = np.zeros(rows.shape[0])
        np.maximum.at(largest_entries, row_numbers(rows), np.abs(rows.data))
        factors = 1 / _power_of_two_below_one(largest_entries)
        return IntegerProgram(
            costs / unit,
            unit,
            constant + description.constant,
            scale_rows(rows, factors),
            row_lower[~is_bound] * factors,
            row_upper[~is_bound] * factors,
            lower,
            upper,
            integers,
        )


def typical_size(numbers: Array) -> float:
    """Return the geometric mean of the sizes of the numbers that are not zero, or one if there are none."""
    sizes = np.abs(numbers[numbers != 0])
    return float(np.exp(np.log(sizes).mean())) if len(sizes) else 1.0


def _power_of_two_below_one(sizes: Array | float) -> Array:
    """Round each size down to a power of two that is at most one. Zero counts as one."""
    return np.exp2(np.floor(np.log2(np.where(np.equal(sizes, 0), 1.0, np.minimum(sizes, 1.0)))))


def _bounds(rows: ExplicitMatrix, row_lower: Array, row_upper: Array) -> tuple[Array, Array]:
    """Return the bounds on the unknowns that rows of one entry each amount to."""
    ends = np.sort([row_lower / rows.data, row_upper / rows.data], axis=0)
    lower = np.full(rows.shape[1], -np.inf)
    upper = np.full(rows.shape[1], np.inf)
    np.maximum.at(lower, rows.indices, ends[0])
    np.minimum.at(upper, rows.indices, ends[1])
    return lower, upper
