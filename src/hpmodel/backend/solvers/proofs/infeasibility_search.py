"""The search for a Farkas certificate of infeasibility, starting from rough normals of the terms' domains."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hpmodel.backend.budget import Budget
from hpmodel.backend.functions.norms import QuadraticForm
from hpmodel.backend.judge.infeasibility import (
    Infeasible,
    are_cancelling_normals,
    exposed_faces,
    proves_infeasibility,
    separation,
)
from hpmodel.backend.judge.membership import ROUNDING
from hpmodel.backend.judge.system import ModelScales, TermSystem
from hpmodel.backend.linear.arrays import Array, max_abs
from hpmodel.backend.solvers.proofs.dual_purification import purified_multipliers
from hpmodel.backend.solvers.proofs.purification import DROP_THRESHOLDS, without_duplicates
from hpmodel.backend.solvers.proofs.quadratic_forms import as_sum_of_squares, quadratic_form_of

# Facial reduction has at most this many rounds. The multipliers of a further one would be lost in the hint's rounding.
_MAX_FACIAL_ROUNDS = 3


def prove_infeasible(system: TermSystem, scales: ModelScales, normals: list[Array], budget: Budget) -> None:
    """Raise `Infeasible` if the normals can be purified into a proof, and otherwise return."""
    # A constraint u'Pu <= t is searched as |Fu|^2 <= t, where P = F'F.
    forms = [quadratic_form_of(term) if term.function.is_indicator else None for term in system.terms]
    terms = []
    for term, form in zip(system.terms, forms):
        terms.append(term if form is None else as_sum_of_squares(term, form.root.factor))

    # Facial reduction splits terms, so each entry carries the place of its multiplier in one long vector.
    cuts = np.cumsum([0, *(term.operator.shape[0] for term in terms)])
    numbered = [
        replace(term, multiplier_indices=np.arange(start, stop)) for term, start, stop in zip(terms, cuts, cuts[1:])
    ]

    hints = []
    for hint in _sparsified(system, scales, normals):
        hints.append(np.concatenate([_for_squares(y, form) for y, form in zip(hint, forms)]))

    proof = _search(TermSystem(numbered), without_duplicates(hints), budget)
    if proof is not None:
        multipliers = [_for_form(y, form) for y, form in zip(np.split(proof, cuts[1:-1]), forms)]
        raise Infeasible(system.terms, multipliers)


def _for_squares(y: Array, form: QuadraticForm | None) -> Array:
    """A multiplier of |Fu|^2 <= t, from one of u'Pu <= t. The last entry belongs to t."""
    return y if form is None else np.append(form.root.preimage(y[:-1]), y[-1])


def _for_form(y: Array, form: QuadraticForm | None) -> Array:
    """The multiplier of u'Pu <= t, from one of |Fu|^2 <= t."""
    return y if form is None else np.append(form.root.factor.T @ y[:-1], y[-1])


def _sparsified(system: TermSystem, scales: ModelScales, normals: list[Array]) -> list[list[Array]]:
    """For each threshold, the normals with a largest scaled entry of one, and with zero for those below it."""
    sizes = [np.abs(y) / term.function.to_entries(rows) for term, rows, y in zip(system.terms, scales.rows, normals)]
    largest_size = max(map(max_abs, sizes))
    return [
        [y / largest_size * (size > threshold * largest_size) for y, size in zip(normals, sizes)]
        for threshold in DROP_THRESHOLDS
    ]


def _search(system: TermSystem, hints: list[Array], budget: Budget) -> Array | None:
    """Purify each hint until the judge accepts one. If none passes but one exposes a face, try again on that face."""
    for _ in range(_MAX_FACIAL_ROUNDS):
        reduced = None
        for hint in hints:
            for multipliers in purified_multipliers(
                system, [hint[term.multiplier_indices] for term in system.terms], budget
            ):
                if proves_infeasibility(system, multipliers):
                    return _normalised_proof(system, multipliers, len(hint))
                if are_cancelling_normals(system, multipliers):
                    # They are exact and prove nothing, so further passes cannot help.
                    if reduced is None:
                        reduced = exposed_faces(system, multipliers)
                    break
        if reduced is None:
            return None
        system = reduced
    return None


def _normalised_proof(system: TermSystem, multipliers: list[Array], size: int) -> Array:
    """The multipliers as one vector, ordered by the entries' numbers. A positive separation is scaled to one."""
    proof = np.zeros(size)
    numbers = np.concatenate([np.asarray(term.multiplier_indices) for term in system.terms])
    proof[numbers] = np.concatenate(multipliers)
    total, absolute_sum = separation(system, multipliers)
    return proof / total if total > ROUNDING * absolute_sum else proof
