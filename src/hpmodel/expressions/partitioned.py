"""Constant data in a Dask array, which stays on its workers. Sums over its rows are evaluated there, block by block."""

from __future__ import annotations

from typing import Any

import numpy as np

from hpmodel.expressions import printing
from hpmodel.expressions.expression import Expression, Sign


class Partitioned(Expression):
    """A Dask vector, or a Dask matrix that is split by rows. Each block's entries are checked when it is first used."""

    def __init__(self, array: Any) -> None:
        if not hasattr(array, "chunks") or not 1 <= array.ndim <= 2:
            raise TypeError("Dask data must be a dask.array with one or two dimensions.")
        if array.dtype.kind == "c":
            raise TypeError("Dask data has complex numbers, where real ones are needed.")
        if np.isnan(array.shape).any():
            raise ValueError("The Dask array has blocks of unknown size. Call its compute_chunk_sizes() first.")
        super().__init__(tuple(map(int, array.shape)))
        self.array = array
        self.is_partitioned = True

    def evaluate(self, *values: Any) -> Any:
        return self.array

    def derive_sign(self) -> Sign:
        return Sign(nonneg=bool(self.array.min() >= 0), nonpos=bool(self.array.max() <= 0))

    def text(self, *args: printing.Text) -> str:
        return f"dask({'x'.join(map(str, self.shape))})"
