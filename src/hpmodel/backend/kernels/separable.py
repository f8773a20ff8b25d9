"""Loops over a separable penalty. Row j of F holds (left slope, right slope, kink, lower, upper) of g_j."""

from __future__ import annotations

import numpy as np

from hpmodel.backend.arrays import Array
from hpmodel.backend.kernels.compiler import helper, kernel


@helper
def _value(F: Array, j: int, x: float) -> float:
    return max(F[j, 0] * (x - F[j, 2]), F[j, 1] * (x - F[j, 2]))


@helper
def _minimiser(F: Array, j: int, x: float, q: float, h: float, w: float) -> float:
    """The argmin over z of q (z - x) + h (z - x)^2 / 2 + w g_j(z), for h > 0."""
    z = min(max(F[j, 2], x - (q + w * F[j, 1]) / h), x - (q + w * F[j, 0]) / h)
    return min(max(z, F[j, 3]), F[j, 4])


@kernel
def total_value(F: Array, x: Array) -> float:
    total = 0.0
    for j in range(len(x)):
        total += _value(F, j, x[j])
    return total


@kernel
def total_change(F: Array, x: Array, z: Array) -> float:
    total = 0.0
    for j in range(len(x)):
        if x[j] != z[j]:
            total += _value(F, j, z[j]) - _value(F, j, x[j])
    return total


@kernel
def residuals(F: Array, x: Array, q: Array, w: float, r: Array, free: Array) -> None:
    """r = the element of q + w dg(x) closest to zero; free = whether x is off every kink and bound."""
    for j in range(len(x)):
        least = -np.inf if x[j] <= F[j, 3] else w * (F[j, 1] if x[j] > F[j, 2] else F[j, 0])
        most = np.inf if x[j] >= F[j, 4] else w * (F[j, 0] if x[j] < F[j, 2] else F[j, 1])
        r[j] = q[j] + min(max(-q[j], least), most)
        free[j] = least == most


@kernel
def dual_scale(F: Array, pull: Array, c: Array, ridge: Array) -> float:
    """The largest t in [0, 1] that keeps -(c + t pull) in the domain of g*, wherever there is no ridge; or -1."""
    low, high = 0.0, 1.0
    for j in range(len(pull)):
        if ridge[j] > 0:
            continue
        for side in (-1.0, 1.0):
            if F[j, 3 if side < 0 else 4] == side * np.inf:  # need a t <= b
                a, b = -side * pull[j], side * (F[j, 0 if side < 0 else 1] + c[j])
                if a > 0:
                    high = min(high, b / a * (1 - 1e-15))
                elif a < 0:
                    low = max(low, b / a)
                elif b < 0:
                    return -1.0
    return high if low <= high else -1.0


@kernel
def best_decrease(F: Array, x: Array, q: Array, ridge: Array, w: float) -> float:
    """Minus the minimum over z of q'(z - x) + sum(ridge (z - x)^2) / 2 + w (g(z) - g(x))."""
    total = 0.0
    for j in range(len(x)):
        if ridge[j] > 0:
            z = _minimiser(F, j, x[j], q[j], ridge[j], w)
        else:
            z = -np.inf if q[j] + w * F[j, 0] > 0 else np.inf if q[j] + w * F[j, 1] < 0 else F[j, 2]
            z = min(max(z, F[j, 3]), F[j, 4])
            if abs(z) == np.inf:
                return np.inf
        d = z - x[j]
        if d != 0:
            total -= d * (q[j] + ridge[j] * d / 2) + w * (_value(F, j, z) - _value(F, j, x[j]))
    return total


@kernel
def descend_gram(G: Array, q: Array, z: Array, F: Array, w: float, goal: float, sweeps: int) -> float:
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
                row = G[j]
                for k in range(len(z)):
                    q[k] += d * row[k]
        if moved <= goal:
            break
    return moved


@kernel
def descend_columns(
    starts: Array, rows: Array, B: Array, s: Array, ridge: Array, q: Array, x: Array, z: Array, r: Array, F: Array,
    w: float, order: Array,
) -> float:  # fmt: skip
    """One sweep with Hessian diag(ridge) + B' diag(s) B, for B in CSC form. q is the gradient at x; r = s B (z - x)."""
    moved = 0.0
    for j in order:
        slope, h = q[j] + ridge[j] * (z[j] - x[j]), ridge[j]
        for e in range(starts[j], starts[j + 1]):
            slope += B[e] * r[rows[e]]
            h += B[e] * B[e] * s[rows[e]]
        h = max(h, 1e-100)
        target = _minimiser(F, j, z[j], slope, h, w)
        d = target - z[j]
        if d != 0:
            z[j] = target
            moved += h * d * d
            for e in range(starts[j], starts[j + 1]):
                r[rows[e]] += d * B[e] * s[rows[e]]
    return moved
