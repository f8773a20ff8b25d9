"""Facial reduction, for the one case that algebra shows: a free variable that adds a semidefinite matrix at no cost.

It is the multiplier of a constraint such as sum(X) == 0, which leaves X no interior. The variable would grow without
bound and ruin the accuracy. So it is left out, z is kept in its null space, and it gets a value at the end.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hpmodel.backend.functions.cones import ConeKind
from hpmodel.backend.linear.arrays import Array, scaled
from hpmodel.backend.solvers.conic.engines.path_following.scalings import Scaling, Semidefinite, scaling_for
from hpmodel.backend.solvers.conic.program import ConeBlock, ConeProgram

_RANK = 1e-12  # the share of the largest eigenvalue below which one is rounding
_ROOM = 2  # times the least value that makes s semidefinite


class Face(Semidefinite):
    """One cone, in which only the null space of the columns' matrices counts. T has rows of zeros for the rest."""

    def __init__(self, block: ConeBlock, signs: Array, total: Array) -> None:
        super().__init__(block)
        spectrum, basis = np.linalg.eigh(self.matrices(total)[0])
        is_null = spectrum < _RANK * spectrum[-1]
        self.signs, self.total = signs, total
        self.kept, self.dropped = basis[:, is_null], basis[:, ~is_null] / np.sqrt(spectrum[~is_null])

    def _factor(self, z: Array) -> Array:
        return self.kept @ np.linalg.cholesky(self.kept.T @ self.matrices(z) @ self.kept)

    def confined(self, z: Array) -> Array:
        projector = self.kept @ self.kept.T
        return self.packed(projector @ self.matrices(z) @ projector)

    def needed(self, s: Array, z: Array, gap: float) -> float:
        """A value for the variables at which s is semidefinite, or else misses that by what costs `gap`."""
        square = self.matrices(s)[0]
        border, corner = self.kept.T @ square @ self.dropped, self.dropped.T @ square @ self.dropped
        exact = border.T @ np.linalg.lstsq(self.kept.T @ square @ self.kept, border)[0]
        loss = np.trace(border.T @ self.kept.T @ self.matrices(z)[0] @ self.kept @ border)
        return _ROOM * float(np.linalg.norm(corner)) + min(_ROOM * float(np.trace(exact)), loss / gap)


def reduced(program: ConeProgram) -> tuple[ConeProgram, list[Scaling]]:
    """The program without such columns, and a scaling for each of its cones."""
    is_idle = (program.linear == 0) & (np.diff(program.square.indptr) == 0) & (abs(program.factor).sum(axis=0) == 0)
    for outer in program.outer_products:
        is_idle[outer.columns] = False
    scalings: list[Scaling] = []
    for block in program.blocks:
        if block.cone.kind is ConeKind.SEMIDEFINITE and is_idle.any() and not block.log_weights.any():
            scalings += _faces(program, block, is_idle)
        elif block.cone.kind is not ConeKind.ZERO:
            scalings.append(scaling_for(block))
    if faces := [scaling.signs for scaling in scalings if isinstance(scaling, Face)]:
        matrix = scaled(program.matrix, np.ones(len(program.offset)), 1 - np.abs(faces).sum(axis=0)).copy()
        matrix.eliminate_zeros()
        program = replace(program, matrix=matrix)
    return program, scalings


def _faces(program: ConeProgram, block: ConeBlock, is_idle: Array) -> list[Scaling]:
    whole, width, own = Semidefinite(block), block.cone.width, program.matrix[block.rows]
    traces, lengths = whole.identity @ own, np.sqrt((program.matrix**2).sum(axis=0))
    counts = [np.bincount(matrix.indices, minlength=program.size) for matrix in (own, program.matrix)]
    # A semidefinite matrix's trace is at least its norm.
    likely = np.flatnonzero(is_idle & (counts[0] == counts[1]) & (np.abs(traces) > (1 - _RANK) * lengths))
    found: dict[int, Array] = {}
    for column, entries in zip(likely, own[:, likely].T.tocsr() if len(likely) else ()):
        packed = np.sign(traces[column]) * entries.toarray().reshape(-1, width)
        cone = int(np.argmax(packed.any(axis=1)))
        is_alone = not packed[cone + 1 :].any()
        if is_alone and np.linalg.eigvalsh(whole.matrices(packed[cone]))[0, 0] > -_RANK * lengths[column]:
            found.setdefault(cone, np.zeros(program.size))[column] = np.sign(traces[column])
    if not found:
        return [whole]
    scalings: list[Scaling] = []
    for cone, first in enumerate(range(block.rows.start, block.rows.stop, width)):
        single = ConeBlock(block.cone, slice(first, first + width), np.zeros(1))
        face = Face(single, found[cone], program.matrix[single.rows] @ found[cone]) if cone in found else None
        scalings.append(face if face is not None and face.kept.size else Semidefinite(single))
    return scalings


def restored(scalings: list[Scaling], x: Array, s: Array, z: Array, gap: float) -> tuple[Array, Array]:
    """x and s with the variables that were left out."""
    for face in scalings:
        if isinstance(face, Face):
            value = face.needed(s[face.rows], z[face.rows], gap)
            x, s = np.where(face.signs, value * face.signs, x), s.copy()
            s[face.rows] += value * face.total
    return x, s
