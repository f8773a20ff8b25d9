"""Elementwise products, quotients, matrix products and convolutions.

Each is affine in one factor if the other is free of variables. The latter is called the *constant factor*, though it
may hold parameters, and the former the *operand*.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.linear.arrays import TINY, Array, ExplicitMatrix, compact, dense
from hpmodel.backend.linear.khatri_rao import khatri_rao, khatri_rao_entries
from hpmodel.backend.linear.operators.base import Operator
from hpmodel.backend.linear.operators.elementary import Kronecker, Matrix
from hpmodel.backend.linear.operators.matrix_free import Convolution
from hpmodel.backend.linear.operators.outer_products import OuterProducts
from hpmodel.expressions import printing
from hpmodel.expressions.expression import ANY_SIGN, Builder, Convexity, Expression, NumberKind, Sign
from hpmodel.expressions.forms import Affine, Piece
from hpmodel.expressions.leaves import Constant
from hpmodel.expressions.rearrange import summed_to

# A fast Fourier transform beats a sparse matrix only if the kernel and the signal are both longer than this.
_LONG_CONVOLUTION_LENGTH = 100

# For the transform to win, that matrix must also have more entries than this.
_LARGE_CONVOLUTION_ENTRIES = 1e6

# One matrix counts as a multiple of another if their entries agree to this relative error, which is a few roundings.
_PROPORTIONALITY_TOLERANCE = 1e-14


class Bilinear(Expression):
    """The base class of the products of two factors."""

    precedence = printing.PRODUCT
    takes_sparse = True
    _symbol: str

    def __init__(self, shape: tuple[int, ...], left: Expression, right: Expression) -> None:
        self.convexity = Convexity.AFFINE if left.is_constant() or right.is_constant() else Convexity.NEITHER
        super().__init__(shape, left, right)

    def monotonicity(self, position: int) -> Sign:
        other_factor = self.args[1 - position]
        return other_factor.signs

    def derive_sign(self) -> Sign:
        left, right = (arg.signs for arg in self.args)
        return left.times(right)

    def derive_kind(self) -> NumberKind:
        left, right = (arg.kind for arg in self.args)
        if NumberKind.COMPLEX in (left, right):
            return NumberKind.COMPLEX
        return NumberKind.REAL if left is right else NumberKind.IMAGINARY

    @property
    def operand_position(self) -> int:
        """The position in `args` of the factor that has variables, or of the second if neither has any."""
        return 1 if self.args[0].is_constant() else 0

    def with_operand(self, operand: Expression) -> Expression:
        """Return the product of the same constant factor with another operand."""
        args = list(self.args)
        args[self.operand_position] = operand
        return type(self)(self.shape, *args)

    def adjoint_of(self, weights: Expression) -> Expression:
        """Apply the adjoint of the map from the operand to the product, to an expression of the product's shape."""
        raise NotImplementedError

    def push_forward(self, values: Sequence[Any], changes: Sequence[Array | None]) -> Array:
        left_change, right_change = changes
        derivative = np.zeros(self.shape)
        if left_change is not None:
            derivative += self.evaluate(left_change, values[1])
        if right_change is not None:
            derivative += self._derivative_in_right(values, right_change)
        return derivative

    def _derivative_in_right(self, values: Sequence[Any], change: Array) -> Array:
        """Return the derivative along a change in the right factor."""
        return self.evaluate(values[0], change)

    def pull_back_change(self, values: Sequence[Any], change: Array, weights: Array) -> Array:
        """Return the derivative, along a change in the constant factor, of the operand's gradient.

        That gradient is the one of sum(weights * self). It is linear in the constant factor and reads no other value,
        so its derivative is the gradient with `change` in that factor's place.
        """
        return self.pull_back([change, change], self.operand_position, weights)

    def text(self, *args: printing.Text) -> str:
        left, right = args
        return f"{left.within(printing.PRODUCT)} {self._symbol} {right.within(printing.UNARY)}"


