"""The fast way along a path, for a parameter that does nothing but scale a separable penalty.

The model is then f(x) + weight * g(x), with the same f and g at every point. So it is canonicalised only at weight
one, and coordinate descent keeps its state from each point to the next.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from hpmodel.backend.budget import Budget, GaveUp, OutOfTime
from hpmodel.backend.functions.smooth import Smooth
from hpmodel.backend.homotopy.monitor import Monitor
from hpmodel.backend.judge.escape import NoMinimiser
from hpmodel.backend.solvers.proximal.solvers import CoordinateSolver
from hpmodel.backend.solvers.proximal.weight_sweep import WeightSweep
from hpmodel.canon.form import CanonicalForm
from hpmodel.canon.formulation import Formulation
from hpmodel.expressions.algebra import Add, Negation
from hpmodel.expressions.expression import Expression, postorder
from hpmodel.expressions.leaves import Parameter, parameters_in
from hpmodel.expressions.products import Multiply, Quotient
from hpmodel.expressions.rearrange import Sum
from hpmodel.solving.driver import OPTIMAL, Outcome
from hpmodel.solving.messages import PASSED
from hpmodel.solving.options import Options

# From the solution at a neighbouring weight, this many steps should do. If they do not, an ordinary solve takes over,
# since it has other solvers to fall back on.
_MOST_STEPS = 50


class Sweep:
    """Solves for one weight after another, on the canonical form at weight one. `sense` is the objective's sign."""

    def __init__(self, unit_form: CanonicalForm, sense: float, options: Options) -> None:
        self._form = unit_form
        self._sense = sense
        self._options = options
        self._solver: WeightSweep | None = None

    @np.errstate(all="ignore")
    def solve(self, weight: float) -> Outcome | None:
        """Go on from the last solution, and store the new one. None leaves this weight to an ordinary solve."""
        if self._solver is None:
            # An ordinary solve has left the last solution in the variables.
            start = self._form.stored_point()
            if start is not None:
                self._solver = WeightSweep(self._form.smooth.at(start), self._form.separable)

        options = self._options
        most_steps = _MOST_STEPS if options.max_iters is None else options.max_iters
        monitor = Monitor(options.tol, most_steps, Budget(options.time_limit))
        if self._solver is not None and weight > 0:
            with contextlib.suppress(GaveUp, NoMinimiser, OutOfTime):
                self._solver.solve(weight, monitor)
        if monitor.best is None or not monitor.has_converged:
            self._solver = None
            return None
        self._form.store(monitor.best.x)
        return Outcome(OPTIMAL, PASSED, monitor.best, value=self._sense * monitor.best.objective)


def sweep_for(
    parameter: Parameter, formulation: Formulation, form_at: Callable[[float], CanonicalForm], options: Options
) -> Sweep | None:
    """Return a sweep if the model and the options allow one. `form_at` gives the canonical form at a weight."""
    if not (_options_allow_sweep(options) and _is_objective_weight(parameter, formulation)):
        return None
    # The objective is affine in the parameter, so two values settle what the parameter scales.
    unit_form = form_at(1.0)
    double_form = form_at(2.0)
    for form in (unit_form, double_form):
        first_solver = next(options.choice_for(form).solvers())
        if not isinstance(first_solver, CoordinateSolver):
            return None
    if unit_form.has_auxiliaries or unit_form.coupled or not _only_penalty_doubles(unit_form, double_form):
        return None
    return Sweep(unit_form, formulation.objective.sense, options)


def _options_allow_sweep(options: Options) -> bool:
    reports_steps = options.verbose or options.callback
    return options.is_second_order and options.warm_start and not reports_steps and not options.route


def _is_objective_weight(parameter: Parameter, formulation: Formulation) -> bool:
    """Whether the parameter is a nonnegative scalar that enters only the objective, and does so affinely."""
    if parameter.shape or not parameter.is_nonneg():
        return False
    objective, *constraint_sides = formulation.roots
    bounds = [bound for variable in objective.variables() for bound in variable.bound_expressions if bound is not None]
    if any(other is parameter for other in parameters_in(constraint_sides + bounds)):
        return False
    return _degree_in(parameter, objective) == 1


def _degree_in(parameter: Parameter, expression: Expression) -> float:
    """Return the expression's degree as a polynomial in the parameter, or infinity unless it plainly is one."""
    degrees: dict[int, float] = {}
    for node in postorder([expression], skip=lambda node: not node.has_parameters):
        argument_degrees = [degrees.get(id(arg), 0.0) for arg in node.args]
        divides_by_parameter = isinstance(node, Quotient) and argument_degrees[1] > 0
        if not any(argument_degrees):
            degree = 1.0 if node is parameter else 0.0
        elif isinstance(node, Multiply) and not divides_by_parameter:
            degree = sum(argument_degrees)
        elif isinstance(node, Add | Negation | Sum):
            degree = max(argument_degrees)
        else:
            degree = np.inf
        degrees[id(node)] = degree
    return degrees.get(id(expression), 0.0)


def _only_penalty_doubles(unit_form: CanonicalForm, double_form: CanonicalForm) -> bool:
    """Whether the form at weight two has the same f as that at weight one, and twice its separable penalty."""
    unit_coefficients = _coefficients(unit_form.smooth)
    double_coefficients = _coefficients(double_form.smooth)
    if len(unit_coefficients) != len(double_coefficients):
        return False
    if not all(map(np.array_equal, unit_coefficients, double_coefficients)):
        return False
    return np.array_equal(unit_form.separable.times(2).table, double_form.separable.table)


def _coefficients(smooth: Smooth) -> list[Any]:
    """Return all numbers of f that a weight in the objective can change."""
    return [smooth.linear, smooth.ridge, smooth.centre, smooth.constant, *(term.weights for term in smooth.terms)]
