"""Elementwise and matrix products. They are affine when one factor is constant."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.linear.applied import Convolution
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, dense
from hpmodel.backend.linear.operators import Kronecker, Matrix, Operator, OuterProducts
from hpmodel.expressions import printing
from hpmodel.expressions.expression import ANY_SIGN, Builder, Convexity, Expression, Sign
from hpmodel.expressions.forms import Affine, Piece
from hpmodel.expressions.leaves import Constant
from hpmodel.expressions.rearrange import summed_to

_LONG_KERNEL, _LARGE_CONVOLUTION = 100, 1e6  # taps and entries, beyond which a fast transform beats a sparse matrix


class Bilinear(Expression):
    precedence = printing.PRODUCT
    takes_sparse = True
    _symbol: str

    def __init__(self, shape: tuple[int, ...], left: Expression, right: Expression) -> None:
        self.convexity = Convexity.AFFINE if left.is_constant() or right.is_constant() else Convexity.NEITHER
        super().__init__(shape, left, right)

    def monotonicity(self, position: int) -> Sign:
        return self.args[1 - position].signs

    def derive_sign(self) -> Sign:
        left, right = (arg.signs for arg in self.args)
        zero = all(left) or all(right)
        return Sign(
            zero or (left.nonneg and right.nonneg) or (left.nonpos and right.nonpos),
            zero or (left.nonneg and right.nonpos) or (left.nonpos and right.nonneg),
        )

    @property
    def operand_position(self) -> int:
        """That of the factor with the variables, or of the second if neither has any."""
        return 1 if self.args[0].is_constant() else 0

    def with_operand(self, operand: Expression) -> Expression:
        """The same constant factor, applied to another expression."""
        args = list(self.args)
        args[self.operand_position] = operand
        return type(self)(self.shape, *args)

    def transposed(self, weights: Expression) -> Expression:
        """The adjoint of the constant factor, applied to an expression of this node's shape."""
        raise NotImplementedError

    def push_forward(self, values: Sequence[Any], changes: Sequence[Array | None]) -> Array:
        total = np.zeros(self.shape)
        if changes[0] is not None:
            total += self.evaluate(changes[0], values[1])
        if changes[1] is not None:
            total += self._change_by_second(values, changes[1])
        return total

    def _change_by_second(self, values: Sequence[Any], change: Array) -> Array:
        return self.evaluate(values[0], change)

    def pull_back_change(self, values: Sequence[Any], change: Array, weights: Array) -> Array:
        """How the gradient of sum(weights * self) in the operand changes with the constant factor."""
        return self.pull_back([change, change], self.operand_position, weights)

    def text(self, *args: printing.Text) -> str:
        return f"{args[0].within(printing.PRODUCT)} {self._symbol} {args[1].within(printing.UNARY)}"


class Multiply(Bilinear):
    _symbol = "*"

    def _factors(self) -> tuple[Expression, Expression]:
        """The constant factor, then the other."""
        left, right = self.args
        return (left, right) if left.is_constant() else (right, left)

    def evaluate(self, *values: Any) -> Any:
        left, right = values
        return left * right if not (left.shape and right.shape) else dense(left) * dense(right)

    def pull_back(self, values: Sequence[Any], position: int, weights: Array) -> Array:
        return summed_to(weights * dense(values[1 - position]), self.args[position].shape)

    def transposed(self, weights: Expression) -> Expression:
        return summed_to(self.with_operand(weights), self.args[self.operand_position].shape)

    def _factor(self, builder: Builder) -> Array:
        return dense(builder.constant(self._factors()[0]))

    def to_form(self, builder: Builder) -> Affine:
        factor, other = self._factor(builder), self._factors()[1]
        form = builder.form(other).broadcast(other.shape, self.shape)
        return form.scaled(factor.item() if factor.size == 1 else np.broadcast_to(factor, self.shape).ravel())

    def squared(self) -> Expression | None:
        factor, other = self._factors()
        inner = other.squared()
        return None if inner is None else Multiply(self.shape, factor**2, inner)

    def branches(self) -> list[Expression]:
        factor, other = self._factors()
        if not (factor.is_constant() and factor.is_nonneg() and (other.shape or not factor.shape)):
            return []
        rebuild = (lambda each: (each, factor)) if other is self.args[0] else (lambda each: (factor, each))
        return [type(self)(self.shape or each.shape, *rebuild(each)) for each in other.branches()]


class TimesDiagonal(Multiply):
    """left @ diag(right)."""

    def text(self, *args: printing.Text) -> str:
        return f"{args[0].within(printing.PRODUCT)} @ diag({args[1].words})"


class Quotient(Multiply):
    _symbol = "/"

    def __init__(self, shape: tuple[int, ...], top: Expression, bottom: Expression) -> None:
        self.convexity = Convexity.AFFINE if bottom.is_constant() else Convexity.NEITHER
        Expression.__init__(self, shape, top, bottom)

    def evaluate(self, *values: Any) -> Any:
        top, bottom = values
        return (dense(top) if bottom.shape else top) / dense(bottom)

    def _change_by_second(self, values: Sequence[Any], change: Array) -> Array:
        return -dense(values[0]) * change / dense(values[1]) ** 2

    def pull_back(self, values: Sequence[Any], position: int, weights: Array) -> Array:
        gradient = self._change_by_second(values, weights) if position else weights / dense(values[1])
        return summed_to(gradient, self.args[position].shape)

    def pull_back_change(self, values: Sequence[Any], change: Array, weights: Array) -> Array:
        return summed_to(-weights * change / dense(values[1]) ** 2, self.args[0].shape)

    def _factor(self, builder: Builder) -> Array:
        bottom = super()._factor(builder)
        if not bottom.all():
            raise ValueError(f"{self} divides by zero.")
        return 1 / bottom

    def squared(self) -> Expression | None:
        inner = self.args[0].squared()
        return None if inner is None else Quotient(self.shape, inner, self.args[1] ** 2)


