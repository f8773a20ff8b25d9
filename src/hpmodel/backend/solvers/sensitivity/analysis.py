"""How an answer moves when its optimality conditions are disturbed, and whether that move is a derivative."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpmodel.backend.functions.piecewise import INFINITE
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.judge.scaling import column_scales, row_scales
from hpmodel.backend.linear.arrays import Array, largest
from hpmodel.backend.linear.hessian import Hessian
from hpmodel.backend.linear.operators import Gather, Product
from hpmodel.backend.solvers.sensitivity.faces import Face, Side
from hpmodel.backend.solvers.sensitivity.system import FaceSystem, Response

_STIFF = 1e6  # times the curvature: each refinement then gains about as many digits as rounding leaves it
_SLACK_FORCE = 0.01  # of the curvature times x: the size of the forces where no constraint pushes
_SMALL = 1e-3  # of the distances in the data: a smaller x has no size of its own
_UNRESISTED = 1e-3  # of a force: if more of it meets no resistance, the answer is not unique
_DISTINCT = 1e-4  # of a move: the difference between two sides that makes a kink


def _without_scale(term: Term) -> Term:
    if term.scale is None:
        return term
    rows = Gather(np.arange(len(term.scale)), term.scale, len(term.scale))
    return replace(term, operator=Product(rows, term.operator), scale=None)


class Sensitivity:
    """For the minimiser x of linear @ x + the terms.

    `multipliers` are by the entries' numbers. Those of smooth terms may be NaN, and are then filled in.
    """

    def __init__(self, terms: Sequence[Term], linear: Array, x: Array, multipliers: Array) -> None:
        self.multipliers = multipliers.copy()
        self.smooth: list[Term] = []
        self.terms: list[Term] = []
        arguments, parts, forces = [], [], np.abs(linear)
        for term in map(_without_scale, terms):
            function = term.function
            argument = np.clip(term.argument(term.operator.apply(x)), -INFINITE, INFINITE)
            if function.is_smooth and not function.is_finite_at_edge:
                _, self.multipliers[term.numbers], curvature = function.expand(argument, term.weights)
                parts.append((term.operator, curvature))
                self.smooth.append(term)
            else:
                if np.isnan(self.multipliers[term.numbers]).any():
                    self.multipliers[term.numbers] = np.nan_to_num(function.expand(argument, term.weights)[1])
                self.terms.append(term)
                arguments.append(argument)
            forces = forces + np.abs(term.operator.adjoint(self.multipliers[term.numbers]))
        self.multipliers[np.isnan(self.multipliers)] = 0.0
        self.hessian = Hessian(np.zeros(len(x)), tuple(parts))

        bends = self.hessian.diagonal_estimate()
        self.columns = column_scales(self.terms, bends)
        self.rows = [row_scales(term, self.columns) for term in self.terms]
        force, bend = largest(forces * self.columns), float(np.mean(bends * self.columns**2))
        size = max(largest(x / self.columns), self._least_size(force / bend if bend else np.inf)) or 1.0
        self.unit = max(force / size, _SLACK_FORCE * bend) or 1.0
        self.stiffening = _STIFF * max(1.0, bend / self.unit)
        self.faces = [
            Face(term, argument, self.multipliers[term.numbers], self.unit * row**2, size / row)
            for term, argument, row in zip(self.terms, arguments, self.rows)
        ]
        self._systems: dict[Side, FaceSystem] = {}

    def _least_size(self, free_move: float) -> float:
        """For an answer that is zero up to rounding. The forces would move x so far, or until it meets a kink."""
        offsets = [np.abs(term.shift()) * term.function.to_entries(row) for term, row in zip(self.terms, self.rows)]
        distances = np.concatenate([[free_move], *offsets])
        distances = distances[(distances > 0) & (distances < INFINITE)]
        return _SMALL * min(float(np.median(distances)), free_move) if len(distances) else 0.0

    def _system(self, side: Side) -> FaceSystem:
        if side not in self._systems:
            faces = [face.linearised(side, self.stiffening) for face in self.faces]
            self._systems[side] = FaceSystem(self.hessian, self.terms, faces, self.columns, self.stiffening * self.unit)
        return self._systems[side]

    def _whole_force(self, force: Array, shifts: Array) -> Array:
        """A shift of a smooth term is a force too."""
        for term, (operator, curvature) in zip(self.smooth, self.hessian.parts):
            force = force + operator.adjoint(curvature.apply(shifts[term.numbers]))
        return force

    def _response(self, side: Side, force: Array, shifts: Array) -> Response:
        own_shifts = [shifts[term.numbers] for term in self.terms]
        return self._system(side).respond(self._whole_force(force, shifts), own_shifts)

    def move(self, force: Array, shifts: Array) -> Array:
        """That of x, for a change in the gradient and shifts of the entries."""
        return self._response(Side.FOUND, force, shifts).move

    def adjoint(self, weights: Array) -> tuple[Array, Array]:
        """The gradient of weights @ move, in the force and in the shifts. The system is symmetric."""
        in_shifts = np.zeros(len(self.multipliers))
        response = self._response(Side.FOUND, weights, in_shifts)
        for term, (operator, curvature) in zip(self.smooth, self.hessian.parts):
            in_shifts[term.numbers] = curvature.apply(operator.apply(response.move))
        for term, multiplier_move in zip(self.terms, response.multiplier_moves):
            in_shifts[term.numbers] = multiplier_move
        return response.move, in_shifts

    def is_unique(self, watched: Array) -> bool:
        """Whether any force on the watched unknowns meets resistance."""
        force = watched * np.random.default_rng(0).uniform(0.5, 1.5, len(watched)) / self.columns
        side = Side.HELD if self._has_borders else Side.FOUND
        response = self._response(side, force, np.zeros(len(self.multipliers)))
        return largest(response.imbalance * self.columns) <= _UNRESISTED

    @property
    def _has_borders(self) -> bool:
        return any(face.is_borderline.any() for face in self.faces)

    def kinks(self, force: Array, shifts: Array, watched: Array) -> Array:
        """Marks on the entries that give the watched unknowns another move in the opposite direction."""
        sides = (Side.HELD, Side.RELEASED) if self._has_borders else (Side.FOUND,)
        responses = [self._response(side, force, shifts) for side in sides]
        moves = [response.move / self.columns for response in responses]
        least = _DISTINCT * max(largest(moves[0]), self._size_of_cause(force, shifts))
        sides_differ = largest((moves[0] - moves[-1])[watched]) > least
        marks = np.zeros(len(self.multipliers), bool)
        for number, (term, face, row) in enumerate(zip(self.terms, self.faces, self.rows)):
            spread = term.function.to_entries
            # Rows that cannot all stay on their faces must part, in another way for each direction.
            misfit = np.max([np.abs(response.misfits[number]) for response in responses], axis=0)
            parts_company = misfit * spread(row) > least
            marks[term.numbers] = parts_company | (sides_differ & spread(face.is_borderline))
        return marks

    def _size_of_cause(self, force: Array, shifts: Array) -> float:
        """The move that so large a disturbance would typically cause. It tells a move of zero from its rounding."""
        shifted = [largest(shifts[t.numbers] * t.function.to_entries(row)) for t, row in zip(self.terms, self.rows)]
        pushed = largest(self._whole_force(force, shifts) * self.columns) / self.unit
        return _SLACK_FORCE * max([pushed, *shifted])
