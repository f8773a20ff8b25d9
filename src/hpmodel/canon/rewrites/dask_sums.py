"""Sums over the rows of a Dask array, as oracles that are reduced on the workers.

Such a sum is the same expression summed over the blocks. Each worker puts its block in the array's place and
canonicalises that in memory, so every smooth loss works here with no code of its own.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpmodel.atoms.quadratic import SumSquares
from hpmodel.backend.functions.function import Facts, Function
from hpmodel.backend.functions.smooth import Point
from hpmodel.backend.homotopy.metrics import Newton
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, dense
from hpmodel.backend.linear.curvature import Curvature, CurvatureBlock
from hpmodel.canon.explain.constants import Constants
from hpmodel.canon.form import CanonicalForm
from hpmodel.canon.lowering import Lowering
from hpmodel.canon.simplify import assemble
from hpmodel.canon.terms import TermList
from hpmodel.errors import SolverError
from hpmodel.expressions import forms
from hpmodel.expressions.expression import Expression, postorder
from hpmodel.expressions.forms import Affine
from hpmodel.expressions.leaves import Constant, TransientConstant, Variable, parameters_in
from hpmodel.expressions.partitioned import Partitioned
from hpmodel.expressions.products import MatMul
from hpmodel.expressions.rearrange import Diagonal, Select, Stack, Sum
from hpmodel.lazy import cached_property
from hpmodel.optional import require


@dataclass(frozen=True)
class _Template:
    """An expression in which `slots` stand for the data. It holds none of the data itself."""

    root: Expression
    slots: list[Expression]
    row_shapes: list[tuple[int, ...]]
    variables: list[Variable]
    height: int
    sign: float

    def form(self, blocks: Sequence[Any]) -> CanonicalForm:
        # Dask takes the declared shape of a block on trust.
        for row_shape, block in zip(self.row_shapes, blocks):
            expected = blocks[0].shape[0], *row_shape
            if block.shape != expected:
                raise ValueError(f"A block of the Dask data has shape {block.shape}, where {expected} is needed.")
        fills = {
            id(slot): TransientConstant(block, "in a block of the Dask array")
            for slot, block in zip(self.slots, blocks)
        }
        root, lowering = _rebuilt(self.root, fills, self.height, blocks[0].shape[0]), Lowering()
        for variable in self.variables:
            lowering.form(variable)
        form = assemble(TermList.of(lowering, lowering.form(root).scaled(self.sign)), tuple(self.variables))
        if form.coupled or form.has_auxiliaries or not form.separable.pieces.is_indicator:
            raise SolverError(f"A loss on Dask data must be a sum of smooth terms, and {root} is not.")
        return form


def _rebuilt(root: Expression, fills: Mapping[int, Expression], height: int, rows: int) -> Expression:
    """The expression with some nodes replaced, and `rows` rows wherever it depends on them."""
    twins = dict(fills)
    for node in postorder([root], skip=lambda node: id(node) in fills):
        if any(id(arg) in twins for arg in node.args):
            args = [twins.get(id(arg), arg) for arg in node.args]
            twins[id(node)] = node.rebuilt(args, (rows, *node.shape[1:]) if node.shape[:1] == (height,) else node.shape)
            if args[0].flaw or args[-1].flaw:
                raise ValueError(args[0].flaw or args[-1].flaw)
    return twins[id(root)]


def _point(form: CanonicalForm, u: Array) -> tuple[Point, Array]:
    """The block's point for the variables' entries u, and the unknown that holds each of them."""
    columns, x = np.concatenate([form.columns[variable] for variable in form.variables]), np.zeros(form.size)
    x[columns] = u
    return form.smooth.at(x), columns


def _expansion(form: CanonicalForm, u: Array) -> list[Any]:
    point, columns = _point(form, u)
    parts = point.gradient, point.gradient_scale, point.hessian.diagonal_estimate()
    return [point.value + form.smooth.constant, *(part[columns] for part in parts)]


def _hessian_block(form: CanonicalForm, argument: tuple[Array, Array]) -> list[Any]:
    point, columns = _point(form, argument[0])
    return [Newton().at(point).block(columns[argument[1]])]


def _hessian_product(form: CanonicalForm, argument: tuple[Array, Array]) -> list[Any]:
    point, columns = _point(form, argument[0])
    return [Newton().at(point).apply(_point(form, argument[1])[0].x)[columns]]


def _facts(form: CanonicalForm, _: None) -> list[Any]:
    """L adds up over the blocks; M, for kappa = 2, is the largest of theirs."""
    known, facts = Constants(form), [term.function.facts for term in form.smooth.terms]
    proved = not any(fact.caveat for fact in facts)
    smooth = proved and all(
        term.function.is_quadratic or term.function.facts.smoothness < np.inf for term in form.smooth.terms
    )
    concordant = proved and all(fact.concordance < np.inf and fact.concordance_order == 2 for fact in facts)
    concordance = max(known.concordances, default=(0.0, 2.0))[0] if concordant else np.inf
    return [known.smoothness if smooth else np.inf, [concordance]]


def _added(*results: list[Any]) -> list[Any]:
    return [sum(parts[1:], parts[0]) for parts in zip(*results)]


class RowSum(Function):
    """A function of all entries of the variables that the sum uses."""

    is_remote = True
    is_smooth = True

    def __init__(self, node: Expression) -> None:
        self.name, variables = str(node), node.variables()
        self.width = sum(variable.size for variable in variables)
        first = next(leaf for leaf in postorder([node]) if isinstance(leaf, Partitioned))
        height, chunks = first.shape[0], first.array.chunks[0]
        data = _row_data(node, height)
        if any(variable.traits.symmetric for variable in variables):
            raise SolverError("A loss on Dask data cannot use a symmetric variable.")
        slots = {id(leaf): Constant(0.0) for leaf in data}
        # The workers must read the values that the parameters have for this solve.
        frozen = {id(each): Constant(each.value, each.name()) for each in parameters_in([node])}
        root = _rebuilt(node, frozen | slots, height, height)
        row_shapes, sign = [leaf.shape[1:] for leaf in data], 1.0 if node.is_convex() else -1.0
        self.template = _Template(root, list(slots.values()), row_shapes, variables, height, sign)
        as_dask = require("dask.array", "dask", "Dask data").asarray
        arrays = [as_dask(dense(leaf.value)).rechunk((chunks, *leaf.shape[1:])) for leaf in data]
        self.blocks = list(zip(*(array.to_delayed(optimize_graph=False).ravel() for array in arrays)))

    def reduced(self, task: Callable[..., Any], argument: Any) -> list[Any]:
        """One pass over the data. Only the argument goes out, and only the sum comes back."""
        delayed = require("dask", "dask", "Dask data").delayed
        template, shared = delayed(_Opaque(self.template), traverse=False), delayed(_Opaque(argument), traverse=False)
        parts = [delayed(_run)(task, template, shared, *block) for block in self.blocks]
        while len(parts) > 1:
            parts = [delayed(_added)(*parts[first : first + 16]) for first in range(0, len(parts), 16)]
        return parts[0].compute()

    @cached_property
    def facts(self) -> Facts:  # type: ignore[override]
        smoothness, concordances = self.reduced(_facts, None)
        return Facts(smoothness=smoothness, concordance=max(concordances))

    def kind(self) -> Hashable:
        return id(self)

    def value(self, u: Array) -> Array:
        return np.array(self.reduced(_expansion, u)[:1])

    def expand(self, u: Array, weights: Array) -> tuple[Array, Array, Curvature]:
        value, gradient, scale, diagonal = self.reduced(_expansion, u)
        block = _RemoteHessian(self, u, diagonal, weights[0] * scale)
        return np.array([value]), weights[0] * gradient, Curvature(np.zeros(len(u)), (), block, weights[0])

    def slope_sizes(self, slopes: Array, curvature: Curvature) -> Array | None:
        return curvature.block.gradient_scale if isinstance(curvature.block, _RemoteHessian) else None


class _Opaque:
    """Keeps Dask from searching a value for tasks."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _run(task: Callable[..., Any], template: _Opaque, argument: _Opaque, *blocks: Any) -> Any:
    with np.errstate(all="ignore"):
        return task(template.value.form(blocks), argument.value)


