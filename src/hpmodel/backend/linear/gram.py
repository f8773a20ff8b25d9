"""Weighted Gram matrices B' diag(w) B, the main cost of a Newton step."""

from __future__ import annotations

from functools import partial

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.background import Background
from hpmodel.backend.kernels import matrices
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, scale_rows
from hpmodel.backend.memory import require_memory

_STRIP = 1 << 19  # entries gathered at a time, so that the copy stays small and in the cache
_FEW_CELLS = 20_000  # of a matrix on which plain NumPy is as quick as a kernel
_SHARED_WORK = 500_000  # sparse entries from which a second thread pays
_SINGLE_PRECISION_WORK = 4e6  # multiplications below which double precision costs no more

# Without a kernel, SciPy loses this many operations on each entry, and on each pair of entries in one row.
_SPARSE_PASSES, _PAIR_PASSES = 30, 3

# And NumPy loses this many on each entry that it gathers from a dense matrix.
GATHER_PASSES = 3


def slots(chosen: Array, width: int) -> Array:
    """For each of `width` columns, its place in `chosen`, or -1."""
    slot = np.full(width, -1, np.int32)
    slot[chosen] = np.arange(len(chosen), dtype=np.int32)
    return slot


def weighted_gram(matrix: ExplicitMatrix, chosen: Array | None, weights: Array, rough: bool = False) -> Array:
    """The Gram matrix of the chosen columns, or of all columns for None."""
    height, width = matrix.shape
    chosen = np.arange(width) if chosen is None else chosen
    size = len(chosen)
    require_memory(3 * size**2, f"a dense Hessian in {size:,} variables")
    if sp.issparse(matrix):
        if height * width < _FEW_CELLS or (size == width and matrix.nnz > 0.2 * height * width):
            return weighted_gram(matrix.toarray(), chosen, weights, rough)
        return _sparse_gram(matrix.tocsr(), chosen, weights, rough)
    if height * size < _FEW_CELLS or weights.min() < 0:
        block = matrix[:, chosen]
        return (block.T * weights) @ block
    if size <= 16 and matrices.narrow_gram.pays(GATHER_PASSES * height * size):
        gram = np.zeros((size, size))
        matrices.narrow_gram(matrix, chosen, weights, gram)
        return gram
    return _dense_gram(matrix, chosen.astype(np.uint32), np.sqrt(weights), rough)


def _sparse_gram(matrix: ExplicitMatrix, chosen: Array, weights: Array, rough: bool) -> Array:
    (height, width), size = matrix.shape, len(chosen)
    pairs = (matrix.nnz * size / width) ** 2 / height
    if not matrices.sparse_gram.pays(_SPARSE_PASSES * matrix.nnz + _PAIR_PASSES * pairs):
        block = matrix[:, chosen]
        return (block.T @ scale_rows(block, weights)).toarray(order="C")
    # The second thread below must not be the one that waits for the compiler, since only this one's clock stops.
    matrices.sparse_gram.compile()
    slot = slots(chosen, width)
    pointers, indices, values = matrices.compressed(matrix)
    # Long rows cost the most, and in a well-fitted classifier they tend to weigh the least.
    light = 0.15 * float(weights.mean()) if rough and matrix.nnz > 100_000 else 0.0

    def of_rows(first: int, last: int) -> Array:
        gram = np.zeros((size, size))
        matrices.sparse_gram(pointers[first : last + 1], indices, values, slot, weights[first:last], light, gram)
        return gram

    if matrix.nnz < max(_SHARED_WORK, size**2):
        return of_rows(0, len(weights))
    # Always two halves, so that the rounding does not depend on the machine. A fresh thread is safe across forks.
    middle = int(np.searchsorted(matrix.indptr, matrix.nnz // 2))
    second = Background(partial(of_rows, middle, len(weights)))
    return of_rows(0, middle) + second.result()


def _dense_gram(matrix: Array, chosen: Array, roots: Array, rough: bool) -> Array:
    height, size = len(matrix), len(chosen)
    single = rough and height * size**2 > _SINGLE_PRECISION_WORK
    unit = max(roots.max(), 1e-150)
    roots = roots / unit
    if single:
        roots[roots < 1e-9] = 0  # their squares would be denormal, and slow
    strip = np.empty((min(height, max(_STRIP // size, 1024)), size), np.float32 if single else float)
    gram = np.zeros((size, size))
    for first in range(0, height, len(strip)):
        block = strip[: height - first]
        if matrices.scaled_columns.pays(GATHER_PASSES * block.size):
            matrices.scaled_columns(matrix, first, chosen, roots, block)
        else:
            rows = slice(first, first + len(block))
            block[:] = roots[rows, None] * matrix[rows, chosen]
        gram += block.T @ block
    diagonal = gram.diagonal()
    if single and not (diagonal.max() < 1e30 and diagonal[diagonal > 0].min(initial=1.0) > 1e-25):
        return _dense_gram(matrix, chosen, roots * unit, rough=False)
    if single:
        gram.flat[:: size + 1] *= 1 + 2e-6  # covers the rounding, which could make the matrix indefinite
    gram *= unit**2
    return gram
