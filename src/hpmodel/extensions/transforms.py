"""Functions that are made from whole models."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from hpmodel.atoms.affine import vec
from hpmodel.atoms.atom import Atom, Definition
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix
from hpmodel.canon.formulation import Formulation
from hpmodel.constraints import CompoundConstraint, Constraint
from hpmodel.expressions.expression import ANY_SIGN, Convexity, Expression, Sign
from hpmodel.expressions.leaves import Constant, Parameter, Variable, parameters_in, substituted, variables_in
from hpmodel.expressions.rearrange import as_expression
from hpmodel.extensions.conic import ConicSet, flattened
from hpmodel.objectives import Maximize, Minimize
from hpmodel.problem import Problem, as_constraints, solve_quietly
from hpmodel.solving.derivatives.implicit import gradient_of_optimum

__all__ = ["indicator", "partial_optimize", "perspective", "suppfunc"]

_VANISHING = 1e-12  # stands in for a scale of zero, at which a perspective is its limit


def _optimum(problem: Problem) -> float:
    """Its value. The variables and the constraints' duals stay as they were."""
    variables = problem.variables()
    before = [variable.value for variable in variables]
    try:
        value = solve_quietly(problem, warm_start=False)
    finally:
        for variable, own in zip(variables, before):
            variable.save_value(own)
    return np.nan if value is None else value


def _unshared(constraints: Sequence[Constraint]) -> list[Constraint]:
    return [copy.copy(part) for constraint in constraints for part in constraint.parts]


class _OfModel(Atom):
    """Its arguments are some leading ones and then the model's parameters, so that the model itself is not lowered."""

    _range = ANY_SIGN

    def __init__(
        self, leading: Sequence[Expression], roots: Sequence[Expression], is_convex: bool, is_concave: bool
    ) -> None:
        self._count = len(leading)
        self.convexity = Convexity.CONVEX if is_convex else Convexity.CONCAVE if is_concave else Convexity.NEITHER
        super().__init__((), *leading, *parameters_in(roots))

    def _define(self) -> Definition:
        return self._definition_at(self.args[: self._count])

    def _definition_at(self, leading: Sequence[Expression]) -> Definition:
        """For any leading arguments. All its other variables are new."""
        raise NotImplementedError

    def jacobian(self, values: Sequence[Array], position: int) -> ExplicitMatrix:
        """By the envelope theorem, from the definition with the leading arguments as parameters."""
        leading = [Parameter(arg.shape) for arg in self.args[: self._count]]
        parameters = [*leading, *(arg for arg in self.args[self._count :] if isinstance(arg, Parameter))]
        with substituted(parameters, values):
            optimum, constraints = self._definition_at(leading)
            objective = Minimize(optimum) if self.convexity is Convexity.CONVEX else Maximize(optimum)
            formulation = Formulation(objective, _unshared(constraints))
            return gradient_of_optimum(formulation, parameters[position]).reshape(1, -1)

    def _level_set(
        self, cost: Expression, variables: Sequence[Variable], constraints: Sequence[Constraint]
    ) -> ConicSet:
        """Over a bound on the cost, and the variables."""
        level = Variable()
        return ConicSet.of(
            [level, *variables], [cost <= level if self.convexity is Convexity.CONVEX else cost >= level, *constraints]
        )


class _Perspective(_OfModel):
    _name = "perspective"

    def __init__(self, function: Expression, scale: Expression, recession: Expression | None) -> None:
        self._function, self._recession, self._variables = function, recession, function.variables()
        super().__init__([scale, *self._variables], [function], function.is_convex(), function.is_concave())

    def derive_sign(self) -> Sign:
        return self._function.signs

    def evaluate(self, *values: Any) -> Any:
        scale, function = max(float(np.sum(values[0])), _VANISHING), self._function
        if scale == _VANISHING and self._recession is not None:
            scale, function = 1.0, self._recession
        given = {id(variable): value / scale for variable, value in zip(self._variables, values[1:])}
        return scale * np.sum(function.value_with(given))

    def _definition_at(self, leading: Sequence[Expression]) -> Definition:
        """Constants, in the cones that describe the function, become multiples of the scale."""
        conic, level = self._level_set(self._function, self._variables, []), Variable()
        return level, conic.contains(flattened([level, *leading[1:]]), leading[0].reshape(()))


