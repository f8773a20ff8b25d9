"""The scales of the columns and rows of a packed model, by Ruiz's equilibration.

Curtis and Reid's least-squares scaling would let the small entries of a dynamical system add up along time.

Source: Ruiz, "A scaling algorithm to equilibrate both rows and columns norms in matrices", 2001.
"""

from __future__ import annotations

import numpy as np

from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, divide_or_zero, row_numbers

# Each round about halves the orders of magnitude by which a row or column is off, so a few are enough.
_ROUNDS = 8


def equilibrate(P: ExplicitMatrix, A: ExplicitMatrix, cone_starts: Array) -> tuple[Array, Array]:
    """Return scales for the columns and for the rows of the CSR matrix A that bring each one's largest entry near one.

    The square roots of P's diagonal count as one more row, which is normalised to a largest entry of one.
    """
    height, width = A.shape
    rows, columns = row_numbers(A), A.indices
    sizes = np.abs(A.data)
    diagonal_roots = np.sqrt(P.diagonal())
    column_scales = np.ones(width)
    row_scales = np.ones(height)
    for _ in range(_ROUNDS):
        scaled_sizes = sizes * row_scales[rows] * column_scales[columns]
        scaled_roots = diagonal_roots * column_scales
        row_maxima = np.zeros(height)
        column_maxima = divide_or_zero(scaled_roots, scaled_roots.max())
        np.maximum.at(row_maxima, rows, scaled_sizes)
        np.maximum.at(column_maxima, columns, scaled_sizes)
        row_scales /= np.sqrt(np.where(row_maxima > 0, row_maxima, 1.0))
        column_scales /= np.sqrt(np.where(column_maxima > 0, column_maxima, 1.0))

    # A cone stays the same cone only if its rows share one scale.
    if len(cone_starts) > 1:
        cone_scales = np.minimum.reduceat(row_scales, cone_starts[:-1])
        row_scales[cone_starts[0] :] = np.repeat(cone_scales, np.diff(cone_starts))
    return column_scales, row_scales
