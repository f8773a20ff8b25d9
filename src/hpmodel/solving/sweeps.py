"""The fast way along a path, for a parameter that does nothing but scale a separable penalty."""

from __future__ import annotations

import contextlib
from collections.abc import Callable

import numpy as np

from hpmodel.backend.certificates import Certificate
from hpmodel.backend.composite.diagnosis import Unbounded
from hpmodel.backend.escape import Diverged, NoMinimiser
from hpmodel.backend.model import Deadline, OutOfTime
from hpmodel.backend.monitor import Monitor
from hpmodel.backend.penalties import Separable
from hpmodel.backend.smooth import Smooth
from hpmodel.backend.sweep import WeightSweep
from hpmodel.canon.form import CanonicalForm
from hpmodel.canon.plan import Plan
from hpmodel.expressions.algebra import Add, Negation
from hpmodel.expressions.expression import Expression, postorder
from hpmodel.expressions.leaves import Parameter, parameters_in
from hpmodel.expressions.products import Multiply, Quotient
from hpmodel.expressions.rearrange import Sum
from hpmodel.solving.options import Options


def _is_affine_in(parameter: Parameter, cost: Expression) -> bool:
    degrees: dict[int, float] = {}
    for node in postorder([cost], skip=lambda node: not node._parametric):
        found = [degrees.get(id(arg), 0.0) for arg in node.args]
        if not any(found):
            degrees[id(node)] = float(node is parameter)
        elif isinstance(node, Multiply) and not (isinstance(node, Quotient) and found[1]):
            degrees[id(node)] = sum(found)
        else:
            degrees[id(node)] = max(found) if isinstance(node, Add | Negation | Sum) else np.inf
    return degrees.get(id(cost)) == 1


def _numbers(smooth: Smooth) -> list[object]:
    return [smooth.linear, smooth.ridge, smooth.centre, smooth.constant, *(term.weights for term in smooth.terms)]


class Sweep:
    """It works on the canonical form at weight one, so that no point is canonicalised again."""

    def __init__(self, form: CanonicalForm, options: Options) -> None:
        self.form, self.options = form, options
        self.sweep: WeightSweep | None = None

    @staticmethod
    def of(
        parameter: Parameter, roots: list[Expression], plan_at: Callable[[float], Plan], options: Options
    ) -> Sweep | None:
        """`roots` are the objective and then the constraints' sides.

        Once the objective is known to be affine in the parameter, two values settle what the parameter scales.
        """
        bounds = [bound for variable in roots[0].variables() for bound in variable._bounds if bound is not None]
        elsewhere = any(other is parameter for other in parameters_in(roots[1:] + bounds))
        plain = (
            options.is_second_order
            and options.warm_start
            and not (options.verbose or options.callback or options.route)
        )
        if (
            parameter.shape
            or not parameter.is_nonneg()
            or elsewhere
            or not plain
            or not _is_affine_in(parameter, roots[0])
        ):
            return None
        once, twice = plan_at(1.0), plan_at(2.0)
        if once._dual or not isinstance(once._penalty, Separable) or not isinstance(twice._penalty, Separable):
            return None
        first, second = _numbers(once._form.smooth), _numbers(twice._form.smooth)
        same = len(first) == len(second) and all(np.array_equal(a, b) for a, b in zip(first, second))  # type: ignore[arg-type]
        scales = np.array_equal(once._penalty.times(2).table, twice._penalty.table)
        return Sweep(once._form, options) if same and scales and not once._form.has_auxiliaries else None

    @np.errstate(all="ignore")
    def solve(self, weight: float) -> Certificate | None:
        """Go on from the variables' values. None leaves this weight to an ordinary solve."""
        options, start = self.options, self.form.stored() if self.sweep is None else None
        if start is not None:
            self.sweep = WeightSweep(self.form.smooth.at(start), self.form.separable)
        monitor = Monitor(
            options.tol, 50 if options.max_iters is None else options.max_iters, Deadline(options.time_limit)
        )
        with contextlib.suppress(Diverged, NoMinimiser, Unbounded, OutOfTime):
            if self.sweep is not None and weight > 0:
                self.sweep.solve(weight, monitor)
        if monitor.best is None or not monitor.has_converged:
            self.sweep = None
            return None
        self.form.store(monitor.best.x)
        return monitor.best