def perspective(f: Any, s: Any, f_recession: Any = None) -> Expression:
    """s f(x / s) for a scalar f of the variables x, and a nonnegative scalar s. At s = 0 it is the limit."""
    function, scale = as_expression(f), as_expression(s)
    if function.size != 1 or scale.size != 1 or not (scale.is_nonneg() and scale.is_affine()):
        raise ValueError(f"perspective needs a scalar, and then a nonnegative scalar variable; not {f} and {s}.")
    if function.is_constant():
        return function.reshape(()) * scale.reshape(())
    return _Perspective(function, scale, None if f_recession is None else as_expression(f_recession))


class _Support(_OfModel):
    _name = "suppfunc"

    def __init__(self, direction: Expression, variable: Variable, constraints: Sequence[Constraint]) -> None:
        self._variable, self._constraints = variable, constraints
        super().__init__([direction], [arg for each in constraints for arg in each.args], True, False)

    def evaluate(self, *values: Any) -> Any:
        return _optimum(Problem(Maximize(np.ravel(values[0], "F") @ vec(self._variable)), _unshared(self._constraints)))

    def _definition_at(self, leading: Sequence[Expression]) -> Definition:
        return ConicSet.of([self._variable], self._constraints).support(leading[0].reshape(self._variable.shape))


def suppfunc(x: Variable, constraints: Iterable[Constraint]) -> Callable[[Any], Expression]:
    """The function y -> the largest <y, x> over the x that meet the constraints."""
    listed = as_constraints(constraints)
    if not isinstance(x, Variable):
        raise ValueError(f"suppfunc needs a Variable, not {x}.")

    def support(y: Any) -> Expression:
        if (direction := as_expression(y)).size != x.size:
            raise ValueError(f"The support function of {x} needs {x.size} entries, not the shape {direction.shape}.")
        return _Support(direction, x, listed)

    return support


class _PartialOptimum(_OfModel):
    _name = "partial_optimize"

    def __init__(self, problem: Problem, kept: list[Variable]) -> None:
        self._problem, self._kept, is_dcp = problem, kept, problem.is_dcp()
        self._constraints = as_constraints(problem.constraints)
        sense = problem.objective.sense
        super().__init__(kept, problem.parameters(), is_dcp and sense > 0, is_dcp and sense < 0)

    def derive_sign(self) -> Sign:
        return self._problem.objective.expr.signs

    def evaluate(self, *values: Any) -> Any:
        fixed = [variable == value for variable, value in zip(self._kept, values)]
        return _optimum(Problem(self._problem.objective, [*_unshared(self._constraints), *fixed]))

    def _definition_at(self, leading: Sequence[Expression]) -> Definition:
        conic, level = self._level_set(self._problem.objective.expr, self._kept, self._constraints), Variable()
        return level, conic.contains(flattened([level, *leading]))


def partial_optimize(
    prob: Problem,
    opt_vars: Sequence[Variable] | None = None,
    dont_opt_vars: Sequence[Variable] | None = None,
    **options: Any,
) -> Expression:
    """The problem's optimum over some of its variables, as a function of the others."""
    if opt_vars is None and dont_opt_vars is None:
        raise ValueError("partial_optimize needs opt_vars or dont_opt_vars.")
    if dont_opt_vars is None:
        dont_opt_vars = [
            variable for variable in prob.variables() if not any(variable is own for own in opt_vars or ())
        ]
    return _PartialOptimum(prob, list(dont_opt_vars))


class _Indicator(Atom):
    _name = "indicator"

    def __init__(self, constraints: list[Constraint], tolerance: float) -> None:
        self._constraints, self._tolerance = constraints, tolerance
        self.convexity = (
            Convexity.CONVEX if all(constraint.is_dcp() for constraint in constraints) else Convexity.NEITHER
        )
        roots = [arg for constraint in constraints for arg in constraint.args]
        super().__init__((), *variables_in(roots), *parameters_in(roots))

    def evaluate(self, *values: Any) -> Any:
        known = dict(zip(map(id, self.args), values))
        # A cone class measures its residual at the variables' own values alone.
        residuals = [
            each.residual if isinstance(each, CompoundConstraint) else each.residual_with(known)
            for each in self._constraints
        ]
        return 0.0 if all(each is None or np.all(each <= self._tolerance) for each in residuals) else np.inf

    def _define(self) -> Definition:
        return Constant(0.0), self._constraints

    def jacobian(self, values: Sequence[Array], position: int) -> ExplicitMatrix:
        return np.zeros((1, self.args[position].size))


def indicator(constraints: Iterable[Constraint], err_tol: float = 1e-3) -> Expression:
    """Zero where the constraints hold, to within `err_tol` when it is evaluated, and infinite elsewhere."""
    return _Indicator(as_constraints(constraints), err_tol)
