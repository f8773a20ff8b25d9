"""The part of the sparse Newton system for cones whose W is a small full matrix."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, row_numbers
from hpmodel.backend.memory import require_memory
from hpmodel.backend.solvers.conic.engines.path_following.cones.base import ConeScaling


class ScaledRowsBlock:
    """The equations WG dx + W^-T dz = q - W r_p, in the unknowns -W^-T dz. This is a `SparseBlock`.

    The rows of WG are full on the columns that enter their cone. Unlike (W'W)^-1, they keep their accuracy when W is
    ill conditioned.

    Attributes
    ----------
    scale_each
        Given the numbers of some cones and a vector for each, as rows, it applies each cone's W to its vector.
    cone_numbers
        The cone of each pair of a cone and a variable that enters it.
    coefficients
        The variable's column of G in that cone.
    """

    is_scaled = True

    def __init__(
        self, scaling: ConeScaling, matrix: ExplicitMatrix, scale_each: Callable[[Array, Array], Array]
    ) -> None:
        self.scaling = scaling
        self.scale_each = scale_each
        width = matrix.shape[0] // scaling.count
        keys, pair_of_entry = np.unique(_pair_keys(matrix, width), return_inverse=True)
        self.cone_numbers, columns = np.divmod(keys, matrix.shape[1])
        require_memory(len(keys) * width, "the scaled rows of matrix cones")
        self.coefficients = np.zeros((len(keys), width))
        self.coefficients[pair_of_entry, row_numbers(matrix) % width] = matrix.data

        self.signs = -np.ones(matrix.shape[0])
        rows = self.cone_numbers[:, None] * width + np.arange(width)
        self.couplings = (rows.ravel(), np.repeat(columns, width))
        self.links = (np.zeros(0, int), np.zeros(0, int))

    def values(self, shifts: Array) -> tuple[Array, Array]:
        if not len(self.cone_numbers):
            return np.zeros(0), self.signs
        return self.scale_each(self.cone_numbers, self.coefficients).ravel(), self.signs

    def right_side(self, primal_residual: Array, complementarity: Array) -> Array:
        return complementarity - self.scaling.scale(primal_residual)

    def step(self, unknowns: Array, row_change: Array) -> tuple[Array, Array, Array]:
        return row_change, self.scaling.scale_adjoint(-unknowns), -unknowns


def scaled_entry_count(matrix: ExplicitMatrix, width: int) -> int:
    """Return the number of entries of WG, for these rows of G and cones of this width."""
    keys = np.sort(_pair_keys(matrix, width))
    return width * int(np.count_nonzero(np.diff(keys, prepend=-1)))


def _pair_keys(matrix: ExplicitMatrix, width: int) -> Array:
    """Return a number for each entry, which is the same for the entries of one variable in one cone."""
    return row_numbers(matrix).astype(np.int64) // width * matrix.shape[1] + matrix.indices
