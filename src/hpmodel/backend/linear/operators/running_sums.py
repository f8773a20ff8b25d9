"""Running sums, as an operator whose products take linear time although its matrix is a triangle of ones."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, compact
from hpmodel.backend.linear.operators.base import NUMBERS_PER_SPARSE_ENTRY, Operator
from hpmodel.backend.memory import require_memory
from hpmodel.lazy import cached_property

# Up to a sum of this many terms, the triangle of ones costs less than new unknowns for the sums would.
_SHORT_LENGTH = 200


class RunningSums(Operator):
    """x -> cumsum(x, axis) for an array x of the given shape.

    Attributes
    ----------
    length, stride
        The length of the axis, and the distance between neighbours along it in the flattened array.
    is_long
        Whether the matrix has so many entries that the sums had better be new unknowns, tied to x by `inverse`.
    """

    def __init__(self, shape: tuple[int, ...], axis: int) -> None:
        self.length = shape[axis]
        self.stride = math.prod(shape[axis + 1 :])
        size = math.prod(shape)
        self.shape = (size, size)
        self.is_long = self.entries() > _SHORT_LENGTH**2 / 2 and self.length > 2

    def _with_axis_in_middle(self, x: Array) -> Array:
        return x.reshape(-1, self.length, self.stride)

    @cached_property
    def _column_counts(self) -> Array:
        """For each entry of x, the number of sums that it enters."""
        position_on_axis = np.arange(self.shape[1]) // self.stride % self.length
        return self.length - position_on_axis

    def apply(self, x: Array) -> Array:
        return self._with_axis_in_middle(x).cumsum(axis=1).ravel()

    def adjoint(self, y: Array) -> Array:
        """Return the running sums from the other end."""
        backwards = self._with_axis_in_middle(y)[:, ::-1]
        return backwards.cumsum(axis=1)[:, ::-1].ravel()

    def columns(self, chosen: Array) -> ExplicitMatrix:
        require_memory(NUMBERS_PER_SPARSE_ENTRY * self.entries(chosen), "the entries of running sums")
        counts = self._column_counts[chosen]
        pointers = np.concatenate([[0], np.cumsum(counts)])
        # Column j has ones in the rows j, j + stride, j + 2 stride, and so on to the end of the axis.
        rows = np.repeat(chosen - self.stride * pointers[:-1], counts) + self.stride * np.arange(pointers[-1])
        return compact(sp.csc_array((np.ones(len(rows)), rows, pointers), shape=(self.shape[0], len(chosen))))

    @cached_property
    def column_norms(self) -> Array:
        return np.sqrt(self._column_counts)

    def entries(self, chosen: Array | None = None) -> float:
        column_count = self.shape[1] if chosen is None else len(chosen)
        return (self.length + 1) / 2 * column_count

    @property
    def work(self) -> float:
        return float(self.shape[0])

    def inverse(self) -> ExplicitMatrix:
        """Return the sparse matrix that takes differences along the axis, and so undoes the sums."""
        rows = np.flatnonzero(self._column_counts < self.length)
        predecessors = sp.csr_array((np.ones(len(rows)), (rows, rows - self.stride)), shape=self.shape)
        return sp.eye_array(self.shape[0], format="csr") - predecessors