class Multiply(Bilinear):
    """The elementwise product of two factors, which broadcast against each other."""

    _symbol = "*"

    def _constant_and_operand(self) -> tuple[Expression, Expression]:
        left, right = self.args
        return (left, right) if left.is_constant() else (right, left)

    def evaluate(self, *values: Any) -> Any:
        left, right = values
        # A sparse matrix stays sparse if the other factor is a scalar.
        if not (left.shape and right.shape):
            return left * right
        return dense(left) * dense(right)

    def pull_back(self, values: Sequence[Any], position: int, weights: Array) -> Array:
        return summed_to(weights * dense(values[1 - position]), self.args[position].shape)

    def adjoint_of(self, weights: Expression) -> Expression:
        return summed_to(self.with_operand(weights), self.args[self.operand_position].shape)

    def _coefficients(self, builder: Builder, constant: Expression) -> Array:
        """Return the numbers by which the operand is multiplied, given the constant factor."""
        return dense(builder.constant(constant))

    def to_form(self, builder: Builder) -> Affine:
        constant, operand = self._constant_and_operand()
        coefficients = self._coefficients(builder, constant)
        form = builder.form(operand).broadcast(operand.shape, self.shape)
        if coefficients.size == 1:
            return form.scaled(coefficients.item())
        return form.scaled(np.broadcast_to(coefficients, self.shape).ravel())

    def squared(self) -> Expression | None:
        constant, operand = self._constant_and_operand()
        operand_squared = operand.squared()
        if operand_squared is None:
            return None
        return Multiply(self.shape, constant**2, operand_squared)

    def branches(self) -> list[Expression]:
        # A nonnegative factor moves inside a maximum: c max(a, b) = max(c a, c b).
        constant, operand = self._constant_and_operand()
        if not (constant.is_constant() and constant.is_nonneg()):
            return []
        # The branches of a scalar may have any shape, so they cannot be multiplied by an array.
        if constant.shape and not operand.shape:
            return []

        products: list[Expression] = []
        for branch in operand.branches():
            factors = (branch, constant) if operand is self.args[0] else (constant, branch)
            products.append(type(self)(self.shape or branch.shape, *factors))
        return products


class TimesDiagonal(Multiply):
    """The product `left @ diag(right)`, held as the elementwise product that scales the columns of `left`."""

    def text(self, *args: printing.Text) -> str:
        left, diagonal = args
        return f"{left.within(printing.PRODUCT)} @ diag({diagonal.words})"

    def sparse_form_times(self, builder: Builder, factor: ExplicitMatrix) -> Affine | None:
        """Return the form of self @ factor.T if its matrix is sparse. The form of this product alone would be dense."""
        left, diagonal = self.args
        if not left.is_constant():
            return None
        operator = _sparse_outer_products(builder.constant(left), factor)
        return None if operator is None else builder.form(diagonal).mapped(operator)


class Quotient(Multiply):
    """The elementwise quotient. With a constant denominator, it is the product with that constant's reciprocal."""

    _symbol = "/"

    def __init__(self, shape: tuple[int, ...], numerator: Expression, denominator: Expression) -> None:
        # The constructor of `Bilinear` is passed over, since a constant numerator does not make a quotient affine.
        self.convexity = Convexity.AFFINE if denominator.is_constant() else Convexity.NEITHER
        Expression.__init__(self, shape, numerator, denominator)

    def evaluate(self, *values: Any) -> Any:
        numerator, denominator = values
        # A sparse matrix stays sparse if it is divided by a scalar.
        if denominator.shape:
            numerator = dense(numerator)
        return numerator / dense(denominator)

    def _derivative_in_right(self, values: Sequence[Any], change: Array) -> Array:
        return -dense(values[0]) * change / dense(values[1]) ** 2

    def pull_back(self, values: Sequence[Any], position: int, weights: Array) -> Array:
        is_numerator = position == 0
        gradient = weights / dense(values[1]) if is_numerator else self._derivative_in_right(values, weights)
        return summed_to(gradient, self.args[position].shape)

    def pull_back_change(self, values: Sequence[Any], change: Array, weights: Array) -> Array:
        return summed_to(-weights * change / dense(values[1]) ** 2, self.args[0].shape)

    def _coefficients(self, builder: Builder, constant: Expression) -> Array:
        denominator = super()._coefficients(builder, constant)
        if not denominator.all():
            raise ValueError(f"{self} divides by zero.")
        return 1 / denominator

    def squared(self) -> Expression | None:
        numerator, denominator = self.args
        numerator_squared = numerator.squared()
        if numerator_squared is None:
            return None
        return Quotient(self.shape, numerator_squared, denominator**2)


