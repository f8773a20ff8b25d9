"""The Fenchel dual of a sum of functions of single variables plus functions of single rows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.functions.conjugate import SeparableConjugate, why_not_separable
from hpmodel.backend.functions.norms import Square
from hpmodel.backend.functions.penalties.separable import Separable
from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.functions.scalar import Scalar
from hpmodel.backend.functions.smooth import Smooth
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, compressed_rows
from hpmodel.backend.linear.operators.elementary import Gather
from hpmodel.backend.program import Program


def smooth_rows(program: Program) -> list[Term]:
    """Return the terms of f that combine variables, such as the penalties on the margins of a transport plan."""
    return [term for term in program.smooth.terms if not isinstance(term.operator, Gather)]


def row_terms(program: Program) -> list[Term]:
    """Return the terms whose rows get a multiplier, in the order of the dual's variables."""
    return [*program.coupled, *smooth_rows(program)]


def _separable_part(smooth: Smooth) -> Smooth:
    return replace(smooth, terms=tuple(term for term in smooth.terms if isinstance(term.operator, Gather)))


def objection_to_dual(program: Program) -> str:
    """Return why the program has no such dual, or an empty string if it has one."""
    if program.nonpolyhedral or not row_terms(program):
        return "g is not made of linear constraints and piecewise linear rows"
    objection = _objection_to_smooth_rows(program) or why_not_separable(_separable_part(program.smooth))
    if objection or program.linear_rows is None:
        return objection
    rows = program.linear_rows.function
    has_bound = (rows.lower > -np.inf) | (rows.upper < np.inf)
    has_kink = rows.left < rows.right
    if (has_bound & has_kink).any():
        # The conjugate of such a row can have two kinks, and a separable penalty has room for one.
        return "a row has both a kink and a bound"
    return ""


def _objection_to_smooth_rows(program: Program) -> str:
    terms = smooth_rows(program)
    for term in terms:
        function = term.function
        is_invertible = isinstance(function, Scalar) and function.is_invertible and not function.has_flat_parts
        if not (is_invertible or (isinstance(function, Square) and function.width == 1)):
            return "f is not a sum of functions of single variables and rows with known conjugates"
        if not (term.weights.all() and (term.scale is None or term.scale.all())):
            return "some row has no curvature"
    height = sum(term.operator.shape[0] for term in terms)
    # In both cases Newton's method on the variables themselves has the easier models.
    if height > program.size or (terms and _separable_part(program.smooth).is_quadratic):
        return "f couples the variables, and the dual would be no simpler"
    return ""


def row_matrix(program: Program) -> ExplicitMatrix:
    """Return the matrix D, which has a row for each multiplier."""
    matrices = [term.operator.explicit() for term in row_terms(program)]
    if len(matrices) == 1:
        return matrices[0]
    return sp.vstack([compressed_rows(matrix) for matrix in matrices], format="csr")


def dual_of(program: Program) -> tuple[Smooth, Separable]:
    """Return the smooth part and the penalty of the dual, f*(-D'y) + psi*(y).

    Here f is the part of the objective in single variables, with the separable penalty. The dual's first term is f*,
    and each smooth term of rows adds its conjugate as a further one.
    """
    matrix = program.cached(row_matrix)
    height = matrix.shape[0]
    conjugate = SeparableConjugate(_separable_part(program.smooth), program.separable)
    smooth = conjugate.composed(-matrix.T)

    linear = np.zeros(height)
    table = Separable.zero(height).with_full_table(np.arange(height)).table.copy()
    start = 0
    if program.linear_rows is not None:
        start = program.linear_rows.operator.shape[0]
        linear[:start], table[:start] = _conjugate_of_linear_rows(program.linear_rows.function)

    terms = list(smooth.terms)
    for term in smooth_rows(program):
        count = term.operator.shape[0]
        multipliers = Gather(np.arange(start, start + count), np.ones(count), height)
        terms.append(Term(_conjugate_of_smooth_rows(term), np.ones(count), multipliers))
        start += count
    return replace(smooth, terms=tuple(terms), linear=linear), Separable(table)


def _conjugate_of_linear_rows(rows: Piecewise) -> tuple[Array, Array]:
    """Return the conjugate's linear part, and the table of the rest.

    A row with a kink has the conjugate kink * y, for y between its two slopes. A row with bounds has the conjugate
    lower * y + (upper - lower) * max(y, 0), or a linear one on a half-line if only one bound is finite.
    """
    finite_bound = np.where(rows.lower > -np.inf, rows.lower, rows.upper)
    linear = np.where(rows.left < rows.right, rows.kink, finite_bound)
    width = rows.upper - rows.lower
    left_slope = np.zeros(len(linear))
    right_slope = np.where(np.isfinite(width), width, 0.0)
    kink = np.zeros(len(linear))
    lower, upper = rows.dual_interval()
    return linear, np.column_stack([left_slope, right_slope, kink, lower, upper])


def _conjugate_of_smooth_rows(term: Term) -> SeparableConjugate:
    """Return the conjugate of the term as a function of its image, in which it is separable."""
    count = term.operator.shape[0]
    scale = np.ones(count) if term.scale is None else term.scale
    zeros = np.zeros(count)
    if isinstance(term.function, Square):
        return SeparableConjugate(Smooth((), zeros, ridge=2 * term.weights * scale**2, centre=-term.shift() / scale))
    of_image = Term(term.function, term.weights, Gather(np.arange(count), scale, count), term.offset)
    return SeparableConjugate(Smooth((of_image,), linear=zeros, ridge=zeros, centre=zeros))
