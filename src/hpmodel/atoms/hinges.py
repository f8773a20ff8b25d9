"""Functions of each entry that are made of lines and parabolas."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import reduce
from typing import Any

import numpy as np

from hpmodel.atoms.atom import AWAY_FROM_ZERO, FALLING, RISING, Alias, Atom, Definition, Elementwise, row_jacobian
from hpmodel.atoms.powers import Power
from hpmodel.backend.functions.cones import ConeBuilder, ConeKind, Unknowns
from hpmodel.backend.functions.function import Facts, Function
from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.functions.scalar import Scalar
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix
from hpmodel.expressions.algebra import common_shape, multiply
from hpmodel.expressions.expression import Expression, Sign
from hpmodel.expressions.leaves import Variable
from hpmodel.expressions.rearrange import as_expression, positions


class ClippedSquare(Scalar):
    """t^2 between two knots, continued along its tangents: Huber's loss and the squared hinge."""

    name = "clipped square"
    facts = Facts(smoothness=2.0)
    has_flat_parts = True
    cone, degree = ConeKind.SECOND_ORDER, 2.0

    def __init__(self, first: float, last: float) -> None:
        self.first, self.last = first, last
        self.slopes = 2 * first, 2 * last

    def kind(self) -> Hashable:
        return type(self), self.first, self.last

    def derivatives(self, u: Array) -> tuple[Array, Array, Array]:
        clipped = np.clip(u, self.first, self.last)
        return clipped * (2 * u - clipped), 2 * clipped, 2.0 * (clipped == u)

    def conjugate(self, y: Array) -> Array:
        return np.where((y >= 2 * self.first) & (y <= 2 * self.last), y * y / 4, np.inf)

    def _parts(self, cones: ConeBuilder, u: Unknowns, sizes: Array) -> tuple[Unknowns, Array, Unknowns]:
        """A part of u that is squared, its sizes, and the cost of the rest along the tangents."""
        inner_sizes = np.minimum(sizes, (self.last - self.first) or np.inf)
        inside, tails = cones.unknowns(inner_sizes), cones.unknowns(sizes * inner_sizes)
        for slope in self.slopes:
            cones.nonnegative(tails - slope * (u - inside) if np.isfinite(slope) else np.sign(slope) * (inside - u))
        return inside, inner_sizes, tails

    def describe(self, cones: ConeBuilder, u: Unknowns, t: Unknowns, sizes: Array) -> None:
        inside, inner_sizes, tails = self._parts(cones, u, sizes)
        cones.rotated((t - tails) / inner_sizes, inner_sizes, inside)

    def describe_sum(self, cones: ConeBuilder, u: Unknowns, weights: Array, sizes: Array) -> None:
        inside, _, tails = self._parts(cones, u, sizes)
        cones.add_squares(inside, weights)
        cones.add_cost(weights * tails)

    def proximal_point(self, v: Array, step: Array) -> Array:
        return v - 2 * step * np.clip(v / (1 + 2 * step), self.first, self.last)


class Hinge(Elementwise):
    """max(left * x, right * x)."""

    def __init__(self, x: Any, name: str, left: float, right: float) -> None:
        self._name, self._left, self._right = name, left, right
        self._monotonicity = RISING if left == 0 else FALLING if right == 0 else AWAY_FROM_ZERO
        super().__init__(x)

    def _oracle(self) -> Function:
        return Piecewise(self._left, self._right)

    def squared(self) -> Expression | None:
        x = self.args[0]
        return Power(x, 2) if self._left and self._right else SquaredHinge(x if self._right else -x)

    def branches(self) -> list[Expression]:
        x = self.args[0]
        return [x if slope == 1 else slope * x for slope in (self._right, self._left)] if x.is_affine() else []


class SquaredHinge(Elementwise):
    _name, _monotonicity = "square_pos", RISING

    def _oracle(self) -> Function:
        return ClippedSquare(0.0, np.inf)