class MatMul(Bilinear):
    """The product `left @ right` of vectors or matrices."""

    _symbol = "@"

    def evaluate(self, *values: Any) -> Any:
        left, right = values
        return left @ right

    def _adjoint(self, other_factor: Any, position: int, weights: Any) -> Any:
        """Return the gradient of sum(weights * self) in the factor at `position`, for arrays and expressions alike.

        For L @ R, that is weights @ R' in L, and L' @ weights in R. A vector counts as a row on the left, and as a
        column on the right.
        """
        left, right = self.args
        inner_length = right.shape[0]
        height = left.size // inner_length
        width = right.size // inner_length
        is_in_left = position == 0

        if other_factor.ndim != 2:
            other_shape = (inner_length, width) if is_in_left else (height, inner_length)
            other_factor = other_factor.reshape(other_shape, order="C")
        weights = weights.reshape((height, width), order="C")
        gradient = weights @ other_factor.T if is_in_left else other_factor.T @ weights
        return gradient.reshape(self.args[position].shape, order="C")

    def pull_back(self, values: Sequence[Any], position: int, weights: Array) -> Array:
        return self._adjoint(values[1 - position], position, weights)

    def adjoint_of(self, weights: Expression) -> Expression:
        position = self.operand_position
        return self._adjoint(self.args[1 - position], position, weights)

    def to_form(self, builder: Builder) -> Affine:
        # `factor` is the matrix that acts on each column of a right operand, or on each row of a left one.
        left, right = self.args
        is_on_left = left.is_constant()
        operand = right if is_on_left else left
        factor = builder.constant(left) if is_on_left else builder.constant(right).T
        if factor.ndim == 1:
            factor = factor.reshape(1, -1)

        vector_count = operand.size // factor.shape[1]
        if vector_count > 1 and isinstance(operand, TimesDiagonal) and not is_on_left:
            sparse_form = operand.sparse_form_times(builder, factor)
            if sparse_form is not None:
                return sparse_form

        form = builder.form(operand)
        if vector_count > 1:
            outer_products = _as_outer_products(form, factor, is_on_left)
            # People write a scaling as np.diag(d) @ X, and each copy of the factor would count its zeros again.
            factor = factor if sp.issparse(factor) else compact(factor)
            return outer_products or form.mapped(Kronecker(factor, vector_count, is_on_left))
        return _as_row_selection(form, factor) or form.mapped(builder.matrix(factor))


def _as_row_selection(form: Affine, factor: ExplicitMatrix) -> Affine | None:
    """Return factor @ form if the factor is sparse with one entry in each row, and so only selects and scales."""
    if not sp.issparse(factor) or factor.nnz != factor.shape[0]:
        return None
    csr = Matrix(factor).values
    if not (np.diff(csr.indptr) == 1).all():
        return None
    return form.selected(csr.indices).scaled(csr.data)


def _as_outer_products(form: Affine, factor: ExplicitMatrix, is_on_left: bool) -> Affine | None:
    """Return the product as a sum of outer products if they are sparse or symmetric, and otherwise None.

    U is `factor`. The operand, whose form is given, must be diag(x) V' if the factor is on its left, and V diag(x) if
    the factor is on its right. The outer products are symmetric if V is a multiple c U, and then only U is held.
    """
    piece = form.as_selection()
    if piece is None or form.offset is not None or form.size != math.prod(factor.shape):
        return None

    # The operand's entries are arranged like those of U. Each column must then hold a single unknown.
    if is_on_left:
        index = piece.index.reshape(factor.shape[::-1]).T
        scale = piece.scale.reshape(factor.shape[::-1]).T
    else:
        index = piece.index.reshape(factor.shape)
        scale = piece.scale.reshape(factor.shape)
    unknowns = index[0]
    if not (index == unknowns).all():
        return None

    size = factor.shape[0] ** 2
    sparse_operator = _sparse_outer_products(factor, scale) if is_on_left else _sparse_outer_products(scale, factor)
    if sparse_operator is not None:
        return Affine(size, (Piece(unknowns.copy(), np.ones(size), sparse_operator),))

    # The multiple c is fitted by least squares, and must leave only rounding.
    factor = dense(factor)
    multiple = 1.0
    if not np.array_equal(scale, factor):
        multiple = float(np.sum(scale * factor) / max(np.sum(factor * factor), TINY))
        if not np.allclose(scale, multiple * factor, rtol=_PROPORTIONALITY_TOLERANCE, atol=0):
            return None

    outer_products = Piece(unknowns.copy(), np.full(size, multiple), OuterProducts(factor))
    return Affine(size, (outer_products,))


