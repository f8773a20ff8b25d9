"""The translation of a CVXPY problem into an hpmodel problem, node by node.

A *node* is an expression or a constraint of CVXPY. Its *counterpart* is the object of hpmodel that means the same.
"""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from hpmodel.constraints import Constraint
from hpmodel.errors import bridge_advice
from hpmodel.expressions.complex_parts import real_part
from hpmodel.expressions.expression import Expression
from hpmodel.expressions.leaves import Constant, Parameter, Variable
from hpmodel.expressions.rearrange import reshape
from hpmodel.extensions import transforms
from hpmodel.extensions.bridge.rules import (
    GEOMETRIC_RULES,
    RULES,
    SYMMETRIC_ARGUMENT,
    class_name,
    operands_of,
    settings_of,
    symmetry_constraints,
)
from hpmodel.objectives import Maximize, Minimize
from hpmodel.optional import require
from hpmodel.problem import Problem


def from_cvxpy(problem: Any) -> Problem:
    """Convert a CVXPY problem into an hpmodel problem with the same meaning.

    The result is separate from the original. Its variables and parameters are new ones, with the same names and
    values. To fill in CVXPY's own objects instead, see `register_with_cvxpy`.

    Parameters
    ----------
    problem : cvxpy.Problem
        A convex, geometric or integer model. Solve a geometric one with `gp=True`, as in CVXPY.

    Returns
    -------
    Problem
        The same model. Its constraints are the original's, in order, followed by any that CVXPY's atoms imply, such
        as the symmetry of the argument of `lambda_max`.

    Raises
    ------
    NotImplementedError
        If a part of the model has no counterpart in hpmodel.

    Examples
    --------
    >>> import cvxpy as cp
    >>> x = cp.Variable(2, name="x")
    >>> problem = hp.from_cvxpy(cp.Problem(cp.Minimize(cp.sum_squares(x - [1, 2])), [cp.sum(x) == 5]))
    >>> print(f"{problem.solve():.3f}")
    2.000
    >>> print(problem.var_dict["x"].value.round(3))
    [2. 3.]
    """
    return Conversion(problem).problem


def _leaf_value(leaf: Any) -> Any:
    """Return the value of a CVXPY variable or parameter, as a sparse array if it has a sparsity pattern."""
    return leaf.value if leaf.sparse_idx is None else leaf.value_sparse


