"""The part of a sum over Dask data that runs on the workers. `dask_sums.py` sends it there.

A worker puts its block of rows into a `BlockTemplate`, canonicalises the result in memory, and runs a task on that
canonical form. Every task returns a list, and `add_results` adds such lists up over the blocks.

Throughout, u holds the entries of all variables that the sum uses.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from hpmodel.backend.functions.smooth import Point
from hpmodel.backend.homotopy.metrics import Newton
from hpmodel.backend.linear.arrays import Array
from hpmodel.canon.explain.constants import Constants
from hpmodel.canon.form import CanonicalForm
from hpmodel.canon.lowering import Lowering
from hpmodel.canon.simplify import assemble
from hpmodel.canon.terms import TermList
from hpmodel.errors import SolverError
from hpmodel.expressions.expression import Expression, postorder
from hpmodel.expressions.leaves import TransientConstant, Variable

BlockTask: TypeAlias = Callable[[CanonicalForm, Any], list[Any]]


@dataclass(frozen=True)
class BlockTemplate:
    """A sum over rows with placeholders for its data, so that it is cheap to send to every worker.

    Attributes
    ----------
    root
        The sum's expression.
    placeholders, row_shapes
        For each data array, the node that stands for it, and the shape of one of its rows.
    variables
        The variables that the sum uses, in their order in u.
    row_count
        The number of rows in all blocks together.
    sign
        The factor, 1 or -1, that makes the sum convex.
    """

    root: Expression
    placeholders: list[Expression]
    row_shapes: list[tuple[int, ...]]
    variables: list[Variable]
    row_count: int
    sign: float

    def canonical_form(self, blocks: Sequence[Any]) -> CanonicalForm:
        """Return the canonical form of the sum over one block of rows, given that block of each data array."""
        block_row_count = blocks[0].shape[0]
        replacements = {}
        for placeholder, row_shape, block in zip(self.placeholders, self.row_shapes, blocks):
            # Dask takes the declared shape of a block on trust.
            expected = block_row_count, *row_shape
            if block.shape != expected:
                raise ValueError(f"A block of the Dask data has shape {block.shape}, where {expected} is needed.")
            replacements[id(placeholder)] = TransientConstant(block, "in a block of the Dask array")
        root = with_replacements(self.root, replacements, self.row_count, block_row_count)

        lowering = Lowering()
        for variable in self.variables:
            lowering.form(variable)
        objective = lowering.form(root).scaled(self.sign)
        form = assemble(TermList.of(lowering, objective), tuple(self.variables))
        if form.coupled or form.has_auxiliaries or not form.separable.pieces.is_indicator:
            raise SolverError(f"A loss on Dask data must be a sum of smooth terms, and {root} is not.")
        return form


def with_replacements(
    root: Expression, replacements: Mapping[int, Expression], old_row_count: int, new_row_count: int
) -> Expression:
    """Rebuild an expression with some nodes replaced, by their ids. The nodes above them get the new row count."""
    rebuilt = dict(replacements)
    for node in postorder([root], skip=lambda node: id(node) in replacements):
        if not any(id(arg) in rebuilt for arg in node.args):
            continue
        args = [rebuilt.get(id(arg), arg) for arg in node.args]
        shape = node.shape
        if shape[:1] == (old_row_count,):
            shape = (new_row_count, *shape[1:])
        rebuilt[id(node)] = node.on_block(args, shape)
        flaw = args[0].infinity_error or args[-1].infinity_error
        if flaw:
            raise ValueError(flaw)
    return rebuilt[id(root)]


class Opaque:
    """A wrapper that keeps Dask from searching a value for tasks."""

    def __init__(self, value: Any) -> None:
        self.value = value


def run_on_block(task: BlockTask, template: Opaque, argument: Opaque, *blocks: Any) -> list[Any]:
    """Return the task's result for one block of rows."""
    with np.errstate(all="ignore"):
        return task(template.value.canonical_form(blocks), argument.value)


def add_results(*results: list[Any]) -> list[Any]:
    """Add up the results of several blocks, item by item."""
    return [sum(others, first) for first, *others in zip(*results)]


def expansion_task(form: CanonicalForm, u: Array) -> list[Any]:
    """Return the value, the gradient, the gradient scale and an estimate of the Hessian's diagonal at u."""
    point, unknowns = _point_at(form, u)
    gradient = point.gradient[unknowns]
    gradient_scale = point.gradient_scale[unknowns]
    diagonal = point.hessian.diagonal_estimate()[unknowns]
    return [point.value + form.smooth.constant, gradient, gradient_scale, diagonal]


def hessian_block_task(form: CanonicalForm, argument: tuple[Array, Array]) -> list[Any]:
    """Given u and some of its positions, return the principal submatrix of the Hessian at u on these positions."""
    u, positions = argument
    point, unknowns = _point_at(form, u)
    return [Newton().at(point).block(unknowns[positions])]


def hessian_product_task(form: CanonicalForm, argument: tuple[Array, Array]) -> list[Any]:
    """Given u and v, return the product of the Hessian at u with v."""
    u, v = argument
    point, unknowns = _point_at(form, u)
    direction = np.zeros(form.size)
    direction[unknowns] = v
    return [Newton().at(point).apply(direction)[unknowns]]


def constants_task(form: CanonicalForm, _: None) -> list[Any]:
    """Return the gradient's Lipschitz constant L, and the self-concordance constant M for the order kappa = 2.

    Each is infinite if it is not proved. L adds up over the blocks. M is the largest of theirs, so it is returned in a
    list, and adding the results concatenates those lists.
    """
    constants = Constants(form)
    functions = [term.function for term in form.smooth.terms]
    facts = [function.facts for function in functions]
    smoothness = np.inf
    concordance = np.inf
    if not any(fact.caveat for fact in facts):
        if all(fact.concordance < np.inf and fact.concordance_order == 2 for fact in facts):
            concordance = max((constant for constant, _order in constants.concordances), default=0.0)
        if all(function.is_quadratic or function.facts.smoothness < np.inf for function in functions):
            smoothness = constants.smoothness
    return [smoothness, [concordance]]


def _point_at(form: CanonicalForm, u: Array) -> tuple[Point, Array]:
    """Return the block's smooth function at u, and the block's unknown that holds each entry of u."""
    unknowns = np.concatenate([form.columns[variable] for variable in form.variables])
    x = np.zeros(form.size)
    x[unknowns] = u
    return form.smooth.at(x), unknowns
