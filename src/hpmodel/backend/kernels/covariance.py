"""Block coordinate ascent on log det W over a box."""

from __future__ import annotations

import numpy as np

from hpmodel.backend.kernels.compiler import kernel
from hpmodel.backend.linear.arrays import Array


@kernel
def sweep_columns(W: Array, B: Array, low: Array, high: Array, rows: Array, order: Array, goal: float) -> float:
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
                row, factor = W[k], b[k]
                for i in range(p):
                    v[i] += factor * row[i]
        for _ in range(30):
            moved = 0.0
            for k in order:
                r = v[k] - b[k]
                d = min(max(r, lo[k]), hi[k]) - r - b[k]
                if d != 0 and k != j:
                    b[k] = min(max(r, lo[k]), hi[k]) - r
                    moved += d * d
                    row = W[k]
                    for i in range(p):
                        v[i] += d * row[i]
            if moved <= goal:
                break
        v[j] = 1
        for i in range(p):
            change += (v[i] - W[j, i]) ** 2
            W[j, i] = W[i, j] = v[i]
    return change
