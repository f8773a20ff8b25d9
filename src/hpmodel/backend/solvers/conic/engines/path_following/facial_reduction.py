"""Facial reduction, for the one case that algebra shows: a free variable that adds a semidefinite matrix at no cost.

Such a variable is the multiplier of a constraint like sum(X) == 0, which leaves X no interior. If its matrix is A, then
stationarity says <A, Z> = 0, so Z must lie in the null space of A. The variable would grow without bound and ruin the
accuracy. So it is left out, Z is kept in that null space, and the variable gets a value at the end.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpmodel.backend.functions.cones import ConeKind
from hpmodel.backend.linear.arrays import Array, max_abs, scaled
from hpmodel.backend.solvers.conic.engines.path_following.cones.base import CurvedScaling
from hpmodel.backend.solvers.conic.engines.path_following.cones.exponential import ExponentialScaling
from hpmodel.backend.solvers.conic.engines.path_following.cones.power import PowerScaling
from hpmodel.backend.solvers.conic.engines.path_following.cones.product import ConeProduct
from hpmodel.backend.solvers.conic.engines.path_following.cones.second_order import SecondOrderScaling
from hpmodel.backend.solvers.conic.engines.path_following.cones.semidefinite import SemidefiniteScaling
from hpmodel.backend.solvers.conic.program import ConeBlock, ConeProgram

# An eigenvalue below this fraction of a matrix's size is the rounding of a zero.
_RANK_TOLERANCE = 1e-12

# A variable that was left out gets this multiple of a value that just makes S semidefinite, to leave room for rounding.
_SAFETY_FACTOR = 2


class FaceScaling(SemidefiniteScaling):
    """The scaling of one semidefinite cone in which only the null space of a semidefinite matrix A counts.

    Attributes
    ----------
    signs
        For each variable that is left out, the sign that makes its matrix semidefinite. Zero for the others.
    packed_sum
        A, which is the sum of those matrices with their signs.
    null_basis
        An orthonormal basis N of the null space of A.
    range_basis
        A basis R of the range of A, scaled so that R'AR = I.
    """

    def __init__(self, block: ConeBlock, signs: Array, packed_sum: Array) -> None:
        super().__init__(block)
        self.signs = signs
        self.packed_sum = packed_sum
        (matrix,) = self.unpack(packed_sum)
        eigenvalues, eigenvectors = np.linalg.eigh(matrix)
        is_null = eigenvalues < _RANK_TOLERANCE * eigenvalues[-1]
        self.null_basis = eigenvectors[:, is_null]
        self.range_basis = eigenvectors[:, ~is_null] / np.sqrt(eigenvalues[~is_null])

    def _dual_factor(self, z: Array) -> Array:
        return self.null_basis @ np.linalg.cholesky(self.null_basis.T @ self.unpack(z) @ self.null_basis)

    def project_dual(self, z: Array) -> Array:
        projector = self.null_basis @ self.null_basis.T
        return self.pack(projector @ self.unpack(z) @ projector)

    def needed_multiple(self, s: Array, z: Array, allowed_gap: float, tolerance: float) -> float:
        """Return a t at which S + tA is semidefinite, or else misses that within the tolerance and the allowed gap.

        In the basis (N, R), that matrix is [[N'SN, B], [B', C + tI]]. It is semidefinite once C + tI exceeds
        B'(N'SN)^-1 B, which may take a huge t. A smaller t leaves the first block short by about BB' / t, and that
        changes the gap by <N'ZN, BB'> / t.
        """
        null_basis = self.null_basis
        (slack,) = self.unpack(s)
        (multiplier,) = self.unpack(z)
        border = null_basis.T @ slack @ self.range_basis
        corner = self.range_basis.T @ slack @ self.range_basis

        solved_border, *_ = np.linalg.lstsq(null_basis.T @ slack @ null_basis, border)
        for_exactness = _SAFETY_FACTOR * float(np.trace(border.T @ solved_border))
        for_gap = np.trace(border.T @ null_basis.T @ multiplier @ null_basis @ border) / allowed_gap
        for_tolerance = np.sum(border**2) / (tolerance * max_abs(slack))
        return _SAFETY_FACTOR * float(np.linalg.norm(corner)) + min(for_exactness, max(for_gap, for_tolerance))


class ReducedProgram(NamedTuple):
    """A program in which the columns that are left out are zero, with its cones and those of them that are faces."""

    program: ConeProgram
    cones: ConeProduct
    faces: list[FaceScaling]


def reduce_faces(program: ConeProgram) -> ReducedProgram:
    """Give each cone its scaling, restricted to a face where there is one. Without faces, the program is unchanged."""
    is_costless = _costless_columns(program)
    scalings: list[CurvedScaling] = []
    for block in program.blocks:
        if block.cone.kind is ConeKind.SECOND_ORDER:
            scalings.append(SecondOrderScaling(block))
        elif block.cone.kind is ConeKind.SEMIDEFINITE:
            scalings += _semidefinite_scalings(program, block, is_costless)
        elif block.cone.kind is ConeKind.EXPONENTIAL:
            scalings.append(ExponentialScaling(block))
    # Power cones are the last kind.
    if power_blocks := [block for block in program.blocks if block.cone.kind is ConeKind.POWER]:
        scalings.append(PowerScaling(power_blocks))

    faces = [scaling for scaling in scalings if isinstance(scaling, FaceScaling)]
    if faces:
        is_left_out = np.abs([face.signs for face in faces]).sum(axis=0)
        # The scaled matrix shares its indices with the original, and removing zeros rewrites them.
        matrix = scaled(program.matrix, np.ones(program.height), 1 - is_left_out).copy()
        matrix.eliminate_zeros()
        program = replace(program, matrix=matrix)
    return ReducedProgram(program, ConeProduct(program, scalings), faces)


def restore_variables(
    faces: Sequence[FaceScaling], x: Array, s: Array, z: Array, allowed_gap: float, tolerance: float
) -> tuple[Array, Array]:
    """Return x and s with values for the variables that were left out."""
    for face in faces:
        multiple = face.needed_multiple(s[face.rows], z[face.rows], allowed_gap, tolerance)
        x = np.where(face.signs != 0, multiple * face.signs, x)
        s = s.copy()
        s[face.rows] += multiple * face.packed_sum
    return x, s


def _costless_columns(program: ConeProgram) -> Array:
    """Return which variables enter neither the objective nor a sum of outer products."""
    is_costless = (
        (program.linear == 0) & (np.diff(program.quadratic.indptr) == 0) & (abs(program.factor).sum(axis=0) == 0)
    )
    for outer in program.outer_products:
        is_costless[outer.columns] = False
    return is_costless


def _semidefinite_scalings(program: ConeProgram, block: ConeBlock, is_costless: Array) -> list[CurvedScaling]:
    """Return one scaling for the whole block or, if any of its cones has a face, one for each cone."""
    block_scaling = SemidefiniteScaling(block)
    if not is_costless.any() or block.log_weights.any():
        return [block_scaling]
    signs_by_cone = _semidefinite_columns(program, block_scaling, is_costless)
    if not signs_by_cone:
        return [block_scaling]

    width = block.cone.width
    scalings: list[CurvedScaling] = []
    for cone, first in enumerate(range(block.rows.start, block.rows.stop, width)):
        single_cone = ConeBlock(block.cone, slice(first, first + width), np.zeros(1))
        if cone in signs_by_cone:
            signs = signs_by_cone[cone]
            face = FaceScaling(single_cone, signs, program.matrix[single_cone.rows] @ signs)
            # A definite matrix would leave nothing of the cone.
            if face.null_basis.size:
                scalings.append(face)
                continue
        scalings.append(SemidefiniteScaling(single_cone))
    return scalings


def _semidefinite_columns(program: ConeProgram, scaling: SemidefiniteScaling, is_costless: Array) -> dict[int, Array]:
    """Find the costless columns that are, up to sign, a semidefinite matrix in one cone, and zero everywhere else.

    For each cone of the block that has such columns, the result holds their signs, as a vector over all variables.
    """
    block_rows = program.matrix[scaling.rows]
    entry_counts = np.bincount(program.matrix.indices, minlength=program.size)
    is_in_block_only = np.bincount(block_rows.indices, minlength=program.size) == entry_counts

    # A semidefinite matrix's trace is at least its Frobenius norm, which rules out most columns cheaply.
    traces = scaling.identity @ block_rows
    norms = np.sqrt((program.matrix**2).sum(axis=0))
    has_large_trace = np.abs(traces) > (1 - _RANK_TOLERANCE) * norms
    candidates = np.flatnonzero(is_costless & is_in_block_only & has_large_trace)
    if not len(candidates):
        return {}

    signs_by_cone: dict[int, Array] = {}
    for column, entries in zip(candidates, block_rows[:, candidates].T.tocsr()):
        sign = np.sign(traces[column])
        packed_by_cone = sign * entries.toarray().reshape(-1, scaling.width)
        cone = int(np.argmax(packed_by_cone.any(axis=1)))
        if packed_by_cone[cone + 1 :].any():
            continue
        least_eigenvalue = np.linalg.eigvalsh(scaling.unpack(packed_by_cone[cone])).min()
        if least_eigenvalue > -_RANK_TOLERANCE * norms[column]:
            signs_by_cone.setdefault(cone, np.zeros(program.size))[column] = sign
    return signs_by_cone
