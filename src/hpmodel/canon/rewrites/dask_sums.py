"""Sums over the rows of a Dask array, as oracles that are evaluated on the workers.

Such a sum is the same expression summed over the blocks of rows. Each worker puts its block in the array's place and
canonicalises that in memory (see `dask_blocks.py`), so every smooth loss works here with no code of its own.
"""

from __future__ import annotations

import copy
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpmodel.atoms.quadratic import SumSquares
from hpmodel.backend.functions.function import Facts, Function
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, dense
from hpmodel.backend.linear.curvature import Curvature, CurvatureBlock
from hpmodel.canon.lowering import Lowering
from hpmodel.canon.rewrites.dask_blocks import (
    BlockTask,
    BlockTemplate,
    Opaque,
    add_results,
    constants_task,
    expansion_task,
    hessian_block_task,
    hessian_product_task,
    run_on_block,
    with_replacements,
)
from hpmodel.errors import SolverError
from hpmodel.expressions import forms
from hpmodel.expressions.expression import Expression, postorder
from hpmodel.expressions.forms import Affine
from hpmodel.expressions.leaves import Constant, parameters_in
from hpmodel.expressions.partitioned import Partitioned
from hpmodel.expressions.products import MatMul
from hpmodel.expressions.rearrange import Diagonal, Select, Stack, Sum
from hpmodel.lazy import cached_property
from hpmodel.optional import require

# Results are added up in a tree with this many branches at each node, so that no worker must hold them all.
_RESULTS_PER_ADDITION = 16


def lower_row_sums(lowering: Lowering, roots: Sequence[Expression]) -> None:
    """Give a form to each sum over Dask data in these expressions, so that the lowering never reads the data."""
    for node in _innermost_scalars(roots):
        if not isinstance(node, Sum | MatMul | SumSquares):
            raise SolverError(f"Dask data may only enter a sum over its rows, and {node} is not one.")
        function = RowSum(node)
        entries = forms.stacked([lowering.form(variable) for variable in function.template.variables])
        if node.is_affine():
            # One pass over the data gives all coefficients, as the value and the gradient at zero.
            value, gradient, *_ = function.sum_over_blocks(expansion_task, np.zeros(function.width))
            form = entries.mapped(lowering.matrix(gradient[None])) + Affine.of_numbers(np.array([value]))
        else:
            form = lowering.apply(function, entries, node).scaled(function.template.sign)
        lowering.set_form(node, form)


def _innermost_scalars(roots: Sequence[Expression]) -> list[Expression]:
    """Return the scalars that depend on Dask data and on variables, and have no such scalar as an argument."""

    def is_scalar_of_data(node: Expression) -> bool:
        return node.is_partitioned and not node.shape and not node.is_constant()

    nodes = postorder(roots, skip=lambda node: not node.is_partitioned or node.is_constant())
    return [node for node in nodes if is_scalar_of_data(node) and not any(map(is_scalar_of_data, node.args))]


