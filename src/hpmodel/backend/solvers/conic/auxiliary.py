"""Two cone programs that always have a solution, and that tell why a given program has none.

Most engines give no certificates of their own, so `diagnosis.py` has them solve these instead.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.functions.cones import Cone, ConeKind, triangle
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, max_abs
from hpmodel.backend.solvers.conic.program import ConeBlock, ConeProgram, shifted


def feasibility_program(program: ConeProgram) -> tuple[ConeProgram, Array]:
    """Return the program that finds the least violation t, and the places of the given program's rows in it.

        minimise t  subject to  Gx + h + t (e - h / m) in K,  t >= 0.

    Here e lies inside K, and m is the largest of 1 and the |h_i|, so x = 0 and t = m are feasible. If the least t is
    positive, the multipliers are a certificate of infeasibility.
    """
    interior = np.concatenate([np.tile(_interior_point(block.cone), block.cone_count) for block in program.blocks])
    column = interior - program.offset / max(max_abs(program.offset), 1)
    matrix = sp.hstack([program.matrix, sp.csr_array(column[:, None])], format="csr")
    picks_t = np.zeros(program.size + 1)
    picks_t[-1] = 1.0
    no_equalities = sp.csr_array((0, program.size + 1))
    return _with_bounded_linear_objective(replace(program, matrix=matrix), picks_t, 0.0, no_equalities)


def recession_program(program: ConeProgram) -> ConeProgram:
    """Return the program that looks for a ray of descent d, with c scaled to a largest entry of one.

        minimise c'd  subject to  Gd in K,  Pd = 0,  Fd = 0,  c'd >= -1.

    The slacks that enter a slack objective must stay fixed too. The optimum is -1 if there is a ray, and otherwise 0.
    """
    slack_rows = [program.matrix[term.rows] for term in program.slack_objectives]
    curved_rows = sp.vstack([program.quadratic, sp.csr_array(program.factor), *slack_rows], format="csr")
    equalities = curved_rows[np.flatnonzero(np.diff(curved_rows.indptr))]
    homogeneous = replace(program, offset=np.zeros(program.height))
    recession, _ = _with_bounded_linear_objective(
        homogeneous, program.linear / max_abs(program.linear), 1.0, equalities
    )
    return recession


def _interior_point(cone: Cone) -> Array:
    if cone.kind is ConeKind.ZERO:
        return np.zeros(1)
    if cone.kind is ConeKind.SEMIDEFINITE:
        packing = triangle(int(cone.parameter))
        return (packing.rows == packing.columns).astype(float)
    if cone.kind is ConeKind.EXPONENTIAL:
        return np.array([-1.0, 1.0, 1.0])
    if cone.kind is ConeKind.POWER:
        return np.array([1.0, 1.0, 0.0])
    # The first unit vector lies inside both a half-line and a second-order cone.
    return (np.arange(cone.width) == 0).astype(float)


def _with_bounded_linear_objective(
    program: ConeProgram, cost: Array, depth: float, equalities: ExplicitMatrix
) -> tuple[ConeProgram, Array]:
    """Return the program that minimises cost'x >= -depth over the given constraints and `equalities` @ x = 0.

    The new rows go between the old equalities and the old inequalities. The places of the old rows are returned too.
    """
    size = len(cost)
    new_equality_count = equalities.shape[0]
    new_row_count = new_equality_count + 1
    split = program.equality_count

    bound_row = sp.csr_array(cost[None])
    matrix = sp.vstack([program.matrix[:split], equalities, bound_row, program.matrix[split:]], format="csr")
    offset = np.concatenate([program.offset[:split], np.zeros(new_equality_count), [depth], program.offset[split:]])
    outer_products = tuple(outer._replace(rows=shifted(outer.rows, new_row_count)) for outer in program.outer_products)

    cone_counts = {Cone(ConeKind.ZERO): new_equality_count, Cone(ConeKind.NONNEGATIVE): 1}
    for block in program.blocks:
        cone_counts[block.cone] = cone_counts.get(block.cone, 0) + block.cone_count
    blocks = _blocks_without_logarithms(cone_counts)

    no_quadratic = sp.csr_array((size, size))
    no_factor = np.zeros((0, size))
    auxiliary = ConeProgram(no_quadratic, no_factor, cost, 0.0, matrix, offset, blocks, outer_products)
    old_rows = np.delete(np.arange(len(offset)), slice(split, split + new_row_count))
    return auxiliary, old_rows


def _blocks_without_logarithms(cone_counts: dict[Cone, int]) -> tuple[ConeBlock, ...]:
    blocks = []
    first = 0
    for cone, count in cone_counts.items():
        if count:
            last = first + cone.width * count
            blocks.append(ConeBlock(cone, slice(first, last), np.zeros(count)))
            first = last
    return tuple(blocks)
