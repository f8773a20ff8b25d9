"""Primal-dual path-following from an infeasible start, with Mehrotra's prediction and correction."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple, cast

import numpy as np

from hpmodel.backend.budget import Budget, InnerIteration
from hpmodel.backend.functions.cones import ConeKind
from hpmodel.backend.linear.arrays import TINY, Array, compact, inner, largest, ratio
from hpmodel.backend.solvers.conic.dual import Dual
from hpmodel.backend.solvers.conic.engines.path_following.facial_reduction import Face, reduced, restored
from hpmodel.backend.solvers.conic.engines.path_following.scalings import Orthant, Scaling
from hpmodel.backend.solvers.conic.engines.path_following.schur import Layout, Schur
from hpmodel.backend.solvers.conic.engines.path_following.slack_objectives import Expansion
from hpmodel.backend.solvers.conic.engines.path_following.sparse import SparseSystem
from hpmodel.backend.solvers.conic.program import Answer, Claim, ConeProgram

_MOST_ITERATIONS = 120
ITERATION = 8e5  # the interpreter's share of one
_PATIENCE, _PROGRESS = 8, 0.9  # iterations in which the residuals and the gap must fall to this share
_SHARE = 0.5  # of the tolerance, from which on each iterate is offered to the judge
_SPENT = 1e-3  # of the tolerance: with a smaller gap, further steps only magnify rounding
_SETTLED = 0.05  # of the tolerance: the least gap that is aimed at under curves
_SMALL_PRIMAL = 100  # a Schur complement of this order costs less than forming the dual
_SMALL_DENSE = 200  # likewise, beside a sparse factorisation
_DUAL_GAIN = 0.8  # the dual's order must be below this share of the primal's
_NEAREST, _NEAREST_GAIN = 0.5, 0.49  # the share of the way to the boundary, which grows as the steps lengthen
_RETREATS, _RETREAT = 6, 0.7  # when an estimated or rounded step has left the cones
_REFINEMENTS, _REFINED = 10, 0.1  # a step's own residual should stay below this share of what matters
_ZERO_VALUE = 1e-4  # of a unit, or of the objective's constant, should a size be zero
_MARGIN = 10  # how far inside the cones a start lies, in multiples of its violation or its size
_LEAD = 0.1  # a residual may fall this much faster than the gap
_TRUSTED = 0.3  # the forecast of a shorter step would spoil the correction
_JAMMED, _INFEASIBLE = 0.1, 1e-4  # so short a step, at so large a residual, shows that the start was too small
_WARMING = 5  # iterations after a start, whose steps long rows can keep short however wide it is
_RESTARTS = 3  # each widens the start a thousandfold or so


class Point(NamedTuple):
    x: Array
    s: Array
    z: Array


class Standing(NamedTuple):
    """How far a point is from a solution."""

    primal: Array  # Gx + h - s
    dual: Array  # Px + F'Fx + c - G'z
    mean: float  # of the products that must vanish
    gap: float
    size: float  # of the objective
    infeasibility: float  # relative, like the error
    error: float
    dual_unit: float  # the dual residual that would count as an error of one


class Move(NamedTuple):
    x: Array
    s: Array
    z: Array
    scaled: tuple[Array, Array]
    error: float = 0.0  # what rounding leaves of the equations


def answers(program: ConeProgram, tolerance: float, budget: Budget) -> Iterator[Answer]:
    """The engine. It works on the primal or the dual, whichever leaves the smaller dense matrix."""
    layout, dual = Layout(program), None
    is_diagonal = program.square.nnz == np.count_nonzero(program.square.diagonal())
    lazy_rows = sum(outer.rows.stop - outer.rows.start for outer in program.outer_products)
    if is_diagonal and not program.slack_objectives and layout.order > max(_SMALL_PRIMAL, 2 * lazy_rows):
        candidate = Dual(program.expanded())
        if (other := Layout(candidate.program)).order < _DUAL_GAIN * layout.order:
            layout, dual = other, candidate
    if layout.order > _SMALL_DENSE and all(block.cone.kind <= ConeKind.NONNEGATIVE for block in program.blocks):
        orthants = [Orthant(block) for block in program.blocks if block.cone.kind is ConeKind.NONNEGATIVE]
        sparse = SparseSystem(program, program.rows_of(ConeKind.ZERO).stop, orthants)
        if sparse.work < layout.least_work:
            return PathFollowing(program, [*orthants], sparse).answers(tolerance, budget)
    budget.require_room(layout.least_work)
    chosen, scalings = reduced(layout.program)
    schur = Schur(layout if chosen is layout.program else Layout(chosen), scalings)
    found = PathFollowing(chosen, scalings, schur).answers(tolerance, budget)
    return found if dual is None else map(dual.translated, found)


class PathFollowing:
    """s is zero on the equalities' rows, where z holds their multipliers."""

    def __init__(self, program: ConeProgram, scalings: list[Scaling], schur: Schur | SparseSystem) -> None:
        self.program, self.scalings, self.schur = program, scalings, schur
        self.equalities = program.rows_of(ConeKind.ZERO)
        matrix = compact(program.matrix)
        self.matrix = matrix.tocsc() if matrix is program.matrix and len(program.offset) > matrix.nnz else matrix
        self.transposed, self.factor_transposed = self.matrix.T, program.factor.T
        self.is_linear = not (program.square.nnz or program.factor.shape[0] or program.slack_objectives)
        self.identity = self._each("identity")
        self.restarts, self.curves = 0, Expansion(0.0, *np.zeros((2, len(program.offset))))
        self.has_faces = any(isinstance(scaling, Face) for scaling in self.scalings)
        self.first_ratios: Array | None = None  # of the two residuals to the mean product

    def _each(self, name: str) -> Array:
        return np.concatenate([np.zeros(self.equalities.stop), *(getattr(each, name) for each in self.scalings)])

    def _image(self, x: Array) -> Array:
        image = self.matrix @ x
        for outer in self.program.outer_products:
            image[outer.rows] += outer.apply(x)
        return image

    def _adjoint(self, z: Array) -> Array:
        total = self.transposed @ z
        for outer in self.program.outer_products:
            total[outer.columns] += outer.adjoint(z)
        return total

    def _bend(self, x: Array) -> Array:
        if self.is_linear:
            return np.zeros(len(x))
        return self.program.square @ x + self.factor_transposed @ (self.program.factor @ x)

    def _scaled(self, v: Array, back: bool = False) -> Array:
        image = np.zeros(len(v))
        for scaling in self.scalings:
            image[scaling.rows] = (scaling.unscale if back else scaling.scale)(v[scaling.rows])
        return image

    def _update(self, s: Array, z: Array) -> None:
        for scaling in self.scalings:
            scaling.update(s[scaling.rows], z[scaling.rows])
        if self.program.slack_objectives:
            self.curves, orthant = Expansion.of(self.program, s), cast(Orthant, self.scalings[0])
            orthant.stiffness = orthant.stiffness + self.curves.bends[orthant.rows]

    def _net(self, prices: Array, s: Array) -> Array:
        """A change of the multipliers, less that of the curves' slopes for the given change of the slacks."""
        return prices - self.curves.bends * s if self.program.slack_objectives else prices

    def _start(self) -> Point:
        """The least-squares solutions of the two sets of equations, moved well inside the cones."""
        program, equalities = self.program, self.equalities
        self._update(self.identity, self.identity)
        self.schur.factorise()
        inequalities = program.offset.copy()
        inequalities[equalities] = 0
        x, _ = self.schur.solve(-self._adjoint(inequalities), -program.offset[equalities])
        s = self._image(x) + program.offset
        weights, prices = self.schur.solve(program.linear + self._bend(x), np.zeros(equalities.stop))
        z = self._image(weights)
        s[equalities], z[equalities] = 0, -prices
        for v in (s, z):
            violation = max((-scaling.least(v[scaling.rows]) for scaling in self.scalings), default=0.0)
            v += (_MARGIN * max(violation, 1) + largest(v[equalities.stop :])) * self.identity
        return Point(x, s, self._confined(z))

    def _confined(self, z: Array) -> Array:
        return np.concatenate([z[self.equalities], *(each.confined(z[each.rows]) for each in self.scalings)])

    def _complementarity(self) -> tuple[float, float, float]:
        """The mean product where that should vanish, the gap, and the logarithms' part of the objective's size."""
        plain, count, gap, size = 0.0, 0, 0.0, 0.0
        for scaling in self.scalings:
            products, weights = scaling.products, scaling.log_weights
            if weights.any():
                has_log = weights[:, 0] > 0
                excess = products[has_log] / weights[has_log] - 1
                gap += np.sum(weights[has_log] * (excess - np.log1p(excess)))
                products, size = products[~has_log], size + weights.sum() * products.shape[1]
            plain, count = plain + products.sum(), count + products.size
        return plain / max(count, 1), plain + gap, size

    def _standing(self, point: Point) -> Standing:
        program, (x, s, z) = self.program, point
        image, bend, pull = self._image(x), self._bend(x), self._adjoint(z - self.curves.slopes)
        primal, dual = image + program.offset - s, bend + program.linear - pull
        mean, gap, log_size = self._complementarity()
        value = inner(x, program.linear + bend / 2) + program.constant + self.curves.value
        size = max(abs(value), _ZERO_VALUE * max(abs(program.constant), log_size, 1))
        row_size = largest(image) + largest(program.offset) + _ZERO_VALUE
        force = largest(pull) + largest(program.linear) + _ZERO_VALUE
        infeasibility = max(largest(primal) / row_size, largest(dual) / force)
        error = max(infeasibility, gap / size, (abs(inner(dual, x)) + abs(inner(primal, z))) / size)
        # The variable that a face leaves out ends up huge, and so does the price of any residual.
        dual_unit = 0.0 if self.has_faces else min(force, size / max(np.abs(x).sum(), TINY))
        return Standing(primal, dual, mean, gap, size, infeasibility, error, dual_unit)

    def _iterates(self, tolerance: float) -> Iterator[tuple[Point, Standing]]:
        point, mark, idle, next_restart = self._start(), np.inf, 0, _WARMING
        self._update(point.s, point.z)
        for count in range(_MOST_ITERATIONS):
            yield point, (standing := self._standing(point))
            distance = largest(standing.primal) + largest(standing.dual) + standing.gap
            mark, idle = (distance, 0) if distance < _PROGRESS * mark else (mark, idle + 1)
            is_spent = standing.mean > 0 and standing.gap < _SPENT * tolerance * standing.size
            if idle > _PATIENCE or is_spent or not (taken := self._step(point, standing, tolerance)):
                return
            point, length = taken
            is_jammed = length < _JAMMED and standing.infeasibility > _INFEASIBLE
            if is_jammed and count >= next_restart and self.restarts < _RESTARTS:
                next_restart = count + _WARMING
                s, z = (v + _MARGIN * largest(v[self.equalities.stop :]) * self.identity for v in point[1:])
                point, mark = Point(point.x, s, self._confined(z)), np.inf
                self.restarts, self.first_ratios = self.restarts + 1, None
                self._update(point.s, point.z)

    def answers(self, tolerance: float, budget: Budget) -> Iterator[Answer]:
        best, least_error, has_doubted = None, np.inf, False
        budget.check_time()
        with suppress(np.linalg.LinAlgError):  # the numbers overflowed
            for number, (point, standing) in enumerate(self._iterates(tolerance)):
                if budget.is_verbose:
                    residuals = largest(standing.primal), largest(standing.dual)
                    budget.announce(InnerIteration("path-following", number, *residuals, standing.gap))
                budget.charge(self.schur.work + ITERATION)
                if self.restarts > 1 and not has_doubted:
                    has_doubted = True
                    yield Answer(Claim.DOUBTFUL, point.x, point.z)
                if standing.error < least_error:
                    best, least_error = (point, _SHARE * tolerance * standing.size), standing.error
                if best is not None and least_error <= _SHARE * tolerance:
                    yield self._answer(*best)
                    best = None
        if best is not None:
            yield self._answer(*best)

    def _answer(self, point: Point, gap: float) -> Answer:
        x, s = restored(self.scalings, *point, gap)
        return Answer(Claim.SOLVED, x, self._confined(point.z) - Expansion.of(self.program, point.s).slopes, s)

    def _step(self, point: Point, standing: Standing, tolerance: float) -> tuple[Point, float] | None:
        """The next point, at which the scalings then stand, and the shorter of the two step lengths."""
        primal, dual, mean = standing[:3]
        self.schur.factorise()
        middle, scaled_primal = self._each("middle"), self._scaled(primal)
        forecast = self._move(primal, dual, scaled_primal, self._centring(0.0, None), None)
        lengths = np.minimum(self._lengths(forecast), 1)
        after = (middle + lengths[0] * forecast.scaled[0]) * (middle + lengths[1] * forecast.scaled[1])
        share = np.clip(self._plain_sum(after) / max(self._plain_sum(middle**2), TINY), 0, 1)
        share **= max(1, 3 * lengths.min() ** 2)
        if self.program.slack_objectives:  # Newton's method on them needs a target that stands still in the end
            share = max(share, min(_SETTLED * tolerance * standing.size / standing.gap, 1.0))
        trust = min(lengths.min() / _TRUSTED, 1.0)
        wanted = self._centring(share * mean, [trust * step for step in forecast.scaled])

        # Where no point is strictly feasible, a residual that outruns the gap drives the other side to infinity.
        ratios = np.array([largest(primal), largest(dual)]) / (mean + TINY)
        self.first_ratios = ratios if self.first_ratios is None else self.first_ratios
        cuts = 1 - share * np.minimum(_LEAD * self.first_ratios / (ratios + TINY), 1)
        allowed = _REFINED * max(largest(dual), max(tolerance, _REFINED**2 * standing.error) * standing.dual_unit)
        move = self._move(cuts[0] * primal, cuts[1] * dual, cuts[0] * scaled_primal, wanted, allowed)
        if move.error > allowed / _REFINED and not self.has_faces and cast(Schur, self.schur).sharpen():
            return self._step(point, standing, tolerance)
        lengths = self._lengths(move)
        lengths = np.minimum((_NEAREST + _NEAREST_GAIN * min(lengths.min(), 1)) * lengths, 1)
        for _ in range(_RETREATS):
            following = Point(
                point.x + lengths[0] * move.x, point.s + lengths[0] * move.s, point.z + lengths[1] * move.z
            )
            if self.program.slack_objectives:
                z = self.curves.corrected(self.program, following.s - point.s, following.s, following.z)
                following = following._replace(z=z)
            with suppress(np.linalg.LinAlgError):
                self._update(following.s, following.z)
                return following, lengths.min()
            lengths = _RETREAT * lengths
        return None

    def _plain_sum(self, products: Array) -> float:
        """Over the cones without a logarithm."""
        return sum(
            float(products[each.rows].reshape(each.count, -1).sum(axis=1) @ (each.log_weights[:, 0] == 0))
            for each in self.scalings
        )

    def _centring(self, target: float, forecast: list[Array] | None) -> Array:
        wanted = np.zeros(len(self.identity))
        for scaling in self.scalings:
            steps = None if forecast is None else (forecast[0][scaling.rows], forecast[1][scaling.rows])
            wanted[scaling.rows] = scaling.centring(target, steps)
        return wanted

    def _lengths(self, move: Move) -> Array:
        """To the boundary. A quadratic ties x to z, and then both take the shorter."""
        rates = [max([TINY, *(each.shrinkage(step[each.rows]) for each in self.scalings)]) for step in move.scaled]
        return 1 / np.array(rates if self.is_linear else [max(rates)] * 2)

    def _move(self, primal: Array, dual: Array, scaled_primal: Array, wanted: Array, allowed: float | None) -> Move:
        """Newton's step. Without an allowed error it is only a forecast, of which the scaled parts are read."""
        equalities = self.equalities
        if isinstance(self.schur, SparseSystem):
            dx, ds, net = self.schur.move(self._scaled(wanted, back=True), primal, dual)
            ds[equalities], dz = 0, net + self.curves.bends * ds
            return Move(dx, ds, dz, (self._scaled(ds), ratio(dz, self._scaled(np.ones(len(dz))))))
        right = self._adjoint(self._net(self._scaled(wanted - scaled_primal, back=True), primal)) - dual
        dx, prices = self.schur.solve(right, -primal[equalities])
        ds = self._image(dx) + primal
        scaled = self._scaled(ds)
        if allowed is None:
            return Move(dx, ds, ds, (scaled, wanted - scaled))
        dz = self._scaled(wanted - scaled, back=True)
        dz[equalities] = prices
        (dx, ds, dz, scaled), error = self._refined([dx, ds, dz, scaled], dual, allowed)
        ds[equalities] = 0
        return Move(dx, ds, dz, (scaled, wanted - scaled), error)

    def _effect(self, parts: list[Array]) -> Array:
        """On the dual equation and the equalities; all other equations hold by construction."""
        dx, ds, dz = parts[:3]
        return np.concatenate([self._adjoint(self._net(dz, ds)) - self._bend(dx), ds[self.equalities]])

    def _refined(self, parts: list[Array], dual: Array, allowed: float) -> tuple[list[Array], float]:
        """Conjugate residuals, which converge where rounding has spoilt a few directions of the factor."""
        left = self._effect(parts)
        left[: len(dual)] -= dual
        earlier: list[list[Array]] = []
        for _ in range(_REFINEMENTS):
            if not largest(left) > allowed:
                break
            dx, prices = self.schur.solve(left[: len(dual)], -left[len(dual) :])
            scaled = self._scaled(ds := self._image(dx))
            dz = -self._scaled(scaled, back=True)
            dz[self.equalities] = prices
            more = [dx, ds, dz, scaled]
            more.append(self._effect(more))
            for other in earlier:
                overlap = inner(more[-1], other[-1]) / inner(other[-1], other[-1])
                more = [own - overlap * part for own, part in zip(more, other)]
            if not (square := inner(more[-1], more[-1])) > 0:
                break
            length = -inner(left, more[-1]) / square
            *parts, left = (part + length * own for part, own in zip([*parts, left], more))
            earlier.append(more)
        return parts, largest(left)
