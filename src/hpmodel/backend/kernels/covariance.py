"""Block coordinate ascent on log det W over a box, which is the dual of sparse inverse covariance estimation.

Source: Friedman, Hastie and Tibshirani, "Sparse inverse covariance estimation with the graphical lasso", 2008.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from hpmodel.backend.kernels.arguments import Integers, SingleMatrix
from hpmodel.backend.kernels.helpers import add_multiple
from hpmodel.backend.kernels.kernel import STATEMENT_COST, kernel
from hpmodel.backend.linear.arrays import Array

# A row's lasso gets at most this many passes of coordinate descent. The next sweep resumes it where it stopped.
_MOST_PASSES = 30


def _loss_of_sweep(W: Array, B: Array, lower: Array, upper: Array, rows: Array, *_: Any) -> float:
    """Each row takes a few passes of coordinate descent, or some twenty statements for each entry."""
    return 20 * STATEMENT_COST * len(rows) * len(W)


@kernel(_loss_of_sweep)
def sweep_columns(
    W: SingleMatrix,
    B: SingleMatrix,
    lower: SingleMatrix,
    upper: SingleMatrix,
    rows: Integers,
    order: Integers,
    tolerance: float,
) -> float:
    """Maximise log det W over each of the given rows in turn, within lower <= W <= upper. Return the squared change.

    W is symmetric with a diagonal of ones. Off the diagonal, its best row j is v = W b, where b solves a lasso whose
    thresholds are the bounds of that row. Coordinate descent solves the lasso in place in B[j]. It visits the entries
    in `order`, until the squared change of a pass is within `tolerance`.
    """
    size = len(W)
    v = np.empty(size, W.dtype)
    squared_change = 0.0
    for j in rows:
        b = B[j]
        row_lower, row_upper = lower[j], upper[j]
        v[:] = 0
        for k in range(size):
            if b[k] != 0:
                add_multiple(v, b[k], W[k], size)

        for _ in range(_MOST_PASSES):
            squared_steps = 0.0
            for k in order:
                # The best b[k] is the least amount that brings v[k] into its bounds.
                rest = v[k] - b[k]
                step = min(max(rest, row_lower[k]), row_upper[k]) - rest - b[k]
                if step != 0 and k != j:
                    b[k] = min(max(rest, row_lower[k]), row_upper[k]) - rest
                    squared_steps += step * step
                    add_multiple(v, step, W[k], size)
            if squared_steps <= tolerance:
                break

        v[j] = 1
        for i in range(size):
            squared_change += (v[i] - W[j, i]) ** 2
            W[j, i] = W[i, j] = v[i]
    return squared_change
