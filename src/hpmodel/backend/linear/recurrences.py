"""Running sums, as an operator whose products take linear time."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, compact
from hpmodel.backend.linear.operators import Operator
from hpmodel.backend.memory import require_memory
from hpmodel.lazy import cached_property

_SHORT = 200  # terms, up to which the triangle of ones costs less than new unknowns would


class RunningSums(Operator):
    def __init__(self, shape: tuple[int, ...], axis: int) -> None:
        self.length, self.stride = shape[axis], math.prod(shape[axis + 1 :])
        self.shape = (math.prod(shape),) * 2
        self.is_long = self.entries() > _SHORT**2 / 2 and self.length > 2

    def _runs(self, x: Array) -> Array:
        return x.reshape(-1, self.length, self.stride)

    @cached_property
    def _remaining(self) -> Array:
        """For each entry, the sums that it enters."""
        return self.length - np.arange(self.shape[1]) // self.stride % self.length

    def apply(self, x: Array) -> Array:
        return self._runs(x).cumsum(axis=1).ravel()

    def adjoint(self, y: Array) -> Array:
        return self._runs(y)[:, ::-1].cumsum(axis=1)[:, ::-1].ravel()

    def columns(self, chosen: Array) -> ExplicitMatrix:
        require_memory(3 * self.entries(chosen), "the entries of running sums")
        counts = self._remaining[chosen]
        pointers = np.concatenate([[0], np.cumsum(counts)])
        rows = np.repeat(chosen - self.stride * pointers[:-1], counts) + self.stride * np.arange(pointers[-1])
        return compact(sp.csc_array((np.ones(len(rows)), rows, pointers), shape=(self.shape[0], len(chosen))))

    def entries(self, chosen: Array | None = None) -> float:
        return (self.length + 1) / 2 * (self.shape[1] if chosen is None else len(chosen))

    @cached_property
    def column_norms(self) -> Array:
        return np.sqrt(self._remaining)

    def inverse(self) -> ExplicitMatrix:
        """The differences, as a sparse matrix."""
        later = np.flatnonzero(self._remaining < self.length)
        earlier = sp.csr_array((np.ones(len(later)), (later, later - self.stride)), shape=self.shape)
        return sp.eye_array(self.shape[0], format="csr") - earlier
