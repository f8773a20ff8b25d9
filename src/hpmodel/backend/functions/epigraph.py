"""Calculus rule: the constraint f(u) <= t, built from the oracle of f. Every atom nested in another becomes one."""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple, TypeVar

import numpy as np

from hpmodel.backend.functions.affine_vectors import Unknowns
from hpmodel.backend.functions.cones import ConeBuilder
from hpmodel.backend.functions.function import Envelope, Function, Mismatch
from hpmodel.backend.functions.norms import Norm
from hpmodel.backend.functions.perspective import Perspective
from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.functions.roots import ROOT_STEP_WORK, ROOT_STEPS, positive_root
from hpmodel.backend.linear.arrays import TINY, Array
from hpmodel.backend.linear.curvature import Curvature, RankOnes

# This keeps a multiplier or a norm positive, with room to divide by it.
_LEAST_DIVISOR = 1e-100

# A projected point is only as exact as its root, so f(u) may exceed t by this relative amount and count as feasible.
_FEASIBILITY_TOLERANCE = 1e-9

# A projection's multiplier below this fraction of the row's norm is lost in rounding, and counts as zero.
_LEAST_RELATIVE_MULTIPLIER = 1e-13

Entries = TypeVar("Entries", Array, Unknowns)


class _Candidate(NamedTuple):
    """A candidate z = prox(u, lam) for the projection, with the derivatives that Newton's method needs.

    Attributes
    ----------
    point, jacobian
        The point z, and the Jacobian of u - z in u.
    normal
        The derivative of f(z) in u, which is also that of -z in lam.
    rate
        The derivative in lam of lam - f(z), which is at least one.
    """

    point: Array
    jacobian: Curvature
    normal: Array
    rate: Array