class Conversion:
    """A CVXPY problem as an hpmodel problem, with the links by which values pass between the two.

    Attributes
    ----------
    cvxpy
        The CVXPY module.
    problem
        The hpmodel problem.
    variables, parameters
        Pairs of a CVXPY leaf and its counterpart.
    constraints
        The counterparts of the CVXPY problem's constraints, in order.
    """

    def __init__(self, cvxpy_problem: Any, is_geometric: bool | None = None) -> None:
        """By default the model counts as geometric if it follows only those rules."""
        self.cvxpy = require("cvxpy", "cvxpy", "Converting a CVXPY model")
        if not isinstance(cvxpy_problem, self.cvxpy.Problem):
            raise TypeError(f"from_cvxpy needs a cvxpy.Problem, not a {type(cvxpy_problem).__name__}.")

        if is_geometric is None:
            is_geometric = not cvxpy_problem.is_dcp() and cvxpy_problem.is_dgp()
        self.is_geometric = is_geometric
        self._rules = GEOMETRIC_RULES if is_geometric else RULES
        self.variables: list[tuple[Any, Variable]] = []
        self.parameters: list[tuple[Any, Parameter]] = []
        # The counterparts are filed under the ids of their nodes.
        self._counterparts: dict[int, Any] = {}
        # These CVXPY parameters were read as plain numbers. Each is paired with the value that it had then.
        self._frozen_parameters: list[tuple[Any, Any]] = []
        # CVXPY's atoms imply these constraints, and hpmodel's do not.
        self._implied_constraints: list[Constraint] = []

        self.constraints: list[Constraint] = [self._convert(constraint) for constraint in cvxpy_problem.constraints]
        sense = Maximize if isinstance(cvxpy_problem.objective, self.cvxpy.Maximize) else Minimize
        objective = sense(self._convert(cvxpy_problem.objective.expr))
        self.problem = Problem(objective, [*self.constraints, *self._implied_constraints])

        # A parameter without a counterpart can have entered only by its value.
        for parameter in cvxpy_problem.parameters():
            if id(parameter) not in self._counterparts:
                self._freeze_parameters(parameter)

    @property
    def is_current(self) -> bool:
        """Whether every parameter that was read as plain numbers still has the value that it had then."""
        return all(np.array_equal(parameter.value, value) for parameter, value in self._frozen_parameters)

    def read_values(self) -> None:
        """Give the counterparts the present values of CVXPY's parameters and variables."""
        for node, parameter in self.parameters:
            parameter.value = _leaf_value(node)
        for node, variable in self.variables:
            variable.save_value(_leaf_value(node))

    def _freeze_parameters(self, setting: Any) -> None:
        """Record the values of the parameters in a setting, which may also be a plain number or None."""
        if isinstance(setting, self.cvxpy.Expression):
            for parameter in setting.parameters():
                self._frozen_parameters.append((parameter, copy.copy(parameter.value)))

    def _convert(self, root: Any) -> Any:
        """Return the counterpart of a tree of nodes. The walk has its own stack, since a tree can be very deep."""
        counterparts = self._counterparts
        stack = [root]
        while stack:
            node = stack[-1]
            if isinstance(node, self.cvxpy.Problem):
                raise NotImplementedError(f"A model inside a model has no counterpart. {bridge_advice()}")
            operands = operands_of(node, self.is_geometric)
            unconverted = [arg for arg in operands if id(arg) not in counterparts]
            if unconverted:
                stack += unconverted
                continue
            stack.pop()
            if id(node) not in counterparts:
                args = [counterparts[id(arg)] for arg in operands]
                counterparts[id(node)] = self._convert_node(node, args)
        return counterparts[id(root)]

    def _convert_node(self, node: Any, args: list[Expression]) -> Any:
        """Return the counterpart of one node, given those of its arguments."""
        if isinstance(node, self.cvxpy.Constant):
            # CVXPY takes data with a tiny imaginary part as real.
            return Constant(node.value if node.is_complex() else node.value.real)
        if isinstance(node, self.cvxpy.Variable | self.cvxpy.Parameter):
            return self._convert_leaf(node)

        name = class_name(node)
        if name == "perspective":
            return self._convert_perspective(node, scale=args[0])
        if name in self._rules:
            return self._apply_rule(name, node, args)
        if isinstance(node, self.cvxpy.Expression) and not node.variables() and not node.parameters():
            return Constant(node.value)
        raise NotImplementedError(f"hpmodel has no counterpart of CVXPY's {name}, in {str(node)[:200]}.")

    def _convert_leaf(self, node: Any) -> Expression:
        attributes = {
            name: value for name, value in node.attributes.items() if value is not False and value is not None
        }
        bounds = attributes.pop("bounds", None)
        if isinstance(node, self.cvxpy.Parameter):
            parameter = Parameter(node.shape, node.name(), _leaf_value(node), **attributes)
            self.parameters.append((node, parameter))
            return parameter

        if bounds is not None:
            bounds = [self._convert(bound) if isinstance(bound, self.cvxpy.Expression) else bound for bound in bounds]
        variable = Variable(node.shape, node.name(), bounds=bounds, **attributes)
        variable.save_value(_leaf_value(node))
        self.variables.append((node, variable))
        return variable

    def _convert_perspective(self, node: Any, scale: Expression) -> Expression:
        """Convert a perspective, whose function is not among its arguments and so needs a walk of its own."""
        recession = None if node.f_recession is None else self._convert(node.f_recession)
        function = self._convert(node.f)
        return transforms.perspective(function, scale, recession).reshape(node.shape)

    def _apply_rule(self, name: str, node: Any, args: list[Expression]) -> Any:
        for setting in settings_of(node):
            if not any(setting is operand for operand in operands_of(node, self.is_geometric)[len(node.args) :]):
                self._freeze_parameters(setting)
        if name in SYMMETRIC_ARGUMENT:
            position = SYMMETRIC_ARGUMENT[name]
            self._require_symmetric(node.args[position], args[position])

        counterpart = self._rules[name](node, *args)
        if isinstance(counterpart, Constraint):
            return counterpart
        if counterpart.is_complex() and node.is_real():
            counterpart = real_part(counterpart)
        return counterpart if counterpart.shape == node.shape else reshape(counterpart, node.shape)

    def _require_symmetric(self, node: Any, matrix: Expression) -> None:
        """Constrain `matrix`, which is the node's counterpart, to be symmetric."""
        if matrix.is_constant() or node.is_hermitian():
            return
        # Which entries need a constraint depends on the values of the parameters.
        self._freeze_parameters(node)
        if all(parameter.value is not None for parameter in node.parameters()):
            self._implied_constraints += symmetry_constraints(matrix)
