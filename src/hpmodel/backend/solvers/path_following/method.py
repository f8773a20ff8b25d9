"""Primal-dual path-following from an infeasible start, with Mehrotra's prediction and correction."""

from __future__ import annotations

import os
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hpmodel.backend.budget import Budget
from hpmodel.backend.functions.cones import Kind
from hpmodel.backend.linear.arrays import TINY, Array, compact, inner, largest
from hpmodel.backend.solvers.conic.dual import Dual
from hpmodel.backend.solvers.conic.program import Answer, Claim, ConeProgram
from hpmodel.backend.solvers.path_following.scalings import scaling_for
from hpmodel.backend.solvers.path_following.schur import Layout, Schur

DEBUG = os.environ.get("DBG")
E_ = lambda k, d: float(os.environ.get(k, d))

_MOST_ITERATIONS = 120
_PATIENCE = 8  # iterations in which the error must fall by a tenth
_SHARE = 0.3  # of the tolerance, from which on each iterate is offered to the judge
_SMALL_PRIMAL = 100  # a Schur complement of this order costs less than forming the dual
_DUAL_GAIN = 0.8  # the dual's order must be below this share of the primal's
_NEAREST, _NEAREST_GAIN = 0.9, 0.09  # the share of the way to the boundary, which grows as the steps lengthen
_RETREATS, _RETREAT = 6, 0.7  # when an estimated or rounded step has left the cones
_REFINEMENTS, _REFINED = 4, 0.1  # a step's own residual should stay below this share of what matters
_RAY = 1e-8  # the residual, for each unit of gain, of a direction that is offered as a proof
_ZERO_VALUE = 1e-4  # of the objective's unit and of its constant, should the value be zero
_MARGIN = E_("MARGIN", 10)  # how far inside the cones the start lies, in multiples of its violation


class Move(NamedTuple):
    x: Array
    s: Array
    z: Array
    scaled: tuple[Array, Array]


def answers(program: ConeProgram, tolerance: float, budget: Budget) -> Iterator[Answer]:
    """The engine. It works on the primal or the dual, whichever leaves the smaller dense matrix."""
    layout = Layout(program)
    is_diagonal = program.square.nnz == np.count_nonzero(program.square.diagonal())
    lazy_rows = sum(outer.rows.stop - outer.rows.start for outer in program.outers)
    if is_diagonal and layout.order > max(_SMALL_PRIMAL, 2 * lazy_rows):
        dual = Dual(program.expanded())
        if (other := Layout(dual.program)).order < _DUAL_GAIN * layout.order:
            return map(dual.translated, PathFollowing(other).answers(tolerance, budget))
    return PathFollowing(layout).answers(tolerance, budget)


