"""The inverse and the square root of a symmetric matrix that is free of variables.

Atoms use these nodes in their definitions, in place of computed values, so that a parameter inside the matrix keeps its
derivative.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpmodel.backend.linear.arrays import Array, dense, divide_or_zero
from hpmodel.backend.linear.curvature import SpectralBlock
from hpmodel.expressions import printing
from hpmodel.expressions.expression import ANY_SIGN, Convexity, Expression, Sign


class _MatrixFunction(Expression):
    """U diag(f(λ)) U', where U diag(λ) U' is the symmetric part of the argument and f is a scalar function.

    By the formula of Daleckii and Krein, the derivative along E is U (D * (U' E U)) U', where D holds the divided
    differences of f at the eigenvalues. That map is its own adjoint.
    """

    _name: str
    convexity = Convexity.NEITHER
    is_declared_psd = True

    def __init__(self, matrix: Expression) -> None:
        super().__init__(matrix.shape, matrix)

    def _divided_differences(self, eigenvalues: Array) -> Array:
        """Return the matrix of (f(a) - f(b)) / (a - b) for each pair of eigenvalues, with f'(a) where a = b."""
        raise NotImplementedError

    def derive_sign(self) -> Sign:
        return ANY_SIGN

    def push_forward(self, values: Sequence[Any], changes: Sequence[Array | None]) -> Array:
        change = changes[0]
        if change is None:
            return np.zeros(self.shape)
        return self.pull_back(values, 0, change)

    def pull_back(self, values: Sequence[Any], position: int, weights: Array) -> Array:
        eigenvalues, eigenvectors = np.linalg.eigh(_symmetric_part(dense(values[0])))
        derivative = SpectralBlock(eigenvectors, self._divided_differences(eigenvalues))
        return derivative.apply(weights.ravel()).reshape(self.shape)

    def text(self, *args: printing.Text) -> str:
        return f"{self._name}({args[0].words})"


def _symmetric_part(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2


class Inverse(_MatrixFunction):
    """The inverse of a positive definite matrix."""

    _name = "inv"

    def evaluate(self, *values: Any) -> Any:
        return _symmetric_part(np.linalg.inv(_symmetric_part(values[0])))

    def _divided_differences(self, eigenvalues: Array) -> Array:
        return -1 / np.outer(eigenvalues, eigenvalues)


class SquareRoot(_MatrixFunction):
    """The symmetric square root of a positive semidefinite matrix. Negative eigenvalues count as zero."""

    _name = "sqrtm"

    def evaluate(self, *values: Any) -> Any:
        eigenvalues, eigenvectors = np.linalg.eigh(_symmetric_part(values[0]))
        roots = np.sqrt(np.maximum(eigenvalues, 0))
        return (eigenvectors * roots) @ eigenvectors.T

    def _divided_differences(self, eigenvalues: Array) -> Array:
        # These are 1 / (√a + √b). Where both eigenvalues are zero there is no derivative, and zero is used.
        roots = np.sqrt(np.maximum(eigenvalues, 0))
        return divide_or_zero(np.ones(self.shape), roots[:, None] + roots)
