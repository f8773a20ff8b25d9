"""Sums, and the functions behind Python's operators, which check shapes and build the nodes."""

from __future__ import annotations

import contextlib
import threading
import warnings
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from scipy.sparse.linalg import LinearOperator

from hpmodel.backend.linear.applied import Applied
from hpmodel.backend.linear.arrays import Array
from hpmodel.expressions import forms, printing
from hpmodel.expressions.data import applied_or_read
from hpmodel.expressions.expression import NONPOS, Builder, Expression, Sign
from hpmodel.expressions.forms import Affine
from hpmodel.expressions.leaves import parameters_in, variables_in
from hpmodel.expressions.products import Image, MatMul, Multiply, Quotient, TimesDiagonal
from hpmodel.expressions.rearrange import Diagonal, as_expression, index, reshape, summed_to, total, transpose
from hpmodel.foreign import let_linear_operators_defer_to, let_masked_arrays_defer_to

__all__ = ["Negation", "add", "as_expression", "divide", "index", "matmul", "multiply", "parameters_in"]
__all__ += ["reshape", "times", "total", "transpose", "variables_in"]

_extending = threading.Lock()


class Add(Expression):
    """A sum of any length. Sums that grow out of each other share one list, so a loop of `+` takes linear time."""

    precedence = printing.SUM

    def __init__(self, shape: tuple[int, ...], first: Expression, second: Expression) -> None:
        self.terms, self.count = [first, second], 2
        super().__init__(shape, first, second)
        self._args = []
        # `term + total` grows the total too, though only once it is long, so that short sums print in order.
        lengths = [arg.count + arg.depth if isinstance(arg, Add) else 0 for arg in (first, second)]
        grown, other = (second, first) if lengths[1] > max(lengths[0], 12) else (first, second)
        with _extending:
            if isinstance(grown, Add) and grown.count == len(grown.terms):
                grown.terms.append(other)
                self.terms, self.count = grown.terms, grown.count + 1
                self.depth = max(grown.depth, other.depth + 1)

    @property
    def args(self) -> list[Expression]:
        return self.terms[: self.count]

    def rebuilt(self, args: Sequence[Expression], shape: tuple[int, ...]) -> Self:
        twin = super().rebuilt(args, shape)
        twin.terms = list(args)
        return twin

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "terms": list(self.args)}

    def evaluate(self, *values: Any) -> Any:
        return sum(values[1:], values[0])

    def pull_back(self, values: Sequence[Any], position: int, weights: Array) -> Array:
        return summed_to(weights, self.terms[position].shape)

    def to_form(self, builder: Builder) -> Affine:
        return forms.total([builder.form(arg).broadcast(arg.shape, self.shape) for arg in self.args])

    def text(self, *args: printing.Text) -> str:
        rest = (f" - {arg.words[1:]}" if arg.words[0] == "-" else f" + {arg.words}" for arg in args[1:])
        return args[0].words + "".join(rest)


class Negation(Expression):
    precedence = printing.UNARY
    takes_sparse = True

    def monotonicity(self, position: int) -> Sign:
        return NONPOS

    def derive_sign(self) -> Sign:
        return Sign(*self.args[0].signs[::-1])

    def evaluate(self, *values: Any) -> Any:
        return -values[0]

    def pull_back(self, values: Sequence[Any], position: int, weights: Array) -> Array:
        return -weights

    def to_form(self, builder: Builder) -> Affine:
        return builder.form(self.args[0]).scaled(-1.0)

    def text(self, *args: printing.Text) -> str:
        return "-" + args[0].within(printing.PRODUCT)


def common_shape(action: str, *args: Expression) -> tuple[int, ...]:
    """The shape that the arguments broadcast to."""
    shapes = {arg.shape for arg in args} - {()}
    if len(shapes) < 2:
        return shapes.pop() if shapes else ()
    described = " and ".join(f"{printing.shortened(str(arg), 60)} of shape {arg.shape}" for arg in args)
    try:
        shape = np.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(f"Cannot {action} {described}.") from None
    if len(shape) == 2 and shape[0] > 1 and shapes == {(shape[0], 1), (shape[0],)}:
        advice = "If you meant them entry by entry, flatten the column."
        warnings.warn(f"{described} broadcast to shape {shape}. {advice}", stacklevel=4)
    return shape


def add(left: Any, right: Any) -> Expression:
    if isinstance(left, int) and left == 0:  # how Python's sum() starts
        return as_expression(right)
    left, right = as_expression(left), as_expression(right)
    return Add(common_shape("add", left, right), left, right)


def multiply(left: Any, right: Any) -> Expression:
    """The elementwise product, with broadcasting."""
    left, right = as_expression(left), as_expression(right)
    return Multiply(common_shape("multiply", left, right), left, right)


def times(left: Any, right: Any) -> Expression:
    left, right = as_expression(left), as_expression(right)
    if left.size > 1 and right.size > 1:
        advice = "Write `@` for that, or multiply() for the elementwise one."
        warnings.warn(f"`*` between two arrays is the matrix product, as in CVXPY. {advice}", stacklevel=3)
        return matmul(left, right)
    return multiply(left, right)


def divide(top: Any, bottom: Any) -> Expression:
    top, bottom = as_expression(top), as_expression(bottom)
    return Quotient(common_shape("divide", top, bottom), top, bottom)


def _is_affine_vector(value: Any, size: int) -> bool:
    return isinstance(value, Expression) and value.shape == (size,) and value.is_affine()


def _batched(left: Expression, right: Expression) -> Expression:
    """Products of stacks of matrices, as in NumPy."""
    if left.shape[-1] != right.shape[-min(right.ndim, 2)]:
        raise ValueError(f"Cannot form {left} @ {right} from the shapes {left.shape} and {right.shape}.")
    if right.ndim <= 2:
        return matmul(left.reshape((-1, left.shape[-1]), "C"), right).reshape(left.shape[:-1] + right.shape[1:], "C")
    return total(multiply(left[..., None], right if left.ndim == 1 else right[..., None, :, :]), -2)


def matmul(left: Any, right: Any) -> Expression:
    """The matrix product, `left @ right`."""
    if isinstance(left, LinearOperator) and _is_affine_vector(right, left.shape[1]):
        if isinstance(left := applied_or_read(left), Applied):
            return Image(left, right)
    elif isinstance(right, LinearOperator) and _is_affine_vector(left, right.shape[0]):
        with contextlib.suppress(NotImplementedError):
            return matmul(right.T, left)
    left, right = as_expression(left), as_expression(right)
    if min(left.ndim, right.ndim) > 0 and max(left.ndim, right.ndim) > 2:
        return _batched(left, right)
    if not (1 <= left.ndim <= 2 and 1 <= right.ndim <= 2) or left.shape[-1] != right.shape[0]:
        advice = " Use `*` for a scalar." if not (left.ndim and right.ndim) else ""
        raise ValueError(f"Cannot form {left} @ {right} from the shapes {left.shape} and {right.shape}.{advice}")
    # A product with a diagonal matrix is a scaling, and the diagonal may be far too large to form.
    if isinstance(right, Diagonal) and not right.offset:
        return TimesDiagonal(left.shape, left, right.args[0])
    if isinstance(left, Diagonal) and not left.offset:
        return multiply(left.args[0][:, None] if right.ndim == 2 else left.args[0], right)
    return MatMul(left.shape[:-1] + right.shape[1:], left, right)


let_linear_operators_defer_to(Expression)
let_masked_arrays_defer_to(Expression)