class PathFollowing:
    """s is zero on the equalities' rows, where z holds their multipliers."""

    def __init__(self, layout: Layout) -> None:
        self.program = program = layout.program
        self.scalings = [scaling_for(block) for block in program.blocks if block.cone.kind is not Kind.ZERO]
        self.schur, self.equalities = Schur(layout, self.scalings), slice(0, layout.equalities)
        matrix = compact(program.matrix)
        self.matrix = matrix.tocsc() if matrix is program.matrix and len(program.offset) > matrix.nnz else matrix
        self.transposed, self.factor_transposed = self.matrix.T, program.factor.T
        self.is_linear = not (program.square.nnz or program.factor.shape[0])
        self.identity = self._each("identity")

    def _each(self, name: str) -> Array:
        return np.concatenate([np.zeros(self.equalities.stop), *(getattr(each, name) for each in self.scalings)])

    def _image(self, x: Array) -> Array:
        image = self.matrix @ x
        for outer in self.program.outers:
            image[outer.rows] += outer.apply(x)
        return image

    def _adjoint(self, z: Array) -> Array:
        total = self.transposed @ z
        for outer in self.program.outers:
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

    def _start(self) -> tuple[Array, Array, Array]:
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
            v += _MARGIN * max(violation, largest(v[equalities.stop :]) * E_("BIG", 0.1), E_("ONE", 1)) * self.identity
        return x, s, z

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

    def answers(self, tolerance: float, budget: Budget) -> Iterator[Answer]:
        program = self.program
        x, s, z = self._start()
        self._update(s, z)
        best, least_error, mark, idle = None, np.inf, np.inf, 0
        for iteration in range(_MOST_ITERATIONS):
            budget.spend(self.schur.work)
            image, bend, pull = self._image(x), self._bend(x), self._adjoint(z)
            primal, dual = image + program.offset - s, bend + program.linear - pull
            mean, gap, log_size = self._complementarity()
            value = inner(x, program.linear + bend / 2) + program.constant
            size = max(abs(value), _ZERO_VALUE * max(abs(program.constant), log_size, 1))
            sizes = (
                largest(image) + largest(program.offset) + _ZERO_VALUE,
                largest(pull) + largest(program.linear) + _ZERO_VALUE,
            )
            drift = abs(inner(dual, x)) + abs(inner(primal, z))
            error = max(largest(primal) / sizes[0], largest(dual) / sizes[1], max(gap, drift) / size)
            DEBUG and print(
                f"{iteration:3} n={self.schur.layout.order} {value:.9e} p {largest(primal) / sizes[0]:.1e} d {largest(dual) / sizes[1]:.1e} gap {gap / size:.1e} drift {drift / size:.1e} x {largest(x):.0e} z {largest(z):.0e}",
                getattr(self, "last", ""),
            )
            if error < least_error:
                best, least_error = Answer(Claim.SOLVED, x, z, s), error
            if best is not None and error <= _SHARE * tolerance:
                yield best
                best = None
            if largest(pull) < -_RAY * inner(program.offset, z):
                yield Answer(Claim.INFEASIBLE, x, z)
            if max(largest(image - s), largest(bend)) < -_RAY * inner(program.linear, x):
                yield Answer(Claim.UNBOUNDED, x, z)
            progress = largest(primal) + largest(dual) + gap
            mark, idle = (progress, 0) if progress < _NEAREST * mark else (mark, idle + 1)
            if idle > _PATIENCE or not np.isfinite(error):
                break
            # An error in the dual equation matters beside that residual, and beside what it adds to the gap.
            allowed = _REFINED * max(largest(dual), min(sizes[1] * error, gap / max(np.abs(x).sum(), TINY)))
            if (following := self._step(x, s, z, primal, dual, mean, allowed)) is None:
                break
            x, s, z = following
        if best is not None:
            yield best

    def _step(
        self, x: Array, s: Array, z: Array, primal: Array, dual: Array, mean: float, allowed: float
    ) -> tuple[Array, Array, Array] | None:
        self.schur.factorise()
        middle, scaled_primal = self._each("middle"), self._scaled(primal)
        forecast = self._move(primal, dual, scaled_primal, self._centring(0.0, None), None)
        lengths = np.minimum(self._lengths(forecast), 1)
        after = (middle + lengths[0] * forecast.scaled[0]) * (middle + lengths[1] * forecast.scaled[1])
        share = min(self._plain_sum(after) / max(self._plain_sum(middle**2), TINY), 1.0)
        target = mean * max(share, 0.0) ** max(1, 3 * lengths.min() ** 2)
        move = self._move(primal, dual, scaled_primal, self._centring(target, forecast), allowed)
        lengths = self._lengths(move)
        lengths = np.minimum((_NEAREST + _NEAREST_GAIN * min(lengths.min(), 1)) * lengths, 1)
        self.last = lengths.round(2), self.count
        for _ in range(_RETREATS):
            following = x + lengths[0] * move.x, s + lengths[0] * move.s, z + lengths[1] * move.z
            try:
                self._update(*following[1:])
            except np.linalg.LinAlgError:
                lengths = _RETREAT * lengths
            else:
                return following
        return None

    def _plain_sum(self, products: Array) -> float:
        """Over the cones without a logarithm."""
        return sum(
            float(products[each.rows].reshape(each.count, -1).sum(axis=1) @ (each.log_weights[:, 0] == 0))
            for each in self.scalings
        )

    def _centring(self, target: float, forecast: Move | None) -> Array:
        wanted = np.zeros(len(self.identity))
        for scaling in self.scalings:
            steps = None if forecast is None else (forecast.scaled[0][scaling.rows], forecast.scaled[1][scaling.rows])
            wanted[scaling.rows] = scaling.centring(target, steps)
        return wanted

    def _lengths(self, move: Move) -> Array:
        """To the boundary. A quadratic ties x to z, and then both take the shorter."""
        rates = [max([TINY, *(each.shrinkage(step[each.rows]) for each in self.scalings)]) for step in move.scaled]
        return 1 / np.array(rates if self.is_linear else [max(rates)] * 2)

    def _move(self, primal: Array, dual: Array, scaled_primal: Array, wanted: Array, allowed: float | None) -> Move:
        """Newton's step. Without an allowed error it is only a forecast, of which the scaled parts are read."""
        equalities = self.equalities
        right = self._adjoint(self._scaled(wanted - scaled_primal, back=True)) - dual
        dx, prices = self.schur.solve(right, -primal[equalities])
        ds = self._image(dx) + primal
        scaled = self._scaled(ds)
        if allowed is None:
            return Move(dx, ds, ds, (scaled, wanted - scaled))
        dz = self._scaled(wanted - scaled, back=True)
        dz[equalities] = prices
        left = self._adjoint(dz) - self._bend(dx) - dual
        for self.count in range(_REFINEMENTS):
            if (error := max(largest(left), largest(ds[equalities]))) <= allowed:
                break
            more_x, prices = self.schur.solve(left, -ds[equalities])
            more_s = self._image(more_x)
            more_scaled = self._scaled(more_s)
            more_z = -self._scaled(more_scaled, back=True)
            more_z[equalities] = prices
            left = left + self._adjoint(more_z) - self._bend(more_x)
            if not max(largest(left), largest((ds + more_s)[equalities])) < error:
                break
            dx, ds, dz, scaled = dx + more_x, ds + more_s, dz + more_z, scaled + more_scaled
        ds[equalities] = 0
        return Move(dx, ds, dz, (scaled, wanted - scaled))
