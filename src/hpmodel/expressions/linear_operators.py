"""A user's `scipy.sparse.linalg.LinearOperator`, which offers products but no entries.

Solvers can do more with entries, so these are recovered from products wherever that is cheap.
"""

from __future__ import annotations

import contextlib

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from hpmodel.backend.linear.arrays import ExplicitMatrix, max_abs
from hpmodel.backend.linear.operators.matrix_free import UserOperator

# An operator with no more columns is read column by column, since a solve would take more products than that.
_FEW_COLUMNS = 200

# Bands with these numbers of diagonals on each side of the main one are tried, the cheapest first.
_HALF_BANDWIDTHS = (2, 8, 32)

# A band is accepted if its product with a random vector is the operator's up to this relative error, which is rounding.
_BAND_TOLERANCE = 1e-13

# The adjoint is trusted if <y, A x> and <A'y, x> differ by at most this times the norm of A x, which is rounding.
_ADJOINT_TOLERANCE = 1e-11


def explicit_matrix(operator: LinearOperator) -> ExplicitMatrix:
    """Return the operator's entries, from a few products if it is banded, and otherwise from one for each column."""
    banded = _as_banded(operator)
    return UserOperator(operator).explicit() if banded is None else banded


def operator_or_matrix(operator: LinearOperator) -> UserOperator | ExplicitMatrix:
    """Return the entries if they are cheap to read or the adjoint is unusable, and otherwise the wrapped operator."""
    height, width = operator.shape
    # The solvers need real products, so a complex operator is never kept as an operator.
    if operator.dtype.kind == "c":
        return operator @ np.eye(width)
    if width <= _FEW_COLUMNS:
        return explicit_matrix(operator)
    banded = _as_banded(operator)
    if banded is not None:
        return banded

    applied = UserOperator(operator)
    rng = np.random.default_rng(0)
    x = rng.standard_normal(width)
    y = rng.standard_normal(height)
    # SciPy raises NotImplementedError if the operator has no adjoint at all.
    with contextlib.suppress(NotImplementedError):
        image = applied.apply(x)
        mismatch = abs(y @ image - applied.adjoint(y) @ x)
        if mismatch <= _ADJOINT_TOLERANCE * np.linalg.norm(image):
            return applied
    return applied.explicit()


def _as_banded(operator: LinearOperator) -> ExplicitMatrix | None:
    """Return the operator as a sparse matrix if it has a narrow band, and otherwise None."""
    width = operator.shape[1]
    probe = np.random.default_rng(0).standard_normal(width)
    # The user's function gets a copy, since it may overwrite its argument.
    expected = operator.matvec(probe.copy())
    for half_bandwidth in _HALF_BANDWIDTHS:
        if 2 * half_bandwidth + 1 >= width:
            break
        banded = _read_band(operator, half_bandwidth)
        if max_abs(banded @ probe - expected) <= _BAND_TOLERANCE * max_abs(abs(banded) @ np.abs(probe)):
            return banded
    return None


def _read_band(operator: LinearOperator, half_bandwidth: int) -> ExplicitMatrix:
    """Return the operator's entries, assuming that it is zero outside the band, from one product for each diagonal.

    Columns that lie a whole bandwidth apart share no row, so one product with the sum of their unit vectors gives all
    their entries.
    """
    height, width = operator.shape
    bandwidth = 2 * half_bandwidth + 1
    rows = np.arange(height)
    band_starts = rows - half_bandwidth

    products = []
    product_columns = []
    for remainder in range(bandwidth):
        is_probed = np.arange(width) % bandwidth == remainder
        products.append(operator.matvec(is_probed.astype(float)))
        # The band of each row holds exactly one column that has this remainder.
        product_columns.append(band_starts + (remainder - band_starts) % bandwidth)

    values = np.concatenate(products)
    columns = np.concatenate(product_columns)
    kept = (values != 0) & (columns >= 0) & (columns < width)
    coordinates = (np.tile(rows, bandwidth)[kept], columns[kept])
    return sp.csr_array((values[kept], coordinates), shape=operator.shape)
