"""The second half of a KKT test: how far the objective could still fall.

A residual is judged beside the forces that it is the sum of. Where a stiff term or a huge cost dominates those, a
residual that passes can still leave the mild terms far from their optimum. So the residual is also held against the
objective itself. What a term's curvature can take up by a tiny step, such as the rounding in a stiff term's gradient,
costs only that step's gain.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpmodel.backend.budget import Budget
from hpmodel.backend.linear.arrays import TINY, Array, inner, largest
from hpmodel.backend.linear.hessian import Hessian
from hpmodel.backend.linear.newton_system import NewtonSystem

LENIENCE = 100  # a residual times the size of x bounds the fall only roughly, so it may be this many tolerances
FORCE_ROUNDING = 1e-14  # of the forces on a variable: a smaller residual is the rounding of their sum
_EXACT_FIT, _ROUNDED_FIT = 1e-10, 1e-16  # of x'Hx: the size of an objective of zero; and the least, if that exceeds one
_FLATTEST = 1e-6  # of the curvature at which x would double the objective: less is no curvature at all
_REFINEMENTS = 8  # of the step, since stiff curvature leaves few digits in one solve
_ACCURACY = 1e-10  # of each


class Descent(NamedTuple):
    fall: float  # relative to the objective
    residual: Array  # after the step
    length: float  # of the step, relative to x


def unexplained(residual: Array, forces: Array, columns: Array) -> float:
    """The largest force that is left over, with the columns scaled."""
    return largest(np.maximum(np.abs(residual) - FORCE_ROUNDING * forces, 0) * columns)


class DescentTest(NamedTuple):
    """`residual_after` gives the residual once the gradient has changed by so much."""

    x: Array
    hessian: Hessian
    residual_after: Callable[[Array], Array]
    forces: Array
    columns: Array
    size: float  # of x, with the columns scaled
    scale: float  # of the objective
    movable: Array  # the variables that the step may move

    def _first_order(self, residual: Array) -> float:
        return unexplained(residual, self.forces, self.columns) * self.size / LENIENCE

    def without_step(self) -> float:
        return self._first_order(self.residual_after(np.zeros(len(self.x)))) / self.scale

    def with_step(self) -> Descent:
        step, hessian, movable = np.zeros(len(self.x)), self.hessian, self.movable
        bent = inner(hessian.diagonal_estimate(), self.x**2)
        scale = max(self.scale, min(_EXACT_FIT * bent, 1.0), _ROUNDED_FIT * bent)
        residual = self.residual_after(step)
        if len(movable) and hessian.diagonal_estimate().any():
            pull = _FLATTEST * scale / np.maximum((self.size * self.columns[movable]) ** 2, TINY)
            inverse = NewtonSystem().prepared(hessian.restricted(movable).plus_diagonal(pull), Budget(), _ACCURACY)
            for _ in range(_REFINEMENTS):
                trial = step.copy()
                trial[movable] -= inverse(residual[movable])
                following = self.residual_after(hessian.apply(trial))
                if not largest(following * self.columns) < largest(residual * self.columns) / 2:
                    break
                step, residual = trial, following
        fall = max(hessian.norm(step) ** 2 / 2, self._first_order(residual)) / scale
        return Descent(fall, residual, largest(step / self.columns) / max(self.size, TINY))
