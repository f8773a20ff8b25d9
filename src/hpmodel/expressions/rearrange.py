"""Nodes that move entries about or add them up: indexing, reshaping, stacking, diagonals and sums along an axis.

NumPy does the index arithmetic. Applying its own function to an array of the entries' positions shows where each entry
goes.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from operator import itemgetter
from typing import Any

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.linear.arrays import Array, dense
from hpmodel.backend.linear.operators.elementary import Matrix
from hpmodel.backend.memory import require_memory
from hpmodel.expressions import forms, printing
from hpmodel.expressions.expression import Builder, Expression
from hpmodel.expressions.forms import Affine
from hpmodel.expressions.leaves import Constant
from hpmodel.expressions.partitioned import Partitioned
from hpmodel.lazy import cached_property

# As in NumPy, this names one axis or several, and None stands for all.
Axis = int | tuple[int, ...] | None

# Only shorter ranges of positions are cached, so that the cache never holds much memory.
_CACHED_RANGE_LIMIT = 1_000_000

# Lowering a diagonal matrix is expected to hold this many numbers for each of its entries, zeros included.
_NUMBERS_PER_MATRIX_ENTRY = 4


def as_expression(value: Any) -> Expression:
    """Return an expression as it is, a list that holds expressions as their `hstack`, and any data as a constant."""
    if isinstance(value, Expression):
        return value
    if isinstance(value, list | tuple) and any(isinstance(entry, Expression) for entry in value):
        return Stack(np.hstack, "hstack", value)
    # Dask is optional and slow to import, so its arrays are known by their module's name.
    if type(value).__module__.startswith("dask"):
        return Partitioned(value)
    return Constant(value)


def _placeholder(shape: tuple[int, ...]) -> Array:
    """Return an array of this shape that takes no memory, for NumPy to work out shapes with."""
    zero_strides = (0,) * len(shape)
    # The arguments are the shape, type, buffer, offset and strides. NumPy is slower to parse them as keywords.
    return np.ndarray(shape, bool, b"\0", 0, zero_strides)


@lru_cache(maxsize=4)
def _cached_range(size: int) -> Array:
    return np.arange(size)


def positions(shape: tuple[int, ...]) -> Array:
    """Return an array of this shape whose entries count from zero, by rows. It is shared, so it must not be changed.

    The cache keeps the time of a loop over x[i] linear in the length of x.
    """
    size = _placeholder(shape).size
    flat = _cached_range(size) if size < _CACHED_RANGE_LIMIT else np.arange(size)
    return flat.reshape(shape)


def summed_to(weights: Any, shape: tuple[int, ...]) -> Any:
    """Sum an array or an expression down to a shape that broadcasts to its own. This is the adjoint of broadcasting."""
    for _ in range(weights.ndim - len(shape)):
        weights = weights.sum(0)
    for axis, length in enumerate(shape):
        if length != weights.shape[axis]:
            weights = weights.sum(axis, keepdims=True)
    return weights


def reduced_axes(ndim: int, axis: Axis) -> tuple[int, ...]:
    """Return the axes as a tuple of nonnegative numbers."""
    if axis is None:
        return tuple(range(ndim))
    return np.lib.array_utils.normalize_axis_tuple(axis, ndim)


def reduced_shape(arg: Expression, axis: Axis, keepdims: bool) -> tuple[int, ...]:
    """Return the shape that is left after a reduction, such as a sum, along the axis."""
    axes = reduced_axes(arg.ndim, axis)
    if keepdims:
        return tuple(1 if number in axes else length for number, length in enumerate(arg.shape))
    return tuple(length for number, length in enumerate(arg.shape) if number not in axes)


def as_rows(array: Array, axis: Axis) -> Array:
    """Return a matrix with one row for each set of entries that a reduction along the axis combines."""
    if axis is None:
        return np.reshape(array, (1, -1))
    axes = reduced_axes(array.ndim, axis)
    width = int(np.prod([array.shape[number] for number in axes]))
    last_axes = range(-len(axes), 0)
    return np.moveaxis(array, axes, last_axes).reshape(-1, width)


class Select(Expression):
    """The result of a NumPy function that only picks entries of an array, such as an index, a reshape or a transpose.

    `pick` is that function. `template` is the node's text, with `{}` where the argument's text goes.
    """

    takes_sparse = True

    def __init__(self, arg: Expression, pick: Callable[[Any], Any], template: str) -> None:
        self._pick = pick
        self._template = template
        try:
            shape = np.shape(pick(_placeholder(arg.shape)))
        except (IndexError, ValueError) as error:
            raise type(error)(f"In {template.format(arg)}, where {arg} has shape {arg.shape}: {error}") from None
        super().__init__(shape, arg)

    @property
    def is_transpose(self) -> bool:
        return self._pick is np.transpose

    def picked_positions(self) -> Array:
        """Return, for each entry of the result, its position in the flattened argument."""
        return np.ravel(self._pick(positions(self.args[0].shape)))

    def evaluate(self, *values: Any) -> Any:
        value = values[0]
        # A transpose is the only selection that keeps a sparse matrix sparse.
        if sp.issparse(value) and self.is_transpose:
            return sp.csr_array(value.T)
        return self._pick(np.asarray(dense(value)))

    def pull_back(self, values: Sequence[Any], position: int, weights: Array) -> Array:
        arg = self.args[0]
        gradient = np.bincount(self.picked_positions(), weights=np.ravel(weights), minlength=arg.size)
        return gradient.reshape(arg.shape)

    def to_form(self, builder: Builder) -> Affine:
        return builder.form(self.args[0]).selected(self.picked_positions())

    def text(self, *args: printing.Text) -> str:
        # A suffix such as `[0]` or `.T` binds tightly, so its argument may need parentheses.
        is_suffix = self._template.startswith("{")
        return self._template.format(args[0].within(printing.CALL) if is_suffix else args[0].words)

    def squared(self) -> Expression | None:
        arg_squared = self.args[0].squared()
        if arg_squared is None:
            return None
        return Select(arg_squared, self._pick, self._template)

    def branches(self) -> list[Expression]:
        arg = self.args[0]
        # The branches of a scalar may have any shape, so the same entries cannot be picked from them.
        if not arg.shape:
            return []
        return [Select(branch, self._pick, self._template) for branch in arg.branches()]


class Stack(Expression):
    """The result of a NumPy function that joins arrays, such as `np.hstack`.

    `join` is that function, and `title` is its name in texts and errors.
    """

    def __init__(self, join: Callable[[Any], Array], title: str, parts: Sequence[Any]) -> None:
        args = [as_expression(part) for part in parts]
        self._join = join
        self.title = title
        try:
            shape = join([_placeholder(arg.shape) for arg in args]).shape
        except ValueError:
            shapes = printing.shortened(", ".join(str(arg.shape) for arg in args))
            raise ValueError(f"{title} cannot join the shapes [{shapes}].") from None
        super().__init__(shape, *args)

    def evaluate(self, *values: Any) -> Any:
        return self._join(values)

    def _starts_and_sources(self) -> tuple[Array, Array]:
        """Describe the result in terms of one long vector, which holds the flattened arguments end to end.

        Return where each argument starts in that vector, followed by its length, and where each entry of the result is
        found in it.
        """
        starts = np.cumsum([0] + [arg.size for arg in self.args])
        sources = self._join([start + positions(arg.shape) for start, arg in zip(starts, self.args)])
        return starts, sources.ravel()

    @cached_property
    def _destinations(self) -> list[Array]:
        """For each argument, the positions of its entries in the flattened result."""
        starts, sources = self._starts_and_sources()
        return np.split(np.argsort(sources), starts[1:-1])

    def pull_back(self, values: Sequence[Any], position: int, weights: Array) -> Array:
        return np.ravel(weights)[self._destinations[position]].reshape(self.args[position].shape)

    def to_form(self, builder: Builder) -> Affine:
        end_to_end = forms.stacked([builder.form(arg) for arg in self.args])
        _, sources = self._starts_and_sources()
        return end_to_end.selected(sources)

    def text(self, *args: printing.Text) -> str:
        return f"{self.title}([{', '.join(arg.words for arg in args)}])"


class Diagonal(Expression):
    """The square matrix that has a vector on one diagonal. `offset` counts diagonals upwards from the main one."""

    def __init__(self, vector: Expression, offset: int) -> None:
        self.offset = offset
        order = vector.size + abs(offset)
        super().__init__((order, order), vector)

    def _matrix_of(self, vector: Array) -> Array:
        require_memory(_NUMBERS_PER_MATRIX_ENTRY * self.size, f"the diagonal matrix {self}")
        return np.diag(vector, self.offset)

    def evaluate(self, *values: Any) -> Any:
        return self._matrix_of(values[0])

    def pull_back(self, values: Sequence[Any], position: int, weights: Array) -> Array:
        return np.diagonal(weights, self.offset)

    def to_form(self, builder: Builder) -> Affine:
        # The vector's entries are labelled from one, so that zero marks the places off the diagonal. Those take the
        # first entry, with a scale of zero.
        vector = self.args[0]
        labels = self._matrix_of(1 + np.arange(vector.size)).ravel()
        return builder.form(vector).selected(np.maximum(labels - 1, 0)).scaled(np.sign(labels))

    def text(self, *args: printing.Text) -> str:
        return f"diag({args[0].words})"


class Sum(Expression):
    """The sum of an expression's entries along some axes, or along all."""

    def __init__(self, arg: Expression, axis: Axis, keepdims: bool) -> None:
        self.axis = axis
        super().__init__(reduced_shape(arg, axis, keepdims), arg)

    def evaluate(self, *values: Any) -> Any:
        return np.sum(values[0], self.axis).reshape(self.shape)

    def pull_back(self, values: Sequence[Any], position: int, weights: Array) -> Array:
        arg = self.args[0]
        aligned_weights = weights.reshape(reduced_shape(arg, self.axis, keepdims=True))
        return np.broadcast_to(aligned_weights, arg.shape)

    def to_form(self, builder: Builder) -> Affine:
        arg = self.args[0]
        if self.size == 1:
            return builder.form(arg).mapped(Matrix(np.ones((1, arg.size))))
        summed_positions = as_rows(positions(arg.shape), self.axis)
        indptr = np.arange(self.size + 1) * summed_positions.shape[1]
        summation = sp.csr_array((np.ones(arg.size), summed_positions.ravel(), indptr))
        return builder.form(arg).mapped(Matrix(summation))

    def text(self, *args: printing.Text) -> str:
        if self.axis is None:
            return f"sum({args[0].words})"
        return f"sum({args[0].words}, axis={self.axis})"


