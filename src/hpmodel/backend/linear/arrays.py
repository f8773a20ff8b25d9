"""Array types, and the few helpers that treat dense and sparse matrices alike."""

from __future__ import annotations

import os
from functools import cache
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Explicit: TypeAlias = Any  # a two-dimensional NumPy array or a SciPy sparse array

EPSILON = float(np.finfo(float).eps)
TINY = 1e-300


def dense(matrix: Explicit) -> Array:
    if sp.issparse(matrix):
        require_memory(matrix.shape[0] * matrix.shape[-1], "a dense copy of a sparse matrix")
        return matrix.toarray()
    return matrix


def stored_entries(matrix: Explicit) -> int:
    return matrix.nnz if sp.issparse(matrix) else matrix.size


def compact(matrix: Explicit) -> Explicit:
    """The matrix in the cheaper of the two storages."""
    if not sp.issparse(matrix):
        return sp.csr_array(matrix) if matrix.size > 4000 and np.count_nonzero(matrix) < 0.1 * matrix.size else matrix
    return matrix.toarray() if matrix.nnz > 0.25 * matrix.shape[0] * matrix.shape[1] else matrix.tocsr()


def scale_rows(matrix: Explicit, scale: Array) -> Explicit:
    if not sp.issparse(matrix):
        return scale[:, None] * matrix
    matrix = matrix.tocsr()
    values = matrix.data * np.repeat(scale, np.diff(matrix.indptr))
    return sp.csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape)


def stack_rows(matrices: list[Explicit]) -> Explicit:
    if len(matrices) == 1:
        return matrices[0]
    if any(sp.issparse(matrix) for matrix in matrices):
        return sp.vstack([sp.csr_array(matrix) for matrix in matrices], format="csr")
    return np.vstack(matrices)


def largest(values: Array) -> float:
    """The infinity norm, which is zero for an empty array."""
    return float(np.abs(values).max(initial=0.0))


def inner(first: Array, second: Array) -> float:
    """The dot product. For long vectors it avoids BLAS, whose threads cost more to wake than they save."""
    return float(first @ second if len(first) < 8000 else np.einsum("i,i", first, second))


def ratio(top: Array, bottom: Array) -> Array:
    """top / bottom, and zero where the bottom is zero."""
    return np.divide(top, bottom, out=np.zeros(np.broadcast(top, bottom).shape), where=bottom != 0)


@cache
def machine_memory() -> float:
    """Bytes of memory that this process may use; infinite where the system does not say."""
    try:
        total = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, OSError, ValueError):
        return np.inf
    try:
        with open("/sys/fs/cgroup/memory.max") as limit:
            return min(total, float(limit.read()))
    except (OSError, ValueError):
        return total


def require_memory(numbers: float, purpose: str) -> None:
    """Refuse, before it is made, an allocation that cannot fit."""
    if 8 * numbers > machine_memory():
        raise MemoryError(
            f"This model needs {8 * numbers / 2**30:,.1f} GiB for {purpose}, and the machine has "
            f"{machine_memory() / 2**30:,.1f} GiB. Store the data as a SciPy sparse matrix, use fewer variables, "
            "or check for an expression that broadcasts to a larger shape than you meant."
        )
