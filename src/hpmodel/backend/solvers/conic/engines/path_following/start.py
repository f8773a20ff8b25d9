"""The points from which the path-following method starts and restarts.

An infeasible method takes long steps only if its start is well inside the cones, and larger than the solution.
"""

from __future__ import annotations

import numpy as np

from hpmodel.backend.functions.cones import ConeKind
from hpmodel.backend.linear.arrays import Array, divide_or_zero, max_abs, row_numbers
from hpmodel.backend.solvers.conic.engines.path_following.cones.product import ConeProduct
from hpmodel.backend.solvers.conic.engines.path_following.kkt import InteriorPoint, KktEquations, KktSolver
from hpmodel.backend.solvers.conic.program import ConeProgram

# A start lies this far inside the cones, in multiples of its violation or its size.
_MARGIN = 10

# A slack keeps at least this fraction of its size, since a proximal step may end on the boundary.
_LEAST_FRACTION = 1e-8


def starting_point(equations: KktEquations, kkt_solver: KktSolver) -> InteriorPoint:
    """Return the least-squares solutions of the primal and the dual equations, moved well inside the cones.

    The equations are left linearised at the result.
    """
    program = equations.program
    cones = equations.cones
    equalities = equations.equalities

    # At s = z = e the scaling is the identity, so the reduced system is that of a least-squares problem.
    equations.linearise(cones.identity, cones.identity, equations.expand(cones.identity))
    kkt_solver.factorise(None)

    # This x minimises x'Hx + |Gx + h|^2 subject to the equalities.
    cone_offset = program.offset.copy()
    cone_offset[equalities] = 0
    x, _ = kkt_solver.solve_reduced(-equations.adjoint(cone_offset), -program.offset[equalities])
    s = equations.apply(x) + program.offset
    s[equalities] = 0

    # For a linear objective, this z is the shortest on the cones' rows that has G'z = c.
    gradient = program.linear + equations.hessian_product(x)
    coefficients, dy = kkt_solver.solve_reduced(gradient, np.zeros(equalities.stop))
    z = equations.apply(coefficients)
    z[equalities] = -dy

    # Each side takes half of a cone's weight on the central path, so that the start lies near that path.
    units = np.sqrt(cones.path_weights())
    s += _distance_inside(cones, s / units) * units * cones.identity
    z += _distance_inside(cones, z / units) * units * _breadths(program, cones) * cones.identity
    return _linearised_at(equations, InteriorPoint(x, s, cones.project_dual(z)))


def _distance_inside(cones: ConeProduct, vector: Array) -> float:
    return _MARGIN * max(cones.violation(vector), 1) + max_abs(vector[cones.equality_count :])


def _breadths(program: ConeProgram, cones: ConeProduct) -> Array:
    """For each row, return how many entries of like size its cone has, as |G|_1^2 / |G|_2^2. A matrix cone counts one.

    A row that sums many variables, such as a budget, must balance the multipliers of all their bounds. If its own
    multiplier started no larger than theirs, the first steps would be as short as the row is long. A cone
    that is broad only because it has many rows needs no such help, since its weight has already raised it.
    """
    rows = row_numbers(program.matrix)
    sums = np.bincount(rows, np.abs(program.matrix.data), program.height)
    squares = np.bincount(rows, program.matrix.data**2, program.height)
    breadths = np.ones(program.height)
    for cone, block_rows, _ in program.blocks:
        if cone.kind is not ConeKind.SEMIDEFINITE:
            of_cones = [values[block_rows].reshape(-1, cone.width).sum(axis=1) for values in (sums, squares)]
            breadths[block_rows] = np.repeat(divide_or_zero(of_cones[0] ** 2, of_cones[1]), cone.width)
    return np.maximum(breadths / cones.path_weights() ** 2, 1)


def widened_point(equations: KktEquations, point: InteriorPoint) -> InteriorPoint:
    """Return the point moved much further inside the cones, and linearise the equations there."""
    cones = equations.cones
    cone_rows = slice(equations.equalities.stop, None)
    s = point.s + _MARGIN * max_abs(point.s[cone_rows]) * cones.identity
    z = point.z + _MARGIN * max_abs(point.z[cone_rows]) * cones.identity
    return _linearised_at(equations, InteriorPoint(point.x, s, cones.project_dual(z)))


def _linearised_at(equations: KktEquations, point: InteriorPoint) -> InteriorPoint:
    """Linearise the equations at the point, once the slacks under a steep objective have been drawn back.

    Far inside its cone, the slope of a high power would dwarf every multiplier. A proximal step of length s / z brings
    the two to one size. The multiplier then rises, so that its product with the slack stays on the central path.
    """
    _, s, z = point
    for function, rows, weights, scales in equations.program.slack_objectives:
        drawn_back, _ = function.prox(scales * s[rows], weights * scales**2 * s[rows] / z[rows])
        fractions = np.clip(drawn_back / (scales * s[rows]), _LEAST_FRACTION, 1.0)
        s[rows] *= fractions
        z[rows] /= fractions
    equations.linearise(point.s, point.z, equations.expand(point.s))
    return point
