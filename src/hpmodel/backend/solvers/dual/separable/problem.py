"""The dual of a sum of functions of single variables plus piecewise linear rows."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np

from hpmodel.backend.functions.conjugate import SeparableConjugate, inseparability
from hpmodel.backend.functions.penalties import Separable
from hpmodel.backend.functions.smooth import Smooth
from hpmodel.backend.functions.terms import PiecewiseTerm
from hpmodel.backend.program import Program


def objection(program: Program) -> str:
    """Why the program has no such dual, or nothing."""
    if program.linear_rows is None or program.nonpolyhedral:
        return "g is not made of linear constraints and piecewise linear rows"
    if reason := inseparability(program.smooth):
        return reason
    function = program.linear_rows.function
    is_bounded = (function.lower > -np.inf) | (function.upper < np.inf)
    return "a row has both a kink and a bound" * bool((is_bounded & (function.left < function.right)).any())


def dual_of(program: Program) -> tuple[Smooth, Separable]:
    """f*(-D'y) + psi*(y). A kink becomes an interval with a linear cost, and an interval a kink at zero."""
    rows = cast(PiecewiseTerm, program.linear_rows)
    left, right, kink, lower, upper = rows.function.fields
    least, most = rows.function.dual_interval()
    slope = np.where(left < right, kink, np.where(lower > -np.inf, lower, upper))
    spread = np.where(np.isfinite(upper - lower), upper - lower, 0.0)
    zeros = np.zeros(len(slope))
    conjugate = SeparableConjugate(program.smooth, program.separable)
    smooth = replace(conjugate.composed(-rows.operator.explicit().T), linear=slope)
    return smooth, Separable(np.column_stack([zeros, spread, zeros, least, most]))
