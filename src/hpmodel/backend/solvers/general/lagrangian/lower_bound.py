"""A lower bound on the optimum of any model, by repairing an answer's multipliers into a feasible dual point.

Problem:
    Write the model as f(x) + sum_i h_i(D_i x + d_i), where the h_i hold all kinks, constraints and restricted domains.
    Find a point x, and for each term a point p_i with a subgradient y_i there, such that the dual residual
    grad f(x) + sum_i D_i' y_i is zero. The tangents of f and the h_i then add up to a constant, which is the bound.

Steps:
    1. At any x, the envelopes of the augmented Lagrangian give such pairs, and its gradient is the dual residual.
    2. Minimise the augmented Lagrangian by Newton's method, until that residual is rounding.
    3. Add up the tangents, less an allowance for the rounding.
    4. If the bound is loose, repeat from the new multipliers with another penalty.

Source:
    The bound is weak duality. The repair is our own.
"""

from __future__ import annotations

import numpy as np

from hpmodel.backend.budget import Budget, GaveUp, Turn
from hpmodel.backend.functions.smooth import Point
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.homotopy.metrics import Newton
from hpmodel.backend.homotopy.starts import is_usable
from hpmodel.backend.judge.certificate import Certificate, Subgradients, value_ignoring_bounds
from hpmodel.backend.judge.kkt import kkt_residuals
from hpmodel.backend.judge.subgradients import all_subgradients
from hpmodel.backend.linear.arrays import Array, inner
from hpmodel.backend.linear.hessian import Hessian
from hpmodel.backend.linear.newton_system import MatrixFreeSystem, NewtonSystem
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.general.lagrangian.inner import Lagrangian
from hpmodel.backend.solvers.general.newton_step import CompositeTerms
from hpmodel.backend.solvers.general.solver import without_terms
from hpmodel.backend.solvers.selection.sizes import ModelSizes

# Rounding leaves a dual residual of up to this fraction of its terms. With a larger one, there is no bound.
_ACCEPTED_RESIDUAL = 1e-12

# A relative residual below this is not worth another step.
_NEGLIGIBLE_RESIDUAL = 1e-13

# The residual that is left tilts the sum of the tangents. The bound allows for that up to this many primal scales away.
_SAFETY_RADIUS = 100

# The searches inside the proximal operators may leave an error of this fraction of the summands.
_ROUNDING = 1e-13

# At most this many penalties are tried, since each costs a whole repair.
_MOST_PENALTIES = 3

# A larger penalty moves poor multipliers further, and a smaller one leaves less rounding. Tries differ by this factor.
_PENALTY_FACTOR = 50.0

# A gap below this fraction of the objective needs no further work.
_TIGHT_GAP = 1e-7

# The proximal term is there only to keep Newton's systems definite, so its step is very long.
_PROXIMAL_STEP = 1e8

# One repair uses at most this many quadratic models of f.
_MOST_MODELS = 40

# It ends sooner, after this many models in a row that do not halve the residual.
_PATIENCE = 6

# Each model gets this many Newton steps, after which a fresh one is more accurate.
_NEWTON_STEPS = 8

# Below this residual, each Newton step gains several digits.
_SMALL_RESIDUAL = 1e-7

# A model then needs only this many.
_FINAL_NEWTON_STEPS = 2

# Along an accepted step, f exceeds its tangent by at most this fraction of the step's squared length in the Hessian.
_MOST_EXCESS_OVER_TANGENT = 0.9

# This many halvings tame even a step that makes an exponential overflow.
_MOST_HALVINGS = 60

# The repair may spend this many operations, which take a few seconds.
_ALLOWED_WORK = 4e9

# For the sake of large data, it may make this many passes over the data on top of that.
_ALLOWED_PASSES = 2000

# If a factorisation needs more multiplications than this, Newton's systems are solved by products instead.
_MOST_FACTORISATION_WORK = 1e10


def lower_bound(program: Program, certificate: Certificate) -> float | None:
    """Return a lower bound on the optimum, starting from the certificate's point and multipliers.

    Return None if the dual residual cannot be removed, as when there is no minimiser, or if that would take too long.
    """
    best = -np.inf
    penalty = 1.0
    try:
        repair = _DualRepair(program, certificate)
        for _ in range(_MOST_PENALTIES):
            bound = repair.bound(penalty)
            if best > -np.inf and bound <= best:
                break
            best = bound
            if certificate.objective - best <= _TIGHT_GAP * certificate.scale:
                break

            # 4. A loose bound calls for a larger penalty, and a failed repair for a smaller one.
            if np.isfinite(bound):
                penalty *= _PENALTY_FACTOR
            else:
                penalty /= _PENALTY_FACTOR
    except (GaveUp, MemoryError):
        pass
    return best if np.isfinite(best) else None


def _gradient_in_argument(term: Term, x: Array) -> Array:
    """Return the gradient of a smooth term with respect to its argument, with zeros where it is not finite."""
    _, gradient, _ = term.function.expand(term.argument(term.operator.apply(x)), term.weights)
    return np.where(np.isfinite(gradient), gradient, 0.0)


