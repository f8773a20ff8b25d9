"""The oracle interface. A function maps each row of `width` consecutive entries to one number."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpmodel.backend.functions.cones import ConeBuilder, ConeKind, Unknowns
from hpmodel.backend.linear.arrays import EPSILON, Array, inner, largest, ratio
from hpmodel.backend.linear.curvature import Curvature

_LOST_STEP = 1e-7  # of a proximal point: a shorter step has fewer correct digits than a tolerance needs
_FAR = 2.0**200  # beyond any data, and yet its square does not overflow


@dataclass(frozen=True)
class Facts:
    """Proved constants of one row of a function. The defaults claim nothing."""

    smoothness: float = np.inf  # L
    strong_convexity: float = 0.0  # mu
    concordance: float = np.inf  # M in |f'''| <= M f''^(kappa / 2)
    concordance_order: float = 2.0  # kappa
    barrier: float = np.inf  # nu
    lipschitz: float = np.inf  # on the domain
    remark: str = ""  # what is known of the constants that are missing
    caveat: str = ""  # why no theorem may rest on this function


@dataclass(frozen=True)
class Envelope:
    """The augmented Lagrangian of one term: a point, a subgradient there, and the subgradient's derivative."""

    point: Array
    multiplier: Array
    curvature: Curvature


class Mismatch(NamedTuple):
    """How far a term is from its optimality condition, which is that a multiplier be a subgradient at its argument."""

    violation: Array  # For each entry, the distance from the domain.
    value: float
    slack: float  # The slack in the Fenchel-Young inequality, which is this term's share of the duality gap.


class Landmarks(NamedTuple):
    """The distances and slopes of a function that hint at how large a solution and its multipliers are."""

    to_kink: Array  # For each entry, the distance to where the function is least or has its kink.
    to_domain: Array | float  # For each entry, the distance to the domain, if that is cheap to find.
    to_bounds: tuple[Array, ...]  # The distances to the lower and upper bounds, with zero where there is none.
    slope: Array | float  # The range of the subgradients, which is zero for an indicator.


