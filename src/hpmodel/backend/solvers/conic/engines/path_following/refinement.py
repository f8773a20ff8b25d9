"""Iterative refinement of a search direction, by the generalised conjugate residual method.

Near a solution the Schur complement is so ill conditioned that rounding spoils its factor in a few directions. Plain
refinement may then diverge. This method takes the factor only as a preconditioner, and never lets the residual grow.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpmodel.backend.linear.arrays import Array, inner, max_abs
from hpmodel.backend.solvers.conic.engines.path_following.cones.base import ScaledDirection
from hpmodel.backend.solvers.conic.engines.path_following.kkt import (
    KktEquations,
    KktRightSide,
    KktSolver,
    SearchDirection,
)

# Each round mends about one spoilt direction. If this many do not suffice, a better factor is needed.
_MOST_ROUNDS = 10


class _TrackedDirection(NamedTuple):
    """A direction, with W ds and with what it adds to the residuals of the dual equation and the equalities.

    The other equations hold by construction. W ds is carried along, so that it need not be computed anew.
    """

    dx: Array
    ds: Array
    dz: Array
    scaled_ds: Array
    residual: Array

    def plus(self, factor: float, other: _TrackedDirection) -> _TrackedDirection:
        return _TrackedDirection(*(mine + factor * theirs for mine, theirs in zip(self, other)))


def refined(
    solver: KktSolver, equations: KktEquations, side: KktRightSide, unrefined: SearchDirection, allowed_error: float
) -> SearchDirection:
    """Improve an approximate solution of Newton's equations, until no entry of its residual exceeds the allowed."""
    dx, ds, dz, scaled, _ = unrefined
    residual = _homogeneous_residual(equations, dx, ds, dz)
    residual[: len(dx)] -= side.dual
    direction = _TrackedDirection(dx, ds, dz, scaled.ds, residual)

    earlier_corrections: list[_TrackedDirection] = []
    for _ in range(_MOST_ROUNDS):
        # Both tests are written so that a NaN ends the loop.
        if not max_abs(direction.residual) > allowed_error:
            break
        correction = _correction(solver, equations, direction.residual)
        for earlier in earlier_corrections:
            overlap = inner(correction.residual, earlier.residual) / inner(earlier.residual, earlier.residual)
            correction = correction.plus(-overlap, earlier)
        squared_norm = inner(correction.residual, correction.residual)
        if not squared_norm > 0:
            break
        best_length = -inner(direction.residual, correction.residual) / squared_norm
        direction = direction.plus(best_length, correction)
        earlier_corrections.append(correction)

    direction.ds[equations.equalities] = 0
    scaled = ScaledDirection(direction.scaled_ds, side.complementarity - direction.scaled_ds)
    return SearchDirection(direction.dx, direction.ds, direction.dz, scaled, max_abs(direction.residual))


def _correction(solver: KktSolver, equations: KktEquations, residual: Array) -> _TrackedDirection:
    """Return the direction that would cancel the residual if the factor were exact."""
    size = equations.program.size
    dx, dy = solver.solve_reduced(residual[:size], -residual[size:])
    ds = equations.apply(dx)
    scaled_ds = equations.cones.scale(ds)
    dz = -equations.cones.scale_adjoint(scaled_ds)
    dz[equations.equalities] = dy
    return _TrackedDirection(dx, ds, dz, scaled_ds, _homogeneous_residual(equations, dx, ds, dz))


def _homogeneous_residual(equations: KktEquations, dx: Array, ds: Array, dz: Array) -> Array:
    """Return G'(dz - phi'' ds) - H dx, which should equal r_d, followed by ds on the equalities, which should be 0."""
    dual_part = equations.adjoint(equations.net_multiplier_step(dz, ds)) - equations.hessian_product(dx)
    return np.concatenate([dual_part, ds[equations.equalities]])