def _sparse_outer_products(left: ExplicitMatrix, right: ExplicitMatrix) -> Operator | None:
    """Return the map x -> left diag(x) right' as a sparse matrix, or None if that outweighs the dense factors."""
    # A dense factor without a zero in its first row is not worth a count.
    if not sp.issparse(left) and left[0].all():
        return None
    is_sparse = khatri_rao_entries(left, right) < math.prod(left.shape)
    return Matrix(khatri_rao(left, right)) if is_sparse else None


class Convolved(Bilinear):
    """The full convolution of a constant kernel, which is the first argument, with a signal."""

    takes_sparse = False

    @property
    def _uses_fourier_transform(self) -> bool:
        kernel, signal = self.args
        are_both_long = min(kernel.size, signal.size) > _LONG_CONVOLUTION_LENGTH
        return are_both_long and kernel.size * signal.size > _LARGE_CONVOLUTION_ENTRIES

    def evaluate(self, *values: Any) -> Any:
        kernel, signal = values
        if self._uses_fourier_transform and not self.has_complex:
            return Convolution(kernel, len(signal)).apply(signal)
        return np.convolve(kernel, signal)

    def _derivative_in_right(self, values: Sequence[Any], change: Array) -> Array:
        return self.evaluate(dense(values[0]), change)

    def pull_back(self, values: Sequence[Any], position: int, weights: Array) -> Array:
        return np.correlate(weights, dense(values[1 - position]), "valid")

    def adjoint_of(self, weights: Expression) -> Expression:
        # The adjoint is the convolution with the reversed kernel, where that overlaps the weights completely.
        kernel = self.args[0]
        full = Convolved((kernel.size + self.size - 1,), kernel[::-1], weights)
        return full[kernel.size - 1 : self.size]

    def to_form(self, builder: Builder) -> Affine:
        kernel, signal = self.args
        convolution = Convolution(dense(builder.constant(kernel)), signal.size)
        form = builder.form(signal)
        return form.mapped(convolution if self._uses_fourier_transform else Matrix(convolution.explicit()))

    def text(self, *args: printing.Text) -> str:
        kernel, signal = args
        return f"convolve({kernel.words}, {signal.words})"


class OperatorProduct(Expression):
    """The product of a user's LinearOperator with an affine vector, without the operator's entries."""

    precedence = printing.PRODUCT

    def __init__(self, operator: Operator, vector: Expression) -> None:
        self._operator = operator
        super().__init__(operator.shape[:1], vector)

    def derive_sign(self) -> Sign:
        # The entries are costly to read, and can give the product a sign only if the vector has one.
        vector = self.args[0]
        if not any(vector.signs):
            return ANY_SIGN
        return MatMul(self.shape, Constant(self._operator.explicit()), vector).signs

    def evaluate(self, *values: Any) -> Any:
        return self._operator.apply(values[0])

    def pull_back(self, values: Sequence[Any], position: int, weights: Array) -> Array:
        return self._operator.adjoint(weights)

    def to_form(self, builder: Builder) -> Affine:
        return builder.form(self.args[0]).mapped(self._operator)

    def text(self, *args: printing.Text) -> str:
        height, width = self._operator.shape
        return f"operator({height}x{width}) @ {args[0].within(printing.UNARY)}"
