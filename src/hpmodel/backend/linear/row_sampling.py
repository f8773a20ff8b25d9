"""An estimate of a Hessian sum(w_i a_i a_i') from a sample of its rows a_i.

Each row is drawn with a probability in proportion to its weight w_i, and then stands for that many rows. With m rows
and k columns the relative error is about sqrt(k / m). The draws are fixed, so a solve is repeatable.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.linear.curvature import Curvature
from hpmodel.backend.linear.hessian import Hessian
from hpmodel.backend.linear.operators.base import Operator

# The multiples of this number fill the unit interval evenly, and keep clear of any short period in the data.
_GOLDEN_SECTION = (5**0.5 - 1) / 2

# A sample of more than this fraction of the rows saves too little to pay for its error.
_LARGEST_FRACTION = 0.5

# Even a loose step gets this fraction of the rows, since the pass for its gradient costs more than they do.
_LEAST_FRACTION = 1 / 8

# With fewer rows than this, drawing a sample takes as long as the rows that it saves.
_LEAST_ROWS = 5000

# Rows with no more entries than this on average are not sampled.
_SHORT_ROW = 4

# A rare column's diagonal entry is raised to this fraction of the true one, since the sample may have missed it.
_DIAGONAL_FLOOR = 0.7


def sampled_block(hessian: Hessian, chosen: Array, allowed_error: float) -> tuple[Array, float]:
    """Return a rough `block` of the parts, whose curvatures must be diagonal, and the relative error of its sample."""
    no_diagonal = np.zeros(len(hessian.diagonal))
    needed_rows = len(chosen) / allowed_error**2 if allowed_error else np.inf
    parts = []
    floor = np.zeros(len(chosen))
    error = 0.0
    for operator, curvature in hessian.parts:
        weights = curvature.diagonal
        fraction = max(needed_rows / len(weights), _LEAST_FRACTION)
        if len(weights) < _LEAST_ROWS or fraction > _LARGEST_FRACTION or not _may_be_sampled(operator, weights):
            parts.append((operator, curvature))
            continue
        parts.append((operator, Curvature(_thinned(weights, fraction))))
        floor += _DIAGONAL_FLOOR * operator.diagonal_of_rare_columns(chosen, weights)
        error = max(error, min(np.sqrt(len(chosen) / (fraction * len(weights))), allowed_error))

    block = Hessian(no_diagonal, tuple(parts)).block(chosen, rough=True)
    if error == 0:
        return block, error
    diagonal = np.maximum(block.diagonal(), floor)
    if not diagonal.all():
        # The sample has missed a column that was not known to be rare.
        return sampled_block(hessian, chosen, allowed_error=0.0)
    np.fill_diagonal(block, diagonal)
    return block, error


def _may_be_sampled(operator: Operator, weights: Array) -> bool:
    """Rows of a few entries, such as differences, are cheap, and each may be all that ties its variables together."""
    return operator.entries() > _SHORT_ROW * len(weights) and bool(0 <= weights.min() < np.inf)


def _thinned(weights: Array, fraction: float) -> Array:
    """Return weights of which about this fraction are not zero, and whose expected values are the given ones."""
    threshold = weights.mean() / fraction
    thinned = np.maximum(weights, threshold)
    thinned *= weights > threshold * even_draws(len(weights))
    return thinned


@lru_cache(maxsize=4)
def even_draws(count: int) -> Array:
    """Return this many fixed numbers in [0, 1), which serve in place of random ones. They must not be changed."""
    multiples = np.arange(count) * _GOLDEN_SECTION
    return multiples - np.floor(multiples)
