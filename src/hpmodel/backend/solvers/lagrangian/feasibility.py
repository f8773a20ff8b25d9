"""Whether the terms' domains have a common point, by minimising the distances to them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hpmodel.backend.budget import Budget
from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.judge.diagnosis import check_separation
from hpmodel.backend.judge.system import System, Units
from hpmodel.backend.linear.arrays import Array, inner
from hpmodel.backend.linear.hessian import Hessian
from hpmodel.backend.solvers.lagrangian.function import Lagrangian
from hpmodel.backend.solvers.lagrangian.newton_system import NewtonSystem

_STRENGTHS = np.geomspace(1e1, 1e7, 12)  # the pull must fade before the residuals can cancel
_NEWTON_STEPS = 40  # for each strength
_EXACTNESS = 1e-6  # a proof needs the minimiser itself, where a solve needs only progress
_FEASIBLE = 1e-10  # the relative violation that counts as rounding


def _domain_of(term: Term) -> Term:
    if (domain := term.function.domain()) is not None:
        return replace(term, function=domain)
    return replace(term, function=Piecewise.interval(-np.inf, np.inf), weights=np.ones(len(term.shift())))


def feasible_point(system: System, units: Units, start: Array, budget: Budget) -> Array | None:
    """Raises `Infeasible`, or returns None if neither is shown. The residuals are normals of the domains."""
    domains = System([_domain_of(term) for term in system.terms])
    rows = [row if term.function.domain() else term.function.spread(row) for term, row in zip(system.terms, units.rows)]
    units = replace(units, rows=rows)
    flat, zeros = Hessian(np.zeros(system.size)), [np.zeros(len(term.shift())) for term in domains.terms]
    x, newton = start, NewtonSystem()
    for strength in _STRENGTHS:
        lagrangian = Lagrangian(domains, units, flat, 1.0, zeros, x, strength, strength, newton)
        iterate, _ = lagrangian.minimise(np.zeros(len(x)), _NEWTON_STEPS, budget, enough=0.0, exactness=_EXACTNESS)
        x, normals = iterate.x, [envelope.multiplier for envelope in iterate.envelopes]
        size = float(np.linalg.norm(x / units.columns)) + units.primal
        if lagrangian.violation(iterate) <= _FEASIBLE * size:
            return x
        excesses = (argument - envelope.point for argument, envelope in zip(iterate.arguments, iterate.envelopes))
        check_separation(domains, units, normals, sum(map(inner, normals, excesses)), size)
    return None
