"""Carry sums of outer products, U diag(x) U', into the cone program without writing them out.

With m vectors of length n, the factored form takes mn numbers, and the columns of G would take mn^2 / 2.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hpmodel.backend.functions.cones import ConeKind, triangle
from hpmodel.backend.judge.system import TermSystem
from hpmodel.backend.linear.arrays import (
    Array,
    ExplicitMatrix,
    compressed_rows,
    max_abs,
    scale_rows,
    scaled,
    with_zero_columns,
)
from hpmodel.backend.solvers.conic.program import ConeProgram, OuterProductSum

# Two ways to compute one product agree if they differ by no more than this, relatively.
_ROUNDING = 1e-12


def with_outer_products(
    program: ConeProgram, system: TermSystem, cone_rows: ExplicitMatrix, row_scales: Array, column_scales: Array
) -> ConeProgram:
    """Return the program with the system's sums of outer products added to G.

    A sum stays in factored form where it is a diagonal block of a semidefinite cone, and is written out elsewhere.
    The last three arguments are S, R and C of `ConeForm`.
    """
    outer_products = []
    matrix = program.matrix
    for part, first, last in system.factored_parts:
        # This takes the entries of U diag(x) U' to the program's rows.
        placement = scale_rows(cone_rows[:, first:last] @ part.placement, row_scales)
        is_pending = np.diff(placement.indptr) > 0

        for rows, order in _semidefinite_cones(program):
            if not is_pending[rows].any():
                continue
            embedding = _embed(placement[rows], part.vectors, order)
            if embedding is not None:
                vectors, sign = embedding
                scaled_vectors = vectors * np.sqrt(column_scales[part.index])
                outer_products.append(OuterProductSum(rows, part.index, scaled_vectors, np.full(len(part.index), sign)))
                is_pending[rows] = False

        if is_pending.any():
            pending_rows = scale_rows(cone_rows[:, first:last], row_scales * is_pending)
            written_out = with_zero_columns(pending_rows @ compressed_rows(part.explicit()), program.size - system.size)
            matrix = matrix + scaled(written_out, np.ones(len(row_scales)), column_scales)
    return replace(program, matrix=matrix, outer_products=tuple(outer_products))


def _semidefinite_cones(program: ConeProgram) -> Iterator[tuple[slice, int]]:
    """Yield the rows and the order of each semidefinite cone."""
    for cone, rows, _ in program.blocks:
        if cone.kind is ConeKind.SEMIDEFINITE:
            for first in range(rows.start, rows.stop, cone.width):
                yield slice(first, first + cone.width), int(cone.parameter)


def _embed(placement: ExplicitMatrix, vectors: Array, order: int) -> tuple[Array, float] | None:
    """Return V and a sign with placement(U diag(x) U') = sign * V diag(x) V' for all x, or None if none is found.

    If the cone's diagonal entry i is a times the sum's diagonal entry j, row i of V can only be sqrt|a| times row j
    of U, up to its sign. That guess is then tested on one x that has no pattern.
    """
    packing = triangle(order)
    source_order, count = vectors.shape
    diagonal = placement[np.flatnonzero(packing.rows == packing.columns)].tocoo()
    sign = np.sign(diagonal.data.sum())
    embedded = np.zeros((order, count))
    embedded[diagonal.row] = np.sqrt(np.abs(diagonal.data))[:, None] * vectors[diagonal.col // source_order]

    probe = np.sin(np.arange(1, count + 1) ** 1.5)
    expected = placement @ ((vectors * probe) @ vectors.T).ravel()
    guessed = sign * OuterProductSum(slice(0), np.arange(count), embedded, np.ones(count)).apply(probe)
    if max_abs(guessed - expected) <= _ROUNDING * max_abs(expected):
        return embedded, sign
    return None
