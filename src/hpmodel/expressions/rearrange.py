"""Nodes that move entries about: indexing, reshaping, stacking, diagonals and sums along an axis."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from operator import itemgetter
from typing import Any

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.linear.arrays import Array, dense
from hpmodel.backend.linear.operators import Matrix
from hpmodel.backend.memory import require_memory
from hpmodel.expressions import forms, printing
from hpmodel.expressions.expression import Builder, Expression
from hpmodel.expressions.forms import Affine
from hpmodel.expressions.leaves import Constant
from hpmodel.expressions.partitioned import Partitioned
from hpmodel.lazy import cached_property

Axis = int | tuple[int, ...] | None


def as_expression(value: Any) -> Expression:
    if isinstance(value, Expression):
        return value
    if isinstance(value, list | tuple) and any(isinstance(entry, Expression) for entry in value):
        return Stack(np.hstack, "hstack", value)
    if type(value).__module__.startswith("dask"):
        return Partitioned(value)
    return Constant(value)


def _outline(shape: tuple[int, ...]) -> Array:
    """An array of this shape that takes no memory, for NumPy to work out shapes with."""
    return np.ndarray(shape, bool, b"\0", 0, (0,) * len(shape))


@lru_cache(maxsize=4)
def _short_range(size: int) -> Array:
    return np.arange(size)


def positions(shape: tuple[int, ...]) -> Array:
    """Each entry's number. The cache keeps a loop over x[i] linear in time."""
    size = _outline(shape).size
    return (_short_range(size) if size < 1_000_000 else np.arange(size)).reshape(shape)


def summed_to(weights: Any, shape: tuple[int, ...]) -> Any:
    """The adjoint of broadcasting, for an array or an expression."""
    for _ in range(weights.ndim - len(shape)):
        weights = weights.sum(0)
    for axis, size in enumerate(shape):
        if size != weights.shape[axis]:
            weights = weights.sum(axis, keepdims=True)
    return weights


class Select(Expression):
    """Whatever a NumPy function that only picks entries does to an array."""

    takes_sparse = True

    def __init__(self, arg: Expression, pick: Callable[[Any], Any], template: str) -> None:
        self._pick, self._template = pick, template
        try:
            shape = np.shape(pick(_outline(arg.shape)))
        except (IndexError, ValueError) as error:
            raise type(error)(f"In {template.format(arg)}, where {arg} has shape {arg.shape}: {error}") from None
        super().__init__(shape, arg)

    def evaluate(self, *values: Any) -> Any:
        if sp.issparse(values[0]) and self._pick is np.transpose:
            return sp.csr_array(values[0].T)
        return self._pick(np.asarray(dense(values[0])))

    def pull_back(self, values: Sequence[Any], position: int, weights: Array) -> Array:
        arg = self.args[0]
        picked = np.ravel(self._pick(positions(arg.shape)))
        return np.bincount(picked, np.ravel(weights), arg.size).reshape(arg.shape)

    def to_form(self, builder: Builder) -> Affine:
        return builder.form(self.args[0]).selected(np.ravel(self._pick(positions(self.args[0].shape))))

    def text(self, *args: printing.Text) -> str:
        return self._template.format(args[0].within(printing.CALL) if self._template[0] == "{" else args[0].words)

    def squared(self) -> Expression | None:
        inner = self.args[0].squared()
        return None if inner is None else Select(inner, self._pick, self._template)

    def branches(self) -> list[Expression]:
        found = self.args[0].branches() if self.args[0].shape else []
        return [Select(branch, self._pick, self._template) for branch in found]


class Stack(Expression):
    """Whatever a NumPy function that joins arrays does to them."""

    def __init__(self, join: Callable[[Any], Array], title: str, parts: Sequence[Any]) -> None:
        args = [as_expression(part) for part in parts]
        self._join, self._title = join, title
        try:
            shape = join([_outline(arg.shape) for arg in args]).shape
        except ValueError:
            shapes = printing.shortened(", ".join(str(arg.shape) for arg in args))
            raise ValueError(f"{title} cannot join the shapes [{shapes}].") from None
        super().__init__(shape, *args)

    def evaluate(self, *values: Any) -> Any:
        return self._join(values)

    def _layout(self) -> tuple[Array, Array]:
        """With the arguments' entries in one long vector: where each argument begins, and each entry's place in it."""
        firsts = np.cumsum([0] + [arg.size for arg in self.args])
        order = self._join([first + positions(arg.shape) for first, arg in zip(firsts, self.args)])
        return firsts, order.ravel()

    @cached_property
    def _places(self) -> list[Array]:
        """Where each argument's entries end up."""
        firsts, order = self._layout()
        return np.split(np.argsort(order), firsts[1:-1])

    def pull_back(self, values: Sequence[Any], position: int, weights: Array) -> Array:
        return np.ravel(weights)[self._places[position]].reshape(self.args[position].shape)

    def to_form(self, builder: Builder) -> Affine:
        return forms.stacked([builder.form(arg) for arg in self.args]).selected(self._layout()[1])

    def text(self, *args: printing.Text) -> str:
        return f"{self._title}([{', '.join(arg.words for arg in args)}])"


