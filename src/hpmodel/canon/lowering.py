"""The first stage: every expression becomes an affine form, and every nonlinear atom an application."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.budget import check_time_while_preparing
from hpmodel.backend.functions.function import Function
from hpmodel.backend.linear.arrays import Array, dense
from hpmodel.backend.linear.operators import Matrix, Operator
from hpmodel.backend.linear.recurrences import RunningSums
from hpmodel.constraints import Constraint, Inequality
from hpmodel.errors import SolverError
from hpmodel.expressions.data import as_numbers
from hpmodel.expressions.expression import Expression, postorder
from hpmodel.expressions.forms import Affine
from hpmodel.expressions.leaves import Constant, Variable


@dataclass(frozen=True)
class Application:
    """A function of an affine argument. Its stand-in columns begin at `first`, one for each row."""

    function: Function
    argument: Affine
    first: int
    source: Expression

    @property
    def columns(self) -> slice:
        return slice(self.first, self.first + self.argument.size // self.function.width)


@dataclass(frozen=True)
class Requirement:
    constraint: Constraint
    difference: Affine  # the left side minus the right
    sides: tuple[Expression, ...]  # the expressions through which parameters move each side


def _has_infinite_parameter(expression: Expression) -> bool:
    return any(np.isinf(dense(parameter.value)).any() for parameter in expression.parameters())


class Lowering:
    """The `Builder` that expressions lower themselves into."""

    takes_settings = True

    def __init__(self, unrolls: bool = False) -> None:
        self.unrolls, self.has_long_recurrence = unrolls, False
        self.width = 0
        self.columns: dict[Variable, Array] = {}  # the column of each entry
        self.applications: list[Application] = []  # each after those that its argument uses
        self.requirements: list[Requirement] = []
        self._forms: dict[int, tuple[Expression, Affine]] = {}  # holding the node keeps its id unique
        self.definitions: dict[int, Expression] = {}  # of the atoms that are defined through others, by their ids
        self._without_attributes: list[Variable] = []
        self._required: dict[int, Constraint] = {}  # A constraint that is listed twice is lowered once.
        self._constants: dict[int, tuple[Expression, Any]] = {}
        self._matrices: dict[Hashable, Matrix] = {}

    def prepared(self, roots: Sequence[Expression]) -> Lowering:
        """Lower all that is free of parameters, once for all their values."""
        for node in postorder(roots, skip=lambda node: node.is_constant()):
            if not (node.has_parameters or node.is_partitioned):
                self.form(node)
            for arg in node.args:
                if isinstance(arg, Constant) and arg.ndim == 2:
                    self.matrix(arg.evaluate())
        return self

    def fork(self) -> Lowering:
        twin = Lowering()
        vars(twin).update(
            {name: own.copy() if isinstance(own, list | dict) else own for name, own in vars(self).items()}
        )
        return twin

    def form(self, expression: Expression) -> Affine:
        if expression.is_constant():
            return Affine.of_numbers(np.asarray(dense(self.constant(expression))))
        if id(expression) not in self._forms:
            for node in postorder([expression], skip=lambda node: node.is_constant() or id(node) in self._forms):
                if isinstance(node, Variable):
                    self._declare(node)
                elif id(node) not in self._forms:
                    self._forms[id(node)] = node, self._lowered(node)
        return self._forms[id(expression)][1]

    def _lowered(self, node: Expression) -> Affine:
        """The form of a node whose arguments have theirs."""
        check_time_while_preparing()
        self._require_finite(node.args)
        return node.to_form(self)

    def _require_finite(self, expressions: Iterable[Expression]) -> None:
        """Of those that depend on parameters alone. Only a bound may be infinite."""
        for expression in expressions:
            if expression.has_parameters and expression.is_constant() and not expression.is_partitioned:
                value = self.constant(expression)
                if not np.isfinite(value.data if sp.issparse(value) else value).all():
                    as_numbers(value, f"The value of {expression}")

    def define(self, atom: Expression, meaning: Expression) -> Affine:
        self.definitions[id(atom)] = meaning
        return self.form(meaning)

    def parametrised_nodes(self) -> list[Expression]:
        """Those that were lowered or evaluated and depend on parameters, each after its arguments and definition."""
        roots = [node for node, _ in self._constants.values()] + [node for node, _ in self._forms.values()]
        return postorder(roots, skip=lambda node: not node.has_parameters)

    def substitute(self, expression: Expression, form: Affine) -> None:
        self._forms[id(expression)] = expression, form

    def constant(self, expression: Expression) -> Any:
        if isinstance(expression, Constant):
            return expression.evaluate()
        if id(expression) not in self._constants:
            self._constants[id(expression)] = expression, self._evaluated(expression)
        return self._constants[id(expression)][1]

    def _evaluated(self, expression: Expression) -> Any:
        if expression.is_partitioned and expression.shape:
            raise SolverError(f"Dask data may only enter a sum over its rows, and {expression} does not.")
        value = expression.value
        if expression.args and not expression.flaw:
            entries = value.data if sp.issparse(value) else value
            # An infinite parameter may pass through a sum or a multiple on its way to a bound.
            is_sound = np.isfinite(entries).all() or (
                _has_infinite_parameter(expression) and not np.isnan(entries).any()
            )
            if not is_sound:
                raise ValueError(f"The constant expression {expression} is not finite.")
        return value

    def matrix(self, values: Any) -> Operator:
        stored = values.data if sp.issparse(values) else values
        layout = (
            (values.format, values.indices.ctypes.data, values.indptr.ctypes.data)
            if sp.issparse(values)
            else stored.strides
        )
        key = stored.ctypes.data, values.shape, layout
        if key not in self._matrices:
            matrix = Matrix(values)
            if matrix.values is not values:  # converted, so nothing keeps the address in use
                return matrix
            self._matrices[key] = matrix
        return self._matrices[key]

    def _claim(self, count: int) -> int:
        self.width += count
        return self.width - count

    def apply(self, function: Function, argument: Affine, source: Expression) -> Affine:
        count = argument.size // function.width
        first = self._claim(count)
        self.applications.append(Application(function, argument.simplified(), first, source))
        return Affine.of_columns(np.arange(first, first + count))

    def recurrence(self, operator: RunningSums, argument: Affine, source: Expression) -> Affine:
        self.has_long_recurrence |= operator.is_long
        if not (self.unrolls and operator.is_long):
            return argument.mapped(operator)
        states = Variable(source.shape, name=str(source))
        steps = self.form(states).mapped(Matrix(operator.inverse()))
        sides = states, source.args[0]
        self.requirements.append(Requirement(states == source, (steps - argument).simplified(), sides))
        return self.define(source, states)

    @property
    def should_unroll(self) -> bool:
        """Whether a solver will need the entries of a long recurrence, and not only its products.

        That is so unless g acts on the variables themselves, apart from one row such as a simplex has.
        """
        if not self.has_long_recurrence:
            return False
        rough = [each.argument for each in self.applications if not each.function.is_smooth or each.function.domain()]
        rough += [each.difference for each in self.requirements]
        is_stand_in = np.zeros(self.width, bool)
        for application in self.applications:
            is_stand_in[application.columns] = True
        forms = [*rough, *(each.argument for each in self.applications)]
        nested = any(is_stand_in[piece.index].any() for form in forms for piece in form.pieces)
        return nested or sum(form.size for form in rough if form.as_selection() is None) > 1

    def require(self, *constraints: Constraint) -> None:
        for constraint in (part for each in constraints for part in each.parts):
            if id(constraint) in self._required:
                continue
            self._required[id(constraint)] = constraint
            if not isinstance(constraint, Inequality):
                self._require_finite(constraint.sides)
            left, right = (self.form(side).broadcast(side.shape, constraint.shape) for side in constraint.sides)
            difference = (left - right).simplified()
            self.requirements.append(Requirement(constraint.statement, difference, tuple(constraint.sides)))

    def _declare(self, variable: Variable) -> None:
        layout = variable.layout()
        self._without_attributes.append(variable)
        self.columns[variable] = layout + self._claim(int(layout.max()) + 1)
        form = Affine.of_columns(self.columns[variable])
        self._forms[id(variable)] = (
            variable,
            form if variable.pattern is None else form.scaled(variable.pattern.ravel()),
        )

    def require_attributes(self, waits_for_parameters: bool = False) -> None:
        """The constraints that come with each variable, for those that have not had them yet."""
        pending, self._without_attributes = self._without_attributes, []
        for variable in pending:
            lower, upper = variable.limits
            if waits_for_parameters and any(bound is not None and bound.has_parameters for bound in (lower, upper)):
                self._without_attributes.append(variable)
                continue
            for bound in [lower] + [Constant(0.0)] * variable.traits.nonneg:
                self.require(*([] if bound is None else [variable >= bound]))
            for bound in [upper] + [Constant(0.0)] * variable.traits.nonpos:
                self.require(*([] if bound is None else [variable <= bound]))
            if variable.traits.definiteness:
                self.require(variable.traits.definiteness * variable >> 0)