class _DualRepair:
    """The state of the repair. Terms of f that have a restricted domain count among the h_i.

    Attributes
    ----------
    point
        The rest of f at the present x, which moves away from the answer as the repair goes on.
    multipliers
        The multipliers of the augmented Lagrangian.
    """

    def __init__(self, program: Program, certificate: Certificate) -> None:
        x = certificate.x
        sizes = program.cached(ModelSizes)
        self.point = without_terms(program.smooth, program.domain_terms).at(x)
        if not is_usable(self.point):
            raise GaveUp("f overflows")

        pairs = all_subgradients(program, certificate)[: len(program.nonsmooth)]
        self.multipliers = [multiplier for _, multiplier in pairs]
        self.multipliers += [_gradient_in_argument(term, x) for term in program.domain_terms]
        composite = CompositeTerms([*program.nonsmooth, *program.domain_terms], self.point)
        self.system = composite.system
        self.scales = self.system.refitted_scales(composite.units, x, self.multipliers, is_steady=True)

        is_dense_factor_costly = program.size**3 / 3 > _MOST_FACTORISATION_WORK
        is_factor_costly = is_dense_factor_costly and sizes.factor.products > _MOST_FACTORISATION_WORK
        self.newton_system = MatrixFreeSystem() if is_factor_costly else NewtonSystem()
        self.metric = Newton()
        self.budget = Budget()
        self.budget.begin_turn(Turn(allowance=lambda: _ALLOWED_WORK + _ALLOWED_PASSES * sizes.work))

    def bound(self, penalty: float) -> float:
        """Remove the dual residual, keep the new multipliers, and return their bound. On failure, return -infinity."""
        least_residual = np.inf
        best = None
        idle_models = 0
        for _ in range(_MOST_MODELS):
            # 1. Measure the dual residual of the envelopes' pairs.
            point = self.point
            lagrangian = self._lagrangian(penalty)
            pairs = lagrangian.at(point.x, point.gradient, self.system.arguments(point.x)).pairs
            residual = kkt_residuals(
                self.system, self.scales, 1.0, point.x, point.gradient, point.gradient_scale, pairs
            ).dual
            idle_models = 0 if residual < least_residual / 2 else idle_models + 1
            if residual < least_residual:
                least_residual = residual
                best = (point, pairs)
            patience = 1 if least_residual <= _ACCEPTED_RESIDUAL else _PATIENCE
            if least_residual <= _NEGLIGIBLE_RESIDUAL or idle_models >= patience:
                break

            # 2. Minimise the augmented Lagrangian, with f replaced by its quadratic model.
            steps = _FINAL_NEWTON_STEPS if residual < _SMALL_RESIDUAL else _NEWTON_STEPS
            minimiser, _ = lagrangian.minimise(point.gradient, steps, self.budget, enough=0.0, exactness=0.0)
            self._move_towards(minimiser.x, lagrangian.hessian)
        if best is None or least_residual > _ACCEPTED_RESIDUAL:
            return -np.inf

        # 3. Add up the tangents.
        point, pairs = best
        self.multipliers = [multiplier for _, multiplier in pairs]
        return self._sum_of_tangents(point, pairs)

    def _lagrangian(self, penalty: float) -> Lagrangian:
        """Return the augmented Lagrangian of the quadratic model of f at the present point."""
        return Lagrangian(
            system=self.system,
            units=self.scales,
            hessian=self.metric.at(self.point),
            weight=1.0,
            multipliers=self.multipliers,
            centre=self.point.x,
            penalty=penalty,
            proximal_step=_PROXIMAL_STEP,
            newton_system=self.newton_system,
        )

    def _move_towards(self, target: Array, hessian: Hessian) -> None:
        """Move the point towards the target, as far as f stays close to its quadratic model."""
        origin = self.point
        ray = origin.ray(target)
        length = 1.0
        if not origin.smooth.is_quadratic:
            move = target - origin.x
            allowed_change = inner(origin.gradient, move) + _MOST_EXCESS_OVER_TANGENT * hessian.norm(move) ** 2
            rounding = _ROUNDING * sum(map(abs, origin.summands))
            for _ in range(_MOST_HALVINGS):
                if ray.at(length).value - origin.value <= length * allowed_change + rounding:
                    break
                length /= 2
        self.point = ray.at(length)
        self.metric.observe(length)

    def _sum_of_tangents(self, point: Point, pairs: Subgradients) -> float:
        """Return f(x) + sum_i (h_i(p_i) + <y_i, D_i x + d_i - p_i>), less the allowances for rounding."""
        system = self.system
        x = point.x
        summands = [*point.summands, point.smooth.constant]
        absolute_products = inner(np.abs(point.gradient), np.abs(x))
        for term, argument, (p, y) in zip(system.terms, system.arguments(x), pairs):
            summands += [value_ignoring_bounds(term, p), inner(y, argument - p)]
            absolute_products += inner(np.abs(y), np.abs(p))
        rounding_allowance = _ROUNDING * (absolute_products + sum(map(abs, summands)))

        dual_residual = point.gradient + system.adjoint([y for _, y in pairs])
        radius = np.abs(x) + _SAFETY_RADIUS * self.scales.primal * self.scales.columns
        residual_allowance = inner(np.abs(dual_residual), radius)

        bound = sum(summands) - rounding_allowance - residual_allowance
        return bound if np.isfinite(bound) else -np.inf
