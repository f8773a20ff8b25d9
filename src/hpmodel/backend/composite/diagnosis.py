"""Certificates that a model has no solution: a separating multiplier, or a direction of endless descent."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hpmodel.backend.arrays import Array, inner, largest
from hpmodel.backend.composite.lagrangian import Lagrangian
from hpmodel.backend.composite.newton_system import NewtonSystem
from hpmodel.backend.composite.system import System, Units
from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.hessian import Hessian
from hpmodel.backend.model import Deadline
from hpmodel.backend.smooth import Point


class Infeasible(Exception):
    """`multipliers` holds, for each term, a normal of its domain; together they cancel, yet separate."""

    def __init__(self, multipliers: list[Array]) -> None:
        self.multipliers = multipliers


class Unbounded(Exception):
    def __init__(self, direction: Array) -> None:
        self.direction = direction


def feasible_point(system: System, units: Units, start: Array, deadline: Deadline) -> Array | None:
    """Minimise the distances to the terms' domains. Raises Infeasible, or returns None if neither is shown.

    The residuals y are normals of the domains, so every feasible x' has <D'y, x' - x> + <y, u - z> <= 0. If D'y
    is tiny beside <y, u - z>, no such point lies within a huge radius.
    """
    free, terms = Piecewise.interval(-np.inf, np.inf), []
    for term in system.terms:
        domain = term.function.domain()
        terms.append(
            replace(term, function=domain or free, weights=term.weights if domain else np.ones(len(term.shift())))
        )
    rows = [row if term.function.domain() else term.function.spread(row) for term, row in zip(system.terms, units.rows)]
    domains, units = System(terms), replace(units, rows=rows)
    flat, zeros = Hessian(np.zeros(system.size)), [np.zeros(len(term.shift())) for term in terms]
    x, newton = start, NewtonSystem()
    for strength in np.geomspace(1e1, 1e7, 12):
        lagrangian = Lagrangian(domains, units, flat, 1.0, zeros, x, strength, strength, newton)
        iterate, _ = lagrangian.minimise(np.zeros(len(x)), 40, deadline, enough=0.0, exactness=1e-6)
        x, normals = iterate.x, [envelope.multiplier for envelope in iterate.envelopes]
        size = np.linalg.norm(x / units.columns) + units.primal
        if lagrangian.violation(iterate) <= 1e-10 * size:
            return x
        separation = sum(
            inner(y, u - envelope.point) for y, u, envelope in zip(normals, iterate.arguments, iterate.envelopes)
        )
        if separation > 1e5 * size * np.linalg.norm(domains.adjoint(normals) * units.columns):
            scaled = [y / term.function.spread(row) for y, term, row in zip(normals, terms, rows)]
            top = max(map(largest, scaled))
            raise Infeasible([np.where(np.abs(unit) > 1e-6 * top, y, 0.0) for y, unit in zip(normals, scaled)])
    return None


def descends_forever(system: System, units: Units, point: Point, direction: Array) -> bool:
    """Whether the objective still falls, inside every domain, very far along the direction."""
    length = largest(direction / units.columns)
    if not 0 < length < np.inf:
        return False
    values, logarithms = [], 0.0
    for distance in np.array([1e8, 2e8, 4e8]) * (units.primal + largest(point.x / units.columns)):
        x = point.x + distance / length * direction
        value = point.smooth.at(x).value
        for term, row, argument in zip(system.terms, units.rows, system.arguments(x)):
            function, penalty = term.function, units.dual / units.primal * row**2
            nearest = function.envelope(argument, np.zeros(len(argument)), penalty, term.weights).point
            if not largest((nearest - argument) * function.spread(row)) <= 1e-8 * distance:
                return False
            value += 0.0 if function.is_indicator else inner(term.weights, function.value(nearest))
            if function.is_smooth and largest(nearest * function.spread(row)) > 1e-3 * distance:
                logarithms = float(term.weights.min())
        values.append(value)
    first, second = -np.diff(values)
    # A logarithm falls more slowly than any line, but by as much with each doubling of the distance.
    return bool(
        np.isfinite(values[0]) and (second > 1e-6 * units.dual * distance or second > 0.99 * first > logarithms / 2 > 0)
    )