class MatMul(Bilinear):
    _symbol = "@"

    def evaluate(self, *values: Any) -> Any:
        return values[0] @ values[1]

    def _adjoint(self, factor: Any, position: int, weights: Any) -> Any:
        """For arrays and expressions alike. A vector is a row on the left, and a column on the right."""
        left, right = self.args
        length = right.shape[0]
        shapes = (left.size // length, length), (length, right.size // length)
        factor = factor if factor.ndim == 2 else factor.reshape(shapes[1 - position], order="C")
        weights = weights.reshape((shapes[0][0], shapes[1][1]), order="C")
        product = factor.T @ weights if position else weights @ factor.T
        return product.reshape(self.args[position].shape, order="C")

    def pull_back(self, values: Sequence[Any], position: int, weights: Array) -> Array:
        return self._adjoint(values[1 - position], position, weights)

    def transposed(self, weights: Expression) -> Expression:
        return self._adjoint(self.args[1 - self.operand_position], self.operand_position, weights)

    def to_form(self, builder: Builder) -> Affine:
        left, right = self.args
        on_left = left.is_constant()
        other, factor = (right, builder.constant(left)) if on_left else (left, builder.constant(right).T)
        factor = factor.reshape(1, -1) if factor.ndim == 1 else factor
        form, copies = builder.form(other), other.size // factor.shape[1]
        if copies > 1:
            return _outer_products(form, factor, on_left) or form.mapped(Kronecker(factor, copies, on_left))
        return _row_selection(form, factor) or form.mapped(builder.matrix(factor))


class Convolved(Bilinear):
    """A constant kernel, convolved with a signal."""

    takes_sparse = False

    def evaluate(self, *values: Any) -> Any:
        return Convolution(values[0], len(values[1])).apply(values[1]) if self._is_long else np.convolve(*values)

    def _change_by_second(self, values: Sequence[Any], change: Array) -> Array:
        return self.evaluate(dense(values[0]), change)

    def pull_back(self, values: Sequence[Any], position: int, weights: Array) -> Array:
        return np.correlate(weights, dense(values[1 - position]), "valid")

    def transposed(self, weights: Expression) -> Expression:
        kernel = self.args[0]
        full = Convolved((kernel.size + self.size - 1,), kernel[::-1], weights)
        return full[kernel.size - 1 : self.size]

    @property
    def _is_long(self) -> bool:
        kernel, signal = self.args
        return min(kernel.size, signal.size) > _LONG_KERNEL and kernel.size * signal.size > _LARGE_CONVOLUTION

    def to_form(self, builder: Builder) -> Affine:
        operator = Convolution(dense(builder.constant(self.args[0])), self.args[1].size)
        return builder.form(self.args[1]).mapped(operator if self._is_long else Matrix(operator.explicit()))

    def text(self, *args: printing.Text) -> str:
        return f"convolve({args[0].words}, {args[1].words})"


class Image(Expression):
    """An affine vector under a user's LinearOperator."""

    precedence = printing.PRODUCT

    def __init__(self, operator: Operator, vector: Expression) -> None:
        self._operator = operator
        super().__init__(operator.shape[:1], vector)

    def derive_sign(self) -> Sign:
        vector = self.args[0]
        return MatMul(self.shape, Constant(self._operator.explicit()), vector).signs if any(vector.signs) else ANY_SIGN

    def evaluate(self, *values: Any) -> Any:
        return self._operator.apply(values[0])

    def pull_back(self, values: Sequence[Any], position: int, weights: Array) -> Array:
        return self._operator.adjoint(weights)

    def to_form(self, builder: Builder) -> Affine:
        return builder.form(self.args[0]).mapped(self._operator)

    def text(self, *args: printing.Text) -> str:
        return "operator({}x{}) @ ".format(*self._operator.shape) + args[0].within(printing.UNARY)


def _row_selection(form: Affine, factor: ExplicitMatrix) -> Affine | None:
    """A sparse factor with one entry in each row, such as a diagonal, only selects and scales."""
    if not sp.issparse(factor) or factor.nnz != factor.shape[0]:
        return None
    rows = Matrix(factor).values
    return form.selected(rows.indices).scaled(rows.data) if (np.diff(rows.indptr) == 1).all() else None


def _outer_products(form: Affine, factor: ExplicitMatrix, on_left: bool) -> Affine | None:
    """Recognise U diag(x) U': the other factor is a multiple of U' with one unknown on each row."""
    piece = form.as_selection()
    if piece is None or form.offset is not None or sp.issparse(factor) or form.size != factor.size:
        return None
    index, scale = (
        a.reshape(factor.shape[::-1]).T if on_left else a.reshape(factor.shape) for a in (piece.index, piece.scale)
    )
    if not (index == index[0]).all():
        return None
    multiple = 1.0
    if not np.array_equal(scale, factor):
        multiple = float(np.sum(scale * factor) / max(np.sum(factor * factor), 1e-300))
        if not np.allclose(scale, multiple * factor, rtol=1e-14, atol=0):
            return None
    size = len(factor) ** 2
    return Affine(size, (Piece(index[0].copy(), np.full(size, multiple), OuterProducts(factor)),))
