"""From rough normals to a proof of infeasibility."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hpmodel.backend.budget import Budget
from hpmodel.backend.judge.infeasibility import (
    Infeasible,
    are_cancelling_normals,
    exposed_faces,
    proves_infeasibility,
    separation,
)
from hpmodel.backend.judge.membership import ROUNDING
from hpmodel.backend.judge.system import System, Units
from hpmodel.backend.linear.arrays import Array, largest
from hpmodel.backend.solvers.proofs.lifting import lifted, quadratic_form
from hpmodel.backend.solvers.proofs.purification import NEGLIGIBLE_SHARES, distinct, purer_multipliers

_MOST_FACES = 3  # one within the other; the multipliers of a further one would be lost in the hint's rounding


def prove_infeasible(system: System, units: Units, normals: list[Array], budget: Budget) -> None:
    """Raise `Infeasible` if the normals can be made into a proof."""
    forms = [quadratic_form(term) if term.function.is_indicator else None for term in system.terms]
    terms = [lifted(term, form.root.factor) if form else term for term, form in zip(system.terms, forms)]
    cuts = np.cumsum([0, *(term.operator.shape[0] for term in terms)])
    numbered = [replace(term, numbers=np.arange(first, last)) for term, first, last in zip(terms, cuts, cuts[1:])]
    hints = [
        np.concatenate([np.append(form.root.preimage(y[:-1]), y[-1]) if form else y for form, y in zip(forms, hint)])
        for hint in _thinned(system, units, normals)
    ]
    if (proof := _proof(System(numbered), distinct(hints), budget)) is not None:
        parts = zip(forms, np.split(proof, cuts[1:-1]))
        raise Infeasible(system.terms, [np.append(f.root.factor.T @ y[:-1], y[-1]) if f else y for f, y in parts])


def _thinned(system: System, units: Units, normals: list[Array]) -> list[list[Array]]:
    """The normals at the size one, without more and more of their small entries."""
    scaled = [np.abs(y) / term.function.to_entries(row) for term, row, y in zip(system.terms, units.rows, normals)]
    top = max(map(largest, scaled))
    return [[y / top * (size > share * top) for y, size in zip(normals, scaled)] for share in NEGLIGIBLE_SHARES]


def _proof(system: System, hints: list[Array], budget: Budget) -> Array | None:
    """By the entries' numbers, and scaled so that it separates by one."""
    for _ in range(_MOST_FACES):
        faces = None
        for hint in hints:
            for pure in purer_multipliers(system, [hint[term.numbers] for term in system.terms], budget):
                if proves_infeasibility(system, pure):
                    proof = np.zeros(len(hint))
                    proof[np.concatenate([np.asarray(term.numbers) for term in system.terms])] = np.concatenate(pure)
                    margin, sizes = separation(system, pure)
                    return proof / (margin if margin > ROUNDING * sizes else 1.0)
                if are_cancelling_normals(system, pure):  # They are exact already, and do not separate.
                    faces = faces or exposed_faces(system, pure)
                    break
        if faces is None:
            return None
        system = faces
    return None
