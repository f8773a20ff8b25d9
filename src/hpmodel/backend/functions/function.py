"""The oracle interface: everything that solvers and the judge may ask of a convex function.

A `Function` f acts on *rows*. Its argument u is one flat vector, cut into rows of `width` consecutive entries, and f
maps each row to one number. For example, `exp` has width 1, the norms of the rows of an m-by-k matrix have width k,
and the log determinant of a matrix of order n has a single row of width n^2.

A model uses f through the *weighted sum* h(u) = sum(weights[r] * f(row r of u)), which `Term` composes with an affine
map. So values, weights and proximal steps come one for each row, while points, gradients and multipliers come one for
each entry. `to_entries` and `row_sums` convert between the two.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpmodel.backend.functions.affine_vectors import Unknowns
from hpmodel.backend.functions.cones import ConeBuilder, ConeKind
from hpmodel.backend.linear.arrays import EPSILON, Array, divide_or_zero, inner, max_abs
from hpmodel.backend.linear.curvature import Curvature

# A move shorter than this fraction of the proximal point has fewer correct digits than a tolerance needs.
_SHORTEST_ACCURATE_MOVE = 1e-7

# This distance is beyond any data, and yet its square does not overflow.
_FAR_DISTANCE = 2.0**200


@dataclass(frozen=True)
class Facts:
    """The proved constants of one row of a function, which decide the theorems that apply. The defaults claim nothing.

    Attributes
    ----------
    smoothness
        The Lipschitz constant L of the gradient.
    strong_convexity
        The modulus mu of strong convexity.
    concordance, concordance_order
        The constants M and kappa of generalised self-concordance, |f'''| <= M f''^(kappa / 2).
    barrier
        The parameter nu, if f is a self-concordant barrier.
    lipschitz
        The Lipschitz constant of f on its domain.
    remark
        What is known of the constants that are missing, in words for the plan.
    caveat
        Why no theorem may rest on this function, in words for the plan.
    """

    smoothness: float = np.inf
    strong_convexity: float = 0.0
    concordance: float = np.inf
    concordance_order: float = 2.0
    barrier: float = np.inf
    lipschitz: float = np.inf
    remark: str = ""
    caveat: str = ""


@dataclass(frozen=True)
class Envelope:
    """The result of `Function.envelope`, which is one term's part of an augmented Lagrangian.

    Attributes
    ----------
    point
        The minimiser z.
    multiplier
        The updated multiplier. It is a subgradient of the weighted sum at z, and the envelope's gradient in u.
    curvature
        The derivative of that multiplier in u, which is the envelope's generalised Hessian.
    """

    point: Array
    multiplier: Array
    curvature: Curvature


class Mismatch(NamedTuple):
    """How far a term is from its optimality condition, which is that a multiplier be a subgradient at its argument.

    Attributes
    ----------
    violation
        For each entry, the distance from the domain.
    value
        The term's value, taken at a nearby point of the domain if the argument lies just outside.
    slack
        The slack in the Fenchel-Young inequality, which is this term's part of the duality gap.
    """

    violation: Array
    value: float
    slack: float


class Landmarks(NamedTuple):
    """The distances and slopes of a function that hint at how large a solution and its multipliers are.

    Attributes
    ----------
    to_kink
        For each entry, the distance to where the function is least or has its kink.
    to_domain
        For each entry, the distance to the domain if that is cheap to find, and otherwise zero.
    to_bounds
        The distances to the lower and to the upper bounds, with zero where there is none.
    slope
        The width of the range of the subgradients, which counts as zero for an indicator.
    """

    to_kink: Array
    to_domain: Array | float
    to_bounds: tuple[Array, ...]
    slope: Array | float


class Function(ABC):
    """A closed convex function f, applied to each row of its argument.

    A subclass must give `value`. It gives `expand` if it is smooth, `prox` if it is to serve as a nonsmooth term or be
    nested in another atom, and `describe` if cone solvers are to take it. It gives `domain` unless that is the whole
    space or it is an indicator. The other methods have defaults, which a subclass overrides if it knows better.

    Attributes
    ----------
    name
        What plans and messages call the function.
    width
        The number of entries in one row.
    decomposed_order
        The order of the matrix that `proximal_point` decomposes for each row, for estimates of work. Most have none.
    facts
        The proved constants.
    is_smooth
        Whether `expand` works everywhere inside the domain.
    is_smooth_off_zero
        Whether `subgradient` gives the gradient at every row that is not zero, as for a norm.
    is_quadratic
        Whether the Hessian is constant.
    is_nonnegative
        Whether f is known never to be negative.
    is_indicator
        Whether f is zero on its domain, so that it stands for a constraint.
    is_polyhedral
        Whether each row is one number, in which f is piecewise linear.
    is_matrix_cone
        Whether f is piecewise linear in the eigenvalues of a matrix, with its kink and its bounds at zero.
    lower, upper
        Bounds that every entry obeys in the domain.
    has_flat_parts
        Whether the Hessian can vanish, as for Huber's loss, so that Newton's method needs damping.
    is_finite_at_edge
        Whether f is finite on the boundary of its domain, so that a minimiser can lie there.
    is_remote, remote_row_count
        Whether the function's data stays on a cluster, and how many rows it has there.
    cone
        The most general kind of cone that its description needs, or None if it has no description by cones.
    degree
        The power of the argument's size with which the values grow. It serves only to scale cone programs.
    root_finding_work
        The operations that `envelope` takes for each row, if it must search for roots.
    """

    name = "function"
    width = 1
    decomposed_order = 0
    facts = Facts()
    is_smooth = False
    is_smooth_off_zero = False
    is_quadratic = False
    is_nonnegative = False
    is_indicator = False
    is_polyhedral = False
    is_matrix_cone = False
    lower: Array | float = -np.inf
    upper: Array | float = np.inf
    has_flat_parts = False
    is_finite_at_edge = False
    is_remote = False
    remote_row_count = 0
    cone: ConeKind | None = None
    degree = 0.0
    root_finding_work = 0.0

    # Values and derivatives.

    @abstractmethod
    def value(self, u: Array) -> Array:
        """Return f of each row, which is infinite outside the domain."""

    def finite_part(self, u: Array) -> Array:
        """Return f of each row, for an argument that may lie outside a bound by rounding."""
        return self.value(u)

    def expand(self, u: Array, weights: Array) -> tuple[Array, Array, Curvature]:
        """Return the rows' unweighted values, and the gradient and the Hessian of the weighted sum."""
        raise NotImplementedError(f"{self.name} is not smooth")

    def subgradient(self, u: Array) -> Array:
        """Return a subgradient at u of the unweighted sum of the rows' values."""
        _, gradient, _ = self.expand(u, np.ones(len(u) // self.width))
        return gradient

    def slope_range(self) -> tuple[Array | float, Array | float]:
        """Return the least and the greatest slope inside the domain, either for all rows or for each."""
        return -self.facts.lipschitz, self.facts.lipschitz

    def absolute_gradient(self, slopes: Array, curvature: Curvature) -> Array | None:
        """Return how large the gradient would be if nothing in it cancelled, given the results of `expand`.

        Only a function whose gradient is itself a long sum needs this. The others return None.
        """
        return None

    @property
    def is_homogeneous(self) -> bool:
        """Whether f(t u) = t f(u) is known to hold for every t > 0."""
        return False

    # The proximal operator and the augmented Lagrangian.

    def prox(self, v: Array, step: Array) -> tuple[Array, Curvature]:
        """Return the z that minimises step * f(z) + |z - v|^2 / 2 in each row, and the generalised Jacobian of v - z.

        The Jacobian is taken with respect to v. It is that of v - z, and not of z, because a multiple of it is the
        Hessian of the Moreau envelope.
        """
        raise NotImplementedError(f"{self.name} has no proximal operator")

    def proximal_point(self, v: Array, step: Array) -> Array:
        """Return the point of `prox` alone, which can be cheaper."""
        point, _ = self.prox(v, step)
        return point

    def envelope(self, u: Array, multiplier: Array, penalty: Array, weights: Array) -> Envelope:
        """Minimise weights * f(z) + <multiplier, u - z> + penalty / 2 * |u - z|^2 over z, in each row."""
        entry_penalty = self.to_entries(penalty)
        shifted = u + multiplier / entry_penalty
        point, jacobian = self.prox(shifted, weights / penalty)
        updated = entry_penalty * (shifted - point)
        if not self.is_indicator and (self.is_smooth or self.is_smooth_off_zero):
            # Where the move is lost in the rounding of a large argument, the difference is no subgradient.
            is_lost = self.row_sums(np.abs(shifted - point)) < _SHORTEST_ACCURATE_MOVE * self.row_sums(np.abs(point))
            if is_lost.any():
                gradient = self.to_entries(weights) * self.subgradient(point)
                updated = np.where(self.to_entries(is_lost) & np.isfinite(gradient), gradient, updated)
        return Envelope(point, updated, jacobian.scaled(entry_penalty))

    def damped_curvature(self, envelope: Envelope, predicted_multiplier: Array) -> Curvature:
        """Return the curvature for the next Newton step, given the multiplier that the last step's model predicted."""
        return envelope.curvature

    def is_pinned(self, z: Array) -> Array:
        """Return whether each entry sits at a bound or at a kink of a polyhedral function."""
        return np.zeros(len(z), bool)

    def exact_entries(self, point: Array) -> Array:
        """Return a mask of the entries of a proximal point that the answer should match exactly.

        Zeros give the answer its sparsity. If f has a domain, all the entries are needed to lie in it.
        """
        if self.domain() is not None:
            return np.ones(len(point), bool)
        return point == 0

    # Duality, from which the judge computes gaps and residuals.

    def conjugate(self, y: Array) -> Array:
        """Return the conjugate f*(y) = sup <y, u> - f(u) of each row, or an upper bound on it.

        Infinity is always a valid bound, and means that no duality gap is known.
        """
        return np.full(len(y) // self.width, np.inf)

    def dual_pair(self, y: Array) -> tuple[Array, Array]:
        """Return a point of the conjugate's domain near y, and the conjugate of each row there.

        The judge needs this for the multipliers of an interior method, which are no exact subgradients.
        """
        return y, self.conjugate(y)

    def admissible_slopes(self, y: Array) -> Array:
        """Return a point of the conjugate's domain near y, as `dual_pair` does, but without the conjugate."""
        slopes, _ = self.dual_pair(y)
        return slopes

    def fenchel_young(
        self, argument: Callable[[], Array], weights: Array, values: Array, gradient: Array, scale: float
    ) -> float:
        """Return h(u) + h*(y) - <y, u> for the weighted sum h, at u = argument() and y = scale * gradient.

        `values` and `gradient` are those of `expand` at u. The argument is lazy, since an override may not need it.
        """
        conjugates = self.conjugate(scale * divide_or_zero(gradient, self.to_entries(weights)))
        return inner(weights, values + conjugates) - scale * inner(gradient, argument())

    def mismatch(self, argument: Array, point: Array, multiplier: Array, weights: Array) -> Mismatch:
        """Measure how far the multiplier is from being a subgradient of the weighted sum at `argument`.

        It must be a subgradient at `point`, which lies nearby. The Fenchel-Young slack is then the height of the
        weighted sum above its tangent at `point`, so no conjugate is needed.
        """
        offset = argument - point
        linear_change = self.row_sums(multiplier * offset)
        if self.is_indicator:
            return Mismatch(offset, 0.0, np.abs(linear_change).sum())
        at_argument = weights * self.value(argument)
        at_point = weights * self.value(point)
        # If the solution can lie on the boundary, a row outside the domain counts as violated, and not as infinite.
        is_outside = ~np.isfinite(at_argument) & self.is_finite_at_edge
        values = np.where(is_outside, at_point, at_argument)
        slacks = np.where(is_outside, linear_change, at_argument - at_point - linear_change)
        # Without a domain there is nothing to violate, and the slack measures the whole mismatch.
        violation = 0.0 * offset if self.domain() is None else offset
        return Mismatch(violation, values.sum(), np.abs(slacks).sum())

    def landmarks(self, u: Array) -> Landmarks:
        """Return the distances from u to the function's features. By default it is taken to be least at zero."""
        return Landmarks(to_kink=u, to_domain=0.0, to_bounds=(), slope=0.0 if self.is_indicator else 1.0)

    # The description by cones.

    def describe(self, cones: ConeBuilder, u: Unknowns, t: Unknowns, sizes: Array) -> None:
        """State f(u) <= t for each row, as cone constraints.

        `sizes` holds the expected size of each row's entries, so that the sides of each cone can be balanced.
        """
        raise NotImplementedError(f"{self.name} has no cone description")

    def describe_sum(self, cones: ConeBuilder, u: Unknowns, weights: Array, sizes: Array) -> None:
        """Add the weighted sum to the cone program's objective, by default through an epigraph variable per row."""
        epigraph_variables = cones.unknowns(self.typical_values(sizes))
        self.describe(cones, u, epigraph_variables, sizes)
        cones.add_cost(weights * epigraph_variables)

    def typical_values(self, sizes: Array) -> Array:
        """Return the expected size of f, for rows whose entries are of about the given sizes."""
        return (sizes * np.sqrt(self.width)) ** self.degree

    # The domain.

    def domain(self) -> Function | None:
        """Return the indicator of the domain's closure, or None if the domain is the whole space."""
        return self if self.is_indicator else None

    def contains(self, u: Array) -> bool:
        """Return whether the expression that the user wrote is finite at u."""
        return self.domain() is None or bool(np.isfinite(self.value(u)).all())

    def is_inside(self, u: Array) -> bool:
        """Return whether a test that is quicker than projecting shows u to lie in the domain. False proves nothing."""
        return False

    def sublevel_interval(self, level: float) -> tuple[float, float] | None:
        """For a function of one number, return the ends of the interval where f <= level, if they are known.

        The level lies above the infimum of f.
        """
        return None

    def interior_point(self, size: int) -> Array:
        """Return an argument of `size` entries that lies well inside the domain."""
        return np.zeros(size)

    def smooth_region(self, u: Array) -> Function | None:
        """Return the indicator of a part of the domain around u within which no polyhedral kink is crossed."""
        return self.domain()

    # Behaviour at infinity, on which proofs of unboundedness rest.

    def recession(self, size: int) -> Function:
        """Return the recession function u -> lim f(u0 + t u) / t, for an argument of `size` entries.

        Its rows have either this function's width or one entry.
        """
        return _NumericalRecession(self)

    def falls_forever(self, u: Array, ray: Array) -> Array:
        """Return a mask of the rows in which f(u + t ray) - t recession(ray) has no lower bound as t grows.

        That is so for -log, which falls without limit although its slope tends to zero.
        """
        return np.zeros(len(u) // self.width, bool)

    # Rows and entries.

    def stacking_key(self) -> Hashable:
        """Return a key that is equal for two functions only if their terms can be stacked into one."""
        return type(self), self.width

    def rows(self, chosen: Array) -> Function:
        """Return the function of the chosen rows alone. It is the same one, unless each row has data of its own."""
        return self

    def sample(self, stride: int) -> Function:
        """For a sum over remote data, return an estimate from one part in `stride`. By default it is f itself."""
        return self

    def to_entries(self, per_row: Array) -> Array:
        """Repeat one number for each row, to give one for each entry."""
        return per_row if self.width == 1 else np.repeat(per_row, self.width)

    def row_sums(self, per_entry: Array) -> Array:
        """Add up one number for each entry, to give one for each row."""
        return per_entry if self.width == 1 else per_entry.reshape(-1, self.width).sum(axis=1)


class _NumericalRecession(Function):
    """The recession function of an f that is known by its oracle alone, computed as f(t u) / t for one huge t."""

    def __init__(self, function: Function) -> None:
        self.function = function
        self.width = function.width
        self.is_indicator = function.is_indicator

    def value(self, u: Array) -> Array:
        t = _factor_to_far_distance(u)
        slopes = self.function.value(t * u) / t
        slopes = np.where(np.isnan(slopes), np.inf, slopes)
        is_zero_row = self.row_sums(np.abs(u)) == 0
        return np.where(is_zero_row, 0.0, slopes)

    def domain(self) -> Function | None:
        domain = self.function.domain()
        return None if domain is None else _NumericalRecession(domain)

    def prox(self, v: Array, step: Array) -> tuple[Array, Curvature]:
        t = _factor_to_far_distance(v)
        point, jacobian = self.function.prox(t * v, t * step)
        # An entry that has stayed within rounding of the origin is zero in the limit.
        is_far = np.abs(point) > EPSILON * _FAR_DISTANCE
        return np.where(is_far, point / t, 0.0), jacobian


def _factor_to_far_distance(u: Array) -> float:
    # Any factor will do for the zero vector.
    return _FAR_DISTANCE / (max_abs(u) or 1.0)
