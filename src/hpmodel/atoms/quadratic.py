"""Sums of squares and quadratic forms."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from hpmodel.atoms.affine import hstack, vec
from hpmodel.atoms.atom import AWAY_FROM_ZERO, FALLING, Alias, Atom, Definition, Reduction, square_matrix
from hpmodel.atoms.powers import Power, smooth_square
from hpmodel.backend.functions.function import Function
from hpmodel.backend.functions.norms import Norm, QuadraticForm, Square
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, compact, dense, largest
from hpmodel.errors import DCPError
from hpmodel.expressions.expression import NONNEG, NONPOS, Convexity, Expression, Sign
from hpmodel.expressions.leaves import Parameter, Variable
from hpmodel.expressions.matrix_functions import SquareRoot
from hpmodel.expressions.rearrange import Axis, as_expression, as_rows, positions, total

_ROUNDING = 1e-10  # negative eigenvalues of a unit-diagonal matrix up to this share of the largest are rounding


class SumSquares(Reduction):
    _name, _monotonicity = "sum_squares", AWAY_FROM_ZERO
    _vanishes_on_nothing = True

    def _oracle(self) -> Function:
        return Square(self._width)


class EuclideanNorm(Reduction):
    _name, _monotonicity = "norm", AWAY_FROM_ZERO
    _vanishes_on_nothing = True

    def _oracle(self) -> Function:
        return Norm(self._width)

    def squared(self) -> Expression:
        return sum_squares(self.args[0], self._axis, self._keepdims)


class QuadOverLin(Atom):
    _name = "quad_over_lin"

    def monotonicity(self, position: int) -> Sign:
        return FALLING if position else self.args[0].signs

    def evaluate(self, *values: Any) -> Any:
        top, bottom = np.sum(values[0] ** 2), np.sum(values[1])
        return top / bottom if bottom > 0 else 0.0 if top == bottom == 0 else np.inf

    def jacobian(self, values: Sequence[Array], position: int) -> ExplicitMatrix:
        x, y = np.ravel(values[0]), np.sum(values[1])
        return np.reshape(-(x @ x) / y**2 if position else 2 * x / y, (1, -1))

    def _define(self) -> Definition:
        """|x|^2 <= t y is the same as |(2 x, y - t)| <= y + t."""
        x, y = self.args
        level, below = Variable(), Variable() if not y.is_affine() else y
        bounded = EuclideanNorm(hstack([2 * vec(x), vec(below - level)])) <= below + level
        return level, [bounded] if below is y else [bounded, below <= y]


class QuadForm(Atom):
    _name = "quad_form"

    def __init__(self, x: Expression, matrix: Expression, side: int) -> None:
        self.convexity, self._range = (Convexity.CONVEX, NONNEG) if side > 0 else (Convexity.CONCAVE, NONPOS)
        self._side = side
        super().__init__((), x, matrix)

    def monotonicity(self, position: int) -> Sign:
        x, matrix = self.args
        if not (matrix.is_nonneg() or matrix.is_nonpos()):
            return Sign(False, False)
        return x.signs if matrix.is_nonneg() else Sign(*x.signs[::-1])

    def evaluate(self, *values: Any) -> Any:
        return np.ravel(values[0]) @ values[1] @ np.ravel(values[0])

    def setting_jacobians(self, u: Array, position: int) -> tuple[ExplicitMatrix, ExplicitMatrix]:
        identity, row = sp.eye_array(len(u)), sp.csr_array(self._side * u[None])
        slopes = sp.kron(identity, row, format="csr") + sp.kron(row, identity, format="csr")
        return self._side * np.outer(u, u).reshape(1, -1), slopes

    def _define_without_settings(self) -> Definition:
        x, matrix = self.args
        return self._side * SumSquares(SquareRoot(self._side * matrix) @ vec(x)), []

    def _oracle(self) -> Function:
        matrix = self.args[1].value
        return QuadraticForm(compact((matrix + matrix.T) * (self._side / 2)))

    def _define(self) -> Definition | None:
        x, matrix = self.args[0], self.args[1].value
        nonzeros = matrix.count_nonzero() if sp.issparse(matrix) else np.count_nonzero(matrix)
        if nonzeros == np.count_nonzero(matrix.diagonal()) and not self.args[1].has_parameters:
            return self._side * (np.maximum(self._side * matrix.diagonal(), 0) @ Power(vec(x), 2)), []
        return None


def is_semidefinite(matrix: ExplicitMatrix) -> bool:
    """Whether a symmetric matrix has a Cholesky factor, once it is scaled and given room for rounding."""
    diagonal = matrix.diagonal()
    if not diagonal.any() or diagonal.min() < -1e-14 * diagonal.max():
        return not abs(matrix).sum()
    unit = sp.diags_array(1 / np.sqrt(np.maximum(diagonal, 1e-14 * diagonal.max())))
    scaled = unit @ matrix @ unit
    shifted = scaled + _ROUNDING * abs(scaled).sum(axis=1).max() * sp.eye_array(len(diagonal))
    try:
        if sp.issparse(shifted):
            factor = splu(shifted.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
            return bool((factor.U.diagonal() > 0).all())
        return np.linalg.cholesky(shifted) is not None
    except (np.linalg.LinAlgError, RuntimeError):
        return False


def _definiteness(matrix: Expression) -> int:
    """1 for a positive and -1 for a negative semidefinite matrix."""
    if matrix.is_declared_psd:
        return 1
    if matrix.has_parameters:
        if isinstance(matrix, Parameter) and matrix.traits.definiteness:
            return matrix.traits.definiteness
        raise DCPError(f"quad_form needs {matrix} to be a Parameter with PSD=True, or assume_PSD=True.")
    values = matrix.value
    if abs(values - values.T).max() > 1e-8 * abs(values).max():
        raise ValueError(f"The matrix of quad_form must be symmetric, and {matrix} is not.")
    for side in (1, -1):
        if is_semidefinite(side * values):
            return side
    spectrum = np.linalg.eigvalsh(dense(values))
    raise DCPError(
        f"The matrix of quad_form is not semidefinite: it has the eigenvalue {spectrum[0]:.3g}, "
        f"and the largest in size is {largest(spectrum):.3g}."
    )


def sum_squares(expr: Any, axis: Axis = None, keepdims: bool = False) -> Expression:
    """The sum of the squared entries. Example: `sum_squares(M)`."""
    x = as_expression(expr)
    smooth = smooth_square(x)
    return SumSquares(x, axis, keepdims) if smooth is None else total(smooth, axis, keepdims)


def quad_over_lin(x: Any, y: Any, axis: Axis = None, keepdims: bool = False) -> Expression:
    """sum_squares(x) / y for a positive scalar y. Example: `quad_over_lin(v, M[0, 0])`."""
    x, y = as_expression(x), as_expression(y)
    if y.size != 1 or (y.is_constant() and y.is_nonpos()):
        raise ValueError(f"The divisor of quad_over_lin must be one positive number, not {y}.")
    squares = sum_squares(x, axis, keepdims)
    if y.is_constant() and y.is_nonneg():
        return Alias(squares / y.reshape(()), "quad_over_lin", x, y)
    if axis is None:
        return QuadOverLin((), x, y).reshape(squares.shape) if keepdims else QuadOverLin((), x, y)
    rows = vec(x, "C")[as_rows(positions(x.shape), axis)]
    return hstack([QuadOverLin((), rows[k], y) for k in range(rows.shape[0])]).reshape(squares.shape, "C")


def quad_form(x: Any, P: Any, assume_PSD: bool = False) -> Expression:
    """x' P x for a semidefinite constant P, or for a constant x. Example: `quad_form(v, np.eye(4) + 1)`."""
    x, matrix = as_expression(x), square_matrix(P, "quad_form")
    if x.size != matrix.shape[0] or max(x.shape, default=1) != x.size:
        raise ValueError(f"quad_form cannot pair {x} of shape {x.shape} with a matrix of shape {matrix.shape}.")
    if x.is_constant() or not matrix.is_constant():
        return vec(x) @ matrix @ vec(x)
    if matrix.flaw:
        raise ValueError(matrix.flaw)
    return QuadForm(x, matrix, 1 if assume_PSD else _definiteness(matrix))
