"""The first-order change in a solution under a perturbation, and the checks that it is a true derivative."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpmodel.backend.functions.piecewise import INFINITE
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.judge.scaling import column_scales, row_scales
from hpmodel.backend.linear.arrays import Array, max_abs
from hpmodel.backend.linear.hessian import Hessian
from hpmodel.backend.linear.operators.compound import Product
from hpmodel.backend.linear.operators.elementary import Gather
from hpmodel.backend.solvers.sensitivity.face_system import FaceSystem, Response
from hpmodel.backend.solvers.sensitivity.faces import Side, face_of

# The penalty in the linear system is this many times the curvature. Each refinement then gains about as many digits as
# rounding leaves it.
_PENALTY_FACTOR = 1e6

# Where no constraint is active the gradients vanish, and their size is taken to be this fraction of curvature times x.
_MIN_GRADIENT_SIZE = 0.01

# An x below this fraction of the distances in the data has no size of its own.
_MIN_X_SIZE = 1e-3

# If more than this fraction of a change in the gradient cannot be balanced, the solution is not unique.
_UNBALANCED = 1e-3

# If the changes in x on the two sides of a border differ by more than this fraction, the solution has a kink.
_KINK_THRESHOLD = 1e-4

# A change in x is measured as if it were at least this fraction of what its perturbation would typically cause. That
# tells a change of zero from its rounding.
_MIN_CHANGE_SIZE = 0.01


class Sensitivity:
    """The derivative of the minimiser x of <linear, x> + the terms.

    A perturbation is a `gradient_change`, with one entry for each variable, and `shifts` of the terms' arguments.
    Shifts and multipliers are single vectors, in which a term's entries are at `term.numbers`.

    Attributes
    ----------
    multipliers
        The given multipliers, completed by the gradients of smooth terms, for which the caller may pass NaN.
    smooth_terms, hessian
        The terms that are smooth around x, and their Hessian, which has one part for each.
    nonsmooth_terms, faces
        The other terms, and the face of each.
    column_scales, row_scales
        The equilibration of the nonsmooth terms.
    penalty
        The typical ratio of a gradient to x, in scaled variables.
    """

    def __init__(self, terms: Sequence[Term], linear: Array, x: Array, multipliers: Array) -> None:
        self.multipliers = multipliers.copy()
        self.smooth_terms: list[Term] = []
        self.nonsmooth_terms: list[Term] = []
        self._systems: dict[Side, FaceSystem] = {}

        nonsmooth_arguments = []
        hessian_parts = []
        gradient_scale = np.abs(linear)
        for term in map(_with_scale_in_operator, terms):
            function = term.function
            argument = np.clip(term.argument(term.operator.apply(x)), -INFINITE, INFINITE)
            if function.is_smooth and not function.is_finite_at_edge:
                _, gradient, curvature = function.expand(argument, term.weights)
                self.multipliers[term.multiplier_indices] = gradient
                self.smooth_terms.append(term)
                hessian_parts.append((term.operator, curvature))
            else:
                if np.isnan(self.multipliers[term.multiplier_indices]).any():
                    # The solver took the term as smooth, but x may lie on the boundary of its domain.
                    _, gradient, _ = function.expand(argument, term.weights)
                    self.multipliers[term.multiplier_indices] = np.nan_to_num(gradient)
                self.nonsmooth_terms.append(term)
                nonsmooth_arguments.append(argument)
            gradient_scale = gradient_scale + np.abs(term.operator.adjoint(self.multipliers[term.multiplier_indices]))
        self.multipliers[np.isnan(self.multipliers)] = 0.0
        self.hessian = Hessian(np.zeros(len(x)), tuple(hessian_parts))
        self._find_faces(x, nonsmooth_arguments, gradient_scale)

    def _find_faces(self, x: Array, arguments: list[Array], gradient_scale: Array) -> None:
        """Set the scales and the penalty, and with them the face of each nonsmooth term."""
        curvatures = self.hessian.diagonal_estimate()
        self.column_scales = column_scales(self.nonsmooth_terms, curvatures)
        self.row_scales = [row_scales(term, self.column_scales) for term in self.nonsmooth_terms]

        gradient_size = max_abs(gradient_scale * self.column_scales)
        mean_curvature = float(np.mean(curvatures * self.column_scales**2))
        newton_step_size = gradient_size / mean_curvature if mean_curvature else np.inf
        # Where the data gives no size at all, one is as good as any.
        x_size = max(max_abs(x / self.column_scales), self._least_x_size(newton_step_size)) or 1.0
        self.penalty = max(gradient_size / x_size, _MIN_GRADIENT_SIZE * mean_curvature) or 1.0
        self._penalty_factor = _PENALTY_FACTOR * max(1.0, mean_curvature / self.penalty)

        self.faces = [
            face_of(
                term, argument, self.multipliers[term.multiplier_indices], self.penalty * scales**2, x_size / scales
            )
            for term, argument, scales in zip(self.nonsmooth_terms, arguments, self.row_scales)
        ]

    def _least_x_size(self, newton_step_size: float) -> float:
        """A size for an x that is zero up to rounding, from how far the gradients would move it, up to a kink."""
        offsets = [
            np.abs(term.shift()) * term.function.to_entries(scales)
            for term, scales in zip(self.nonsmooth_terms, self.row_scales)
        ]
        distances = np.concatenate([[newton_step_size], *offsets])
        distances = distances[(distances > 0) & (distances < INFINITE)]
        if not len(distances):
            return 0.0
        return _MIN_X_SIZE * min(float(np.median(distances)), newton_step_size)

    def solution_change(self, gradient_change: Array, shifts: Array) -> Array:
        """The change dx that the perturbation causes."""
        return self._response(Side.FOUND, gradient_change, shifts).dx

    def adjoint(self, weights: Array) -> tuple[Array, Array]:
        """The gradients of <weights, dx> with respect to the gradient change and to the shifts.

        The linear system is symmetric, so they are the dx and the dy that a gradient change of `weights` causes.
        """
        response = self._response(Side.FOUND, weights, np.zeros(len(self.multipliers)))
        dy = np.zeros(len(self.multipliers))
        for term, (operator, curvature) in zip(self.smooth_terms, self.hessian.parts):
            dy[term.multiplier_indices] = curvature.apply(operator.apply(response.dx))
        for term, change in zip(self.nonsmooth_terms, response.dy):
            dy[term.multiplier_indices] = change
        return response.dx, dy

    def is_unique(self, watched: Array) -> bool:
        """Whether the solution is unique in the variables that `watched` marks.

        It is if curvature and held rows can balance any change in their gradient, and one random change tests that.
        """
        gradient_change = watched * np.random.default_rng(0).uniform(0.5, 1.5, len(watched)) / self.column_scales
        side = Side.HELD if self._has_borderline_rows else Side.FOUND
        response = self._response(side, gradient_change, np.zeros(len(self.multipliers)))
        return max_abs(response.dual_residual * self.column_scales) <= _UNBALANCED

    def kinked_entries(self, gradient_change: Array, shifts: Array, watched: Array) -> Array:
        """Marks the terms' entries that keep the solution from being differentiable along the perturbation.

        Borderline rows are marked if holding and releasing them changes the watched variables differently. So are
        rows that cannot all stay on their faces, since which of them leave depends on the perturbation's sign.
        """
        sides = (Side.HELD, Side.RELEASED) if self._has_borderline_rows else (Side.FOUND,)
        responses = [self._response(side, gradient_change, shifts) for side in sides]
        first_dx = responses[0].dx / self.column_scales
        last_dx = responses[-1].dx / self.column_scales
        least_change = _MIN_CHANGE_SIZE * self._typical_change(gradient_change, shifts)
        threshold = _KINK_THRESHOLD * max(max_abs(first_dx), least_change)
        sides_differ = max_abs((first_dx - last_dx)[watched]) > threshold

        is_marked = np.zeros(len(self.multipliers), bool)
        for number, (term, face, scales) in enumerate(zip(self.nonsmooth_terms, self.faces, self.row_scales)):
            violation = np.max([np.abs(response.face_violations[number]) for response in responses], axis=0)
            leaves_face = violation * term.function.to_entries(scales) > threshold
            is_marked[term.multiplier_indices] = leaves_face | (
                sides_differ & term.function.to_entries(face.is_borderline)
            )
        return is_marked

    @property
    def _has_borderline_rows(self) -> bool:
        return any(face.is_borderline.any() for face in self.faces)

    def _system(self, side: Side) -> FaceSystem:
        if side not in self._systems:
            faces = [face.linearised(side, self._penalty_factor) for face in self.faces]
            penalty = self._penalty_factor * self.penalty
            self._systems[side] = FaceSystem(self.hessian, self.nonsmooth_terms, faces, self.column_scales, penalty)
        return self._systems[side]

    def _response(self, side: Side, gradient_change: Array, shifts: Array) -> Response:
        nonsmooth_shifts = [shifts[term.multiplier_indices] for term in self.nonsmooth_terms]
        return self._system(side).solve(self._total_gradient_change(gradient_change, shifts), nonsmooth_shifts)

    def _total_gradient_change(self, gradient_change: Array, shifts: Array) -> Array:
        """The gradient change, plus that which the shifts of the smooth terms cause."""
        for term, (operator, curvature) in zip(self.smooth_terms, self.hessian.parts):
            gradient_change = gradient_change + operator.adjoint(curvature.apply(shifts[term.multiplier_indices]))
        return gradient_change

    def _typical_change(self, gradient_change: Array, shifts: Array) -> float:
        """The size of the change in scaled x that so large a perturbation would typically cause."""
        from_gradient = (
            max_abs(self._total_gradient_change(gradient_change, shifts) * self.column_scales) / self.penalty
        )
        from_shifts = [
            max_abs(shifts[term.multiplier_indices] * term.function.to_entries(scales))
            for term, scales in zip(self.nonsmooth_terms, self.row_scales)
        ]
        return max([from_gradient, *from_shifts])


def _with_scale_in_operator(term: Term) -> Term:
    if term.scale is None:
        return term
    scaling = Gather(np.arange(len(term.scale)), term.scale, len(term.scale))
    return replace(term, operator=Product(scaling, term.operator), scale=None)
