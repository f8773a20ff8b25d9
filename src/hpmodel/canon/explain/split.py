"""The split of a model into f + g, written in the user's own atoms and constraints."""

from __future__ import annotations

import numpy as np

from hpmodel.backend.functions.cones import ConeKind
from hpmodel.backend.functions.epigraph import Epigraph
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.linear.arrays import Array
from hpmodel.canon.explain.wording import brief, listed, name_of_part, variables_at
from hpmodel.canon.form import CanonicalForm
from hpmodel.constraints import Constraint, MatrixInequality
from hpmodel.expressions.expression import Expression

# A weight with at most this many significant digits is likely to be one that the user typed.
_TYPED_DIGITS = 3
# A term that was stacked from more atoms than this shows only its first.
_MOST_ATOMS = 3
_CONE_PROGRAMS = {ConeKind.SECOND_ORDER: "second-order cone program", ConeKind.SEMIDEFINITE: "semidefinite program"}


def standard_class(form: CanonicalForm) -> str | None:
    """The textbook's name for the model, such as "linear program", if it has one."""
    if form.has_integers:
        return f"linear program in which {len(form.integers):,} must be whole numbers"
    cones = [term.function.cone for term in form.coupled]
    if None in cones or not form.smooth.is_quadratic:
        return None
    widest = max((cone for cone in cones if cone is not None), default=ConeKind.NONNEGATIVE)
    if widest > ConeKind.NONNEGATIVE:
        return _CONE_PROGRAMS.get(widest)
    return "quadratic program" if form.smooth.terms or form.smooth.has_ridge else "linear program"


def smooth_summands(form: CanonicalForm) -> list[str]:
    """The terms of f, apart from its ridge and linear parts."""
    return [summand for term in form.smooth.terms for summand in _summands(form, term)]


def quadratic_summands(form: CanonicalForm) -> list[str]:
    """The ridge and linear parts of f."""
    smooth = form.smooth
    summands = []
    for variable in variables_at(form, smooth.ridge > 0):
        # An off-diagonal unknown of a symmetric variable holds two of its entries.
        unknowns, counts = np.unique(form.columns[variable], return_counts=True)
        weights = smooth.ridge[unknowns] / counts / 2
        argument = name_of_part(variable, weights > 0)
        if smooth.centre[unknowns].any():
            argument += " - centre"
        summands.append(f"{_factor(weights[weights > 0])}sum_squares({argument})")
    if smooth.has_linear:
        names = listed(variables_at(form, smooth.linear != 0)) or "auxiliary variables"
        summands.append(f"linear({names})")
    return summands


def nonsmooth_summands(form: CanonicalForm) -> list[str]:
    """The terms of g: the penalties on single variables and on rows, the linear constraints, and all others."""
    summands = _separable_penalties(form)
    if form.linear_rows is not None and not form.linear_rows.function.is_indicator:
        penalties = [source for source in form.linear_rows.sources if isinstance(source, Expression)]
        summands.append(f"piecewise_linear({listed(penalties)})")
    if constraints := _linear_constraints(form):
        summands.append(f"indicator({listed(constraints)})")
    for term in form.nonpolyhedral:
        summands += _summands(form, term)
    return summands


def _separable_penalties(form: CanonicalForm) -> list[str]:
    pieces = form.separable.pieces
    summands = []
    for variable in variables_at(form, pieces.left < pieces.right):
        unknowns, counts = np.unique(form.columns[variable], return_counts=True)
        left, right = pieces.left[unknowns], pieces.right[unknowns]
        weights = np.maximum(right, -left) / counts
        atom = "norm1" if np.array_equal(left, -right) else "scalene"
        argument = name_of_part(variable, weights > 0)
        if pieces.kink[unknowns].any():
            argument += " - target"
        summands.append(f"{_factor(weights[weights > 0])}{atom}({argument})")
    return summands


def _linear_constraints(form: CanonicalForm) -> list[object]:
    """The linear constraints as the user wrote them, whether they ended as bounds on variables or as rows."""
    sources = [source for source, _ in form.source_entries]
    return [source for source in sources if isinstance(source, Constraint) and not isinstance(source, MatrixInequality)]


def _summands(form: CanonicalForm, term: Term) -> list[str]:
    """A term may have been stacked from several atoms. Each is shown with its own weights."""
    if isinstance(term.function, Epigraph):
        return [f"epigraph({listed(term.sources)})"]
    if term.function.is_indicator:
        return [f"indicator({listed(term.sources)})"]
    first, *others = term.sources
    if not others:
        return [_weighted(first, term.weights)]
    if len(term.weights) == 1:
        # These atoms were merged into one function, which holds their weights.
        return [f"weight * {brief(first)}", f"{len(others):,} like it, merged into one term"]
    if len(term.sources) > _MOST_ATOMS:
        return [_weighted(first, _weights_of(form, term, first)), f"{len(others):,} like it"]
    return [_weighted(source, _weights_of(form, term, source)) for source in term.sources]


def _weights_of(form: CanonicalForm, term: Term, source: object) -> Array:
    """The weights of those rows of a stacked term that came from one atom."""
    assert term.multiplier_indices is not None
    is_own = np.zeros(len(term.multiplier_indices), bool)
    for atom, numbers in form.source_entries:
        if atom is source:
            is_own |= (numbers.start <= term.multiplier_indices) & (term.multiplier_indices < numbers.stop)
    return term.weights[term.function.row_sums(is_own) > 0]


def _weighted(atom: object, weights: Array) -> str:
    """The weighted sum of an atom's entries, spelt as the user is likely to have written it."""
    body = brief(atom)
    if isinstance(atom, Expression) and not atom.is_convex():
        body = f"-{body}"
    if weights.min() != weights.max():
        return f"sum(weights * {body})"
    weight = float(weights[0])
    is_scalar = isinstance(atom, Expression) and atom.size == 1
    total = body if is_scalar else f"sum({body})"
    weight_of_mean = round(weight * len(weights), 12)
    if not is_scalar and len(weights) > 1:
        explains_weight = _is_typed(weight_of_mean) and not _is_typed(weight)
        if weight_of_mean == 1 or explains_weight:
            return f"{_factor(np.array([weight_of_mean]))}mean({body})"
    divisor = float(f"{1 / weight:.12g}")
    if divisor.is_integer() and not _is_typed(weight):
        return f"{total} / {divisor:g}"
    return _factor(weights) + total


def _factor(weights: Array) -> str:
    if weights.min() != weights.max():
        return "weights * "
    return "" if weights[0] == 1 else f"{weights[0]:.3g} * "


def _is_typed(number: float) -> bool:
    mantissa, _ = f"{number:.11e}".split("e")
    return len(mantissa.replace(".", "").rstrip("0")) <= _TYPED_DIGITS
