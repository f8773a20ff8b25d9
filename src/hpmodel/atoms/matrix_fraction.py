"""The matrix fractional function tr(X' P^-1 X), which extends `quad_over_lin` to a matrix as the divisor."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpmodel.atoms.affine import trace
from hpmodel.atoms.atom import Alias, Atom, Definition
from hpmodel.atoms.checks import as_matrix, square_matrix
from hpmodel.atoms.definiteness import is_semidefinite
from hpmodel.atoms.quadratic import quad_form
from hpmodel.atoms.stacking import bmat
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, dense
from hpmodel.expressions.complex_parts import real_embedding, side_by_side
from hpmodel.expressions.expression import Expression
from hpmodel.expressions.leaves import Constant, Variable
from hpmodel.expressions.matrix_functions import Inverse
from hpmodel.expressions.rearrange import as_expression

# If a matrix with a unit diagonal has an eigenvalue below this, its computed inverse has no correct digits.
_SINGULAR_EIGENVALUE = 1e-15


def matrix_frac(X: Any, P: Any) -> Expression:
    """The trace of Xᵀ P⁻¹ X, for a positive definite matrix P.

    For a vector x it is xᵀ P⁻¹ x. It is jointly convex and nonnegative. It is not monotone in the entries, so both
    arguments must be affine. Its domain is the matrices P whose symmetric part is positive definite.

    Parameters
    ----------
    X : Expression or array_like
        A vector of length n, or a matrix with n rows.
    P : Expression or array_like
        An n × n matrix. Only its symmetric part counts.

    Returns
    -------
    Expression
        A scalar.

    Examples
    --------
    >>> print(hp.matrix_frac([2, 3], np.diag([4, 3])).value.round(3))
    4.0
    """
    columns = as_expression(X)
    matrix = square_matrix(P, "matrix_frac")
    columns = as_matrix(columns)
    if columns.shape[0] != matrix.shape[0]:
        raise ValueError(f"matrix_frac cannot pair the shapes {columns.shape} and {matrix.shape}.")
    if columns.is_complex() or matrix.is_complex():
        return Alias(MatrixFrac((), side_by_side(columns), real_embedding(matrix)), "matrix_frac", columns, matrix)
    return MatrixFrac((), columns, matrix)


class MatrixFrac(Atom):
    """The node of `matrix_frac`. Its arguments are the matrices X and P."""

    _name = "matrix_frac"

    def evaluate(self, *values: Any) -> Any:
        X, P = values
        try:
            factor = np.linalg.cholesky((P + P.T) / 2)
            return np.sum(np.linalg.solve(factor, X) ** 2)
        except np.linalg.LinAlgError:
            return np.inf

    def jacobian(self, values: Sequence[Array], position: int) -> ExplicitMatrix:
        """With Z = P^-1 X, the gradient is 2 Z in X, and -Z Z' in P."""
        X, P = values[0], values[1]
        Z = np.linalg.pinv((P + P.T) / 2, hermitian=True) @ X
        gradient = 2 * Z if position == 0 else -Z @ Z.T
        return np.reshape(gradient, (1, -1))

    def _define(self) -> Definition:
        """Use quadratic forms if P is constant and invertible, and otherwise a matrix inequality."""
        X, P = self.args
        column_count = X.shape[1]
        if P.is_constant() and self._is_invertible(P):
            # The inverse stays a node if it must follow the values of parameters.
            inverse = Inverse(P) if P.has_parameters else Constant(Inverse(P).value)
            forms = [quad_form(X[:, j], inverse, assume_PSD=True) for j in range(column_count)]
            return sum(forms[1:], start=forms[0]), []
        # By the Schur complement, the inequality says that T - X' P^-1 X is positive semidefinite.
        T = Variable((column_count, column_count), symmetric=True)
        return trace(T), [bmat([[P, X], [X.T, T]]) >> 0]

    def _is_invertible(self, P: Expression) -> bool:
        """Return whether the constant P can safely be inverted, or raise ValueError if it is not even semidefinite."""
        entries = dense(P.value)
        symmetric = (entries + entries.T) / 2
        if not is_semidefinite(symmetric):
            least = np.linalg.eigvalsh(symmetric)[0]
            raise ValueError(f"The matrix of {self} must be positive definite, but has the eigenvalue {least:.3g}.")
        scales = np.sqrt(symmetric.diagonal())
        if not scales.all():
            return False
        equilibrated = symmetric / np.outer(scales, scales)
        return bool(np.linalg.eigvalsh(equilibrated)[0] > _SINGULAR_EIGENVALUE)
