"""Certificates for f + g where g is a `Penalty`, such as the l1 norm, so that the gradient of f gives a dual point."""

from __future__ import annotations

import numpy as np

from hpmodel.backend.functions.conjugate import SeparableConjugate, curved_part_counts, why_not_separable
from hpmodel.backend.functions.penalties.norm_penalty import NormPenalty
from hpmodel.backend.functions.penalties.penalty import Penalty
from hpmodel.backend.functions.penalties.simplex import Simplex
from hpmodel.backend.functions.smooth import Point
from hpmodel.backend.judge.certificate import CANCELLATION_FLOOR, Certificate, Subgradients, value_ignoring_bounds
from hpmodel.backend.judge.descent import DescentTest
from hpmodel.backend.judge.scaling import entrywise
from hpmodel.backend.linear.arrays import EPSILON, Array, divide_or_zero, inner, max_abs
from hpmodel.backend.program import Program
from hpmodel.backend.step import Step
from hpmodel.lazy import cached_property

# Once a Newton step's relative decrease is below this, that of the next step is about its square.
_QUADRATIC_REGION = 0.1

# A KKT residual below this is rounding, so x is stationary however long the last step was.
_STATIONARY = 1e-14

# The cheap bound on the first part of the gap is used only up to this multiple of the second, or it would mislead.
_LOOSEST_BOUND = 10


class PenaltyCertificate(Certificate):
    """The certificate of x for h(Ax) + q(x) + g(x): the losses, the linear and ridge terms of f, and the penalty.

    The dual point is y = t grad h(Ax), with a factor t <= 1 that brings it into the dual's domain. With
    L(z) = <A'y, z> + q(z) + g(z), the duality gap is the sum of two nonnegative parts:

        [h(Ax) + h*(y) - <y, Ax>] + [L(x) - min L].

    The first part takes a logarithm for each row. If the second alone exceeds the `tolerance`, x cannot pass, and a
    bound that takes no pass over the rows will do.

    The KKT residual is max_j |r_j| / (s_j + |v_j|). Here v is the subgradient of g that makes r = grad f + v least,
    and s is the absolute sum behind grad f.
    """

    def __init__(self, penalty: Penalty, point: Point, step: Step | None, tolerance: float = np.inf) -> None:
        self.penalty = penalty
        self.tolerance = tolerance
        self.point = point
        self.x = point.x
        self.summands = [*point.summands, penalty.value(point.x)]
        self.constant = point.smooth.constant
        self.decrement = 0.0 if step is None else step.decrement

    @property
    def scalable_gradient(self) -> Array:
        """A' grad h(Ax), which is the part of the gradient that the factor t multiplies."""
        return self.point.loss_gradient

    @property
    def gradient(self) -> Array:
        """The gradient that a subgradient of the penalty must cancel."""
        return self.point.gradient

    def fenchel_young_slack(self, factor: float) -> float:
        """The first part of the gap, for t = factor. It vanishes at t = 1, where y is the gradient itself."""
        return self.point.fenchel_young(factor) if factor < 1 else 0.0

    @cached_property
    def gap(self) -> float | None:
        smooth = self.point.smooth
        factor = self.penalty.dual_scale(self.scalable_gradient, smooth.linear, smooth.ridge)
        if factor <= 0:
            # A dual point that had to shrink to zero says nothing.
            return None
        gradient = self.gradient if factor == 1 else factor * self.scalable_gradient
        if factor < 1 and (smooth.has_linear or smooth.has_ridge):
            gradient = smooth.linear + gradient + self.point.ridge_gradient
        gap = self.penalty.best_decrease(self.x, gradient, smooth.ridge)
        cannot_pass = factor < 1 and gap > self.tolerance * self.scale + self.rounding
        bound = (1 - factor) * self.point.height_above_infima() if cannot_pass else np.inf
        gap += bound if bound <= _LOOSEST_BOUND * gap else self.fenchel_young_slack(factor)
        return max(gap, 0.0) + self.rounding if np.isfinite(gap) else None

    def _least_residual(self, gradient: Array) -> Array:
        """A smallest element of gradient + dg(x)."""
        residual, _ = self.penalty.residual(self.x, gradient)
        return residual

    def _stationarity(self, residual: Array, gradient_scale: Array) -> float:
        subgradient = residual - self.gradient
        return max_abs(divide_or_zero(residual, gradient_scale + np.abs(subgradient)))

    @cached_property
    def kkt_residual(self) -> float:
        return self._stationarity(self._least_residual(self.gradient), self.point.gradient_scale)

    def _kkt_residual_with(self, dual_residual: Array) -> float:
        return self._stationarity(dual_residual, self.point.gradient_scale)

    @property
    def error(self) -> float:
        """Without a gap, the decrease that the next Newton step should give counts beside the KKT residual.

        In a narrow valley the residual is small far from the optimum, but the steps are not.
        """
        if self.gap is not None:
            return super().error
        next_decrease = min(self.decrement**2 / self.scale, _QUADRATIC_REGION) ** 2
        if self.kkt_residual > _STATIONARY:
            return max(self.kkt_residual, next_decrease)
        return self.kkt_residual

    @property
    def descent_test(self) -> DescentTest | None:
        """It refers to the certificate, so storing it would make a cycle that keeps the arrays alive."""
        hessian = self.point.hessian
        curvatures = hessian.diagonal_estimate()
        # A variable without curvature is scaled like the most curved one, or not at all if none is curved.
        fallback = curvatures.max() or 1.0
        column_scales = 1 / np.sqrt(np.where(curvatures > 0, curvatures, fallback))
        _, is_in_support = self.penalty.residual(self.x, self.gradient)

        def residual_after(gradient_change: Array) -> Array:
            return self._least_residual(self.gradient + gradient_change)

        return DescentTest(
            x=self.x,
            hessian=hessian,
            residual_after=residual_after,
            gradient_scale=self.point.gradient_scale,
            column_scales=column_scales,
            x_size=float(np.sqrt(np.mean((self.x / column_scales) ** 2))),
            objective_scale=self.scale,
            movable=np.flatnonzero(is_in_support),
        )

    @property
    def subgradients(self) -> Subgradients:
        penalty = self.penalty
        if isinstance(penalty, Simplex):
            return self._simplex_subgradients(penalty)
        # Only the separable part is listed here. `all_subgradients` adds the norms.
        separable = penalty.base if isinstance(penalty, NormPenalty) else penalty
        residual, _ = separable.residual(self.x, self.gradient)
        return [(self.x, residual - self.gradient)]

    def _simplex_subgradients(self, simplex: Simplex) -> Subgradients:
        """The multipliers of the lower bounds, and then that of the equality."""
        x = self.x
        equality_multiplier = simplex.multiplier(x, self.gradient)
        left_over = -self.gradient - equality_multiplier * simplex.coefficients
        bound_multipliers = np.where(x > simplex.lower, 0.0, np.minimum(left_over, 0))
        total = inner(simplex.coefficients, x)
        return [(x, bound_multipliers), (np.array([total]), np.array([equality_multiplier]))]


