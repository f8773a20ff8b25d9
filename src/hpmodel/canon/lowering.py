"""The first stage of canonicalisation: every expression becomes an affine form over one numbering of columns.

Each variable gets a column for each entry. A nonlinear atom gets auxiliary columns that hold its values, so whatever
uses the atom is affine too, and the atom itself is recorded as an `Application`. A constraint is recorded as a
`Requirement`. `terms.py` goes on from these two lists.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.budget import check_time_while_preparing
from hpmodel.backend.functions.function import Function
from hpmodel.backend.linear.arrays import Array, dense
from hpmodel.backend.linear.operators.base import Operator
from hpmodel.backend.linear.operators.elementary import Matrix
from hpmodel.backend.linear.operators.running_sums import RunningSums
from hpmodel.constraints import Constraint, Inequality
from hpmodel.errors import SolverError
from hpmodel.expressions.data import as_numbers
from hpmodel.expressions.expression import Expression, postorder
from hpmodel.expressions.forms import Affine
from hpmodel.expressions.leaves import Constant, Variable


@dataclass(frozen=True)
class Application:
    """A nonlinear function that is applied to an affine argument, on behalf of the atom `source`.

    The function takes the argument in rows of `function.width` entries, and gives one value for each row.
    `imposes_domain` is False for an atom that has been fused into another, which then keeps it within its domain.
    """

    function: Function
    argument: Affine
    first_column: int
    source: Expression
    imposes_domain: bool = True

    @property
    def columns(self) -> slice:
        """The auxiliary columns that hold the function's values."""
        row_count = self.argument.size // self.function.width
        return slice(self.first_column, self.first_column + row_count)


@dataclass(frozen=True)
class Requirement:
    """A lowered constraint.

    Attributes
    ----------
    constraint
        The constraint that receives the multiplier.
    difference
        The left side minus the right side.
    sides
        The expressions through which a change in the parameters reaches the left and the right side.
    """

    constraint: Constraint
    difference: Affine
    sides: tuple[Expression, ...]


