"""Models written with CVXPY. A real DCP one is read from its expression tree; none of CVXPY's solvers is called."""

from __future__ import annotations

import copy
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from hpmodel import foreign
from hpmodel.constraints import Constraint
from hpmodel.errors import DCPError, through_the_bridge
from hpmodel.expressions.expression import Expression
from hpmodel.expressions.leaves import Constant, Parameter, Variable
from hpmodel.expressions.rearrange import reshape
from hpmodel.extensions import transforms
from hpmodel.extensions.counterparts import RULES, TAKES_SYMMETRIC, asymmetry, read_as_numbers
from hpmodel.extensions.reduced import solve_reduced
from hpmodel.objectives import Maximize, Minimize
from hpmodel.optional import require
from hpmodel.problem import Problem


class _Conversion:
    def __init__(self, source: Any) -> None:
        self.cvxpy = require("cvxpy", "cvxpy", "Converting a CVXPY model")
        if not isinstance(source, self.cvxpy.Problem):
            raise TypeError(f"from_cvxpy needs a cvxpy.Problem, not a {type(source).__name__}.")
        self.twins: dict[int, Any] = {}
        self.variables: list[tuple[Any, Variable]] = []
        self.parameters: list[tuple[Any, Parameter]] = []
        self.settings: list[tuple[Any, Any]] = []  # parameters whose new values need a new conversion
        self.implied: list[Constraint] = []  # by atoms
        sense = Maximize if isinstance(source.objective, self.cvxpy.Maximize) else Minimize
        self.constraints: list[Constraint] = [self.convert(constraint) for constraint in source.constraints]
        objective = sense(self.convert(source.objective.expr))
        self.problem = Problem(objective, [*self.constraints, *self.implied])
        for parameter in source.parameters():
            if id(parameter) not in self.twins:
                self._keep_values(parameter)

    def _keep_values(self, setting: Any) -> None:
        if isinstance(setting, self.cvxpy.Expression):
            self.settings += [(parameter, copy.copy(parameter.value)) for parameter in setting.parameters()]

    @property
    def is_current(self) -> bool:
        return all(np.array_equal(node.value, value) for node, value in self.settings)

    def convert(self, root: Any) -> Any:
        pending = [root]
        while pending:
            if isinstance(pending[-1], self.cvxpy.Problem):
                raise NotImplementedError(f"A model inside a model has no counterpart. {through_the_bridge()}")
            missing = [arg for arg in pending[-1].args if id(arg) not in self.twins]
            if missing:
                pending += missing
            elif id(node := pending.pop()) not in self.twins:
                self.twins[id(node)] = self._node(node, [self.twins[id(arg)] for arg in node.args])
        return self.twins[id(root)]

    def _node(self, node: Any, args: list[Expression]) -> Any:
        if isinstance(node, self.cvxpy.Constant):
            if node.is_complex():
                raise NotImplementedError(f"A complex model has no counterpart in hpmodel. {through_the_bridge()}")
            return Constant(node.value)
        if isinstance(node, self.cvxpy.Variable | self.cvxpy.Parameter):
            return self._leaf(node)
        name = type(node).__name__.removesuffix("Approx")
        if name == "perspective":
            recession = None if node.f_recession is None else self.convert(node.f_recession)
            return transforms.perspective(self.convert(node.f), args[0], recession).reshape(node.shape)
        if name not in RULES:
            if isinstance(node, self.cvxpy.Expression) and not node.variables() and not node.parameters():
                return Constant(node.value)
            raise NotImplementedError(f"hpmodel has no counterpart of CVXPY's {name}, in {str(node)[:200]}.")
        for setting in read_as_numbers(node):
            self._keep_values(setting)
        if (position := TAKES_SYMMETRIC.get(name)) is not None:
            self._require_symmetric(node.args[position], args[position])
        twin = RULES[name](node, *args)
        return twin if isinstance(twin, Constraint) or twin.shape == node.shape else reshape(twin, node.shape)

    def _require_symmetric(self, node: Any, matrix: Expression) -> None:
        if matrix.is_constant() or node.is_symmetric():
            return
        self._keep_values(node)
        if all(parameter.value is not None for parameter in node.parameters()):
            self.implied += asymmetry(matrix)

    def _leaf(self, node: Any) -> Expression:
        attributes = {
            name: value for name, value in node.attributes.items() if value is not False and value is not None
        }
        bounds = attributes.pop("bounds", None)
        if isinstance(node, self.cvxpy.Parameter):
            parameter = Parameter(node.shape, node.name(), _value(node), **attributes)
            self.parameters.append((node, parameter))
            return parameter
        if bounds is not None:
            bounds = [self.convert(end) if isinstance(end, self.cvxpy.Expression) else end for end in bounds]
        variable = Variable(node.shape, node.name(), bounds=bounds, **attributes)
        variable.save_value(_value(node))
        self.variables.append((node, variable))
        return variable


