"""Sums and negation, and the functions behind Python's arithmetic operators, which check shapes and build nodes."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from scipy.sparse.linalg import LinearOperator

from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.linear.operators.matrix_free import UserOperator
from hpmodel.errors import warn_at_users_line
from hpmodel.expressions import forms, printing
from hpmodel.expressions.expression import NONPOS, Builder, Expression, Sign
from hpmodel.expressions.forms import Affine
from hpmodel.expressions.linear_operators import operator_or_matrix
from hpmodel.expressions.products import MatMul, Multiply, OperatorProduct, Quotient, TimesDiagonal
from hpmodel.expressions.rearrange import Diagonal, as_expression, sum_entries, summed_to
from hpmodel.foreign import let_linear_operators_defer_to, let_masked_arrays_defer_to

# `term + total` appends the term to a total whose terms and depth add up to more than this. A shorter sum is nested
# instead, so that it prints in the order in which it was written.
_LONGEST_ORDERED_SUM = 12

# An operand is cut to this many characters in a message about shapes, which names several.
_LONGEST_OPERAND_TEXT = 60

# Two threads must not both append to the list of terms that a sum shares.
_shared_terms_lock = threading.Lock()


class Add(Expression):
    """A sum of any number of terms, which broadcast against each other.

    Adding a term to a sum appends it to that sum's own list, which the two sums then share. A loop of `+` thus takes
    linear time and builds a flat tree.

    Attributes
    ----------
    terms
        The shared list, which may go on with the terms of longer sums.
    count
        How many entries at the start of `terms` belong to this sum.
    """

    precedence = printing.SUM
    passes_infinity = True

    def __init__(self, shape: tuple[int, ...], first: Expression, second: Expression) -> None:
        self.terms = [first, second]
        self.count = 2
        super().__init__(shape, first, second)
        # `args` reads `terms`, and the base class's list would keep the whole chain of shorter sums alive.
        self._args = []

        first_length = first.count + first.depth if isinstance(first, Add) else 0
        second_length = second.count + second.depth if isinstance(second, Add) else 0
        if second_length > max(first_length, _LONGEST_ORDERED_SUM):
            extended, new_term = second, first
        else:
            extended, new_term = first, second
        with _shared_terms_lock:
            # If another sum has extended the list already, this one keeps its own two terms.
            if isinstance(extended, Add) and extended.count == len(extended.terms):
                extended.terms.append(new_term)
                self.terms = extended.terms
                self.count = extended.count + 1
                self.depth = max(extended.depth, new_term.depth + 1)

    @property
    def args(self) -> list[Expression]:
        return self.terms[: self.count]

    def with_args(self, args: Sequence[Expression]) -> Expression:
        # The terms are known to broadcast, so this does not warn again where `add` did.
        total = args[0]
        for arg in args[1:]:
            total = Add(np.broadcast_shapes(total.shape, arg.shape), total, arg)
        return total

    def on_block(self, args: Sequence[Expression], shape: tuple[int, ...]) -> Self:
        clone = super().on_block(args, shape)
        clone.terms = list(args)
        return clone

    def __getstate__(self) -> dict[str, Any]:
        """Leave the terms of longer sums out of a pickle or a copy."""
        return {**self.__dict__, "terms": list(self.args)}

    def evaluate(self, *values: Any) -> Any:
        return sum(values[1:], values[0])

    def pull_back(self, values: Sequence[Any], position: int, weights: Array) -> Array:
        return summed_to(weights, self.terms[position].shape)

    def to_form(self, builder: Builder) -> Affine:
        return forms.total([builder.form(arg).broadcast(arg.shape, self.shape) for arg in self.args])

    def text(self, *args: printing.Text) -> str:
        first, *others = (arg.words for arg in args)
        signed = (f" - {words[1:]}" if words[0] == "-" else f" + {words}" for words in others)
        return first + "".join(signed)


class Negation(Expression):
    """The negative of an expression."""

    precedence = printing.UNARY
    takes_sparse = True
    passes_infinity = True

    def monotonicity(self, position: int) -> Sign:
        return NONPOS

    def derive_sign(self) -> Sign:
        sign = self.args[0].signs
        return Sign(nonneg=sign.nonpos, nonpos=sign.nonneg)

    def evaluate(self, *values: Any) -> Any:
        return -values[0]

    def pull_back(self, values: Sequence[Any], position: int, weights: Array) -> Array:
        return -weights

    def to_form(self, builder: Builder) -> Affine:
        return builder.form(self.args[0]).scaled(-1.0)

    def text(self, *args: printing.Text) -> str:
        return "-" + args[0].within(printing.PRODUCT)


def common_shape(action: str, *args: Expression) -> tuple[int, ...]:
    """Return the shape that the arguments broadcast to. `action` is the verb for the error if there is none.

    A column and a vector of the same length broadcast to a square matrix. That is seldom meant, so it gets a warning.
    """
    shapes = {arg.shape for arg in args} - {()}
    if len(shapes) < 2:
        return shapes.pop() if shapes else ()

    operands = (f"{printing.shortened(str(arg), _LONGEST_OPERAND_TEXT)} of shape {arg.shape}" for arg in args)
    described = " and ".join(operands)
    try:
        shape = np.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(f"Cannot {action} {described}.") from None
    if len(shape) == 2 and shape[0] > 1 and shapes == {(shape[0], 1), (shape[0],)}:
        advice = "If you meant them entry by entry, flatten the column."
        warn_at_users_line(f"{described} broadcast to shape {shape}. {advice}")
    return shape


def add(left: Any, right: Any) -> Expression:
    """Return `left + right`."""
    # Python's sum() starts from the integer zero.
    if isinstance(left, int) and left == 0:
        return as_expression(right)
    left, right = as_expression(left), as_expression(right)
    return Add(common_shape("add", left, right), left, right)


def multiply(left: Any, right: Any) -> Expression:
    """Multiply two expressions entry by entry.

    Parameters
    ----------
    left, right : Expression or array_like
        The factors, which broadcast as in NumPy. In a convex model, at least one must be free of variables.

    Returns
    -------
    Expression
        The elementwise product.

    Examples
    --------
    >>> x = hp.Variable(3, value=[1, 2, 3])
    >>> print(hp.multiply([2, 0, -1], x).value)
    [ 2.  0. -3.]
    """
    left, right = as_expression(left), as_expression(right)
    return Multiply(common_shape("multiply", left, right), left, right)


def times(left: Any, right: Any) -> Expression:
    """Return `left * right`. As in CVXPY, that is the matrix product unless one factor has a single entry."""
    left, right = as_expression(left), as_expression(right)
    if left.size > 1 and right.size > 1:
        advice = "Write `@` for that, or multiply() for the elementwise one."
        warn_at_users_line(f"`*` between two arrays is the matrix product, as in CVXPY. {advice}")
        return matmul(left, right)
    return multiply(left, right)


def divide(numerator: Any, denominator: Any) -> Expression:
    """Return `numerator / denominator`, entry by entry."""
    numerator, denominator = as_expression(numerator), as_expression(denominator)
    return Quotient(common_shape("divide", numerator, denominator), numerator, denominator)


def matmul(left: Any, right: Any) -> Expression:
    """Form the matrix product `left @ right`.

    Call this function where the operator cannot be used, as with a pandas object on the left.

    Parameters
    ----------
    left, right : Expression, array_like, sparse array or LinearOperator
        The factors: vectors, matrices or stacks of matrices, as in `numpy.matmul`. In a convex model, at least one must
        be free of variables.

    Returns
    -------
    Expression
        The product.

    Examples
    --------
    >>> x = hp.Variable(2, value=[1, -1])
    >>> print(hp.matmul([[3, 1], [2, 5]], x).value)
    [ 2. -3.]
    """
    if isinstance(left, LinearOperator) and _is_real_affine_vector(right, left.shape[1]):
        left = operator_or_matrix(left)
        if isinstance(left, UserOperator):
            return OperatorProduct(left, right)
    elif isinstance(right, LinearOperator) and _is_real_affine_vector(left, right.shape[0]):
        # An operator that has no adjoint cannot be transposed. Its entries are read below instead.
        with contextlib.suppress(NotImplementedError):
            return matmul(right.T, left)

    left, right = as_expression(left), as_expression(right)
    has_scalar = left.ndim == 0 or right.ndim == 0
    if has_scalar:
        raise ValueError(f"{_mismatch(left, right)} Use `*` for a scalar.")
    if left.ndim > 2 or right.ndim > 2:
        return _batched_matmul(left, right)
    if left.shape[-1] != right.shape[0]:
        raise ValueError(_mismatch(left, right))

    # A product with a diagonal matrix is a scaling, and the diagonal matrix may be far too large to form.
    if isinstance(right, Diagonal) and right.offset == 0:
        return TimesDiagonal(left.shape, left, right.args[0])
    if isinstance(left, Diagonal) and left.offset == 0:
        diagonal = left.args[0]
        return multiply(diagonal[:, None] if right.ndim == 2 else diagonal, right)
    return MatMul(left.shape[:-1] + right.shape[1:], left, right)


def _is_real_affine_vector(value: Any, size: int) -> bool:
    return isinstance(value, Expression) and value.shape == (size,) and value.is_affine() and value.is_real()


def _mismatch(left: Expression, right: Expression) -> str:
    return f"Cannot form {left} @ {right} from the shapes {left.shape} and {right.shape}."


def _batched_matmul(left: Expression, right: Expression) -> Expression:
    """Return `left @ right` where at least one factor is a stack of matrices."""
    inner_length = right.shape[0] if right.ndim == 1 else right.shape[-2]
    if left.shape[-1] != inner_length:
        raise ValueError(_mismatch(left, right))

    # If only the left factor is a stack, all its rows make one matrix.
    if right.ndim <= 2:
        all_rows = left.reshape((-1, inner_length), "C")
        return matmul(all_rows, right).reshape(left.shape[:-1] + right.shape[1:], "C")

    # Otherwise the products left[..., i, k] * right[..., k, j] are formed by broadcasting, and summed over k.
    products = multiply(left[..., None], right if left.ndim == 1 else right[..., None, :, :])
    return sum_entries(products, axis=-2)


let_linear_operators_defer_to(Expression)
let_masked_arrays_defer_to(Expression)
