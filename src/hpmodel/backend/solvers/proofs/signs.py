"""Cheap signs that a model may have no solution. They decide nothing, but say when a proof is worth seeking."""

from __future__ import annotations

import numpy as np

from hpmodel.backend.functions.smooth import Point
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.judge.system import System, Units
from hpmodel.backend.linear.arrays import Array, inner, largest
from hpmodel.backend.solvers.proofs.purification import domain_of, with_bounds

_NEARLY = 1e-3  # of its terms: a sum of a hint may miss zero by so much
_FAR = 1e4  # times the size of x: a descent that lasts so long is suspect
_ON_THE_RAY = 1e-3  # how far the ray may stray from a domain, for each unit of distance


def admitted_normals(system: System, multipliers: list[Array]) -> list[Array]:
    """The nearest normals of the domains."""
    domains = [domain_of(term).function for term in system.terms]
    return with_bounds(system, [domain.dual_pair(y)[0] for domain, y in zip(domains, multipliers)])


def nearly_separate(system: System, units: Units, normals: list[Array]) -> bool:
    """Whether the normals nearly cancel, and do not fall clearly short of separating."""
    if not largest(system.adjoint(normals) * units.columns) < _NEARLY * largest(
        system.absolute_adjoint(normals) * units.columns
    ):
        return False
    parts = [
        part
        for term, y in zip(system.terms, normals)
        for part in (y * term.shift(), -domain_of(term).function.dual_pair(y)[1])
    ]
    summands = np.concatenate(parts)
    # Where all the data of a proof is zero, so are its summands, apart from the hint's noise.
    noise = _NEARLY * units.primal * largest(system.absolute_adjoint(normals) * units.columns)
    return not summands.sum() < -_NEARLY * (np.abs(summands).sum() + noise)


def excluded_radius(system: System, units: Units, normals: list[Array], separation: float) -> float:
    """That of the ball, around the point where the normals separate by so much, which holds no feasible point."""
    return float(np.divide(separation, np.linalg.norm(system.adjoint(normals) * units.columns)))


def keeps_falling(system: System, units: Units, point: Point, direction: Array) -> bool:
    """Whether the objective still falls, near every domain, far along the direction."""
    length = largest(direction / units.columns)
    if not 0 < length < np.inf:
        return False
    # The ray's start need not be feasible, so only what the ray adds to its violation counts.
    excused = [2 * _nearest(units, *parts)[1] for parts in zip(system.terms, units.rows, system.arguments(point.x))]
    values, reach = [], _FAR * (units.primal + largest(point.x / units.columns))
    for distance in (reach, 2 * reach):
        x = point.x + distance / length * direction
        value = point.smooth.at(x).value
        for term, row, argument, excuse in zip(system.terms, units.rows, system.arguments(x), excused):
            nearest, violation = _nearest(units, term, row, argument)
            if not violation <= excuse + _ON_THE_RAY * distance * np.sqrt(len(argument)):
                return False
            value += 0.0 if term.function.is_indicator else inner(term.weights, term.function.value(nearest))
        values.append(value)
    return bool(values[1] < values[0] < np.inf)


def _nearest(units: Units, term: Term, row: Array, argument: Array) -> tuple[Array, float]:
    """A point at which the term is finite, and its distance."""
    function, penalty = term.function, units.dual / units.primal * row**2
    domain = function.domain()
    if domain is None:
        return argument, 0.0
    if function.is_polyhedral:  # Its proximal step would count a kink's pull as a violation.
        function = domain
    nearest = function.envelope(argument, np.zeros(len(argument)), penalty, term.weights).point
    return nearest, float(np.linalg.norm((nearest - argument) * term.function.to_entries(row)))
