"""The Fenchel dual of a sum of functions of single variables plus piecewise linear functions of rows."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np

from hpmodel.backend.functions.conjugate import SeparableConjugate, why_not_separable
from hpmodel.backend.functions.penalties.separable import Separable
from hpmodel.backend.functions.smooth import Smooth
from hpmodel.backend.functions.terms import PiecewiseTerm
from hpmodel.backend.program import Program


def objection_to_dual(program: Program) -> str:
    """Return why the program has no such dual, or an empty string if it has one."""
    if program.linear_rows is None or program.nonpolyhedral:
        return "g is not made of linear constraints and piecewise linear rows"
    objection = why_not_separable(program.smooth)
    if objection:
        return objection
    rows = program.linear_rows.function
    has_bound = (rows.lower > -np.inf) | (rows.upper < np.inf)
    has_kink = rows.left < rows.right
    if (has_bound & has_kink).any():
        # The conjugate of such a row can have two kinks, and a separable penalty has room for one.
        return "a row has both a kink and a bound"
    return ""


def dual_of(program: Program) -> tuple[Smooth, Separable]:
    """Return the smooth part and the penalty of the dual, f*(-D'y) + psi*(y). Here f includes the separable penalty.

    A row with a kink has the conjugate kink * y, for y between its two slopes. A row with bounds has the conjugate
    lower * y + (upper - lower) * max(y, 0), or a linear one on a half-line if only one bound is finite. The linear
    terms go into the smooth part.
    """
    term = cast(PiecewiseTerm, program.linear_rows)
    rows = term.function
    finite_bound = np.where(rows.lower > -np.inf, rows.lower, rows.upper)
    linear = np.where(rows.left < rows.right, rows.kink, finite_bound)
    conjugate = SeparableConjugate(program.smooth, program.separable)
    smooth = replace(conjugate.composed(-term.operator.explicit().T), linear=linear)

    width = rows.upper - rows.lower
    left_slope = np.zeros(len(linear))
    right_slope = np.where(np.isfinite(width), width, 0.0)
    kink = np.zeros(len(linear))
    lower, upper = rows.dual_interval()
    return smooth, Separable(np.column_stack([left_slope, right_slope, kink, lower, upper]))
