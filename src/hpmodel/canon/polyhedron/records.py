"""The terms that go into the polyhedron, and the records of what each one put there.

Merging adds slopes and intersects bounds, so the table alone cannot tell which constraint a multiplier belongs to.
The records can. In all of them, `entry_numbers` are the places of a term's rows in the model's vector of multipliers
(see `canon/terms.py`).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.linear.arrays import Array
from hpmodel.expressions.forms import Affine


@dataclass(frozen=True)
class PolyhedralPart:
    """The sum of weights * function(argument). For a constraint, the function is the indicator of an interval.

    `source` is the user's atom or constraint, or None for the rows of an epigraph.
    """

    function: Piecewise
    weights: Array
    argument: Affine
    source: object
    entry_numbers: Array


@dataclass(frozen=True)
class BoundRecord:
    """The bounds that one constraint puts on its directions.

    Row i of the constraint is `scale[i]` times the direction `directions[i]`, plus a constant. It keeps that direction
    between `lower[i]` and `upper[i]`.
    """

    directions: Array
    scale: Array
    lower: Array
    upper: Array
    entry_numbers: Array


@dataclass(frozen=True)
class PenaltyRecord:
    """The slopes that one penalty adds to its directions.

    Row i of the penalty's argument is `scale[i]` times the direction `directions[i]`, plus a constant. The slopes
    include the weights, and are taken with respect to that row, not to the direction.
    """

    directions: Array
    scale: Array
    left_slopes: Array
    right_slopes: Array
    entry_numbers: Array


class Conflict(NamedTuple):
    """Rows of one constraint that take part in a contradiction, with their multipliers in the Farkas certificate."""

    entry_numbers: Array
    multipliers: Array
