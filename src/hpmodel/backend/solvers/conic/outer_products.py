"""Carry sums of outer products into the cone program without writing them out."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hpmodel.backend.functions.cones import ConeKind, triangle
from hpmodel.backend.judge.system import System
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, compressed_rows, largest, scale_rows, scaled, widened
from hpmodel.backend.solvers.conic.program import ConeProgram, OuterProductSum

_ROUNDING = 1e-12  # between two ways to compute one product


def _embedded(spread: ExplicitMatrix, vectors: Array, order: int) -> tuple[Array, float] | None:
    """V and a sign with spread(U diag(x) U') = sign * V diag(x) V', as when the sum is a block of a larger matrix."""
    packing, source = triangle(order), len(vectors)
    diagonal = spread[np.flatnonzero(packing.rows == packing.columns)].tocoo()
    sign, moved = np.sign(diagonal.data.sum()), np.zeros((order, vectors.shape[1]))
    moved[diagonal.row] = np.sqrt(np.abs(diagonal.data))[:, None] * vectors[diagonal.col // source]
    probe = np.sin(np.arange(1, vectors.shape[1] + 1) ** 1.5)
    expected = spread @ ((vectors * probe) @ vectors.T).ravel()
    found = sign * OuterProductSum(slice(0), np.arange(len(probe)), moved, np.ones(len(probe))).apply(probe)
    return (moved, sign) if largest(found - expected) <= _ROUNDING * largest(expected) else None


def with_outer_products(
    program: ConeProgram, system: System, statements: ExplicitMatrix, rows: Array, columns: Array
) -> ConeProgram:
    """The program with the system's lazy parts added. What is not a block of a semidefinite cone is written out."""
    outers, matrix = [], program.matrix
    for lazy, first, last in system.lazy_parts:
        spread = scale_rows(statements[:, first:last] @ lazy.spread, rows)
        left = np.diff(spread.indptr) > 0
        for cone, block, _ in program.blocks:
            for start in range(block.start, block.stop, cone.width) if cone.kind is ConeKind.SEMIDEFINITE else ():
                own = slice(start, start + cone.width)
                if left[own].any() and (found := _embedded(spread[own], lazy.vectors, int(cone.parameter))):
                    vectors = found[0] * np.sqrt(columns[lazy.index])
                    outers.append(OuterProductSum(own, lazy.index, vectors, np.full(len(lazy.index), found[1])))
                    left[own] = False
        if left.any():
            rest = scale_rows(statements[:, first:last], rows * left) @ compressed_rows(lazy.explicit())
            matrix = matrix + scaled(widened(rest, program.size - system.size), np.ones(len(rows)), columns)
    return replace(program, matrix=matrix, outer_products=tuple(outers))
