"""Loops over a separable penalty. Row j of F holds (left slope, right slope, kink, lower, upper) of g_j.

Except in the descent kernels, a single row stands for all j.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from hpmodel.backend.kernels import separable_in_numpy as in_numpy
from hpmodel.backend.kernels.arguments import DataEntries, DataIndices, Flags, Integers, Pointers, Table, Vector
from hpmodel.backend.kernels.helpers import add_multiple, helper
from hpmodel.backend.kernels.kernel import NUMPY_CALL, STATEMENT, kernel
from hpmodel.backend.kernels.separable_in_numpy import INSIDE
from hpmodel.backend.linear.arrays import Array


@helper
def _value(F: Array, j: int, x: float) -> float:
    return max(F[j, 0] * (x - F[j, 2]), F[j, 1] * (x - F[j, 2]))


@helper
def _minimiser(F: Array, j: int, x: float, q: float, h: float, w: float) -> float:
    """The argmin over z of q (z - x) + h (z - x)^2 / 2 + w g_j(z), for h > 0."""
    z = min(max(F[j, 2], x - (q + w * F[j, 1]) / h), x - (q + w * F[j, 0]) / h)
    return min(max(z, F[j, 3]), F[j, 4])


def _loss_on_vectors(F: Array, x: Array, *_: Any) -> float:
    """The stand-ins make some fifteen passes for the kernels' one."""
    return 15 * (NUMPY_CALL + len(x))


@kernel(_loss_on_vectors, in_numpy.total_value)
def total_value(F: Table, x: Vector) -> float:
    total = 0.0
    for j in range(len(x)):
        k = min(j, len(F) - 1)
        total += _value(F, k, x[j])
    return total


@kernel(_loss_on_vectors, in_numpy.total_change)
def total_change(F: Table, x: Vector, z: Vector) -> float:
    total = 0.0
    for j in range(len(x)):
        k = min(j, len(F) - 1)
        if x[j] != z[j]:
            total += _value(F, k, z[j]) - _value(F, k, x[j])
    return total


@kernel(_loss_on_vectors, in_numpy.residuals)
def residuals(F: Table, x: Vector, q: Vector, w: float, r: Vector, free: Flags) -> None:
    """r = the element of q + w dg(x) closest to zero; free = whether x is off every kink and bound."""
    for j in range(len(x)):
        k = min(j, len(F) - 1)
        least = -np.inf if x[j] <= F[k, 3] else w * (F[k, 1] if x[j] > F[k, 2] else F[k, 0])
        most = np.inf if x[j] >= F[k, 4] else w * (F[k, 0] if x[j] < F[k, 2] else F[k, 1])
        r[j] = q[j] + min(max(-q[j], least), most)
        free[j] = least == most


@kernel(_loss_on_vectors, in_numpy.dual_scale)
def dual_scale(F: Table, pull: Vector, c: Vector, ridge: Vector) -> float:
    """The largest t in [0, 1] that keeps -(c + t pull) in the domain of g*, wherever there is no ridge; or -1."""
    low, high = 0.0, 1.0
    for j in range(len(pull)):
        k = min(j, len(F) - 1)
        # Each side without a bound needs a t <= b. Few entries tighten the interval, so test before dividing.
        for a, b, end in ((pull[j], -F[k, 0] - c[j], -F[k, 3]), (-pull[j], F[k, 1] + c[j], F[k, 4])):
            if (a * high > b or a * low > b) and end == np.inf and ridge[j] == 0:
                if a > 0:
                    high = min(high, b / a * INSIDE)
                elif a < 0:
                    low = max(low, b / a)
                else:
                    return -1.0
    return high if low <= high else -1.0