class RowSum(Function):
    """A sum over the rows of Dask data, as a function of u: the entries of all variables that the sum uses.

    A concave sum is negated. `blocks` has a tuple for each block of rows, with the delayed block of each data array.
    `weight` multiplies the sum over those blocks.
    """

    is_remote = True
    is_smooth = True

    def __init__(self, node: Expression) -> None:
        self.name = str(node)
        variables = node.variables()
        self.width = sum(variable.size for variable in variables)
        first_array = next(leaf for leaf in postorder([node]) if isinstance(leaf, Partitioned))
        row_count = first_array.shape[0]
        data = _row_data(node, row_count)
        if any(variable.traits.is_mirrored for variable in variables):
            raise SolverError("A loss on Dask data cannot use a symmetric variable.")
        self.template = _template(node, data, row_count)
        self.row_counts = first_array.array.chunks[0]
        self.blocks = _aligned_blocks(data, self.row_counts)
        self.remote_row_count = row_count
        self.weight = 1.0

    def sample(self, stride: int) -> Function:
        """Take every so many blocks, weighted up to stand for all rows. The others are then not read."""
        if len(self.blocks) < stride:
            return self
        sample = copy.copy(self)
        chosen = slice(stride // 2, None, stride)
        sample.blocks, sample.row_counts = self.blocks[chosen], self.row_counts[chosen]
        sample.remote_row_count = max(sum(sample.row_counts), 1)
        sample.weight = self.weight * self.remote_row_count / sample.remote_row_count
        return sample

    def sum_over_blocks(self, task: BlockTask, argument: Any) -> list[Any]:
        """Run a task in one pass over the data. Only the argument goes out, and only the sum comes back."""
        delayed = require("dask", "dask", "Dask data").delayed
        template = delayed(Opaque(self.template), traverse=False)
        shared_argument = delayed(Opaque(argument), traverse=False)
        results = [delayed(run_on_block)(task, template, shared_argument, *block) for block in self.blocks]
        while len(results) > 1:
            starts = range(0, len(results), _RESULTS_PER_ADDITION)
            results = [delayed(add_results)(*results[start : start + _RESULTS_PER_ADDITION]) for start in starts]
        return results[0].compute()

    @cached_property
    def facts(self) -> Facts:  # type: ignore[override]
        smoothness, concordances = self.sum_over_blocks(constants_task, None)
        return Facts(smoothness=smoothness, concordance=max(concordances))

    def stacking_key(self) -> Hashable:
        return id(self)

    def value(self, u: Array) -> Array:
        value, *_ = self.sum_over_blocks(expansion_task, u)
        return np.array([self.weight * value])

    def expand(self, u: Array, weights: Array) -> tuple[Array, Array, Curvature]:
        value, gradient, gradient_scale, diagonal = self.sum_over_blocks(expansion_task, u)
        weight = self.weight * weights[0]
        hessian = _RemoteHessian(self, u, diagonal, weight * gradient_scale)
        return np.array([self.weight * value]), weight * gradient, Curvature(np.zeros(len(u)), (), hessian, weight)

    def absolute_gradient(self, slopes: Array, curvature: Curvature) -> Array | None:
        return curvature.block.gradient_scale if isinstance(curvature.block, _RemoteHessian) else None


@dataclass(frozen=True)
class _RemoteHessian(CurvatureBlock):
    """The Hessian of a `RowSum` at u. Each product takes a pass over the data.

    It also carries the gradient scale, which came from the same pass as the estimate of the diagonal.
    """

    function: RowSum
    u: Array
    estimated_diagonal: Array
    gradient_scale: Array

    @property
    def size(self) -> int:
        return len(self.u)

    def diagonal(self) -> Array:
        return self.estimated_diagonal

    def apply(self, v: Array) -> Array:
        if v.ndim > 1:
            return self._submatrix(np.arange(self.size)) @ v
        (product,) = self.function.sum_over_blocks(hessian_product_task, (self.u, v))
        return product

    def gram(self, columns: ExplicitMatrix) -> Array:
        nonzero_rows = np.flatnonzero(abs(columns).sum(axis=1))
        rows = dense(columns[nonzero_rows])
        return rows.T @ self._submatrix(nonzero_rows) @ rows

    def _submatrix(self, positions: Array) -> Array:
        (submatrix,) = self.function.sum_over_blocks(hessian_block_task, (self.u, positions))
        return submatrix


def _template(node: Expression, data: list[Expression], row_count: int) -> BlockTemplate:
    placeholders = {id(array): Constant(0.0) for array in data}
    # The workers must read the values that the parameters have for this solve.
    parameter_values = {id(leaf): Constant(leaf.value, leaf.name()) for leaf in parameters_in([node])}
    return BlockTemplate(
        root=with_replacements(node, parameter_values | placeholders, row_count, row_count),
        placeholders=list(placeholders.values()),
        row_shapes=[array.shape[1:] for array in data],
        variables=node.variables(),
        row_count=row_count,
        sign=1.0 if node.is_convex() else -1.0,
    )


def _aligned_blocks(data: list[Expression], row_chunks: tuple[int, ...]) -> list[tuple[Any, ...]]:
    """Cut all data into the same blocks of whole rows, and return a tuple of delayed arrays for each block."""
    as_dask = require("dask.array", "dask", "Dask data").asarray
    arrays = [as_dask(dense(array.value)).rechunk((row_chunks, *array.shape[1:])) for array in data]
    return list(zip(*(array.to_delayed(optimize_graph=False).ravel() for array in arrays)))


def _row_data(root: Expression, row_count: int) -> list[Expression]:
    """Return the constants that have one row for each row of the Dask data, and so must be cut into blocks.

    Raises an error if any node below the root mixes rows, since the sum does not then split over the blocks.
    """

    def has_data_rows(node: Expression) -> bool:
        return node.shape[:1] == (row_count,)

    def needs_no_check(node: Expression) -> bool:
        return not node.is_partitioned or (node.is_constant() and has_data_rows(node))

    data: dict[int, Expression] = {}
    for node in postorder([root], skip=needs_no_check):
        row_args = [arg for arg in node.args if has_data_rows(arg)]
        if isinstance(node, MatMul) and node.shape:
            # Only the left factor passes its rows on, even if the right one happens to have as many.
            left = node.args[0]
            row_args = [left] if has_data_rows(left) and left.is_partitioned else []
        keeps_rows = has_data_rows(node) and not isinstance(node, Select | Stack | Diagonal)
        # A variable with an entry for each row cannot be cut into blocks.
        can_be_cut = all(arg.is_constant() or arg.is_partitioned for arg in row_args)
        if not (row_args and can_be_cut and (keeps_rows or node is root)):
            raise SolverError(f"Dask data may only enter a sum over its rows, and {node} is not part of one.")
        data.update({id(arg): arg for arg in row_args if arg.is_constant()})
    return list(data.values())