class Epigraph(Function):
    """The indicator of f(u) <= t in each row, where f is `inner`.

    Unlike other functions, it does not keep a row's entries together. The argument holds all the rows u, and then the
    epigraph variable t of each.
    """

    is_indicator = True
    is_finite_at_edge = True

    def __init__(self, inner: Function) -> None:
        self.inner = inner
        self.width = inner.width + 1
        self.name = f"epigraph of {inner.name}"
        self.cone = inner.cone
        if inner.domain() is not None:
            self.root_finding_work = ROOT_STEPS * (ROOT_STEP_WORK + inner.root_finding_work)

    def stacking_key(self) -> Hashable:
        return id(self)

    def split(self, u: Entries) -> tuple[Entries, Entries]:
        """Return the two parts of an argument: the argument of f, and the epigraph variables."""
        first_t = len(u) - len(u) // self.width
        return u[:first_t], u[first_t:]

    def to_entries(self, per_row: Array) -> Array:
        return np.concatenate([self.inner.to_entries(per_row), per_row])

    def row_sums(self, per_entry: Array) -> Array:
        of_u, of_t = self.split(per_entry)
        return self.inner.row_sums(of_u) + of_t

    def value(self, u: Array) -> Array:
        u, t = self.split(u)
        is_feasible = self.inner.value(u) <= t + _FEASIBILITY_TOLERANCE * (1 + np.abs(t))
        return np.where(is_feasible, 0.0, np.inf)

    def contains(self, u: Array) -> bool:
        """The user wrote f(u) and never sees t, so only the domain of f counts."""
        u, _ = self.split(u)
        return self.inner.contains(u)

    def exact_entries(self, point: Array) -> Array:
        return np.zeros(len(point), bool)

    def mismatch(self, argument: Array, point: Array, multiplier: Array, weights: Array) -> Mismatch:
        """Where the multiplier of t is zero, that of u must be a normal to the domain of f. Add the slack in that."""
        mismatch = super().mismatch(argument, point, multiplier, weights)
        domain = self.inner.domain()
        if domain is None or not domain.is_polyhedral:
            return mismatch
        u, _ = self.split(point)
        u_multiplier, t_multiplier = self.split(multiplier)
        normals, support_values = domain.dual_pair(np.where(t_multiplier == 0, u_multiplier, 0.0))
        domain_slack = np.abs(support_values - normals * u).sum()
        return mismatch._replace(slack=mismatch.slack + float(domain_slack))

    def recession(self, size: int) -> Function:
        """The recession cone is the epigraph of the recession function of f.

        If that function is the indicator of a box, so is the cone, and each entry then becomes a row of its own.
        """
        row_count = size // self.width
        u_size = size - row_count
        recession = self.inner.recession(u_size)
        if not (recession.is_polyhedral and recession.is_indicator):
            return Epigraph(recession)
        lower = np.concatenate([np.broadcast_to(recession.lower, u_size), np.zeros(row_count)])
        upper = np.concatenate([np.broadcast_to(recession.upper, u_size), np.full(row_count, np.inf)])
        return Piecewise.interval(lower, upper)

    def dual_pair(self, y: Array) -> tuple[Array, Array]:
        """The conjugate is the epigraph's support function, which is lam * f*(y / lam) at (y, -lam) for lam > 0."""
        u_multiplier, t_multiplier = self.split(y)
        lam = np.maximum(-t_multiplier, _LEAST_DIVISOR)
        lam_per_entry = self.inner.to_entries(lam)
        slopes, conjugates = self.inner.dual_pair(u_multiplier / lam_per_entry)
        return np.concatenate([slopes * lam_per_entry, -lam]), lam * conjugates

    def describe_sum(self, cones: ConeBuilder, u: Unknowns, weights: Array, sizes: Array) -> None:
        u, t = self.split(u)
        self.inner.describe(cones, u, t, sizes)
        values = self.inner.typical_values(sizes)
        if isinstance(self.inner, Perspective):
            # Its two arguments may be in different units, so their common size says little about its value.
            known = cones.magnitudes[t.columns]
            values = np.where(known > 0, known, values)
        cones.mark_epigraph_variables(t, values)

    def prox(self, v: Array, step: Array) -> tuple[Array, Curvature]:
        """Project v = (u, t) onto the epigraph.

        The projection is (prox(u, lam), t + lam), where the multiplier lam >= 0 puts that point on the graph of f.
        """
        inner = self.inner
        u, t = self.split(v)
        norms = np.sqrt(self.row_sums(v * v)) + _LEAST_DIVISOR
        floor = _LEAST_RELATIVE_MULTIPLIER * norms

        def equation(lam: Array) -> tuple[Array, Array]:
            candidate = self._candidate(u, lam)
            return lam + t - inner.value(candidate.point), candidate.rate

        violation = inner.value(u) - t
        if isinstance(inner, Norm):
            # The projection onto a second-order cone has a closed form, in which lam = -t leads to the apex.
            lam = np.maximum(np.maximum(violation / 2, -t), floor)
        else:
            first_guess = np.where(violation > 0, np.minimum(violation / 2, norms), 0.0)
            lam = positive_root(equation, first_guess, floor)
        point, jacobian, normal, rate = self._candidate(u, lam)

        # A row outside the domain of f can move in u alone, with a multiplier of zero. NaN counts as outside.
        is_outside = inner.to_entries(~(violation <= 0))
        is_active = lam > floor
        projection = np.concatenate([np.where(is_outside, point, u), t + lam * is_active])
        normal = np.where(inner.to_entries(is_active), normal, 0.0)
        normal_weights = np.where(is_active, 1 / rate, 0.0)
        return projection, _with_normals(jacobian.scaled(is_outside.astype(float)), normal, normal_weights)

    def _candidate(self, u: Array, lam: Array) -> _Candidate:
        inner = self.inner
        point, jacobian = inner.prox(u, lam)
        subgradient = (u - point) / inner.to_entries(lam)
        normal = subgradient - jacobian.apply(subgradient)
        rate = 1 + np.maximum(inner.row_sums(subgradient * normal), 0)
        return _Candidate(point, jacobian, normal, rate)

    def envelope(self, u: Array, multiplier: Array, penalty: Array, weights: Array) -> Envelope:
        """If f is smooth everywhere, penalise f(u) - t itself, which needs no projection.

        That is the classical augmented Lagrangian of an inequality, whose multiplier lam is updated to
        max(lam + penalty * (f(u) - t), 0).
        """
        inner = self.inner
        if not inner.is_smooth or inner.domain() is not None:
            return super().envelope(u, multiplier, penalty, weights)
        u, t = self.split(u)
        values, gradient, hessian = inner.expand(u, np.ones(len(t)))
        _, t_multiplier = self.split(multiplier)
        lam = -t_multiplier
        updated = np.maximum(lam + penalty * (values - t), 0)
        updated_per_entry = inner.to_entries(updated)
        point = np.concatenate([u, t + (updated - lam) / penalty])
        curvature = _with_normals(hessian.scaled(updated_per_entry + TINY), gradient, penalty * (updated > 0))
        return Envelope(point, np.concatenate([updated_per_entry * gradient, -updated]), curvature)


def without_epigraph(function: Function) -> Function:
    """The function f itself, if this is the constraint f(u) <= t."""
    return function.inner if isinstance(function, Epigraph) else function


def _with_normals(curvature: Curvature, normal: Array, weights: Array) -> Curvature:
    """Extend a curvature in u to one in (u, t), and add weights * q q' for each row's vector q = (normal, -1)."""
    row_count = len(weights)
    u_entries = np.arange(len(normal)).reshape(row_count, -1)
    t_entries = len(normal) + np.arange(row_count)
    vectors = np.column_stack([normal.reshape(row_count, -1), -np.ones(row_count)])
    outer_products = RankOnes(np.column_stack([u_entries, t_entries]), vectors, weights)
    diagonal = np.concatenate([curvature.diagonal, np.zeros(row_count)])
    return Curvature(diagonal, (*curvature.rank_ones, outer_products), curvature.block, curvature.block_weight)