class Lowering:
    """The `Builder` that expressions lower themselves into. That protocol describes the methods which they call.

    Attributes
    ----------
    unrolls
        Whether long running sums become new unknowns that equations tie together, instead of staying operators.
    width
        The number of columns so far.
    columns
        For each variable, the column of each entry.
    applications
        The nonlinear functions. Each comes after those whose values its argument uses.
    requirements
        The constraints, including those that atoms and the attributes of variables have added.
    definitions
        The expression that stands for each atom that is defined through other atoms, by the atom's id.
    """

    takes_settings = True

    def __init__(self, unrolls: bool = False) -> None:
        self.unrolls = unrolls
        self.width = 0
        self.columns: dict[Variable, Array] = {}
        self.applications: list[Application] = []
        self.requirements: list[Requirement] = []
        self.definitions: dict[int, Expression] = {}
        self._has_long_recurrence = False
        self._awaiting_attributes: list[Variable] = []
        self._matrices: dict[Hashable, Matrix] = {}

        # These caches are keyed by ids. Each also holds the object itself, so that its id cannot be reused.
        self._forms: dict[int, tuple[Expression, Affine]] = {}
        self._constants: dict[int, tuple[Expression, Any]] = {}
        self._lowered_constraints: dict[int, Constraint] = {}

    def copy(self) -> Lowering:
        """Return a lowering that can be extended without changing this one. The two share their arrays."""
        duplicate = Lowering()
        for name, value in vars(self).items():
            setattr(duplicate, name, value.copy() if isinstance(value, list | dict) else value)
        return duplicate

    def form(self, expression: Expression) -> Affine:
        """Return the affine form of an expression. Each node is lowered only once."""
        if expression.has_complex:
            # The rewrite has removed all that it can reach, so this lies in a model inside the model.
            raise NotImplementedError(f"perspective and the transforms take real models only, and {expression} is not.")
        if expression.is_constant():
            return Affine.of_numbers(np.asarray(dense(self.constant(expression))))
        if id(expression) not in self._forms:
            for node in postorder([expression], skip=lambda node: node.is_constant() or id(node) in self._forms):
                if isinstance(node, Variable):
                    self._declare(node)
                # The definition of an earlier atom may have lowered this node in the meantime.
                elif id(node) not in self._forms:
                    self._forms[id(node)] = node, self._lowered(node)
        _, form = self._forms[id(expression)]
        return form

    def _lowered(self, node: Expression) -> Affine:
        """Return the form of a node whose arguments are lowered already."""
        check_time_while_preparing()
        self._require_finite(node.args)
        return node.to_form(self)

    def _declare(self, variable: Variable) -> None:
        layout = variable.unknown_numbers()
        self._awaiting_attributes.append(variable)
        self.columns[variable] = layout + self._allocate_columns(int(layout.max()) + 1)
        form = Affine.of_columns(self.columns[variable])
        if variable.pattern is not None:
            form = form.scaled(variable.pattern.ravel())
        self._forms[id(variable)] = variable, form

    def _allocate_columns(self, count: int) -> int:
        """Add this many columns, and return the number of the first."""
        first = self.width
        self.width += count
        return first

    def lower_fixed_nodes(self, roots: Sequence[Expression]) -> None:
        """Lower the nodes that are free of parameters and of Dask data, so that copies of this lowering share them."""
        for node in postorder(roots, skip=lambda node: node.is_constant()):
            if not (node.has_parameters or node.is_partitioned):
                self.form(node)
            # A data matrix keeps one operator even where it multiplies something that depends on parameters.
            for arg in node.args:
                if isinstance(arg, Constant) and arg.ndim == 2:
                    self.matrix(arg.evaluate())

    def integer_columns(self) -> Array:
        """Return the columns that must hold whole numbers, in order."""
        marked = [np.zeros(0, int)]
        for variable, columns in self.columns.items():
            if variable.is_integer is not None:
                is_marked = variable.is_integer if variable.pattern is None else variable.is_integer & variable.pattern
                marked.append(columns[is_marked.ravel()])
        return marked[0] if len(marked) == 1 else np.unique(np.concatenate(marked))

    def set_form(self, expression: Expression, form: Affine) -> None:
        """Use this form for the expression, instead of lowering it."""
        self._forms[id(expression)] = expression, form

    def define(self, atom: Expression, meaning: Expression) -> Affine:
        self.definitions[id(atom)] = meaning
        return self.form(meaning)

    def apply(self, function: Function, argument: Affine, source: Expression) -> Affine:
        row_count = argument.size // function.width
        first = self._allocate_columns(row_count)
        self.applications.append(Application(function, argument.simplified(), first, source))
        return Affine.of_columns(np.arange(first, first + row_count))

    def parametrised_nodes(self) -> list[Expression]:
        """Return the lowered or evaluated nodes that depend on parameters, each after its arguments and definition."""
        roots = [node for node, _ in self._constants.values()] + [node for node, _ in self._forms.values()]
        return postorder(roots, skip=lambda node: not node.has_parameters)

    def constant(self, expression: Expression) -> Any:
        """Return the value of an expression without variables. Each is evaluated only once."""
        if isinstance(expression, Constant):
            return expression.evaluate()
        if id(expression) not in self._constants:
            self._constants[id(expression)] = expression, _checked_value(expression)
        _, value = self._constants[id(expression)]
        return value

    def _require_finite(self, expressions: Iterable[Expression]) -> None:
        """Raise an error if one of these depends on parameters alone and is not finite. Only a bound may be."""
        for expression in expressions:
            if expression.has_parameters and expression.is_constant() and not expression.is_partitioned:
                value = self.constant(expression)
                entries = value.data if sp.issparse(value) else value
                if not np.isfinite(entries).all():
                    # This raises the error that names the offending entry.
                    as_numbers(value, f"The value of {expression}")

    def matrix(self, values: Any) -> Operator:
        # Data is recognised by its place in memory, so that no entries need to be compared.
        key: Hashable
        if sp.issparse(values):
            addresses = values.data.ctypes.data, values.indices.ctypes.data, values.indptr.ctypes.data
            key = addresses, values.shape, values.format
        else:
            key = values.ctypes.data, values.shape, values.strides
        if key not in self._matrices:
            matrix = Matrix(values)
            # If the operator holds a converted copy, nothing keeps the original's address from being reused.
            if matrix.values is not values:
                return matrix
            self._matrices[key] = matrix
        return self._matrices[key]

    def recurrence(self, operator: RunningSums, argument: Affine, source: Expression) -> Affine:
        self._has_long_recurrence |= operator.is_long
        if not (self.unrolls and operator.is_long):
            return argument.mapped(operator)
        # The operator is dense, but its inverse is sparse. So the sums become unknowns, with inverse(sums) = argument.
        sums = Variable(source.shape, name=str(source))
        increments = self.form(sums).mapped(Matrix(operator.inverse()))
        sides = sums, source.args[0]
        self.requirements.append(Requirement(sums == source, (increments - argument).simplified(), sides))
        return self.define(source, sums)

    @property
    def should_unroll(self) -> bool:
        """Whether a solver will need the entries of a long running sum's matrix, and not only products with it.

        Products suffice if no atom is nested, and g acts on the variables themselves. One general row is allowed too,
        such as the sum that a simplex has.
        """
        if not self._has_long_recurrence:
            return False
        nonsmooth_arguments = [requirement.difference for requirement in self.requirements]
        is_auxiliary = np.zeros(self.width, bool)
        for application in self.applications:
            is_auxiliary[application.columns] = True
            if not application.function.is_smooth or application.function.domain() is not None:
                nonsmooth_arguments.append(application.argument)
        if any(is_auxiliary[piece.index].any() for form in self.arguments() for piece in form.pieces):
            return True
        general_row_count = sum(form.size for form in nonsmooth_arguments if form.as_selection() is None)
        return general_row_count > 1

    def arguments(self) -> list[Affine]:
        """Return the argument of every application, and the difference of every requirement."""
        arguments = [application.argument for application in self.applications]
        return arguments + [requirement.difference for requirement in self.requirements]

    def require(self, *constraints: Constraint) -> None:
        """Lower these constraints. One that is listed twice is lowered once."""
        for constraint in (part for whole in constraints for part in whole.parts):
            if id(constraint) in self._lowered_constraints:
                continue
            self._lowered_constraints[id(constraint)] = constraint
            if not isinstance(constraint, Inequality):
                self._require_finite(constraint.sides)
            left, right = (self.form(side).broadcast(side.shape, constraint.shape) for side in constraint.sides)
            difference = (left - right).simplified()
            self.requirements.append(Requirement(constraint.without_multiplier, difference, tuple(constraint.sides)))

    def require_attributes(self, defers_parameters: bool = False) -> None:
        """Add the bounds, signs and definiteness of the variables that have not had theirs added yet.

        With `defers_parameters`, a variable whose bounds depend on parameters is left for a later call.
        """
        pending = self._awaiting_attributes
        self._awaiting_attributes = []
        for variable in pending:
            lower, upper = variable.bound_expressions
            if defers_parameters and any(bound is not None and bound.has_parameters for bound in (lower, upper)):
                self._awaiting_attributes.append(variable)
                continue
            self.require(*variable.attribute_constraints())


def _checked_value(expression: Expression) -> Any:
    """Evaluate a constant expression, and raise an error if its arithmetic gives values that are not finite."""
    if expression.is_partitioned and expression.shape:
        raise SolverError(
            "Dask data may only enter a sum over its rows of a smooth loss, such as sum_squares(X @ w - y). "
            f"The model uses {expression} in another way."
        )
    value = expression.value
    # Leaves and flawed data are checked where they are used, with a message of their own.
    if not expression.args or expression.infinity_error:
        return value
    entries = value.data if sp.issparse(value) else value
    if np.isfinite(entries).all():
        return value
    # An infinite parameter may pass through a sum or a multiple on its way to a bound.
    has_infinite_parameter = any(np.isinf(dense(parameter.value)).any() for parameter in expression.parameters())
    if not has_infinite_parameter or np.isnan(entries).any():
        raise ValueError(f"The constant expression {expression} is not finite.")
    return value
