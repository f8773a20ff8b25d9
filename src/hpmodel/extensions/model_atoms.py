"""The atoms behind `hp.transforms`, each of which holds a whole model or a part of one.

Each is defined, as an optimum over new variables, by a description in cones. `IndicatorAtom` alone needs none.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from hpmodel.atoms.affine import vec
from hpmodel.atoms.atom import Atom, Definition
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix
from hpmodel.canon.formulation import Formulation
from hpmodel.constraints import CompoundConstraint, Constraint
from hpmodel.expressions.expression import ANY_SIGN, Convexity, Expression, Sign
from hpmodel.expressions.leaves import Constant, Parameter, Variable, parameters_in, substituted, variables_in
from hpmodel.extensions.conic_sets import ConicSet, flattened
from hpmodel.objectives import Maximize, Minimize
from hpmodel.problem import Problem, as_constraints, solve_quietly
from hpmodel.solving.derivatives.implicit import gradient_of_optimum

# At a scale of zero a perspective is a limit, which is approximated by its value at this scale.
_SMALLEST_SCALE = 1e-12


def _optimal_value(problem: Problem) -> float:
    """Solve an inner problem and return its value, or NaN if it has none. The variables keep the values they had."""
    variables = problem.variables()
    saved_values = [variable.value for variable in variables]
    try:
        value = solve_quietly(problem, warm_start=False)
    finally:
        for variable, saved_value in zip(variables, saved_values):
            variable.save_value(saved_value)
    return np.nan if value is None else value


def _copies(constraints: Sequence[Constraint]) -> list[Constraint]:
    """Copy the constraints for an inner solve, which would otherwise overwrite the user's dual values."""
    return [copy.copy(part) for constraint in constraints for part in constraint.parts]


def _sides(constraints: Sequence[Constraint]) -> list[Expression]:
    return [arg for constraint in constraints for arg in constraint.args]


class _ModelAtom(Atom):
    """A scalar function of some inputs, which is the optimal value of an inner model.

    The atom's arguments are the inputs, followed by the parameters in the inner model's expressions. Those expressions
    are not arguments themselves, since they would then be lowered as a part of the outer model.
    """

    _value_sign = ANY_SIGN

    def __init__(
        self, inputs: Sequence[Expression], inner_expressions: Sequence[Expression], is_convex: bool, is_concave: bool
    ) -> None:
        self._input_count = len(inputs)
        if is_convex:
            self.convexity = Convexity.CONVEX
        elif is_concave:
            self.convexity = Convexity.CONCAVE
        else:
            self.convexity = Convexity.NEITHER
        super().__init__((), *inputs, *parameters_in(inner_expressions))

    def _define(self) -> Definition:
        return self._definition_at(self.args[: self._input_count])

    def _definition_at(self, inputs: Sequence[Expression]) -> Definition:
        """Return the atom's definition for the given inputs. All other variables in it are new."""
        raise NotImplementedError

    def jacobian(self, values: Sequence[Array], position: int) -> ExplicitMatrix:
        """Apply the envelope theorem to the definition, with parameters in the place of the inputs."""
        inputs = [Parameter(arg.shape) for arg in self.args[: self._input_count]]
        inner_parameters = [arg for arg in self.args[self._input_count :] if isinstance(arg, Parameter)]
        parameters = [*inputs, *inner_parameters]
        with substituted(parameters, values):
            cost, constraints = self._definition_at(inputs)
            objective = Minimize(cost) if self.convexity is Convexity.CONVEX else Maximize(cost)
            formulation = Formulation(objective, _copies(constraints))
            return gradient_of_optimum(formulation, parameters[position]).reshape(1, -1)

    def _epigraph(self, cost: Expression, variables: Sequence[Variable], constraints: Sequence[Constraint]) -> ConicSet:
        """Return the set of (t, variables) that meet the constraints and cost <= t, or cost >= t if it is concave."""
        t = Variable()
        bound = cost <= t if self.convexity is Convexity.CONVEX else cost >= t
        return ConicSet.of([t, *variables], [bound, *constraints])