def sum_entries(expr: Any, axis: Axis = None, keepdims: bool = False) -> Expression:
    """Return the sum of the entries along the axis."""
    return Sum(as_expression(expr), axis, keepdims)


def index(expr: Expression, key: Any) -> Expression:
    """Return `expr[key]`, for any key that NumPy accepts."""
    subscripts = key if isinstance(key, tuple) else (key,)
    if not all(isinstance(subscript, int | slice) for subscript in subscripts):
        # The caller may later refill an array or a list of indices.
        key = copy.deepcopy(key)
    return Select(expr, itemgetter(key), "{}[" + printing.subscript_text(key) + "]")


def transpose(expr: Any, axes: Sequence[int] | None = None) -> Expression:
    """Transpose a matrix, or permute the axes of a larger array.

    Parameters
    ----------
    expr : Expression or array_like
        The expression. A scalar or a vector stays as it is.
    axes : sequence of int, optional
        The new order of the axes, as in `numpy.transpose`. By default they are reversed, as in `expr.T`.

    Returns
    -------
    Expression
        The same entries, with the axes permuted.

    Examples
    --------
    >>> hp.transpose(hp.Variable((2, 3))).shape
    (3, 2)
    >>> hp.transpose(hp.Variable((2, 3, 4)), axes=(0, 2, 1)).shape
    (2, 4, 3)
    """
    expr = as_expression(expr)
    if axes is not None:
        return Select(expr, partial(np.transpose, axes=axes), "transpose({})")
    if expr.ndim < 2:
        return expr
    return Select(expr, np.transpose, "{}.T")


def _reshaped(array: Array, shape: Any, order: Any) -> Array:
    """Reshape an array. A node can be pickled with a `partial` of this function, and could not with a lambda."""
    return array.reshape(shape, order=order)


def reshape(expr: Any, shape: int | tuple[int, ...], order: str | None = None) -> Expression:
    """Give the entries of an expression another shape.

    Parameters
    ----------
    expr : Expression or array_like
        The expression.
    shape : int or tuple of int
        The new shape, with as many entries as the old. One length may be -1, and is then inferred.
    order : {"F", "C"}, optional
        Whether entries are read and placed by columns ("F") or by rows ("C"). The default is "F", as in CVXPY and
        unlike NumPy.

    Returns
    -------
    Expression
        The same entries in the new shape.

    Examples
    --------
    >>> x = hp.Variable(4, value=[1, 2, 3, 4])
    >>> print(hp.reshape(x, (2, 2)).value)
    [[1. 3.]
     [2. 4.]]
    >>> print(hp.reshape(x, (2, 2), order="C").value)
    [[1. 2.]
     [3. 4.]]
    """
    pick = partial(_reshaped, shape=shape, order=order or "F")
    return Select(as_expression(expr), pick, f"reshape({{}}, {shape})")
