"""A primal active-set method for a convex quadratic on the simplex.

Problem
-------
Minimise a quadratic with Hessian G over z >= 0, with sum(z) fixed. The face is the set of variables that are free to
be positive; all others are zero.

Steps
-----
1. Bring the Cholesky factor of G on the face up to date.
2. Find the Newton direction on the face that keeps the sum.
3. Move along it, by the full step or until a variable reaches zero.
4. If a variable has reached zero, drop it from the face and go to step 1.
5. Otherwise z is the best point of its face. Add the variable whose gradient lies furthest below that on the face, and
   go to step 1. If there is none, z is optimal.

Source
------
Nocedal and Wright, "Numerical Optimization", second edition, 2006, section 16.5.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from hpmodel.backend.kernels.arguments import DoubleMatrix, Vector
from hpmodel.backend.kernels.helpers import add_multiple, compiled_form_of, dot, helper
from hpmodel.backend.kernels.kernel import STATEMENT_COST, kernel
from hpmodel.backend.linear.arrays import Array

# Each pivot grows by this fraction of its diagonal entry, which lets linearly dependent columns onto the face.
_RELATIVE_PIVOT_FLOOR = 1e-13

# This keeps a pivot positive even if its diagonal entry is zero.
_ABSOLUTE_PIVOT_FLOOR = 1e-200


def _substitute_forward(L: Array, b: Array, n: int) -> None:
    """Replace b by the solution of L x = b, in the first n rows and columns."""
    b[:n] = solve_triangular(L[:n, :n], b[:n], lower=True, check_finite=False)


@compiled_form_of(_substitute_forward)
def _substitute_forward_as_loop(L: Array, b: Array, n: int) -> None:
    for i in range(n):
        row = L[i]
        total = 0.0
        for k in range(i):
            total += row[k] * b[k]
        b[i] = (b[i] - total) / row[i]


def _substitute_backward(L: Array, b: Array, n: int) -> None:
    """Replace b by the solution of L' x = b, in the first n rows and columns."""
    b[:n] = solve_triangular(L[:n, :n], b[:n], trans="T", lower=True, check_finite=False)


@compiled_form_of(_substitute_backward)
def _substitute_backward_as_loop(L: Array, b: Array, n: int) -> None:
    for i in range(n - 1, -1, -1):
        row = L[i]
        solved = b[i] / row[i]
        b[i] = solved
        for k in range(i):
            b[k] -= solved * row[k]


@helper
def _extend_factor(G: Array, L: Array, face: Array, i: int, shift: float) -> None:
    """Write row i of the Cholesky factor L of G[face, face] + shift, given its earlier rows."""
    row = L[i]
    for k in range(i):
        row[k] = G[face[i], face[k]] + shift
    _substitute_forward(L, row, i)
    diagonal = G[face[i], face[i]] + shift
    pivot = diagonal - dot(row, row, 0, i)
    row[i] = np.sqrt(max(pivot, 0.0) + _RELATIVE_PIVOT_FLOOR * diagonal + _ABSOLUTE_PIVOT_FLOOR)


def _loss_of_simplex(G: Array, *_: Any) -> float:
    """About half of the variables enter or leave, and each move takes some ten statements for each variable."""
    return 5 * STATEMENT_COST * G.size


@kernel(_loss_of_simplex)
def simplex_quadratic(
    G: DoubleMatrix, gradient: Vector, z: Vector, shift: float, tolerance: float, most_moves: int
) -> bool:
    """Move z to the minimiser, and keep `gradient` equal to the gradient at z. Return False if the moves run out.

    `shift` is added to every entry of G. That changes nothing along directions of zero sum, and makes the matrix
    definite more often. A variable enters only if its gradient is more than `tolerance` below that on the face.
    """
    n = len(z)
    face = np.empty(n, np.int64)
    L = np.empty((n, n))
    direction = np.empty(n)
    correction = np.empty(n)
    face_size = 0
    factored_rows = 0
    for j in range(n):
        if z[j] > 0:
            face[face_size] = j
            face_size += 1

    for _ in range(most_moves):
        # 1. Update the factor.
        for i in range(factored_rows, face_size):
            _extend_factor(G, L, face, i, shift)
        factored_rows = face_size

        # 2. Solve for the gradient and for a vector of ones. A multiple of the second restores the sum, so the
        # gradient can be taken relative to its first entry, which avoids cancellation.
        for i in range(face_size):
            direction[i] = gradient[face[0]] - gradient[face[i]]
            correction[i] = 1.0
        for right_side in (direction, correction):
            _substitute_forward(L, right_side, face_size)
            _substitute_backward(L, right_side, face_size)
        direction_sum = 0.0
        correction_sum = 0.0
        for i in range(face_size):
            direction_sum += direction[i]
            correction_sum += correction[i]

        # 3. Find the longest feasible step, and take it.
        length = 1.0
        blocking = -1
        for i in range(face_size):
            direction[i] -= direction_sum / correction_sum * correction[i]
            if z[face[i]] + length * direction[i] < 0:
                length = -z[face[i]] / direction[i]
                blocking = i
        for i in range(face_size):
            z[face[i]] = max(z[face[i]] + length * direction[i], 0.0)
            add_multiple(gradient, length * direction[i], G[face[i]], n)

        # 4. Drop the blocking variable. The factor's rows before it stay valid.
        if blocking >= 0:
            z[face[blocking]] = 0.0
            face_size -= 1
            factored_rows = blocking
            for i in range(blocking, face_size):
                face[i] = face[i + 1]
            # If the variable that has just entered is turned away at once, only rounding is left.
            if length == 0 and blocking == face_size:
                return True
            continue

        # 5. Choose the entering variable.
        face_gradient = np.inf
        entering = -1
        for i in range(face_size):
            face_gradient = min(face_gradient, gradient[face[i]])
        for j in range(n):
            if gradient[j] < face_gradient - tolerance and (entering < 0 or gradient[j] < gradient[entering]):
                entering = j
        # Only a NaN in the gradient could pick a variable when all are on the face.
        if entering < 0 or face_size == n:
            return True
        face[face_size] = entering
        face_size += 1
    return False
