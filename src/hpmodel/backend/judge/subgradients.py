"""A subgradient for every term of g, from a certificate that may hold only some."""

from __future__ import annotations

import numpy as np

from hpmodel.backend.judge.certificates import Certificate, Subgradients
from hpmodel.backend.linear.arrays import ratio
from hpmodel.backend.program import Program


def all_subgradients(program: Program, certificate: Certificate) -> Subgradients:
    """With those of the norms that a solver took as groups or as a loss. A zero group takes up what force is left."""
    x, pairs = certificate.x, list(certificate.subgradients)
    norms = program.nonsmooth[len(pairs) :]
    for term in norms:
        u = term.argument(term.operator.apply(x))
        pairs.append((u, u * term.function.to_entries(ratio(term.weights, term.function.value(u)))))
    if not norms:
        return pairs
    left = -program.smooth.at(x).gradient - sum(t.operator.adjoint(y) for t, (_, y) in zip(program.nonsmooth, pairs))
    shares = [
        term.function.to_entries(term.weights * (term.function.value(u) == 0))
        for term, (u, _) in zip(norms, pairs[-len(norms) :])
    ]
    totals = sum(t.operator.adjoint(share * t.operator.apply(np.ones(len(x)))) for t, share in zip(norms, shares))
    for term, share, (_, y) in zip(norms, shares, pairs[-len(norms) :]):
        y += share * term.operator.apply(ratio(left, np.asarray(totals)))
    return pairs
