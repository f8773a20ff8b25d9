"""Data in a Dask array, which stays on its workers."""

from __future__ import annotations

from typing import Any

import numpy as np

from hpmodel.expressions import printing
from hpmodel.expressions.expression import Expression, Sign


class Partitioned(Expression):
    """A vector, or a matrix split by rows. Its entries are checked block by block, when they are first used."""

    def __init__(self, array: Any) -> None:
        if not hasattr(array, "chunks") or not 1 <= array.ndim <= 2:
            raise TypeError("Dask data must be a dask.array with one or two dimensions.")
        if np.isnan(array.shape).any():
            raise ValueError("The Dask array has blocks of unknown size. Call its compute_chunk_sizes() first.")
        super().__init__(tuple(map(int, array.shape)))
        self.array, self.is_partitioned = array, True

    def evaluate(self, *values: Any) -> Any:
        return self.array

    def derive_sign(self) -> Sign:
        return Sign(bool(self.array.min() >= 0), bool(self.array.max() <= 0))

    def text(self, *args: printing.Text) -> str:
        return f"dask({'x'.join(map(str, self.shape))})"
