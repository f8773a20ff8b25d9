"""Operators whose products are far cheaper than their entries: convolutions, and a user's LinearOperator."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.background import imported
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix
from hpmodel.backend.linear.operators import Matrix, Operator
from hpmodel.backend.memory import require_memory
from hpmodel.lazy import cached_property

_FOURIER_PASSES = 50  # over the vectors, that a fast transform is like
_STRIP = 64  # columns that are read at a time


class Convolution(Operator):
    """The full convolution with a fixed kernel."""

    is_applied = True

    def __init__(self, kernel: Array, width: int) -> None:
        self.kernel, self.shape = kernel, (width + len(kernel) - 1, width)
        self.period = imported("scipy.fft").next_fast_len(self.shape[0], real=True)

    @cached_property
    def _spectrum(self) -> Array:
        return imported("scipy.fft").rfft(self.kernel, self.period)

    def _filtered(self, v: Array, spectrum: Array) -> Array:
        fft = imported("scipy.fft")
        return fft.irfft(fft.rfft(v, self.period) * spectrum, self.period)

    def apply(self, x: Array) -> Array:
        return self._filtered(x, self._spectrum)[: self.shape[0]]

    def adjoint(self, y: Array) -> Array:
        return self._filtered(y, self._spectrum.conj())[: self.shape[1]]

    def columns(self, chosen: Array) -> ExplicitMatrix:
        require_memory(3 * self.entries(chosen), "the entries of a convolution")
        taps = np.flatnonzero(self.kernel)
        parts = np.tile(self.kernel[taps], len(chosen)), (chosen[:, None] + taps).ravel()
        return sp.csc_array((*parts, len(taps) * np.arange(len(chosen) + 1)), shape=(self.shape[0], len(chosen)))

    def entries(self, chosen: Array | None = None) -> float:
        return float(len(self.kernel)) * (self.shape[1] if chosen is None else len(chosen))

    @property
    def work(self) -> float:
        return _FOURIER_PASSES * self.period

    @cached_property
    def column_norms(self) -> Array:
        return np.full(self.shape[1], np.linalg.norm(self.kernel))


class Applied(Operator):
    """A SciPy LinearOperator. It gets copies, since it may work in place."""

    is_applied = True

    def __init__(self, source: Any) -> None:
        self.source, self.shape = source, (int(source.shape[0]), int(source.shape[1]))

    def apply(self, x: Array) -> Array:
        return np.array(self.source.matvec(x.astype(float)), float)

    def adjoint(self, y: Array) -> Array:
        return np.array(self.source.rmatvec(y.astype(float)), float)

    def columns(self, chosen: Array) -> ExplicitMatrix:
        strips = [sp.csc_array((self.shape[0], 0))]
        for first in range(0, len(chosen), _STRIP):
            units = np.arange(self.shape[1])[:, None] == chosen[first : first + _STRIP]
            strip, expected = self.source.matmat(units * 1.0), (self.shape[0], units.shape[1])
            if strip.shape != expected:
                raise ValueError(f"A LinearOperator's matmat returned shape {strip.shape}, where {expected} is needed.")
            strips.append(sp.csc_array(strip, dtype=float))
            require_memory(3 * strips[1].nnz * len(chosen) / _STRIP, "the entries of a LinearOperator")
        return sp.hstack(strips, format="csr")

    @property
    def work(self) -> float:
        return _FOURIER_PASSES * sum(self.shape)

    @cached_property
    def column_norms(self) -> Array:
        return self.probed_column_norms()

    def __reduce__(self) -> tuple[type[Matrix], tuple[ExplicitMatrix]]:
        """The user's functions may not pickle."""
        return Matrix, (self.explicit(),)
