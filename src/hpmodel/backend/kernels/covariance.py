"""Block coordinate ascent on log det W over a box."""

from __future__ import annotations

from typing import Any

import numpy as np

from hpmodel.backend.kernels.arguments import Integers, SingleTable
from hpmodel.backend.kernels.helpers import add_multiple
from hpmodel.backend.kernels.kernel import STATEMENT, kernel
from hpmodel.backend.linear.arrays import Array


def _loss_on_rows(W: Array, B: Array, low: Array, high: Array, rows: Array, *_: Any) -> float:
    """Each row takes a few passes of coordinate descent."""
    return 20 * STATEMENT * len(rows) * len(W)


@kernel(_loss_on_rows)
def sweep_columns(
    W: SingleTable, B: SingleTable, low: SingleTable, high: SingleTable, rows: Integers, order: Integers, goal: float
) -> float:
    """Replace the given rows of W, whose diagonal is one, by the best within the box. Returns the squared change.

    Row j is W b, where b = B[j] solves a lasso whose thresholds are the box.
    """
    p = len(W)
    v, change = np.empty(p, W.dtype), 0.0
    for j in rows:
        b, lo, hi = B[j], low[j], high[j]
        v[:] = 0
        for k in range(p):
            if b[k] != 0:
                add_multiple(v, b[k], W[k], p)
        for _ in range(30):
            moved = 0.0
            for k in order:
                r = v[k] - b[k]
                d = min(max(r, lo[k]), hi[k]) - r - b[k]
                if d != 0 and k != j:
                    b[k] = min(max(r, lo[k]), hi[k]) - r
                    moved += d * d
                    add_multiple(v, d, W[k], p)
            if moved <= goal:
                break
        v[j] = 1
        for i in range(p):
            change += (v[i] - W[j, i]) ** 2
            W[j, i] = W[i, j] = v[i]
    return change