@kernel(_loss_on_vectors, in_numpy.best_decrease)
def best_decrease(F: Table, x: Vector, q: Vector, ridge: Vector, w: float) -> float:
    """Minus the minimum over z of q'(z - x) + sum(ridge (z - x)^2) / 2 + w (g(z) - g(x))."""
    total = 0.0
    for j in range(len(x)):
        k = min(j, len(F) - 1)
        if ridge[j] > 0:
            z = _minimiser(F, k, x[j], q[j], ridge[j], w)
        else:
            z = -np.inf if q[j] + w * F[k, 0] > 0 else np.inf if q[j] + w * F[k, 1] < 0 else F[k, 2]
            z = min(max(z, F[k, 3]), F[k, 4])
            if abs(z) == np.inf:
                return np.inf
        d = z - x[j]
        if d != 0:
            total -= d * (q[j] + ridge[j] * d / 2) + w * (_value(F, k, z) - _value(F, k, x[j]))
    return total


def _loss_on_gram(G: Array, q: Array, z: Array, F: Array, w: float, goal: float, sweeps: int) -> float:
    """Descent mostly reaches its goal within twenty sweeps."""
    return 12 * STATEMENT * len(z) * min(sweeps, 20)


@kernel(_loss_on_gram)
def descend_gram(G: Table, q: Vector, z: Vector, F: Table, w: float, goal: float, sweeps: int) -> float:
    """Coordinate descent with Hessian G; q is the gradient at z and both are updated. Returns the last sweep's move."""
    moved = 0.0
    for _ in range(sweeps):
        moved = 0.0
        for j in range(len(z)):
            h = max(G[j, j], 1e-100)
            target = _minimiser(F, j, z[j], q[j], h, w)
            d = target - z[j]
            if d != 0:
                z[j] = target
                moved += h * d * d
                add_multiple(q, d, G[j], len(z))
        if moved <= goal:
            break
    return moved


def _loss_on_columns(*arguments: Any) -> float:
    """Each entry of B that a sweep visits takes a statement for the slope, and one for the update."""
    work = arguments[-1]
    return 2 * STATEMENT * work


@kernel(_loss_on_columns)
def descend_columns(
    starts: Pointers, rows: DataIndices, B: DataEntries, sB: Vector, H: Vector, ridge: Vector,
    q: Vector, x: Vector, z: Vector, r: Vector, F: Table, w: float, order: Integers, goal: float, work: float,
) -> float:  # fmt: skip
    """Sweeps with Hessian diag(ridge) + B' diag(s) B, for B in CSC form. q is the gradient at x.

    sB holds the entries of diag(s) B, H the Hessian's diagonal, and r = B (z - x). An entry that stands still is left
    out of the later sweeps, which go on for about `work` entries of B. Returns the move of the first, full sweep.
    """
    count, first, state = len(order), -1.0, np.uint64(len(order))
    while count:
        moved, kept = 0.0, 0
        for i in range(count - 1, 0, -1):  # a shuffle, by Knuth's generator
            state = state * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
            other = (state >> np.uint64(32)) * np.uint64(i + 1) >> np.uint64(32)
            order[i], order[other] = order[other], order[i]
        for i in range(count):
            j = order[i]
            slope, h = q[j] + ridge[j] * (z[j] - x[j]), H[j]
            for e in range(starts[j], starts[j + 1]):
                slope += sB[e] * r[rows[e]]
            target = _minimiser(F, j, z[j], slope, h, w)
            d = target - z[j]
            work -= starts[j + 1] - starts[j] + 1
            if d != 0:
                z[j], order[i], order[kept] = target, order[kept], j
                moved, kept = moved + h * d * d, kept + 1
                for e in range(starts[j], starts[j + 1]):
                    r[rows[e]] += d * B[e]
        first = moved if first < 0 else first
        count = kept if moved > goal and work > 0 else 0
    return first


@kernel(_loss_on_vectors, in_numpy.weigh_columns)
def weigh_columns(starts: Pointers, rows: DataIndices, B: DataEntries, s: Vector, sB: Vector, H: Vector) -> None:
    """sB = diag(s) B, and H grows by the diagonal of B' diag(s) B."""
    for j in range(len(H)):
        total = 1e-100
        for e in range(starts[j], starts[j + 1]):
            sB[e] = s[rows[e]] * B[e]
            total += sB[e] * B[e]
        H[j] += total
