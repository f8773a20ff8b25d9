"""Sums of squares and quadratic forms, and the node of the Euclidean norm, whose square is such a sum."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from hpmodel.atoms.affine import vec
from hpmodel.atoms.atom import DECREASING, INCREASING_IN_MAGNITUDE, NOT_MONOTONE, Alias, Atom, Definition, Reduction
from hpmodel.atoms.checks import square_matrix
from hpmodel.atoms.definiteness import definiteness_sign
from hpmodel.atoms.matrix_properties import is_hermitian
from hpmodel.atoms.powers import Power, smooth_square
from hpmodel.atoms.stacking import hstack
from hpmodel.backend.functions.function import Function
from hpmodel.backend.functions.norms import Norm, QuadraticForm, Square
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, compact, symmetric_part
from hpmodel.errors import DCPError
from hpmodel.expressions.algebra import matmul
from hpmodel.expressions.complex_parts import real_embedding, real_part, reduced_over_parts, side_by_side
from hpmodel.expressions.expression import NONNEG, NONPOS, Convexity, Expression, Sign
from hpmodel.expressions.leaves import Variable
from hpmodel.expressions.matrix_functions import SquareRoot
from hpmodel.expressions.rearrange import Axis, as_expression, as_rows, positions, sum_entries


def sum_squares(expr: Any, axis: Axis = None, keepdims: bool = False) -> Expression:
    """The sum of the squares of the entries.

    It is convex and nonnegative, and is defined everywhere. It increases in a nonnegative argument and decreases in a
    nonpositive one.

    Parameters
    ----------
    expr : Expression or array_like
        The argument, of any shape.
    axis : int or tuple of int, default None
        The axis or axes to reduce. None reduces all entries to one number.
    keepdims : bool, default False
        Whether the reduced axes stay in the result, with length one.

    Returns
    -------
    Expression
        A scalar, or an expression with the axes that were not reduced.

    Examples
    --------
    The number that is closest to some data, in least squares, is their mean:

    >>> centre = hp.Variable()
    >>> problem = hp.Problem(hp.Minimize(hp.sum_squares(centre - np.array([1, 2, 6]))))
    >>> print(round(problem.solve(), 3), centre.value.round(3))
    14.0 3.0
    """
    x = as_expression(expr)
    if x.is_complex():
        return Alias(reduced_over_parts(SumSquares, x, axis, keepdims), "sum_squares", x)
    squares = smooth_square(x)
    if squares is not None:
        return sum_entries(squares, axis, keepdims)
    return SumSquares(x, axis, keepdims)


def quad_over_lin(x: Any, y: Any, axis: Axis = None, keepdims: bool = False) -> Expression:
    """The sum of the squares of the entries of x, divided by a positive scalar y.

    It is jointly convex and nonnegative, with the domain y > 0. It increases in x for x ≥ 0, decreases in x for x ≤ 0,
    and decreases in y. If y is not constant, the domain also holds the point x = 0, y = 0, where the value is zero.

    Parameters
    ----------
    x : Expression or array_like
        The entries to square, in any shape.
    y : Expression or float
        The divisor, which has one entry.
    axis : int or tuple of int, default None
        The axis or axes to reduce. None reduces all entries to one number.
    keepdims : bool, default False
        Whether the reduced axes stay in the result, with length one.

    Returns
    -------
    Expression
        A scalar, or an expression with the axes that were not reduced.

    Examples
    --------
    >>> print(hp.quad_over_lin([3, 4], 2).value)
    12.5
    """
    x = as_expression(x)
    y = as_expression(y)
    if y.size != 1 or (y.is_constant() and y.is_nonpos()):
        raise ValueError(f"The divisor of quad_over_lin must be one positive number, not {y}.")
    squares = sum_squares(x, axis, keepdims)
    if y.is_constant() and y.is_nonneg():
        return Alias(squares / y.reshape(()), "quad_over_lin", x, y)
    if axis is None:
        quotient = _over_divisor(x, y)
        return quotient.reshape(squares.shape) if keepdims else quotient
    rows = vec(x, "C")[as_rows(positions(x.shape), axis)]
    quotients = [_over_divisor(rows[i], y) for i in range(rows.shape[0])]
    return hstack(quotients).reshape(squares.shape, "C")


def _over_divisor(x: Expression, y: Expression) -> Expression:
    return QuadOverLin((), side_by_side(vec(x)) if x.is_complex() else x, y)


def quad_form(x: Any, P: Any, assume_PSD: bool = False) -> Expression:
    """The quadratic form xᵀ P x, where P is a constant semidefinite matrix or x is constant.

    It is convex and nonnegative in x if P is positive semidefinite, and concave and nonpositive if P is negative
    semidefinite. For a constant x it is affine in P. It is defined everywhere. It is monotone in x only if the entries
    of P have one sign and so have those of x: increasing if these signs agree, and decreasing if they differ. For
    complex numbers it is xᴴ P x, with a Hermitian P.

    Parameters
    ----------
    x : Expression or array_like
        A vector of length n.
    P : Expression or array_like
        An n × n matrix, dense or sparse. Unless x is constant, it must be constant, symmetric and semidefinite. A
        parameter must be declared with `PSD=True` or `NSD=True`.
    assume_PSD : bool, default False
        Whether to take on trust that P is positive semidefinite, which saves a factorisation.

    Returns
    -------
    Expression
        A scalar.

    Examples
    --------
    >>> x = hp.Variable(2)
    >>> x.value = np.array([1, 2])
    >>> print(hp.quad_form(x, np.array([[2, 1], [1, 3]])).value)
    18.0
    """
    x = as_expression(x)
    matrix = square_matrix(P, "quad_form")
    is_vector = max(x.shape, default=1) == x.size
    if not is_vector or x.size != matrix.shape[0]:
        raise ValueError(f"quad_form cannot pair {x} of shape {x.shape} with a matrix of shape {matrix.shape}.")
    if x.is_constant() or not matrix.is_constant():
        product = vec(x).conj() @ matrix @ vec(x)
        return real_part(product) if product.is_complex() and is_hermitian(matrix) else product
    if matrix.infinity_error:
        raise ValueError(matrix.infinity_error)
    try:
        definiteness = 1 if assume_PSD else definiteness_sign(matrix)
    except DCPError:
        # A geometric program needs a positive matrix, and not a semidefinite one.
        product = matmul(matmul(vec(x), matrix), vec(x))
        if product.is_dgp():
            return product
        raise
    if x.is_complex() or matrix.is_complex():
        return Alias(QuadForm(side_by_side(vec(x)), real_embedding(matrix), definiteness), "quad_form", x, matrix)
    return QuadForm(x, matrix, definiteness)


def euclidean_norm(x: Expression, axis: Axis = None, keepdims: bool = False) -> Expression:
    """Return the Euclidean norm of real or complex entries."""
    if x.is_complex():
        return Alias(reduced_over_parts(EuclideanNorm, x, axis, keepdims), "norm", x)
    return EuclideanNorm(x, axis, keepdims)


class SumSquares(Reduction):
    """The node of `sum_squares`."""

    _name = "sum_squares"
    _monotonicity = INCREASING_IN_MAGNITUDE
    _is_zero_when_empty = True

    def _oracle(self) -> Function:
        return Square(self._width)


class EuclideanNorm(Reduction):
    """The node of `pnorm` for p = 2."""

    _name = "norm"
    _monotonicity = INCREASING_IN_MAGNITUDE
    _is_zero_when_empty = True

    def _oracle(self) -> Function:
        return Norm(self._width)

    def squared(self) -> Expression:
        return sum_squares(self.args[0], self.axis, self.keepdims)


class QuadOverLin(Atom):
    """The scalar |x|^2 / y, for a divisor y that is not known to be a positive constant."""

    _name = "quad_over_lin"

    def monotonicity(self, position: int) -> Sign:
        return self.args[0].signs if position == 0 else DECREASING

    def evaluate(self, *values: Any) -> Any:
        x, y = values
        numerator = np.sum(x**2)
        divisor = np.sum(y)
        if divisor > 0:
            return numerator / divisor
        return 0.0 if numerator == divisor == 0 else np.inf

    def jacobian(self, values: Sequence[Array], position: int) -> ExplicitMatrix:
        x = np.ravel(values[0])
        y = np.sum(values[1])
        gradient = 2 * x / y if position == 0 else -(x @ x) / y**2
        return np.reshape(gradient, (1, -1))

    def _define(self) -> Definition:
        """Define the quotient as the least t with |x|^2 <= t y, which is the cone |(2 x, y - t)| <= y + t."""
        x, y = self.args
        t = Variable()
        # The cone needs an affine divisor, so a concave one is replaced by a variable below it.
        divisor = y if y.is_affine() else Variable()
        constraints = [EuclideanNorm(hstack([2 * vec(x), vec(divisor - t)])) <= divisor + t]
        if divisor is not y:
            constraints.append(divisor <= y)
        return t, constraints


class QuadForm(Atom):
    """x' P x for a constant matrix P, which is a setting of the oracle.

    `definiteness` is 1 if P is positive semidefinite, and -1 if it is negative semidefinite. The oracle is the convex
    form of the matrix definiteness * P.
    """

    _name = "quad_form"

    def __init__(self, x: Expression, matrix: Expression, definiteness: int) -> None:
        self._definiteness = definiteness
        self.convexity = Convexity.CONVEX if definiteness > 0 else Convexity.CONCAVE
        self._value_sign = NONNEG if definiteness > 0 else NONPOS
        super().__init__((), x, matrix)

    def monotonicity(self, position: int) -> Sign:
        """Return the sign of the gradient 2 P x."""
        x, matrix = self.args
        if matrix.is_nonneg():
            return x.signs
        if matrix.is_nonpos():
            return Sign(nonneg=x.is_nonpos(), nonpos=x.is_nonneg())
        return NOT_MONOTONE

    def evaluate(self, *values: Any) -> Any:
        x, matrix = values
        return np.ravel(x) @ matrix @ np.ravel(x)

    def _oracle(self) -> Function:
        matrix = symmetric_part(self.args[1].value)
        return QuadraticForm(compact(matrix if self._definiteness > 0 else -matrix))

    def setting_jacobians(self, u: Array, position: int) -> tuple[ExplicitMatrix, ExplicitMatrix]:
        """Differentiate the oracle's value u' P u and gradient (P + P') u, each times the definiteness, in P."""
        value_jacobian = self._definiteness * np.outer(u, u).reshape(1, -1)
        identity = sp.eye_array(len(u))
        row = sp.csr_array(self._definiteness * u[None])
        gradient_jacobian = sp.kron(identity, row, format="csr") + sp.kron(row, identity, format="csr")
        return value_jacobian, gradient_jacobian

    def _define(self) -> Definition | None:
        """Write the form of a fixed diagonal matrix as a weighted sum of squares, which is separable."""
        x, matrix = self.args
        entries = matrix.value
        if not sp.issparse(entries) and entries[0, 1:].any():
            return None
        nonzero_count = entries.count_nonzero() if sp.issparse(entries) else np.count_nonzero(entries)
        is_diagonal = nonzero_count == np.count_nonzero(entries.diagonal())
        if not is_diagonal or matrix.has_parameters:
            return None
        # Rounding may have left an entry with the wrong sign.
        weights = np.maximum(self._definiteness * entries.diagonal(), 0)
        return self._definiteness * (weights @ Power(vec(x), 2)), []

    def _define_without_settings(self) -> Definition:
        x, matrix = self.args
        root = SquareRoot(self._definiteness * matrix)
        return self._definiteness * SumSquares(root @ vec(x)), []
