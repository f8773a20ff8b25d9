"""The judge for a penalty on differences, which looks for a better primal and a better dual point than the iterate.

Steps:
    1. Work out the gap of the iterate with the denoiser's multipliers. If f is separable, bound the variables by the
       range of their own minimisers, so that one without curvature cannot make the dual infeasible.
    2. For a better primal point, set each flat region to its mean. That mostly gains two digits.
    3. If f couples the variables, the gap also grows with the largest entry of the Lagrangian's gradient, which the
       denoiser's momentum keeps from settling. Once only that is in the way, smooth psi about the present multipliers,
       and minimise. The gradient of the smoothed psi then gives multipliers at which the Lagrangian's vanishes.

Source:
    The gap is that of `judge/penalty_certificate.py`. Steps 2 and 3 are our own.
"""

from __future__ import annotations

import numpy as np

from hpmodel.backend.budget import Budget
from hpmodel.backend.functions.conjugate import SeparableConjugate, curved_part_counts, why_not_separable
from hpmodel.backend.functions.penalties.separable import Separable
from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.functions.smooth import Point
from hpmodel.backend.judge.certificate import Certificate
from hpmodel.backend.judge.penalty_certificate import HomogeneousCertificate
from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.dual.graph.momentum import Momentum
from hpmodel.backend.solvers.dual.graph.steps import GraphSteps
from hpmodel.backend.step import Step

# Above this relative error the flat regions are not yet known, so steps 2 and 3 do not pay.
_NEAR_ERROR = 1e-3

# Step 3 starts once the multipliers' own slack leaves the gradient this fraction of the tolerance.
_ROOM_FOR_GRADIENT = 0.3

# It may take this many steps for each gradient that the models have taken.
_SETTLING_FACTOR = 5

# Its metric is this multiple of that of f, since the smoothed psi adds somewhat more curvature than f has.
_SETTLING_METRIC = 2.3

# Whether it has ended is tested after every so many steps.
_STEPS_PER_TEST = 20


class GraphJudge:
    """Certifies the iterates of `GraphSteps`.

    Attributes
    ----------
    lower_bound
        The greatest lower bound on the optimum so far.
    boxed
        A program with tighter bounds and the same optimum, or None if none is needed.
    """

    def __init__(self, steps: GraphSteps, tolerance: float, budget: Budget) -> None:
        self.steps = steps
        self.program = steps.program
        self.tolerance = tolerance
        self.budget = budget
        self.lower_bound = -np.inf
        self.is_separable = not why_not_separable(self.program.smooth, needs_curvature=False)
        self.boxed = _within_range_of_minimisers(self.program) if self.is_separable else None

    def __call__(self, point: Point, step: Step | None) -> Certificate | None:
        if step is None:
            return None

        # 1. Work out the gap.
        plain = HomogeneousCertificate(self.program, point, step)
        self._note_bound(plain if self.boxed is None else HomogeneousCertificate(self.boxed, point, step))
        if self.lower_bound == -np.inf:
            return plain
        if plain.objective - self.lower_bound > _NEAR_ERROR * plain.scale:
            return HomogeneousCertificate(self.program, point, step, self.lower_bound)

        # 2. Average over the flat regions.
        averaged = HomogeneousCertificate(self.program, self.program.smooth.at(self._averaged(plain)), step)
        best = averaged if averaged.objective <= plain.objective else plain

        # 3. Settle the gradient.
        allowed_gap = self.tolerance * best.scale
        slack = plain.fenchel_young_slack(1.0) + best.objective - plain.objective
        gap = best.objective - self.lower_bound - best.rounding
        if not self.is_separable and gap > allowed_gap and slack < (1 - _ROOM_FOR_GRADIENT) * allowed_gap:
            self._settle(point, best.objective - allowed_gap)
        return HomogeneousCertificate(self.program, best.point, step, self.lower_bound)

    def _note_bound(self, certificate: Certificate) -> None:
        if certificate.gap is not None:
            self.lower_bound = max(self.lower_bound, certificate.objective - certificate.gap)

    def _averaged(self, plain: HomogeneousCertificate) -> Array:
        """The mean is taken before the bounds act, so that a region which they hold lies exactly on them."""
        separable = self.program.separable
        pieces = separable.pieces
        metric = self.steps.metric
        without_bounds = Piecewise(pieces.left, pieces.right, pieces.kink)
        unbounded = without_bounds.proximal_point(plain.x - plain.gradient / metric, 1 / metric)
        return separable.projected(self.steps.denoiser.averaged_over_flat_regions(unbounded, metric))

    def _settle(self, point: Point, needed_bound: float) -> None:
        """Minimise f + h + the smoothed psi, until its multipliers give this lower bound or show that they cannot."""
        program = self.program
        denoiser = self.steps.denoiser

        def gradient_at(x: Array) -> Array:
            self.budget.spend(point.hessian.work)
            return program.smooth.at(x).gradient + denoiser.smoothed_adjoint(x, self.budget)

        # The denoiser's last steps bound the curvature of f, and nearly that of the smoothed psi as well.
        metric = _SETTLING_METRIC / denoiser.steps
        momentum = Momentum()
        x = point.x
        for _ in range(1 + _SETTLING_FACTOR * self.steps.gradient_count // _STEPS_PER_TEST):
            x = momentum.run(gradient_at, program.separable.prox, metric, x, _STEPS_PER_TEST)
            certificate = self._smoothed_certificate(x)
            self._note_bound(certificate)
            # The Lagrangian at x is at least the bound that these multipliers give.
            lagrangian = certificate.objective - certificate.fenchel_young_slack(1.0)
            if not self.lower_bound < needed_bound < lagrangian:
                return

    def _smoothed_certificate(self, x: Array) -> HomogeneousCertificate:
        program = self.program
        denoiser = self.steps.denoiser
        denoiser.smoothed_adjoint(x, self.budget)
        pairs = [(term.operator.apply(x), y) for term, y in zip(program.coupled, denoiser.smoothed_multipliers())]
        return HomogeneousCertificate(program, program.smooth.at(x), Step(x, 0.0, 0.0, subgradients=pairs))


def _within_range_of_minimisers(program: Program) -> Program | None:
    """Return the program with the bounds that the maximum principle gives, or None if all variables have curvature.

    Let an interval hold zero, which is the ground, and a minimiser of each variable's own part of f + h. Clipping x to
    it raises none of those parts, and shrinks each difference without changing its sign. So it holds a solution.
    """
    has_flat_parts = any(term.function.has_flat_parts for term in program.smooth.terms)
    if curved_part_counts(program.smooth).all() and not has_flat_parts:
        return None
    minimisers = SeparableConjugate(program.smooth, program.separable).maximiser(np.zeros(program.size))
    table = program.separable.table.copy()
    *_, lower, upper = table.T
    np.maximum(lower, minimisers.min(initial=0.0), out=lower)
    np.minimum(upper, minimisers.max(initial=0.0), out=upper)
    return Program(program.smooth, Separable(table), program.linear_rows, program.nonpolyhedral)