class Diagonal(Expression):
    """The square matrix with a vector on one diagonal."""

    def __init__(self, vector: Expression, offset: int) -> None:
        self.offset = offset
        super().__init__((vector.size + abs(offset),) * 2, vector)

    def _placed(self, vector: Array) -> Array:
        require_memory(4 * self.size, f"the diagonal matrix {self}")
        return np.diag(vector, self.offset)

    def evaluate(self, *values: Any) -> Any:
        return self._placed(values[0])

    def pull_back(self, values: Sequence[Any], position: int, weights: Array) -> Array:
        return np.diagonal(weights, self.offset)

    def to_form(self, builder: Builder) -> Affine:
        numbers = self._placed(1 + np.arange(self.args[0].size)).ravel()
        return builder.form(self.args[0]).selected(np.maximum(numbers - 1, 0)).scaled(np.sign(numbers))

    def text(self, *args: printing.Text) -> str:
        return f"diag({args[0].words})"


def reduced_shape(arg: Expression, axis: Axis, keepdims: bool) -> tuple[int, ...]:
    axes = _axes(arg.ndim, axis)
    return tuple(
        1 if number in axes else size for number, size in enumerate(arg.shape) if keepdims or number not in axes
    )


def _axes(ndim: int, axis: Axis) -> tuple[int, ...]:
    return tuple(range(ndim)) if axis is None else np.lib.array_utils.normalize_axis_tuple(axis, ndim)


def as_rows(array: Array, axis: Axis) -> Array:
    """A matrix with one row for each set of entries that a reduction along the axis combines."""
    if axis is None:
        return np.reshape(array, (1, -1))
    axes = _axes(array.ndim, axis)
    width = int(np.prod([array.shape[number] for number in axes]))
    return np.moveaxis(array, axes, range(-len(axes), 0)).reshape(-1, width)


class Sum(Expression):
    def __init__(self, arg: Expression, axis: Axis, keepdims: bool) -> None:
        self._axis = axis
        super().__init__(reduced_shape(arg, axis, keepdims), arg)

    def evaluate(self, *values: Any) -> Any:
        return np.sum(values[0], self._axis).reshape(self.shape)

    def pull_back(self, values: Sequence[Any], position: int, weights: Array) -> Array:
        arg = self.args[0]
        return np.broadcast_to(weights.reshape(reduced_shape(arg, self._axis, keepdims=True)), arg.shape)

    def to_form(self, builder: Builder) -> Affine:
        arg = self.args[0]
        if self.size == 1:
            return builder.form(arg).mapped(Matrix(np.ones((1, arg.size))))
        rows = as_rows(positions(arg.shape), self._axis)
        adder = sp.csr_array((np.ones(arg.size), rows.ravel(), np.arange(self.size + 1) * rows.shape[1]))
        return builder.form(arg).mapped(Matrix(adder))

    def text(self, *args: printing.Text) -> str:
        return f"sum({args[0].words}{'' if self._axis is None else f', axis={self._axis}'})"


def total(expr: Any, axis: Axis = None, keepdims: bool = False) -> Expression:
    return Sum(as_expression(expr), axis, keepdims)


def index(expr: Expression, key: Any) -> Expression:
    parts = key if isinstance(key, tuple) else (key,)
    if not all(isinstance(part, int | slice) for part in parts):
        key = copy.deepcopy(key)  # The caller may refill an array or a list of indices.
    return Select(expr, itemgetter(key), f"{{}}[{printing.subscript(key)}]")


def transpose(expr: Any, axes: Sequence[int] | None = None) -> Expression:
    """The transpose; scalars and vectors stay as they are."""
    expr = as_expression(expr)
    if axes is not None:
        return Select(expr, partial(np.transpose, axes=axes), "transpose({})")
    return expr if expr.ndim < 2 else Select(expr, np.transpose, "{}.T")


def _reshaped(array: Array, shape: Any, order: Any) -> Array:
    return array.reshape(shape, order=order)


def reshape(expr: Any, shape: int | tuple[int, ...], order: str | None = None) -> Expression:
    """The same entries in another shape. As in CVXPY, the default order is "F", by columns."""
    return Select(as_expression(expr), partial(_reshaped, shape=shape, order=order or "F"), f"reshape({{}}, {shape})")