class Function(ABC):
    name = "function"
    width = 1
    facts = Facts()
    is_smooth = False  # `expand` works inside the domain
    is_smooth_off_zero = False  # `subgradient` is the gradient at every row that is not zero
    is_quadratic = False
    is_indicator = False
    is_polyhedral = False  # Each row is one number, and the function is piecewise linear in it.
    is_matrix_cone = False  # It acts on the eigenvalues of a matrix, with its kink and its bounds at zero.
    lower: Array | float = -np.inf  # These two bound every entry in the domain.
    upper: Array | float = np.inf
    has_flat_parts = False  # the Hessian can vanish, so Newton's method needs damping
    is_finite_at_edge = False  # a minimiser can lie on the domain's boundary
    is_remote = False  # its data stays on a cluster
    cone: ConeKind | None = None  # the most general kind that its description needs; None if it has no description
    degree = 0.0  # its values scale like this power of its argument
    search_work = 0.0  # operations for each row, where the envelope needs a search for roots

    @abstractmethod
    def value(self, u: Array) -> Array:
        """One value for each row; infinite outside the domain."""

    @property
    def is_homogeneous(self) -> bool:
        """Whether f(t u) = t f(u) is known to hold for every t > 0."""
        return False

    def finite_part(self, u: Array) -> Array:
        """The value, for an argument that may lie outside a bound by rounding."""
        return self.value(u)

    def slope_range(self) -> tuple[Array | float, Array | float]:
        """The least and the greatest slope inside the domain, for all rows or for each."""
        return -self.facts.lipschitz, self.facts.lipschitz

    def is_pinned(self, z: Array) -> Array:
        """Whether each entry sits at a bound or at a kink of a polyhedral function."""
        return np.zeros(len(z), bool)

    def exact_entries(self, point: Array) -> Array:
        """The entries of a proximal point that an answer should match exactly: zeros, or all if a domain holds them."""
        return (point == 0) | (self.domain() is not None)

    def smooth_region(self, u: Array) -> Function | None:
        """The indicator of a part of the domain around u, within which no polyhedral kink is crossed."""
        return self.domain()

    def landmarks(self, u: Array) -> Landmarks:
        return Landmarks(u, 0.0, (), 0.0 if self.is_indicator else 1.0)

    def mismatch(self, argument: Array, point: Array, multiplier: Array, weights: Array) -> Mismatch:
        """For a multiplier that is a subgradient of the weighted sum at `point`, which lies near the argument."""
        offset = argument - point
        linear_change = self.row_sums(multiplier * offset)
        if self.is_indicator:
            return Mismatch(offset, 0.0, np.abs(linear_change).sum())
        at_argument = weights * self.value(argument)
        at_point = weights * self.value(point)
        is_outside = ~np.isfinite(at_argument) & self.is_finite_at_edge
        values = np.where(is_outside, at_point, at_argument)
        slacks = np.where(is_outside, linear_change, at_argument - at_point - linear_change)
        # Without a domain there is nothing to violate, and the slack measures the whole mismatch.
        violation = offset * (self.domain() is not None)
        return Mismatch(violation, values.sum(), np.abs(slacks).sum())

    def expand(self, u: Array, weights: Array) -> tuple[Array, Array, Curvature]:
        """The rows' values, and the gradient and Hessian of their weighted sum."""
        raise NotImplementedError(f"{self.name} is not smooth")

    def subgradient(self, u: Array) -> Array:
        """Of the sum of the rows."""
        return self.expand(u, np.ones(len(u) // self.width))[1]

    def prox(self, v: Array, step: Array) -> tuple[Array, Curvature]:
        """The proximal point, with one step for each row, and the generalised Jacobian of v - prox(v)."""
        raise NotImplementedError(f"{self.name} has no proximal operator")

    def proximal_point(self, v: Array, step: Array) -> Array:
        return self.prox(v, step)[0]

    def conjugate(self, y: Array) -> Array:
        """The rows' conjugates. Infinity is always a valid upper bound, and means that no gap is known."""
        return np.full(len(y) // self.width, np.inf)

    def fenchel_young(
        self, argument: Callable[[], Array], weights: Array, values: Array, gradient: Array, scale: float
    ) -> float:
        """h(u) + h*(y) - <y, u> for the weighted sum h, where y is `scale` times its gradient at u = argument()."""
        conjugates = self.conjugate(scale * ratio(gradient, self.to_entries(weights)))
        return inner(weights, values + conjugates) - scale * inner(gradient, argument())

    def dual_pair(self, y: Array) -> tuple[Array, Array]:
        """A point of the conjugate's domain near y, and the conjugate there. It judges an interior multiplier."""
        return y, self.conjugate(y)

    def admissible_slopes(self, y: Array) -> Array:
        """The point of `dual_pair`, without the conjugate's value."""
        return self.dual_pair(y)[0]

    def describe(self, cones: ConeBuilder, u: Unknowns, t: Unknowns, sizes: Array) -> None:
        """State f(u) <= t for each row, balanced for rows whose entries are of about the given sizes."""
        raise NotImplementedError(f"{self.name} has no cone description")

    def describe_sum(self, cones: ConeBuilder, u: Unknowns, weights: Array, sizes: Array) -> None:
        """Add the weighted sum of the rows to the objective."""
        levels = cones.unknowns(self.typical_values(sizes))
        self.describe(cones, u, levels, sizes)
        cones.add_cost(weights * levels)

    def typical_values(self, sizes: Array) -> Array:
        return (sizes * np.sqrt(self.width)) ** self.degree

    def is_inside(self, u: Array) -> bool:
        """Whether u is known to lie in the domain, by a test that is quicker than projecting."""
        return False

    def contains(self, u: Array) -> bool:
        """Whether the user's own expression is finite at u."""
        return self.domain() is None or bool(np.isfinite(self.value(u)).all())

    def domain(self) -> Function | None:
        """The indicator of the domain's closure, or None for the whole space."""
        return self if self.is_indicator else None

    def recession(self, size: int) -> Function:
        """The limit of f(u0 + t u) / t, for an argument of `size` entries. Its rows have this width, or one entry."""
        return FarView(self)

    def falls_forever(self, u: Array, ray: Array) -> Array:
        """The rows for which f(u + t ray) - t recession(ray) has no lower bound, as with a logarithm."""
        return np.zeros(len(u) // self.width, bool)

    def interior_point(self, size: int) -> Array:
        return np.zeros(size)

    def kind(self) -> Hashable:
        """Terms whose functions are of equal kind can be stacked into one."""
        return type(self), self.width

    def rows(self, chosen: Array) -> Function:
        """The function on some of its rows; it differs only if each row has data of its own."""
        return self

    def to_entries(self, per_row: Array) -> Array:
        """One number for each entry, from one for each row."""
        return per_row if self.width == 1 else np.repeat(per_row, self.width)

    def row_sums(self, per_entry: Array) -> Array:
        """Each row's sum of entries."""
        return per_entry if self.width == 1 else per_entry.reshape(-1, self.width).sum(axis=1)

    def envelope(self, u: Array, multiplier: Array, penalty: Array, weights: Array) -> Envelope:
        """Minimise weights * f(z) + <multiplier, u - z> + penalty / 2 * |u - z|^2 over z."""
        stiffness = self.to_entries(penalty)
        shifted = u + multiplier / stiffness
        point, jacobian = self.prox(shifted, weights / penalty)
        pull = stiffness * (shifted - point)
        if not self.is_indicator and (self.is_smooth or self.is_smooth_off_zero):
            # Where the step is lost in the rounding of a large argument, the difference is no subgradient.
            is_lost = self.row_sums(np.abs(shifted - point)) < _LOST_STEP * self.row_sums(np.abs(point))
            if is_lost.any():
                exact = self.to_entries(weights) * self.subgradient(point)
                pull = np.where(self.to_entries(is_lost) & np.isfinite(exact), exact, pull)
        return Envelope(point, pull, jacobian.scaled(stiffness))

    def damped_curvature(self, envelope: Envelope, forecast: Array) -> Curvature:
        """The curvature for the next Newton step, given the multiplier that the last step's linear model forecast."""
        return envelope.curvature

    def slope_sizes(self, slopes: Array, curvature: Curvature) -> Array | None:
        """For a function whose gradient is itself a long sum: how large that would be without cancellation."""
        return None


class FarView(Function):
    """The recession function of one that is known by its oracle alone: the function, seen from very far away."""

    def __init__(self, function: Function) -> None:
        self.function, self.width, self.is_indicator = function, function.width, function.is_indicator

    def value(self, u: Array) -> Array:
        distance = _FAR / (largest(u) or 1.0)
        rises = self.function.value(distance * u) / distance
        return np.where(self.row_sums(np.abs(u)) == 0, 0.0, np.where(np.isnan(rises), np.inf, rises))

    def domain(self) -> Function | None:
        domain = self.function.domain()
        return domain and FarView(domain)

    def prox(self, v: Array, step: Array) -> tuple[Array, Curvature]:
        distance = _FAR / (largest(v) or 1.0)
        point, jacobian = self.function.prox(distance * v, distance * step)
        return np.where(np.abs(point) > EPSILON * _FAR, point / distance, 0.0), jacobian
