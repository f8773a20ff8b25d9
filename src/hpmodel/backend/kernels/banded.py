"""The QR factorisation of a sparse matrix whose rows are short runs of neighbouring columns."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from hpmodel.backend.kernels.arguments import DataEntries, DataIndices, DoubleMatrix, Integers, Pointers, Vector
from hpmodel.backend.kernels.kernel import STATEMENT_COST, kernel
from hpmodel.backend.linear.arrays import Array


def _loss_of_rotations(*arguments: Any) -> float:
    """Each row meets about half of the band's triangle, at a few statements for each entry."""
    row_order: Array = arguments[3]
    bandwidth = arguments[-1].shape[1]
    return 2 * STATEMENT_COST * len(row_order) * bandwidth**2


@kernel(_loss_of_rotations)
def rotate_rows_into_band(
    pointers: Pointers,
    indices: DataIndices,
    values: DataEntries,
    row_order: Integers,
    first_columns: Integers,
    roots: Vector,
    R: DoubleMatrix,
) -> None:
    """Add the rows of diag(roots) B to the triangle R by Givens rotations, so that R'R gains B' diag(roots)^2 B.

    R[j, k] is the entry in row j and column j + k. B is in CSR form, and `row_order` sorts its rows by their
    `first_columns`, which keeps each row from filling in beyond the band.
    """
    size, bandwidth = R.shape
    row = np.empty(bandwidth)
    for i in row_order:
        first = first_columns[i]
        row[:] = 0.0
        for entry in range(pointers[i], pointers[i + 1]):
            row[indices[entry] - first] += roots[i] * values[entry]
        for offset in range(min(bandwidth, size - first)):
            if row[offset] == 0:
                continue
            target = R[first + offset]
            length = math.sqrt(target[0] * target[0] + row[offset] * row[offset])
            if length == 0:
                continue
            cosine = target[0] / length
            sine = row[offset] / length
            for k in range(bandwidth - offset):
                upper, lower = target[k], row[offset + k]
                target[k] = cosine * upper + sine * lower
                row[offset + k] = cosine * lower - sine * upper
