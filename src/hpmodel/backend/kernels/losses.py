"""The arithmetic around NumPy's vectorised exponentials, fused into one pass."""

from __future__ import annotations

from hpmodel.backend.kernels.compiler import kernel
from hpmodel.backend.linear.arrays import Array


@kernel
def finish_softplus(u: Array, e: Array, values: Array, slopes: Array, bends: Array) -> None:
    """log(1 + exp(u)) and two derivatives, given e = exp(-|u|) and values = log1p(e)."""
    for i in range(len(u)):
        q = 1 / (1 + e[i])
        values[i] += max(u[i], 0.0)
        slopes[i] = q if u[i] > 0 else e[i] * q
        bends[i] = e[i] * q * q
