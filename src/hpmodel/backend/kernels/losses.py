"""Kernels for smooth losses. NumPy's vectorised code takes the exponentials, and one loop does the rest."""

from __future__ import annotations

from typing import Any

import numpy as np

from hpmodel.backend.kernels.arguments import Vector
from hpmodel.backend.kernels.kernel import NUMPY_CALL_COST, kernel
from hpmodel.backend.linear.arrays import Array


def _finish_softplus_in_numpy(u: Array, e: Array, values: Array, slopes: Array, curvatures: Array) -> None:
    q = 1 / (1 + e)
    values += np.maximum(u, 0.0)
    slopes[:] = np.where(u > 0, q, e * q)
    curvatures[:] = e * q * q


def _loss_of_softplus(u: Array, *_: Any) -> float:
    """The stand-in makes some ten passes for the kernel's one."""
    return 10 * (NUMPY_CALL_COST + len(u))


@kernel(_loss_of_softplus, _finish_softplus_in_numpy)
def finish_softplus(u: Vector, e: Vector, values: Vector, slopes: Vector, curvatures: Vector) -> None:
    """Write log(1 + exp(u)) and its first two derivatives, given e = exp(-|u|) and values = log(1 + e).

    With q = 1 / (1 + e), the slope is q for u > 0 and e q otherwise, and the curvature is e q^2.
    """
    for i in range(len(u)):
        q = 1 / (1 + e[i])
        values[i] += max(u[i], 0.0)
        slopes[i] = q if u[i] > 0 else e[i] * q
        curvatures[i] = e[i] * q * q