class PerspectiveAtom(_ModelAtom):
    """s f(x / s), where x is all the variables of f. Its inputs are s and then x."""

    _name = "perspective"

    def __init__(self, function: Expression, scale: Expression, recession: Expression | None) -> None:
        self._function = function
        self._recession = recession
        self._variables = function.variables()
        super().__init__([scale, *self._variables], [function], function.is_convex(), function.is_concave())

    def derive_sign(self) -> Sign:
        return self._function.signs

    def evaluate(self, *values: Any) -> Any:
        scale_value, *variable_values = values
        scale = max(float(np.sum(scale_value)), _SMALLEST_SCALE)
        function = self._function
        if scale == _SMALLEST_SCALE and self._recession is not None:
            # The recession function is the limit itself, so it needs no scaling.
            scale = 1.0
            function = self._recession
        scaled_point = {id(variable): value / scale for variable, value in zip(self._variables, variable_values)}
        return scale * np.sum(function.value_with(scaled_point))

    def _definition_at(self, inputs: Sequence[Expression]) -> Definition:
        """s f(x / s) <= t holds where (t, x) lies in s times the epigraph of f."""
        scale, *variables = inputs
        epigraph = self._epigraph(self._function, self._variables, [])
        t = Variable()
        return t, epigraph.contains(flattened([t, *variables]), scale.reshape(()))


class SupportAtom(_ModelAtom):
    """The largest <direction, variable> under the constraints. Its one input is the direction."""

    _name = "suppfunc"

    def __init__(self, direction: Expression, variable: Variable, constraints: Sequence[Constraint]) -> None:
        self._variable = variable
        self._constraints = constraints
        super().__init__([direction], _sides(constraints), is_convex=True, is_concave=False)

    def evaluate(self, *values: Any) -> Any:
        direction = np.ravel(values[0], "F")
        objective = Maximize(direction @ vec(self._variable))
        return _optimal_value(Problem(objective, _copies(self._constraints)))

    def _definition_at(self, inputs: Sequence[Expression]) -> Definition:
        (direction,) = inputs
        feasible_set = ConicSet.of([self._variable], self._constraints)
        return feasible_set.support(direction.reshape(self._variable.shape))


class PartialOptimumAtom(_ModelAtom):
    """A problem's optimal value as a function of some of its variables, which are the inputs."""

    _name = "partial_optimize"

    def __init__(self, problem: Problem, fixed_variables: list[Variable]) -> None:
        self._problem = problem
        self._fixed_variables = fixed_variables
        is_dcp = problem.is_dcp()
        self._constraints = as_constraints(problem.constraints)
        is_convex = is_dcp and problem.objective.sense > 0
        is_concave = is_dcp and problem.objective.sense < 0
        super().__init__(fixed_variables, problem.parameters(), is_convex, is_concave)

    def derive_sign(self) -> Sign:
        return self._problem.objective.expr.signs

    def evaluate(self, *values: Any) -> Any:
        equalities = [variable == value for variable, value in zip(self._fixed_variables, values)]
        return _optimal_value(Problem(self._problem.objective, [*_copies(self._constraints), *equalities]))

    def _definition_at(self, inputs: Sequence[Expression]) -> Definition:
        """The epigraph is that of the objective, with the variables that are optimised projected out."""
        epigraph = self._epigraph(self._problem.objective.expr, self._fixed_variables, self._constraints)
        t = Variable()
        return t, epigraph.contains(flattened([t, *inputs]))


class IndicatorAtom(Atom):
    """Zero where the constraints hold, and infinite elsewhere. Its arguments are their variables and parameters."""

    _name = "indicator"

    def __init__(self, constraints: list[Constraint], tolerance: float) -> None:
        self._constraints = constraints
        self._tolerance = tolerance
        is_convex = all(constraint.is_dcp() for constraint in constraints)
        self.convexity = Convexity.CONVEX if is_convex else Convexity.NEITHER
        sides = _sides(constraints)
        super().__init__((), *variables_in(sides), *parameters_in(sides))

    def evaluate(self, *values: Any) -> Any:
        point = dict(zip(map(id, self.args), values))
        residuals = []
        for constraint in self._constraints:
            if isinstance(constraint, CompoundConstraint):
                # A cone class can measure its residual only at the variables' own values.
                residuals.append(constraint.residual)
            else:
                residuals.append(constraint.residual_with(point))
        is_feasible = all(residual is None or np.all(residual <= self._tolerance) for residual in residuals)
        return 0.0 if is_feasible else np.inf

    def _define(self) -> Definition:
        return Constant(0.0), self._constraints

    def jacobian(self, values: Sequence[Array], position: int) -> ExplicitMatrix:
        return np.zeros((1, self.args[position].size))
