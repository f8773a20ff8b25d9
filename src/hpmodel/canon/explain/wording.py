"""The canonical form in words."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hpmodel.backend.functions.epigraph import Epigraph
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.linear.arrays import Array
from hpmodel.canon.form import CanonicalForm
from hpmodel.constraints import Constraint
from hpmodel.expressions.expression import Expression
from hpmodel.expressions.leaves import Variable
from hpmodel.expressions.printing import shortened

_ROUND = 3  # significant digits of a weight that the user is likely to have typed


def listed(items: Sequence[object], most: int = 3, joint: str = ", ") -> str:
    more = [f"{len(items) - most:,} more"] if len(items) > most else []
    return joint.join([*(shortened(str(item), 80) for item in items[:most]), *more])


def variables_at(form: CanonicalForm, chosen: Array) -> list[Variable]:
    """The user's variables that have a chosen unknown."""
    return [variable for variable in form.variables if chosen[form.columns[variable]].any()]


def names_at(form: CanonicalForm, chosen: Array) -> str:
    names = [f"{'' if chosen[form.columns[v]].all() else 'part of '}{v}" for v in variables_at(form, chosen)]
    return listed(names, joint=" and ")


def title(term: Term) -> str:
    return shortened(str(term.sources[0]), 80)


def _times(weights: Array) -> str:
    if weights.min() != weights.max():
        return "weights * "
    return "" if weights[0] == 1 else f"{weights[0]:.3g} * "


def _digits(number: float) -> int:
    return len(f"{number:.11e}".split("e")[0].replace(".", "").rstrip("0"))


def _term(term: Term) -> str:
    source, *others = term.sources
    more = f" and {listed(others) if len(others) == 1 else f'{len(others):,} like it'}" * bool(others)
    if isinstance(term.function, Epigraph):
        return f"indicator({title(term)} within its epigraph variable{more})"
    if isinstance(source, Constraint) or term.function.is_indicator:
        return f"indicator({title(term)}{more})"
    sign = "-" * (isinstance(source, Expression) and not source.is_convex())
    single = isinstance(source, Expression) and source.size == 1 and not more
    weights, body = term.weights, f"{sign}{title(term)}{more}"
    if weights.min() == weights.max() and _digits(weights[0]) > _ROUND:
        if not single and _digits(weights[0] * len(weights)) <= _ROUND:
            return f"{_times(np.round(weights[:1] * len(weights), 12))}mean({body})"
        if (divisor := float(f"{1 / weights[0]:.12g}")).is_integer():
            return f"{body if single else f'sum({body})'} / {divisor:g}"
    if not single and len(weights) > 1 and np.allclose(weights * len(weights), 1, rtol=1e-12, atol=0):
        return f"mean({body})"
    return _times(weights) + (body if single else f"sum({body})")


def smooth_part(form: CanonicalForm) -> list[str]:
    return [_term(term) for term in form.smooth.terms]


def quadratic_part(form: CanonicalForm) -> list[str]:
    smooth, parts = form.smooth, []
    for variable in variables_at(form, smooth.ridge > 0):
        own = np.unique(form.columns[variable], return_counts=True)
        shifted = " - centre" * bool(smooth.centre[own[0]].any())
        parts.append(f"{_times(smooth.ridge[own[0]] / own[1] / 2)}sum_squares({variable}{shifted})")
    linear = listed(variables_at(form, smooth.linear != 0)) or "auxiliary variables"
    return parts + [f"linear({linear})"] * smooth.has_linear


def nonsmooth_part(form: CanonicalForm) -> list[str]:
    pieces, parts = form.separable.pieces, []
    for variable in variables_at(form, pieces.left < pieces.right):
        own, counts = np.unique(form.columns[variable], return_counts=True)
        name = "norm1" if np.array_equal(pieces.left[own], -pieces.right[own]) else "scalene"
        weights = _times(np.maximum(pieces.right[own], -pieces.left[own]) / counts)
        parts.append(f"{weights}{name}({variable}{' - target' * bool(pieces.kink[own].any())})")
    if bounded := variables_at(form, np.isfinite(pieces.lower) | np.isfinite(pieces.upper)):
        parts.append(f"indicator(bounds on {listed(bounded)})")
    if form.linear_rows is not None:
        sources = listed([source for source in form.linear_rows.sources if source is not None]) or "epigraphs"
        name = "indicator" if form.linear_rows.function.is_indicator else "psi"
        parts.append(f"{name}({sources})")
    return parts + [_term(term) for term in form.nonpolyhedral]
