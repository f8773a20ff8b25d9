"""Functions of a constant symmetric matrix. Definitions use them so that a parameter inside keeps its derivative."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpmodel.backend.linear.arrays import Array, dense, ratio
from hpmodel.backend.linear.curvature import SpectralBlock
from hpmodel.expressions import printing
from hpmodel.expressions.expression import ANY_SIGN, Convexity, Expression, Sign


class _MatrixFunction(Expression):
    """A function applied to the eigenvalues of the symmetric part. Its derivative is its own adjoint."""

    _name: str
    convexity = Convexity.NEITHER
    is_declared_psd = True

    def __init__(self, matrix: Expression) -> None:
        super().__init__(matrix.shape, matrix)

    def _divided_differences(self, spectrum: Array) -> Array:
        """(f(a) - f(b)) / (a - b) for each pair of eigenvalues."""
        raise NotImplementedError

    def derive_sign(self) -> Sign:
        return ANY_SIGN

    def push_forward(self, values: Sequence[Any], changes: Sequence[Array | None]) -> Array:
        return np.zeros(self.shape) if changes[0] is None else self.pull_back(values, 0, changes[0])

    def pull_back(self, values: Sequence[Any], position: int, weights: Array) -> Array:
        spectrum, basis = np.linalg.eigh(_symmetric(dense(values[0])))
        derivative = SpectralBlock(basis, self._divided_differences(spectrum))
        return derivative.apply(weights.ravel()).reshape(self.shape)

    def text(self, *args: printing.Text) -> str:
        return f"{self._name}({args[0].words})"


def _symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2


class Inverse(_MatrixFunction):
    """Of a positive definite matrix."""

    _name = "inv"

    def evaluate(self, *values: Any) -> Any:
        return _symmetric(np.linalg.inv(_symmetric(values[0])))

    def _divided_differences(self, spectrum: Array) -> Array:
        return -1 / np.outer(spectrum, spectrum)


class SquareRoot(_MatrixFunction):
    """Of a positive semidefinite matrix."""

    _name = "sqrtm"

    def evaluate(self, *values: Any) -> Any:
        spectrum, basis = np.linalg.eigh(_symmetric(values[0]))
        return (basis * np.sqrt(np.maximum(spectrum, 0))) @ basis.T

    def _divided_differences(self, spectrum: Array) -> Array:
        roots = np.sqrt(np.maximum(spectrum, 0))
        return ratio(np.ones(self.shape), roots[:, None] + roots)
