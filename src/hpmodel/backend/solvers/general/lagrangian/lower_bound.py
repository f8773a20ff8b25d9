"""A lower bound on the optimum, from any point and multipliers, by repairing them into a feasible dual point.

At every x, the augmented Lagrangian's multipliers lie in the conjugates' domains. The only other dual constraint is
that the forces balance, which is its stationarity. So Newton's method repairs them, whatever the terms are.
"""

from __future__ import annotations

import numpy as np

from hpmodel.backend.budget import Budget, GaveUp
from hpmodel.backend.functions.smooth import Point
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.homotopy.metrics import Newton
from hpmodel.backend.homotopy.starts import is_usable
from hpmodel.backend.judge.certificates import Certificate, Subgradients, value_ignoring_bounds
from hpmodel.backend.judge.residuals import measure
from hpmodel.backend.judge.subgradients import all_subgradients
from hpmodel.backend.linear.arrays import Array, inner
from hpmodel.backend.linear.hessian import Hessian
from hpmodel.backend.linear.newton_system import ByProducts, NewtonSystem
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.general.lagrangian.inner import Lagrangian
from hpmodel.backend.solvers.general.newton_step import CompositeTerms
from hpmodel.backend.solvers.general.solver import remainder
from hpmodel.backend.solvers.selection.sizes import ModelSizes

_BALANCED = 1e-12  # of the forces: the imbalance that rounding leaves in their sum
_REACH = 100  # times its unit: how far from x the imbalance that is left is charged for
_EXACT = 1e-13  # an imbalance that is not worth another step
_ROUNDING = 1e-13  # of the summands, which the proximal operators' own searches may leave
_TRIES, _GROWTH = 3, 50.0  # a stronger penalty moves poor multipliers further; a weaker one leaves less rounding
_LOOSENESS = 1e8  # the pull only keeps Newton's systems definite
_MODELS = 40  # quadratic models of f for one bound
_NEWTON_STEPS, _LAST_STEPS, _NEAR = 8, 2, 1e-7  # on each model; and fewer below this imbalance, where each gains digits
_PATIENCE = 6  # models that do not halve the imbalance
_TIGHT = 1e-7  # of the objective: a gap that needs no further work
_FAITHFUL = 0.9  # of a step's squared length in the model's metric, by which f may exceed its tangent
_HALVINGS = 60  # of a step that overflows an exponential
_WORK, _PASSES = 4e9, 2000  # operations, a few seconds; and passes over large data on top of that
_DEAREST_FACTOR = 1e10  # multiplications, beyond which products serve instead


def lower_bound(program: Program, certificate: Certificate) -> float | None:
    """None if the forces cannot be balanced, as when there is no minimiser, or if that would take too long."""
    best, strength = -np.inf, 1.0
    try:
        repair = _Repair(program, certificate)
        for _ in range(_TRIES):
            bound = repair.bound(strength)
            if bound <= best > -np.inf:
                break
            best, strength = bound, strength * _GROWTH if np.isfinite(bound) else strength / _GROWTH
            if certificate.objective - best <= _TIGHT * certificate.scale:
                break
    except (GaveUp, MemoryError):
        pass
    return best if np.isfinite(best) else None


def _slopes(term: Term, x: Array) -> Array:
    slopes = term.function.expand(term.argument(term.operator.apply(x)), term.weights)[1]
    return np.where(np.isfinite(slopes), slopes, 0.0)


class _Repair:
    """Terms of f with a restricted domain go through their proximal operators, like those of g."""

    def __init__(self, program: Program, certificate: Certificate) -> None:
        x, sizes = certificate.x, program.cached(ModelSizes)
        self.point = remainder(program.smooth, program.domain_terms).at(x)
        if not is_usable(self.point):
            raise GaveUp("f overflows")
        pairs = all_subgradients(program, certificate)[: len(program.nonsmooth)]
        self.multipliers = [y for _, y in pairs] + [_slopes(term, x) for term in program.domain_terms]
        composite = CompositeTerms([*program.nonsmooth, *program.domain_terms], self.point)
        self.system = composite.system
        self.units = self.system.refitted(composite.units, x, self.multipliers, is_steady=True)
        is_dear = program.size**3 / 3 > _DEAREST_FACTOR and sizes.factor.products > _DEAREST_FACTOR
        self.newton = ByProducts() if is_dear else NewtonSystem()
        self.metric, self.budget = Newton(), Budget()
        self.budget.allow(lambda: _WORK + _PASSES * sizes.work)

    def bound(self, strength: float) -> float:
        """Balance the forces, and keep the new multipliers. Minus infinity if they do not balance."""
        least, idle, found = np.inf, 0, None
        for _ in range(_MODELS):
            point, system = self.point, self.system
            hessian = self.metric.at(point)
            lagrangian = Lagrangian(
                system, self.units, hessian, 1.0, self.multipliers, point.x, strength, _LOOSENESS, self.newton
            )
            pairs = lagrangian.at(point.x, point.gradient, system.arguments(point.x)).pairs
            imbalance = measure(system, self.units, 1.0, point.x, point.gradient, point.gradient_scale, pairs).dual
            idle = 0 if imbalance < least / 2 else idle + 1
            if imbalance < least:
                least, found = imbalance, (point, pairs)
            if least <= _EXACT or idle >= (1 if least <= _BALANCED else _PATIENCE):
                break
            steps = _LAST_STEPS if imbalance < _NEAR else _NEWTON_STEPS
            end = lagrangian.minimise(point.gradient, steps, self.budget, enough=0.0, exactness=0.0)[0]
            self._advance(end.x, hessian)
        if found is None or least > _BALANCED:
            return -np.inf
        self.multipliers = [y for _, y in found[1]]
        return self._dual_value(*found)

    def _advance(self, z: Array, hessian: Hessian) -> None:
        origin, length = self.point, 1.0
        ray, move = origin.ray(z), z - origin.x
        allowed = inner(origin.gradient, move) + _FAITHFUL * hessian.norm(move) ** 2
        noise = _ROUNDING * sum(map(abs, origin.summands))
        for _ in range(0 if origin.smooth.is_quadratic else _HALVINGS):
            if ray.at(length).value - origin.value <= length * allowed + noise:
                break
            length /= 2
        self.point = ray.at(length)
        self.metric.observe(length)

    def _dual_value(self, point: Point, pairs: Subgradients) -> float:
        """The sum of the tangents of f at x and of each term at its own point, which is the same everywhere."""
        system, x = self.system, point.x
        summands, sizes = [*point.summands, point.smooth.constant], inner(np.abs(point.gradient), np.abs(x))
        for term, argument, (own, y) in zip(system.terms, system.arguments(x), pairs):
            summands += [value_ignoring_bounds(term, own), inner(y, argument - own)]
            sizes += inner(np.abs(y), np.abs(own))
        tilt = np.abs(point.gradient + system.adjoint([y for _, y in pairs]))
        allowance = _ROUNDING * (sizes + sum(map(abs, summands)))
        total = sum(summands) - allowance - inner(tilt, np.abs(x) + _REACH * self.units.primal * self.units.columns)
        return total if np.isfinite(total) else -np.inf
