"""An active-set method for quadratics on the simplex."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from hpmodel.backend.kernels.arguments import Table, Vector
from hpmodel.backend.kernels.helpers import add_multiple, compiled_form_of, dot, helper
from hpmodel.backend.kernels.kernel import STATEMENT, kernel
from hpmodel.backend.linear.arrays import Array


def _forward(L: Array, b: Array, n: int) -> None:
    """Replace b by the solution of L x = b, in the first n rows and columns."""
    b[:n] = solve_triangular(L[:n, :n], b[:n], lower=True, check_finite=False)


@compiled_form_of(_forward)
def _forward_by_rows(L: Array, b: Array, n: int) -> None:
    for i in range(n):
        row, total = L[i], 0.0
        for k in range(i):
            total += row[k] * b[k]
        b[i] = (b[i] - total) / row[i]


def _backward(L: Array, b: Array, n: int) -> None:
    """Likewise for L' x = b."""
    b[:n] = solve_triangular(L[:n, :n], b[:n], trans="T", lower=True, check_finite=False)


@compiled_form_of(_backward)
def _backward_by_rows(L: Array, b: Array, n: int) -> None:
    for i in range(n - 1, -1, -1):
        row = L[i]
        b[i] = factor = b[i] / row[i]
        for k in range(i):
            b[k] -= factor * row[k]


@helper
def _extend(G: Array, L: Array, face: Array, i: int, lift: float) -> None:
    """Row i of the Cholesky factor of G[face, face] + lift. The pivot's floor lets dependent columns in."""
    row = L[i]
    for k in range(i):
        row[k] = G[face[i], face[k]] + lift
    _forward(L, row, i)
    top = G[face[i], face[i]] + lift
    pivot = top - dot(row, row, 0, i)
    row[i] = np.sqrt(max(pivot, 0.0) + 1e-13 * top + 1e-200)


def _loss_on_simplex(G: Array, *_: Any) -> float:
    """About half of the variables enter or leave, and each move takes some ten statements for each variable."""
    return 5 * STATEMENT * G.size


@kernel(_loss_on_simplex)
def simplex_quadratic(G: Table, q: Vector, z: Vector, lift: float, goal: float, moves: int) -> bool:
    """Minimise a quadratic over z >= 0 with a fixed sum; q is its gradient at z and both are updated.

    Adding `lift` to all of G changes nothing on that plane, and makes it definite more often.
    """
    n = len(z)
    face, L, d, e = np.empty(n, np.int64), np.empty((n, n)), np.empty(n), np.empty(n)
    size, factored = 0, 0
    for j in range(n):
        if z[j] > 0:
            face[size] = j
            size += 1
    for _ in range(moves):
        for i in range(factored, size):
            _extend(G, L, face, i, lift)
        factored = size
        for i in range(size):
            d[i], e[i] = q[face[0]] - q[face[i]], 1.0
        for b in (d, e):
            _forward(L, b, size)
            _backward(L, b, size)
        top, bottom = 0.0, 0.0
        for i in range(size):
            top, bottom = top + d[i], bottom + e[i]
        length, blocker = 1.0, -1
        for i in range(size):
            d[i] -= top / bottom * e[i]
            if z[face[i]] + length * d[i] < 0:
                length, blocker = -z[face[i]] / d[i], i
        for i in range(size):
            z[face[i]] = max(z[face[i]] + length * d[i], 0.0)
            add_multiple(q, length * d[i], G[face[i]], n)
        if blocker >= 0:
            z[face[blocker]] = 0.0
            size, factored = size - 1, blocker
            for i in range(blocker, size):
                face[i] = face[i + 1]
            if length == 0 and blocker == size:
                return True  # the newcomer is turned away at once: only rounding is left
            continue
        level, best = np.inf, -1
        for i in range(size):
            level = min(level, q[face[i]])
        for j in range(n):
            if q[j] < level - goal and (best < 0 or q[j] < q[best]):
                best = j
        # Only a NaN in q could pick a variable when all are on the face.
        if best < 0 or size == n:
            return True
        face[size] = best
        size += 1
    return False