@dataclass(frozen=True)
class _RemoteHessian(CurvatureBlock):
    function: RowSum
    u: Array
    estimate: Array
    gradient_scale: Array

    @property
    def size(self) -> int:
        return len(self.u)

    def diagonal(self) -> Array:
        return self.estimate

    def apply(self, v: Array) -> Array:
        if v.ndim == 1:
            return self.function.reduced(_hessian_product, (self.u, v))[0]
        return self.function.reduced(_hessian_block, (self.u, np.arange(self.size)))[0] @ v

    def gram(self, columns: ExplicitMatrix) -> Array:
        used = np.flatnonzero(abs(columns).sum(axis=1))
        rows = dense(columns[used])
        return rows.T @ self.function.reduced(_hessian_block, (self.u, used))[0] @ rows


def _row_data(root: Expression, height: int) -> list[Expression]:
    """The constants that have one row for each row of the data, after a check that rows are never mixed."""
    data: dict[int, Expression] = {}
    for node in postorder(
        [root], skip=lambda node: not node.is_partitioned or (node.is_constant() and node.shape[:1] == (height,))
    ):
        by_rows = [arg for arg in node.args if arg.shape[:1] == (height,)]
        if isinstance(node, MatMul) and node.shape:
            by_rows = by_rows[:1] * (node.args[0].shape[0] == height and node.args[0].is_partitioned)
        keeps_rows = node.shape[:1] == (height,) and not isinstance(node, Select | Stack | Diagonal)
        if (
            not by_rows
            or not (keeps_rows or node is root)
            or any(not (arg.is_constant() or arg.is_partitioned) for arg in by_rows)
        ):
            raise SolverError(f"Dask data may only enter a sum over its rows, and {node} is not part of one.")
        data.update({id(arg): arg for arg in by_rows if arg.is_constant()})
    return list(data.values())


def _row_sums(roots: Sequence[Expression]) -> list[Expression]:
    """The innermost scalars that depend on Dask data and on variables."""
    nodes = postorder(roots, skip=lambda node: not node.is_partitioned or node.is_constant())
    return [
        node
        for node in nodes
        if not node.shape
        and not any(arg.is_partitioned and not arg.shape and not arg.is_constant() for arg in node.args)
    ]


def lower_row_sums(lowering: Lowering, roots: Sequence[Expression]) -> None:
    for node in _row_sums(roots):
        if not isinstance(node, Sum | MatMul | SumSquares):
            raise SolverError(f"Dask data may only enter a sum over its rows, and {node} is not one.")
        function = RowSum(node)
        entries = forms.stacked([lowering.form(variable) for variable in function.template.variables])
        if node.is_affine():
            value, gradient = function.reduced(_expansion, np.zeros(function.width))[:2]
            form = entries.mapped(lowering.matrix(gradient[None])) + Affine.of_numbers(np.array([value]))
        else:
            form = lowering.apply(function, entries, node).scaled(function.template.sign)
        lowering.substitute(node, form)