class Huber(Elementwise):
    _name, _monotonicity = "huber", AWAY_FROM_ZERO

    def __init__(self, x: Any, threshold: Expression) -> None:
        arg, self._threshold = as_expression(x), threshold
        Atom.__init__(self, arg.shape, arg, threshold)

    def setting_jacobians(self, u: Array, position: int) -> tuple[ExplicitMatrix, ExplicitMatrix]:
        excess = np.maximum(np.abs(u) - np.ravel(self._threshold.value)[0], 0)
        return 2 * excess[:, None], 2 * (np.sign(u) * (excess > 0))[:, None]

    def _define_without_settings(self) -> Definition:
        squared_part = Variable(self.shape)
        tail = pos(abs(self.args[0]) - squared_part)
        return Power(squared_part, 2) + multiply(2 * self._threshold.reshape(()), tail), []

    def _oracle(self) -> Function:
        knot = float(np.ravel(self._threshold.value)[0])
        return ClippedSquare(-knot, knot)


class Maximum(Atom):
    _name, _monotonicity = "maximum", RISING

    def __init__(self, *args: Expression) -> None:
        super().__init__(common_shape("take the maximum of", *args), *args)

    def derive_sign(self) -> Sign:
        return Sign(any(arg.is_nonneg() for arg in self.args), all(arg.is_nonpos() for arg in self.args))

    def evaluate(self, *values: Any) -> Any:
        return reduce(np.maximum, values)

    def jacobian(self, values: Sequence[Array], position: int) -> ExplicitMatrix:
        arg = self.args[position]
        is_largest = np.argmax(np.broadcast_arrays(*values), axis=0) == position
        columns = np.broadcast_to(positions(arg.shape), self.shape).reshape(-1, 1)
        return row_jacobian(is_largest * 1.0, columns, arg.size)

    def _define(self) -> Definition:
        base, *rest = sorted(self.args, key=lambda arg: (not arg.is_constant(), not arg.is_affine()))
        if len(rest) == 1 and base.is_affine():
            return base + pos(rest[0] - base), []
        level = Variable(self.shape)
        return level, [arg <= level for arg in self.args]

    def squared(self) -> Expression | None:
        for zero, other in (self.args[:2], self.args[1::-1]):
            if len(self.args) == 2 and zero.is_constant() and all(zero.signs) and other.shape == self.shape:
                return SquaredHinge(other)
        return None


def abs(x: Any) -> Expression:
    """|x| for each entry. Example: `abs(v - 1)`."""
    return Hinge(x, "abs", -1.0, 1.0)


def pos(x: Any) -> Expression:
    """max(x, 0) for each entry. Example: `pos(v - 1)`."""
    return Hinge(x, "pos", 0.0, 1.0)


def neg(x: Any) -> Expression:
    """max(-x, 0) for each entry. Example: `neg(v - 1)`."""
    return Hinge(x, "neg", -1.0, 0.0)


def scalene(x: Any, alpha: Any, beta: Any) -> Expression:
    """alpha * pos(x) + beta * neg(x) for each entry. Example: `scalene(v - 1, 2, 3)`."""
    x = as_expression(x)
    return multiply(alpha, pos(x)) + multiply(beta, neg(x))


def huber(x: Any, M: Any = 1) -> Expression:
    """x^2 for |x| <= M and 2 M |x| - M^2 beyond, for each entry. Example: `huber(v - 1, 0.3)`."""
    threshold = as_expression(M)
    if not (threshold.is_constant() and threshold.is_scalar() and threshold.is_nonneg()):
        raise ValueError(f"The threshold of huber must be one nonnegative constant, not {threshold}.")
    return Huber(x, threshold)


def maximum(arg1: Any, arg2: Any, *args: Any) -> Expression:
    """The largest of the arguments, entry by entry. Example: `maximum(v, M[0], 1)`."""
    return Maximum(*map(as_expression, (arg1, arg2, *args)))


def minimum(arg1: Any, arg2: Any, *args: Any) -> Expression:
    """The smallest of the arguments, entry by entry. Example: `minimum(v, M[0])`."""
    given = [as_expression(arg) for arg in (arg1, arg2, *args)]
    return Alias(-Maximum(*(-arg for arg in given)), "minimum", *given)
