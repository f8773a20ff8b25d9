"""Operators whose products are far cheaper than their entries: convolutions, and a user's LinearOperator."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.background import imported
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix
from hpmodel.backend.linear.operators.base import NUMBERS_PER_SPARSE_ENTRY, Operator
from hpmodel.backend.linear.operators.elementary import Matrix
from hpmodel.backend.memory import require_memory
from hpmodel.lazy import cached_property

# A product by fast transforms costs about as much as this many passes over its vectors.
_TRANSFORM_PASSES = 50

# A user's operator is read this many columns at a time, so that only so many are ever dense.
_STRIP = 64


class Convolution(Operator):
    """x -> the full convolution of x with a fixed `kernel`, by the fast Fourier transform."""

    is_matrix_free = True

    def __init__(self, kernel: Array, width: int) -> None:
        self.kernel = kernel
        self.shape = (width + len(kernel) - 1, width)
        # With a period at least as long as the result, the circular convolution does not wrap round.
        self._period = imported("scipy.fft").next_fast_len(self.shape[0], real=True)

    @cached_property
    def _spectrum(self) -> Array:
        return imported("scipy.fft").rfft(self.kernel, self._period)

    def _filtered(self, signal: Array, spectrum: Array) -> Array:
        fft = imported("scipy.fft")
        return fft.irfft(fft.rfft(signal, self._period) * spectrum, self._period)

    def apply(self, x: Array) -> Array:
        return self._filtered(x, self._spectrum)[: self.shape[0]]

    def adjoint(self, y: Array) -> Array:
        return self._filtered(y, self._spectrum.conj())[: self.shape[1]]

    def columns(self, chosen: Array) -> ExplicitMatrix:
        require_memory(NUMBERS_PER_SPARSE_ENTRY * self.entries(chosen), "the entries of a convolution")
        taps = np.flatnonzero(self.kernel)
        values = np.tile(self.kernel[taps], len(chosen))
        rows = (chosen[:, None] + taps).ravel()
        pointers = len(taps) * np.arange(len(chosen) + 1)
        return sp.csc_array((values, rows, pointers), shape=(self.shape[0], len(chosen)))

    @cached_property
    def column_norms(self) -> Array:
        return np.full(self.shape[1], np.linalg.norm(self.kernel))

    def entries(self, chosen: Array | None = None) -> float:
        column_count = self.shape[1] if chosen is None else len(chosen)
        return float(len(self.kernel)) * column_count

    @property
    def work(self) -> float:
        return _TRANSFORM_PASSES * self._period


class UserOperator(Operator):
    """A user's SciPy LinearOperator, the `source`. It gets copies of our vectors, since it may work in place."""

    is_matrix_free = True

    def __init__(self, source: Any) -> None:
        self.source = source
        self.shape = (int(source.shape[0]), int(source.shape[1]))

    def apply(self, x: Array) -> Array:
        return np.array(self.source.matvec(x.astype(float)), float)

    def adjoint(self, y: Array) -> Array:
        return np.array(self.source.rmatvec(y.astype(float)), float)

    def columns(self, chosen: Array) -> ExplicitMatrix:
        strips: list[ExplicitMatrix] = []
        for start in range(0, len(chosen), _STRIP):
            strips.append(self._read_columns(chosen[start : start + _STRIP]))
            # The first strip tells how many entries to expect of them all.
            expected_numbers = NUMBERS_PER_SPARSE_ENTRY * strips[0].nnz * len(chosen) / _STRIP
            require_memory(expected_numbers, "the entries of a LinearOperator")
        no_columns = sp.csc_array((self.shape[0], 0))
        return sp.hstack([no_columns, *strips], format="csr")

    def _read_columns(self, chosen: Array) -> ExplicitMatrix:
        unit_vectors = (np.arange(self.shape[1])[:, None] == chosen).astype(float)
        columns = self.source.matmat(unit_vectors)
        expected = (self.shape[0], len(chosen))
        if columns.shape != expected:
            raise ValueError(f"A LinearOperator's matmat returned shape {columns.shape}, where {expected} is needed.")
        # Complex entries stay complex, so that the check of the user's data can refuse them.
        return sp.csc_array(columns, dtype=np.result_type(columns.dtype, float))

    @cached_property
    def column_norms(self) -> Array:
        return self.probed_column_norms()

    @property
    def work(self) -> float:
        """The true cost is unknown, so it is taken to be that of a fast transform."""
        return _TRANSFORM_PASSES * sum(self.shape)

    def __reduce__(self) -> tuple[type[Matrix], tuple[ExplicitMatrix]]:
        """Pickle as an explicit matrix, since the user's functions may not pickle."""
        return Matrix, (self.explicit(),)
