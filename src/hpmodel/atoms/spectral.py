"""Functions of a matrix's eigenvalues or singular values. The eigenvalues are those of the symmetric part."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpmodel.atoms.affine import bmat, trace, vec
from hpmodel.atoms.atom import Alias, Atom, Definition, number, square_matrix
from hpmodel.atoms.entropy import NegativeEntropy
from hpmodel.atoms.powers import Monomial
from hpmodel.atoms.quadratic import is_semidefinite, quad_form
from hpmodel.backend.functions.function import Function
from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.functions.spectral import NegativeLogDet, NuclearNorm, Spectral, TraceOfInverse
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, dense
from hpmodel.expressions.expression import ANY_SIGN, NONNEG, Convexity, Expression
from hpmodel.expressions.leaves import Constant, Variable
from hpmodel.expressions.matrix_functions import Inverse
from hpmodel.expressions.rearrange import as_expression

_SINGULAR = 1e-15  # With a unit diagonal, a matrix whose least eigenvalue is smaller has no inverse worth the name.


class TraceOf(Atom):
    """The sum of a function over the eigenvalues."""

    _range = ANY_SIGN

    def __init__(self, name: str, matrix: Expression, function: Function, bend: Convexity = Convexity.CONVEX) -> None:
        self._name, self._function, self.convexity = name, function, bend
        super().__init__((), matrix)

    def _oracle(self) -> Function:
        return self._function


class LargestEigenvalues(Atom):
    _range = ANY_SIGN

    def __init__(self, matrix: Expression, count: float) -> None:
        self._count = count
        self._name, self._settings = ("lambda_max", ()) if count == 1 else ("lambda_sum_largest", (f"{count:g}",))
        super().__init__((), matrix)

    def evaluate(self, *values: Any) -> Any:
        descending = np.linalg.eigvalsh(values[0] + values[0].T)[::-1] / 2
        return descending @ np.clip(self._count - np.arange(len(descending)), 0, 1)

    def jacobian(self, values: Sequence[Array], position: int) -> ExplicitMatrix:
        descending = np.linalg.eigh(values[0] + values[0].T)[1][:, ::-1]
        shares = np.clip(self._count - np.arange(len(descending)), 0, 1)
        return ((descending * shares) @ descending.T).reshape(1, -1)

    def _define(self) -> Definition:
        matrix, level = self.args[0], Variable()
        order = matrix.shape[0]
        excess = matrix - level * np.eye(order)
        if self._count >= order:
            return trace(matrix), []
        if self._count <= 1:
            return self._count * level, [excess << 0]
        return self._count * level + TraceOf("trace_pos", excess, Spectral(Piecewise(0.0, 1.0), order)), []


class MatrixFrac(Atom):
    _name = "matrix_frac"

    def evaluate(self, *values: Any) -> Any:
        try:
            return np.sum(np.linalg.solve(np.linalg.cholesky((values[1] + values[1].T) / 2), values[0]) ** 2)
        except np.linalg.LinAlgError:
            return np.inf

    def jacobian(self, values: Sequence[Array], position: int) -> ExplicitMatrix:
        solved = np.linalg.pinv((values[1] + values[1].T) / 2, hermitian=True) @ values[0]
        return np.reshape(-solved @ solved.T if position else 2 * solved, (1, -1))

    def _is_invertible(self) -> bool:
        """Of a constant matrix, which must be semidefinite."""
        matrix = dense(self.args[1].value)
        symmetric = (matrix + matrix.T) / 2
        if not is_semidefinite(symmetric):
            least = np.linalg.eigvalsh(symmetric)[0]
            raise ValueError(f"The matrix of {self} must be positive definite, but has the eigenvalue {least:.3g}.")
        units = np.sqrt(symmetric.diagonal())
        return bool(units.all() and np.linalg.eigvalsh(symmetric / np.outer(units, units))[0] > _SINGULAR)

    def _define(self) -> Definition:
        """By the Schur complement, unless the matrix is constant and has an inverse."""
        columns, matrix = self.args
        if matrix.is_constant() and self._is_invertible():
            inverse = Inverse(matrix) if matrix.has_parameters else Constant(Inverse(matrix).value)
            forms = [quad_form(columns[:, k], inverse, assume_PSD=True) for k in range(columns.shape[1])]
            return sum(forms[1:], forms[0]), []
        level = Variable((columns.shape[1],) * 2, symmetric=True)
        return trace(level), [bmat([[matrix, columns], [columns.T, level]]) >> 0]


def _dilation(x: Any) -> tuple[Expression, Expression]:
    """A matrix, and the symmetric matrix whose eigenvalues are plus and minus its singular values."""
    matrix = as_expression(x)
    matrix = matrix if matrix.ndim == 2 else vec(matrix)[:, None]
    height, width = matrix.shape
    return matrix, bmat([[np.zeros((height, height)), matrix], [matrix.T, np.zeros((width, width))]])


def log_det(A: Any) -> Expression:
    """The logarithm of the determinant of a positive definite matrix. Example: `log_det(S)`."""
    matrix = square_matrix(A, "log_det")
    return TraceOf("log_det", matrix, NegativeLogDet(matrix.shape[0]), Convexity.CONCAVE)


def tr_inv(X: Any) -> Expression:
    """The trace of the inverse of a positive definite matrix. Example: `tr_inv(S)`."""
    matrix = square_matrix(X, "tr_inv")
    return Alias(
        TraceOf("tr_inv", matrix, TraceOfInverse(Monomial(-1.0), matrix.shape[0])), "tr_inv", matrix, sign=NONNEG
    )


def von_neumann_entr(X: Any, quad_approx: tuple[int, ...] = ()) -> Expression:
    """The entropy of the eigenvalues. Example: `von_neumann_entr(S)`."""
    matrix = square_matrix(X, "von_neumann_entr")
    return TraceOf("von_neumann_entr", matrix, Spectral(NegativeEntropy(), matrix.shape[0]), Convexity.CONCAVE)


def lambda_sum_largest(X: Any, k: float) -> Expression:
    """The sum of the k largest eigenvalues. Example: `lambda_sum_largest(S, 2)`."""
    if (count := number(k, "The count k")) <= 0:
        raise ValueError(f"The count k must be positive, not {k}.")
    return LargestEigenvalues(square_matrix(X, "An eigenvalue"), count)


def lambda_sum_smallest(X: Any, k: float) -> Expression:
    """The sum of the k smallest eigenvalues. Example: `lambda_sum_smallest(S, 2)`."""
    matrix = as_expression(X)
    return Alias(-lambda_sum_largest(-matrix, k), "lambda_sum_smallest", matrix, k)


def lambda_max(A: Any) -> Expression:
    """The largest eigenvalue. Example: `lambda_max(S)`."""
    return lambda_sum_largest(A, 1)


def lambda_min(X: Any) -> Expression:
    """The smallest eigenvalue. Example: `lambda_min(S)`."""
    matrix = as_expression(X)
    return Alias(-lambda_max(-matrix), "lambda_min", matrix)


def sigma_max(A: Any) -> Expression:
    """The largest singular value. Example: `sigma_max(M)`."""
    matrix, dilation = _dilation(A)
    return Alias(lambda_max(dilation), "sigma_max", matrix, sign=NONNEG)


def normNuc(A: Any) -> Expression:
    """The nuclear norm: the sum of the singular values. Example: `normNuc(M)`."""
    matrix, dilation = _dilation(A)
    return Alias(TraceOf("normNuc", dilation, NuclearNorm(*matrix.shape)), "normNuc", matrix, sign=NONNEG)


def matrix_frac(X: Any, P: Any) -> Expression:
    """The trace of X' P^-1 X for a positive definite P. Example: `matrix_frac(v, S)`."""
    columns, matrix = as_expression(X), square_matrix(P, "matrix_frac")
    columns = columns if columns.ndim == 2 else vec(columns)[:, None]
    if columns.shape[0] != matrix.shape[0]:
        raise ValueError(f"matrix_frac cannot pair the shapes {columns.shape} and {matrix.shape}.")
    return MatrixFrac((), columns, matrix)