class HomogeneousCertificate(PenaltyCertificate):
    """The certificate of a feasible x when g also has positively homogeneous terms psi(Dx), such as total variation.

    The step brings their multipliers v. As psi* is zero at v and at any fraction of v, they are scaled by the same
    factor t as the losses' gradient. So t D'v joins the gradient, and psi(Dx) - t <v, Dx> joins the gap.

    If another point has given a `lower_bound` on the optimum with the same multipliers, the gap is measured from that.
    """

    def __init__(self, program: Program, point: Point, step: Step, lower_bound: float | None = None) -> None:
        super().__init__(program.separable, point, step)
        self.lower_bound = lower_bound
        self.program = program
        self.terms = program.coupled
        self.pairs = step.subgradients
        if point.x is not step.z:
            # The step's own points belong to its end, and x is another point.
            self.pairs = [(term.operator.apply(point.x), v) for term, (_, v) in zip(self.terms, self.pairs)]
        self.coupled_value = sum(value_ignoring_bounds(term, u) for term, (u, _) in zip(self.terms, self.pairs))
        self.coupled_inner_product = sum(inner(u, v) for u, v in self.pairs)
        self.coupled_gradient = sum(term.operator.adjoint(v) for term, (_, v) in zip(self.terms, self.pairs))
        self.summands = [*self.summands, self.coupled_value]

    @cached_property
    def scalable_gradient(self) -> Array:
        return self.point.loss_gradient + self.coupled_gradient

    @cached_property
    def gradient(self) -> Array:
        return self.point.gradient + self.coupled_gradient

    def fenchel_young_slack(self, factor: float) -> float:
        return super().fenchel_young_slack(factor) + self.coupled_value - factor * self.coupled_inner_product

    @cached_property
    def gap(self) -> float | None:
        """If f is separable, the gap is objective + (f + penalty)*(-D'v), and v is scaled only for flat variables."""
        if self.lower_bound is not None:
            return max(self.objective - self.lower_bound, self.rounding)
        smooth = self.program.smooth
        if not smooth.terms or why_not_separable(smooth, needs_curvature=False):
            return super().gap
        separable = self.program.separable
        coupled_gradient = np.asarray(self.coupled_gradient)
        factor = separable.dual_scale(coupled_gradient, smooth.linear, curved_part_counts(smooth))
        if factor <= 0:
            return super().gap
        conjugates = SeparableConjugate(smooth, separable).value(-factor * coupled_gradient)
        gap = sum(self.summands) + float(conjugates.sum())
        if not np.isfinite(gap):
            return super().gap
        return max(gap, 0.0) + self.rounding + EPSILON * np.abs(conjugates).sum()

    @property
    def _complementarity(self) -> float:
        """|psi(Dx) - <v, Dx>| relative to the objective. It is zero if v is a subgradient at Dx."""
        return abs(self.fenchel_young_slack(1.0)) / self.scale

    @cached_property
    def kkt_residual(self) -> float:
        absolute_sums = (
            entrywise(term.operator, np.abs).adjoint(np.abs(v)) for term, (_, v) in zip(self.terms, self.pairs)
        )
        gradient_scale = sum(absolute_sums) + self.point.gradient_scale
        gradient_scale = gradient_scale + CANCELLATION_FLOOR * gradient_scale.mean()
        return max(self._stationarity(self._least_residual(self.gradient), gradient_scale), self._complementarity)

    def _kkt_residual_with(self, dual_residual: Array) -> float:
        return max(super()._kkt_residual_with(dual_residual), self._complementarity)

    @property
    def subgradients(self) -> Subgradients:
        ridge = self.point.smooth.ridge
        if not ridge.all():
            return [*super().subgradients, *self.pairs]
        # The gap rests on the multiplier at the minimiser z of L. That is exact even where x only nearly meets a bound.
        penalty = self.program.separable
        z = penalty.prox(self.x - self.gradient / ridge, 1 / ridge)
        multiplier = penalty.pieces.nearest_subgradient(z, ridge * (self.x - z) - self.gradient)
        return [(z, multiplier), *self.pairs]
