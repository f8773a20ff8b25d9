"""The fast way along a path, for a parameter that does nothing but scale a separable penalty."""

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

_MOST_STEPS = 50  # from a neighbouring weight; if more are needed, an ordinary solve has fallbacks


def _is_affine_in(parameter: Parameter, cost: Expression) -> bool:
    degrees: dict[int, float] = {}
    for node in postorder([cost], skip=lambda node: not node.has_parameters):
        found = [degrees.get(id(arg), 0.0) for arg in node.args]
        if not any(found):
            degrees[id(node)] = float(node is parameter)
        elif isinstance(node, Multiply) and not (isinstance(node, Quotient) and found[1]):
            degrees[id(node)] = sum(found)
        else:
            degrees[id(node)] = max(found) if isinstance(node, Add | Negation | Sum) else np.inf
    return degrees.get(id(cost)) == 1


def _numbers(smooth: Smooth) -> list[Any]:
    return [smooth.linear, smooth.ridge, smooth.centre, smooth.constant, *(term.weights for term in smooth.terms)]


class Sweep:
    """It works on the canonical form at weight one, so that no point is canonicalised again."""

    def __init__(self, form: CanonicalForm, sense: float, options: Options) -> None:
        self.form, self.sense, self.options = form, sense, options
        self.sweep: WeightSweep | None = None

    @staticmethod
    def of(
        parameter: Parameter, formulation: Formulation, form_at: Callable[[float], CanonicalForm], options: Options
    ) -> Sweep | None:
        """Once the objective is known to be affine in the parameter, two values settle what the parameter scales."""
        cost, *sides = formulation.roots
        bounds = [bound for variable in cost.variables() for bound in variable.limits if bound is not None]
        elsewhere = any(other is parameter for other in parameters_in(sides + bounds))
        is_watched = options.verbose or options.callback
        is_plain = options.is_second_order and options.warm_start and not (is_watched or options.route)
        is_weight = not parameter.shape and parameter.is_nonneg() and not elsewhere and _is_affine_in(parameter, cost)
        if not (is_plain and is_weight):
            return None
        once, twice = form_at(1.0), form_at(2.0)
        if not all(isinstance(next(options.choice_for(form).solvers()), CoordinateSolver) for form in (once, twice)):
            return None
        first, second = _numbers(once.smooth), _numbers(twice.smooth)
        same = len(first) == len(second) and all(map(np.array_equal, first, second))
        scales = np.array_equal(once.separable.times(2).table, twice.separable.table)
        return (
            Sweep(once, formulation.objective.sense, options)
            if same and scales and not (once.has_auxiliaries or once.coupled)
            else None
        )

    @np.errstate(all="ignore")
    def solve(self, weight: float) -> Outcome | None:
        """Go on from the variables' values. None leaves this weight to an ordinary solve."""
        options, start = self.options, self.form.stored() if self.sweep is None else None
        if start is not None:
            self.sweep = WeightSweep(self.form.smooth.at(start), self.form.separable)
        monitor = Monitor(
            options.tol, _MOST_STEPS if options.max_iters is None else options.max_iters, Budget(options.time_limit)
        )
        with contextlib.suppress(GaveUp, NoMinimiser, OutOfTime):
            if self.sweep is not None and weight > 0:
                self.sweep.solve(weight, monitor)
        if monitor.best is None or not monitor.has_converged:
            self.sweep = None
            return None
        self.form.store(monitor.best.x)
        return Outcome(OPTIMAL, PASSED, monitor.best, value=self.sense * monitor.best.objective)
