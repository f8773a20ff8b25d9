"""Two cone programs that always have a solution, and that tell why a given one has none."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.functions.cones import Cone, ConeKind, triangle
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, largest
from hpmodel.backend.solvers.conic.program import ConeBlock, ConeProgram


def _inside(cone: Cone) -> Array:
    if cone.kind is ConeKind.SEMIDEFINITE:
        packing = triangle(int(cone.parameter))
        return (packing.rows == packing.columns) * 1.0
    known = {ConeKind.ZERO: [0.0], ConeKind.EXPONENTIAL: [-1.0, 1.0, 1.0], ConeKind.POWER: [1.0, 1.0, 0.0]}
    return np.array(known.get(cone.kind, np.arange(cone.width) == 0), float)


def _linear_program(
    program: ConeProgram, linear: Array, equalities: ExplicitMatrix, row: Array, level: float
) -> tuple[ConeProgram, Array]:
    """With another objective, more equalities and one more inequality; and the new places of the program's rows."""
    size, added, cut = len(linear), equalities.shape[0], program.rows_of(ConeKind.ZERO).stop
    counts = {Cone(ConeKind.ZERO): added, Cone(ConeKind.NONNEGATIVE): 1}
    for block in program.blocks:
        counts[block.cone] = counts.get(block.cone, 0) + len(block.log_weights)
    blocks, first = [], 0
    for cone, count in counts.items():
        blocks += [ConeBlock(cone, slice(first, first := first + cone.width * count), np.zeros(count))] * bool(count)
    matrix = sp.vstack([program.matrix[:cut], equalities, sp.csr_array(row[None]), program.matrix[cut:]], format="csr")
    offset = np.concatenate([program.offset[:cut], np.zeros(added), [level], program.offset[cut:]])
    outers = tuple(
        o._replace(rows=slice(o.rows.start + added + 1, o.rows.stop + added + 1)) for o in program.outer_products
    )
    changed = ConeProgram(
        sp.csr_array((size, size)), np.zeros((0, size)), linear, 0.0, matrix, offset, tuple(blocks), outers
    )
    return changed, np.delete(np.arange(len(offset)), slice(cut, cut + added + 1))


def feasibility(program: ConeProgram) -> tuple[ConeProgram, Array]:
    """The least t >= 0 with Gx + h + t (e - h) in the cones, for an e inside them. If it is positive, z separates."""
    inside = np.concatenate([np.tile(_inside(block.cone), len(block.log_weights)) for block in program.blocks])
    column = sp.csr_array((inside - program.offset / max(largest(program.offset), 1))[:, None])
    widened = replace(program, matrix=sp.hstack([program.matrix, column], format="csr"))
    last = (np.arange(program.size + 1) == program.size) * 1.0
    return _linear_program(widened, last, sp.csr_array((0, program.size + 1)), last, 0.0)


def recession(program: ConeProgram) -> ConeProgram:
    """The least c'd >= -1 with Gd in the cones and no curvature along d. If it is negative, d is a ray of descent."""
    bent = [program.matrix[curve.rows] for curve in program.slack_objectives]
    curved = sp.vstack([program.square, sp.csr_array(program.factor), *bent], format="csr")
    homogeneous, slope = (
        replace(program, offset=np.zeros(len(program.offset))),
        program.linear / largest(program.linear),
    )
    return _linear_program(homogeneous, slope, curved[np.flatnonzero(np.diff(curved.indptr))], slope, 1.0)[0]
