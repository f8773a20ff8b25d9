"""The linearised optimality conditions on one choice of faces, and their solution by the method of multipliers."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hpmodel.backend.budget import Budget
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.linear.arrays import Array, divide_or_zero, max_abs
from hpmodel.backend.linear.hessian import Hessian
from hpmodel.backend.linear.newton_system import NewtonSystem
from hpmodel.backend.linear.operators.elementary import Gather
from hpmodel.backend.solvers.sensitivity.faces import LinearisedFace

# This fraction of the diagonal is added to it, which makes the matrix definite where nothing determines a variable.
_REGULARISATION = 1e-14

# Conjugate gradients need only this relative accuracy, since the refinement removes their error.
_SOLVE_ACCURACY = 1e-9

# The solution is refined at most this many times.
_MAX_REFINEMENTS = 50

# A correction below this fraction of dx is rounding.
_CONVERGED = 1e-13

# A correction must be at most this fraction of the last one for another to be worth making.
_STALLED = 0.98


@dataclass(frozen=True)
class Response:
    """The solution of the linearised conditions, and by how much it fails to meet them.

    Attributes
    ----------
    dx, dy
        The changes in x and in each term's multiplier.
    dual_residual
        What is left of -(dq + H dx + sum(D' dy)). It is not zero if dq has a part along which x is not determined.
    face_violations
        For each term, how far its rows leave their face. They are not zero if the shifts contradict each other.
    """

    dx: Array
    dy: list[Array]
    dual_residual: Array
    face_violations: list[Array]


class FaceSystem:
    """Solves H dx + sum(D' dy) = -dq together with each face's condition dy = C (D dx + dd + dy / sigma).

    Each round updates dy by that condition, and then corrects dx by one solve with H + sum(D'CD). A *simple* term is a
    polyhedral one whose D only selects variables, such as bounds or an l1 norm. The variables that such terms hold are
    eliminated first, so that a sparse solution needs a matrix only as large as its support.

    `penalty` is that of a held row, in the scaled variables x / column_scales.
    """

    def __init__(
        self,
        hessian: Hessian,
        terms: Sequence[Term],
        faces: Sequence[LinearisedFace],
        column_scales: Array,
        penalty: float,
    ) -> None:
        self.hessian = hessian
        self.terms = terms
        self.faces = faces
        self.column_scales = column_scales
        self.is_simple = [isinstance(term.operator, Gather) and term.function.is_polyhedral for term in terms]

        # The simple terms' D'CD is diagonal, and is positive for the variables that they hold.
        self.simple_diagonal = np.zeros(len(column_scales))
        hessian_parts = list(hessian.parts)
        for term, face, is_simple in zip(terms, faces, self.is_simple):
            if is_simple:
                selected = term.operator.apply(np.ones(len(column_scales)))
                self.simple_diagonal += term.operator.adjoint(face.curvature.apply(selected))
            else:
                hessian_parts.append((term.operator, face.curvature))

        self.free = np.flatnonzero(self.simple_diagonal == 0)
        if len(self.free):
            self._solve_for_free = self._factorise(Hessian(hessian.diagonal, tuple(hessian_parts)), penalty)

    def _factorise(self, matrix: Hessian, penalty: float) -> Callable[[Array], Array]:
        """A solver for the regularised block of the free variables."""
        diagonal = matrix.diagonal_estimate()
        # A variable with next to no curvature is regularised as if a row held it.
        held_diagonal = penalty / self.column_scales**2
        reference = np.where(diagonal > _REGULARISATION * held_diagonal, diagonal, held_diagonal)
        block = matrix.restricted(self.free).plus_diagonal(_REGULARISATION * reference[self.free])
        return NewtonSystem().inverse_of(block, Budget(), _SOLVE_ACCURACY)

    def solve(self, gradient_change: Array, shifts: Sequence[Array]) -> Response:
        """The response to a change dq in the gradient and to a shift dd in each term's argument."""
        dx, dy, previous_dy = self._iterate(gradient_change, shifts)
        # The method of multipliers changes dy by the penalty times the violation.
        face_violations = [face.inverse_penalty * (new - old) for face, new, old in zip(self.faces, dy, previous_dy)]

        # The simple terms' multipliers cancel the residual in the variables that they hold.
        residual = self._dual_residual(gradient_change, dx, dy)
        residual_per_penalty = divide_or_zero(residual, self.simple_diagonal)
        for number, (term, face, is_simple) in enumerate(zip(self.terms, self.faces, self.is_simple)):
            if is_simple:
                dy[number] = face.curvature.apply(term.operator.apply(residual_per_penalty))
                is_held = face.curvature.diagonal > 0
                face_violations[number] = is_held * (term.operator.apply(dx) + shifts[number])
        return Response(dx, dy, np.where(self.simple_diagonal == 0, residual, 0.0), face_violations)

    def _iterate(self, gradient_change: Array, shifts: Sequence[Array]) -> tuple[Array, list[Array], list[Array]]:
        """Run the method of multipliers. Returns dx, dy, and the dy of the round before the last."""
        dx = self._change_in_held_variables(shifts)
        dy = [np.zeros(len(shift)) for shift in shifts]
        last_size = np.inf
        for refinement in range(_MAX_REFINEMENTS):
            previous_dy = dy
            dy = self._updated_multipliers(dx, shifts, previous_dy)
            correction = self._correction(self._dual_residual(gradient_change, dx, dy))
            dx = dx + correction
            dy = [
                change + face.curvature.apply(term.operator.apply(correction))
                for change, term, face in zip(dy, self.terms, self.faces)
            ]

            # The first correction is the whole of dx, so it says nothing about the rate of convergence.
            size = max_abs(correction / self.column_scales)
            has_stalled = refinement > 1 and size > _STALLED * last_size
            has_converged = refinement > 0 and size <= _CONVERGED * max_abs(dx / self.column_scales)
            if has_stalled or has_converged:
                break
            last_size = size
        return dx, dy, previous_dy

    def _change_in_held_variables(self, shifts: Sequence[Array]) -> Array:
        """The dx that undoes the shifts of the simple terms' held rows, in least squares if they disagree."""
        total = np.zeros(len(self.column_scales))
        for term, face, is_simple, shift in zip(self.terms, self.faces, self.is_simple, shifts):
            if is_simple:
                total -= term.operator.adjoint(face.curvature.apply(shift))
        return divide_or_zero(total, self.simple_diagonal)

    def _updated_multipliers(self, dx: Array, shifts: Sequence[Array], dy: list[Array]) -> list[Array]:
        updated = []
        for term, face, is_simple, shift, change in zip(self.terms, self.faces, self.is_simple, shifts, dy):
            if not is_simple:
                change = face.curvature.apply(term.operator.apply(dx) + shift + face.inverse_penalty * change)
            updated.append(change)
        return updated

    def _dual_residual(self, gradient_change: Array, dx: Array, dy: list[Array]) -> Array:
        total = gradient_change + self.hessian.apply(dx)
        for term, change in zip(self.terms, dy):
            total += term.operator.adjoint(change)
        return -total

    def _correction(self, residual: Array) -> Array:
        correction = np.zeros(len(residual))
        if len(self.free):
            correction[self.free] = self._solve_for_free(residual[self.free])
        return correction
