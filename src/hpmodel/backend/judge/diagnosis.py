"""Certificates that a model has no solution: a separating multiplier, or a direction of endless descent."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.functions.smooth import Point
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.judge.system import System, Units
from hpmodel.backend.linear.arrays import Array, inner, largest

_EXCLUDED_RADIUS = 1e5  # times the size of x: a feasible point farther out would be lost in rounding anyway
_ROUNDING = 1e-12  # of the sizes of a sum's terms
_INVOLVED = 1e-6  # the share of the largest multiplier below which a constraint is a bystander
_FAR = 1e8  # times the size of x: the distance at which a descent counts as endless
_BEYOND = 1e4  # times the farthest bound, likewise
_CANCELLED = 1e-6  # of their sizes, which the sum of a proof's multipliers must not exceed
_ON_THE_RAY = 1e-8  # how far the ray may stray from a domain, for each unit of distance
_LEAST_SLOPE = 1e-6  # a slower linear fall, in the dual unit, may be rounding in the direction
_ESCAPING = 1e-3  # the share of the distance by which an argument must grow for its logarithm to count


class Infeasible(Exception):
    """`multipliers` holds, for each term, a normal of its domain; together they cancel, yet separate."""

    def __init__(self, terms: Sequence[Term], multipliers: list[Array]) -> None:
        self.terms, self.multipliers = terms, multipliers


class Unbounded(Exception):
    def __init__(self, direction: Array) -> None:
        self.direction = direction


def check_separation(system: System, units: Units, normals: list[Array], separation: float, size: float) -> None:
    """Raise `Infeasible` if the normals y exclude every point within a huge radius of some x of the given size.

    `separation` is <y, u> at x, less the domains' support function at y. Every feasible x' then has
    <D'y, x' - x> + separation <= 0, which a tiny D'y puts far away.
    """
    if not separation > _EXCLUDED_RADIUS * size * np.linalg.norm(system.adjoint(normals) * units.columns):
        return
    scaled = [y / term.function.spread(row) for y, term, row in zip(normals, system.terms, units.rows)]
    least = _INVOLVED * max(map(largest, scaled))
    raise Infeasible(system.terms, [np.where(np.abs(unit) > least, y, 0.0) for y, unit in zip(normals, scaled)])


def check_ray(system: System, units: Units, multipliers: list[Array]) -> None:
    """Raise `Infeasible` if multipliers that an engine offers as a proof are one, once they are made exact normals."""
    normals: list[Array] = []
    separation = 0.0
    for number in reversed(range(len(system.terms))):
        term, y = system.terms[number], multipliers[number]
        if not number:  # the bounds take up what the other terms leave over
            y = -system.adjoint([np.zeros(len(y)), *normals[::-1]])
        domain = term.function.domain()
        y, supports = (np.zeros(len(y)), np.zeros(0)) if domain is None else domain.dual_pair(y)
        normals.append(y)
        separation += inner(y, term.shift()) - supports.sum() - _ROUNDING * np.abs(supports).sum()
    normals.reverse()
    forces = sum(magnitude.adjoint(np.abs(y)) for magnitude, y in zip(system.magnitudes, normals))
    if largest(system.adjoint(normals) * units.columns) <= _CANCELLED * largest(forces * units.columns):
        check_separation(system, units, normals, separation, units.primal * np.sqrt(system.size))


def descends_forever(system: System, units: Units, point: Point, direction: Array) -> bool:
    """Whether the objective still falls, inside every domain, very far along the direction."""
    length = largest(direction / units.columns)
    if not 0 < length < np.inf:
        return False
    values, logarithms = [], 0.0

    def nearest_to(term: Term, row: Array, argument: Array) -> tuple[Array, float]:
        function, penalty = term.function, units.dual / units.primal * row**2
        if function.domain() is None:
            return argument, 0.0
        if isinstance(function, Piecewise):  # its proximal step would count a kink's pull as a violation
            function = Piecewise.interval(function.lower, function.upper)
        nearest = function.envelope(argument, np.zeros(len(argument)), penalty, term.weights).point
        return nearest, float(np.linalg.norm((nearest - argument) * term.function.spread(row)))

    # The ray's start need not be feasible, so only what the ray adds to its violation counts.
    excused = [2 * nearest_to(*parts)[1] for parts in zip(system.terms, units.rows, system.arguments(point.x))]
    for distance in np.array([1, 2, 4]) * max(
        _FAR * (units.primal + largest(point.x / units.columns)), _BEYOND * units.extent
    ):
        x = point.x + distance / length * direction
        value = point.smooth.at(x).value
        for term, row, argument, excuse in zip(system.terms, units.rows, system.arguments(x), excused):
            function, (nearest, violation) = term.function, nearest_to(term, row, argument)
            if not violation <= excuse + _ON_THE_RAY * distance * np.sqrt(len(argument)):
                return False
            value += 0.0 if function.is_indicator else inner(term.weights, function.value(nearest))
            if function.is_smooth and largest(nearest * function.spread(row)) > _ESCAPING * distance:
                logarithms = float(term.weights.min())
        values.append(value)
    first, second = -np.diff(values)
    falls_linearly = second > _LEAST_SLOPE * units.dual * distance
    # A logarithm falls more slowly than any line, but by as much with each doubling of the distance.
    falls_logarithmically = second > 0.99 * first > logarithms / 2 > 0
    return bool(np.isfinite(values[0]) and (falls_linearly or falls_logarithmically))