def from_cvxpy(problem: Any) -> Problem:
    """The same model as an hpmodel problem. Its variables and parameters are new ones, with the same names."""
    return _Conversion(problem).problem


def _value(leaf: Any) -> Any:
    return leaf.value if leaf.sparse_idx is None else leaf.value_sparse


_conversions: WeakKeyDictionary[Any, _Conversion | None] = WeakKeyDictionary()


def _conversion_of(source: Any) -> _Conversion | None:
    try:
        conversion = _Conversion(source)
    except NotImplementedError:
        if source.is_mixed_integer():
            raise
        return None
    except DCPError:
        if source.is_dcp():
            return None
        raise
    # CVXPY may know a sign or a curvature that hpmodel's rules do not show.
    return conversion if conversion.problem.is_dcp() or not source.is_dcp() else None


def _kept_conversion(source: Any) -> _Conversion | None:
    """None for a model that needs CVXPY's reductions."""
    if source not in _conversions or ((kept := _conversions[source]) and not kept.is_current):
        _conversions[source] = _conversion_of(source)
    return _conversions[source]


def _solve(source: Any, solver: str | None = None, **options: Any) -> float | None:
    options = options if solver is None else {"solver": solver, **options}
    if options.get("requires_grad"):
        raise NotImplementedError("The bridge has no derivatives. Convert the model with from_cvxpy, and solve that.")
    is_convex = not options.get("gp") and (not options.get("qcp") or source.is_dcp())
    if is_convex:
        options = {name: value for name, value in options.items() if name not in ("gp", "qcp", "low", "high")}
    elif source.is_mixed_integer():
        raise NotImplementedError("Integer models are out of scope for hpmodel.")
    if not is_convex or (conversion := _kept_conversion(source)) is None:
        return solve_reduced(source, options)
    for node, parameter in conversion.parameters:
        parameter.value = _value(node)
    for node, variable in conversion.variables:
        variable.save_value(_value(node))
    problem = conversion.problem
    try:
        value = problem.solve(**options)
    except DCPError as error:  # a CVXPY program catches CVXPY's class
        raise type("DCPError", (DCPError, conversion.cvxpy.DCPError), {})(*error.args) from None
    for node, variable in conversion.variables:
        node.save_value(variable.value)
    for constraint, twin in zip(source.constraints, conversion.constraints):
        duals = (
            twin.dual_value if isinstance(twin.dual_value, list) else [twin.dual_value] * len(constraint.dual_variables)
        )
        for dual_variable, dual in zip(constraint.dual_variables, duals):
            dual_variable.save_value(dual)
    primal = {node.id: variable.value for node, variable in conversion.variables if variable.value is not None}
    dual = {own.id: twin.dual_value for own, twin in zip(source.constraints, conversion.constraints)}
    solution = conversion.cvxpy.reductions.solution.Solution(problem.status, value, primal, dual, {})
    foreign.set_cvxpy_outcome(source, solution, problem.solver_stats)
    return value


def register_with_cvxpy() -> None:
    """After this, `problem.solve(method="hpmodel")` works on a CVXPY problem, and takes hpmodel's options."""
    require("cvxpy", "cvxpy", "Registering with CVXPY").Problem.register_solve("hpmodel", _solve)
