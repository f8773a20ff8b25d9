"""The arithmetic around NumPy's vectorised exponentials, fused into one pass."""

from __future__ import annotations

import numpy as np

from hpmodel.backend.kernels.arguments import Vector
from hpmodel.backend.kernels.kernel import NUMPY_CALL, kernel
from hpmodel.backend.linear.arrays import Array


def _finish_softplus_in_numpy(u: Array, e: Array, values: Array, slopes: Array, bends: Array) -> None:
    q = 1 / (1 + e)
    values += np.maximum(u, 0.0)
    slopes[:] = np.where(u > 0, q, e * q)
    bends[:] = e * q * q


@kernel(lambda u, *_: 10 * (NUMPY_CALL + len(u)), _finish_softplus_in_numpy)
def finish_softplus(u: Vector, e: Vector, values: Vector, slopes: Vector, bends: Vector) -> None:
    """log(1 + exp(u)) and two derivatives, given e = exp(-|u|) and values = log1p(e)."""
    for i in range(len(u)):
        q = 1 / (1 + e[i])
        values[i] += max(u[i], 0.0)
        slopes[i] = q if u[i] > 0 else e[i] * q
        bends[i] = e[i] * q * q
