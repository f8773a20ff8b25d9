"""The part of the sparse Newton system for cones of three entries, of which often only one holds many variables."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, divide_or_zero, row_numbers

if TYPE_CHECKING:
    from hpmodel.backend.solvers.conic.engines.path_following.cones.asymmetric import AsymmetricScaling


class TriangularRowsBlock:
    """The equations of `ScaledRowsBlock`, multiplied by the rotation Q' that makes each W a triangle U.

    Each cone's rows of G are taken from the longest to the shortest, so only the first row of UG holds the longest. In
    WG all three would, and be nearly parallel. That triples the factor, and loses the short rows in its rounding.

    Attributes
    ----------
    order
        Each cone's rows, from the longest to the shortest.
    to_entries
        The matrix that takes all entries of the U to those of UG.
    rotations
        Each cone's Q'.
    """

    is_scaled = True

    def __init__(self, scaling: AsymmetricScaling, matrix: ExplicitMatrix) -> None:
        self.scaling = scaling
        self.order = np.argsort(-np.diff(matrix.indptr).reshape(-1, 3), axis=1, kind="stable")
        cones = row_numbers(matrix).astype(np.int64) // 3
        ranks = np.argsort(self.order, axis=1).ravel()[row_numbers(matrix)]

        # An entry in the row of rank k enters the rows 0 to k of UG.
        rows_of_U, entries = np.nonzero(np.arange(3)[:, None] <= ranks)
        rows = 3 * cones[entries] + rows_of_U
        keys, places = np.unique(rows * matrix.shape[1] + matrix.indices[entries], return_inverse=True)
        shape = (len(keys), 9 * scaling.count)
        self.to_entries = sp.csr_array((matrix.data[entries], (places, 3 * rows + ranks[entries])), shape=shape)

        self.signs = -np.ones(matrix.shape[0])
        self.couplings = np.divmod(keys, matrix.shape[1])
        self.links = (np.zeros(0, int), np.zeros(0, int))

    def values(self, shifts: Array) -> tuple[Array, Array]:
        self.rotations, triangles = _givens_qr(np.take_along_axis(self.scaling.matrix, self.order[:, None, :], axis=2))
        return self.to_entries @ triangles.ravel(), self.signs

    def right_side(self, primal_residual: Array, complementarity: Array) -> Array:
        side = complementarity - self.scaling.scale(primal_residual)
        return np.einsum("kij,kj->ki", self.rotations, side.reshape(-1, 3)).ravel()

    def step(self, unknowns: Array, row_change: Array) -> tuple[Array, Array, Array]:
        scaled_dz = -np.einsum("kji,kj->ki", self.rotations, unknowns.reshape(-1, 3)).ravel()
        return row_change, self.scaling.scale_adjoint(scaled_dz), scaled_dz


def _givens_qr(matrices: Array) -> tuple[Array, Array]:
    """Return Q' and U for each matrix of order three. For matrices this small, it is quicker than LAPACK."""
    identities = np.broadcast_to(np.eye(3), matrices.shape)
    rows = list(np.concatenate([matrices, identities], axis=2).transpose(1, 2, 0).copy())
    for upper, lower in ((0, 1), (0, 2), (1, 2)):
        above, below = rows[upper], rows[lower]
        lengths = np.hypot(above[upper], below[upper])
        cosines = np.where(lengths > 0, divide_or_zero(above[upper], lengths), 1.0)
        sines = divide_or_zero(below[upper], lengths)
        rows[upper] = cosines * above + sines * below
        rows[lower] = cosines * below - sines * above
    rotated = np.array(rows).transpose(2, 0, 1)
    return rotated[:, :, 3:], rotated[:, :, :3]
