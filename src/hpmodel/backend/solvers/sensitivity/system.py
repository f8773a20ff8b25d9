"""The linearised optimality conditions on one choice of faces, solved by a stiff penalty and then refined."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpmodel.backend.budget import Budget
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.linear.arrays import Array, largest, ratio
from hpmodel.backend.linear.hessian import Hessian
from hpmodel.backend.linear.newton_system import NewtonSystem
from hpmodel.backend.linear.operators import Gather
from hpmodel.backend.solvers.sensitivity.faces import Linearised

_PULL = 1e-14  # of the diagonal, which makes the matrix definite where nothing holds a variable
_INNER_ACCURACY = 1e-9  # of conjugate gradients, whose error the refinement removes
_MOST_REFINEMENTS = 50
_SETTLED = 1e-13  # of the move: a smaller correction is rounding
_STALLED = 0.98  # the factor by which a correction must shrink for another to be worth making


@dataclass(frozen=True)
class Response:
    move: Array
    multiplier_moves: list[Array]
    imbalance: Array  # the force that nothing resists
    misfits: list[Array]  # by how much each term's rows leave their face


class FaceSystem:
    """Variables that a row of their own holds drop out, so that a sparse answer needs only its support.

    `columns` are the variables' units, and `stiffness` is that of a held row in those units.
    """

    def __init__(
        self, hessian: Hessian, terms: Sequence[Term], faces: Sequence[Linearised], columns: Array, stiffness: float
    ) -> None:
        self.hessian, self.terms, self.faces, self.columns = hessian, terms, faces, columns
        self.holds, parts = np.zeros(len(columns)), list(hessian.parts)
        self.is_holding = [isinstance(t.operator, Gather) and t.function.is_polyhedral for t in terms]
        for term, face, is_holding in zip(terms, faces, self.is_holding):
            if is_holding:
                self.holds += term.operator.adjoint(face.curvature.apply(term.operator.apply(np.ones(len(columns)))))
            else:
                parts.append((term.operator, face.curvature))
        self.free = np.flatnonzero(self.holds == 0)
        self.whole = Hessian(hessian.diagonal, tuple(parts))
        if len(self.free):
            diagonal = self.whole.diagonal_estimate()
            least = stiffness / columns**2
            pull = _PULL * np.where(diagonal > _PULL * least, diagonal, least)[self.free]
            matrix = self.whole.restricted(self.free).plus_diagonal(pull)
            self.inverse = NewtonSystem().prepared(matrix, Budget(), _INNER_ACCURACY)

    def respond(self, force: Array, shifts: Sequence[Array]) -> Response:
        """To a change in the gradient, and to shifts of the terms' arguments."""
        move = self._held_move(shifts)
        multipliers = [np.zeros(len(shift)) for shift in shifts]
        last_correction = np.inf
        for count in range(_MOST_REFINEMENTS):
            earlier, multipliers = multipliers, self._multipliers(move, shifts, multipliers)
            step = self._step(self._imbalance(force, move, multipliers))
            move = move + step
            multipliers = [y + extra for y, extra in zip(multipliers, self._stiff_forces(step))]
            correction = largest(step / self.columns)
            has_stalled = count > 1 and correction > _STALLED * last_correction
            if count and (has_stalled or correction <= _SETTLED * largest(move / self.columns)):
                break
            last_correction = correction
        misfits = [face.compliance * (y - before) for face, y, before in zip(self.faces, multipliers, earlier)]
        imbalance = self._imbalance(force, move, multipliers)
        slip = ratio(imbalance, self.holds)
        for number in np.flatnonzero(self.is_holding).tolist():
            operator, face = self.terms[number].operator, self.faces[number]
            multipliers[number] = face.curvature.apply(operator.apply(slip))
            misfits[number] = (face.curvature.diagonal > 0) * (operator.apply(move) + shifts[number])
        return Response(move, multipliers, np.where(self.holds == 0, imbalance, 0.0), misfits)

    def _held_move(self, shifts: Sequence[Array]) -> Array:
        total = np.zeros(len(self.columns))
        for number in np.flatnonzero(self.is_holding).tolist():
            total -= self.terms[number].operator.adjoint(self.faces[number].curvature.apply(shifts[number]))
        return ratio(total, self.holds)

    def _multipliers(self, move: Array, shifts: Sequence[Array], multipliers: list[Array]) -> list[Array]:
        return [
            y if is_holding else face.curvature.apply(term.operator.apply(move) + shift + face.compliance * y)
            for term, face, is_holding, shift, y in zip(self.terms, self.faces, self.is_holding, shifts, multipliers)
        ]

    def _stiff_forces(self, step: Array) -> list[Array]:
        return [face.curvature.apply(term.operator.apply(step)) for term, face in zip(self.terms, self.faces)]

    def _imbalance(self, force: Array, move: Array, multipliers: list[Array]) -> Array:
        total = force + self.hessian.apply(move)
        for term, y in zip(self.terms, multipliers):
            total += term.operator.adjoint(y)
        return -total

    def _step(self, imbalance: Array) -> Array:
        step = np.zeros(len(imbalance))
        if len(self.free):
            step[self.free] = self.inverse(imbalance[self.free])
        return step
