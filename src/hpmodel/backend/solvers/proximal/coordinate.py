"""Separable g: coordinate descent finds the support, and Newton's method finishes on it."""

from __future__ import annotations

from functools import partial

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.budget import Budget
from hpmodel.backend.functions.penalties import Separable
from hpmodel.backend.functions.smooth import Point
from hpmodel.backend.homotopy.adaptive import LOOSEST_FORCING
from hpmodel.backend.kernels import separable as kernels
from hpmodel.backend.kernels.matrices import compressed
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, compact, inner, stored_entries
from hpmodel.backend.linear.systems import Cholesky, LinearMap, conjugate_gradients, woodbury
from hpmodel.backend.solvers.proximal.working_set import LARGEST_GRAM, Restriction, WorkingSet, decrement_of

_ROUGH_STEPS = 9  # a cheaper Gram matrix serves until convergence is overdue
_ROUGH_PIVOT = 1e-4  # or until a pivot this small shows that single precision is too coarse
_CROWDING = 4  # violators for each place in the working set, beyond which the penalty is raised
_LEAST_EXCESS = 0.2  # a smaller rise of the penalty is not worth a step
_SMALL_GRAM = 500  # variables whose Gram matrix always pays
_GRAM_REUSE = 6  # a larger one pays if it has at most this many entries for each entry of the data
_FACES = 30  # Newton steps on the support, beside one for each variable that may leave it
_MOST_TURNS = 200  # entries that one factor may lose; their solves then cost as much as several new factors
_DESCENT_MARGIN = 0.01  # a sweep's move understates the distance that is left
_SWEEP_SLACK, _LOOSEST_SWEEP = 4, 0.2  # sweeps over columns cost as much as outer steps, so they stop earlier
_MOST_ROUNDS = 100  # of sweeps in one step; a fresh Newton model is then the better use of the work
_PASSES, _LEAST_WORK = (
    5,
    1e5,
)  # over the columns in a round, and the entries that outweigh its call; most go to the support
_CRAWL = 6  # rounds after which a Newton step on the support is tried
_FACE_FORCING = 0.01  # for that step; the face may be the wrong one
_CONJUGATE_STEPS = 500
_WOODBURY_ROWS = 1000  # up to which factorising by rows is cheaper than the steps that it saves
_WOODBURY_RIDGE = 1e-9  # makes that preconditioner exist without a ridge


class CoordinateDescent(WorkingSet):
    penalty: Separable

    def __init__(self, penalty: Separable) -> None:
        super().__init__(penalty)
        self.rough_steps = _ROUGH_STEPS

    def cheap_extra_weight(self, point: Point) -> float:
        """Raise the penalty until the violators fit into the working set."""
        residual, support = self.penalty.residual(point.x, point.gradient)
        violators = np.flatnonzero((residual != 0) & ~support)
        room = _CROWDING * self.room(point, support)
        if len(violators) <= room:
            return 0.0
        pulls = np.abs(residual[violators] / (point.gradient[violators] - residual[violators]))
        excess = float(-np.partition(-pulls, room)[room])
        return excess if _LEAST_EXCESS < excess < np.inf else 0.0

    def solve_restricted(self, part: Restriction) -> tuple[Array, float]:
        if self.goes_by_products(part):
            return self.by_products(part)
        hessian, size = part.model.hessian, len(part.chosen)
        entries = sum(operator.entries(part.chosen) for operator, _ in hessian.parts)
        if size <= LARGEST_GRAM and (size <= _SMALL_GRAM or size**2 <= _GRAM_REUSE * entries or not hessian.has_rows):
            return self._with_gram(part)
        return self.with_columns(part) if hessian.has_rows else self.by_products(part)

    def _with_gram(self, part: Restriction) -> tuple[Array, float]:
        model, weight = part.model, part.model.weight
        penalty = self.penalty.written_out(part.chosen)
        gram = model.hessian.block(part.chosen, rough=self.rough_steps > 0 and model.target.accuracy is None)
        z, gradient, self.rough_steps = part.z.copy(), part.gradient.copy(), self.rough_steps - 1
        if penalty.is_zero and len(z) > _SMALL_GRAM and self.do_products_suffice:
            if (move := _iterated(gram, gradient, part.forcing, model.budget)) is not None:
                return z + move, float(np.sqrt(max(-inner(move, gradient), 0.0)))
            self.do_products_suffice = False
        goal = part.forcing**2 * kernels.descend_gram(gram, gradient, z, penalty.table, weight, 0.0, 1)
        # Descent can look settled in a narrow valley. A penalty's gap would show that; for free variables, Newton must.
        careful = part.forcing < LOOSEST_FORCING and bool((penalty.table[:, 0] == penalty.table[:, 1]).any())
        sweeps = 1 if penalty.is_zero else _sweeps_per_newton_step(len(z))
        for _ in range(_FACES + len(z)):
            model.budget.spend(sweeps * len(z) ** 2)
            moved = kernels.descend_gram(gram, gradient, z, penalty.table, weight, _DESCENT_MARGIN * goal, sweeps)
            if moved <= _DESCENT_MARGIN * goal and not careful:
                break
            exact = self._newton_on_support(gram, gradient, z, penalty, weight)
            if exact and kernels.descend_gram(gram, gradient, z, penalty.table, weight, 0.0, 1) <= goal + 1e-30 * moved:
                break
        return z, decrement_of(part, z, gradient)

    def _newton_on_support(self, gram: Array, gradient: Array, z: Array, penalty: Separable, weight: float) -> bool:
        """Move z towards the minimum of its face. Returns whether it got there, or can get no further."""
        residual, support = penalty.residual(z, gradient, weight)
        face = np.flatnonzero(support)
        if not len(face):
            return True
        block = gram if len(face) == len(z) else gram[face][:, face]
        factor = Cholesky(block)
        if factor.least_pivot < _ROUGH_PIVOT:
            self.rough_steps = 0
        slope = residual[face]
        direction, ends = -factor.solve(slope), _face_ends(z[face], penalty.table[face])
        moved, arrived = _search_face(z[face], slope, direction, ends, block.__matmul__)
        if not arrived:
            trials = (moved, False), _bent_step(z[face], direction, ends, factor)
            moved, arrived = min(trials, key=lambda trial: _change(trial[0] - z[face], slope, block.__matmul__))
        gradient += (moved - z[face]) @ (gram if len(face) == len(z) else gram[face])
        z[face] = moved
        return arrived

    def with_columns(self, part: Restriction, tries_newton: bool = True) -> tuple[Array, float]:
        """For large working sets: sweep over the columns in random order, with Newton steps if that crawls."""
        model, penalty = part.model, self.penalty.written_out(part.chosen)
        rows, weights = model.hessian.rows(part.chosen)
        ridge, table, z = model.hessian.diagonal[part.chosen], penalty.table, part.z.copy()
        if not len(penalty.pieces.nontrivial(len(z))):
            z -= _solve_wide(rows, weights, ridge, part.gradient, part.forcing, model.budget)
            return z, float(np.sqrt(max(inner(part.z - z, part.gradient), 0.0)))
        rows = sp.csc_array(rows)
        columns, weighted, diagonal = compressed(rows), np.empty(rows.nnz), ridge.copy()
        kernels.weigh_columns(*columns, weights, weighted, diagonal)
        image, order, work = np.zeros(len(weights)), np.arange(len(z)), max(_PASSES * rows.nnz, _LEAST_WORK)

        def sweeps(goal: float) -> float:
            model.budget.spend(2 * work)
            arrays = weighted, diagonal, ridge, part.gradient, part.z, z, image, table
            return kernels.descend_columns(*columns, *arrays, model.weight, order, goal, work)

        goal = min(_SWEEP_SLACK * part.forcing, _LOOSEST_SWEEP) ** 2 * sweeps(np.inf)
        for count in range(1, _MOST_ROUNDS):
            if sweeps(goal) <= goal:
                break
            if count % _CRAWL == 0 and tries_newton:
                gradient = part.gradient + ridge * (z - part.z) + rows.T @ (weights * image)
                residual, face = penalty.residual(z, gradient, model.weight)
                some, slope = rows[:, face], residual[face]
                direction = -_solve_wide(some, weights, ridge[face], slope, _FACE_FORCING, model.budget)
                z[face] = _search_face(
                    z[face],
                    slope,
                    direction,
                    _face_ends(z[face], table[face]),
                    _bend(some, weights, ridge[face]),
                )[0]
                image[:] = rows @ (z - part.z)
        square = inner(z - part.z, ridge * (z - part.z)) + inner(image, weights * image)
        return z, float(np.sqrt(max(square, 0.0)))


def _iterated(gram: Array, gradient: Array, forcing: float, budget: Budget) -> Array | None:
    """Newton's step by conjugate gradients, if they find it in the time that a factorisation would take."""
    scales, tick = np.maximum(gram.diagonal(), 1e-100), partial(budget.spend, gram.size)
    most_steps = _sweeps_per_newton_step(len(gram))
    move = conjugate_gradients(gram.__matmul__, lambda v: v / scales, -gradient, forcing / 2, most_steps, tick)
    left = gradient + gram @ move
    return move if inner(left, left / scales) <= forcing**2 * inner(gradient, gradient / scales) else None


def _sweeps_per_newton_step(size: int) -> int:
    """As many sweeps as cost what a factorisation and its calls do."""
    return 8 + size // 20 + min(500_000 // size**2, 200)


def _bend(rows: ExplicitMatrix, weights: Array, ridge: Array) -> LinearMap:
    columns = rows.T
    return lambda v: ridge * v + columns @ (weights * (rows @ v))


def _solve_wide(
    rows: ExplicitMatrix, weights: Array, ridge: Array, right: Array, tolerance: float, budget: Budget
) -> Array:
    """A system in diag(ridge) + B' diag(weights) B that is too large to form, by conjugate gradients."""
    diagonal = np.maximum(ridge + (rows * rows).T @ np.abs(weights), 1e-100)
    few_rows = len(weights) <= _WOODBURY_ROWS and len(right) > 2 * len(weights) and weights.all()
    precondition = (
        woodbury(ridge + _WOODBURY_RIDGE * diagonal, compact(rows), weights) if few_rows else lambda v: v / diagonal
    )
    apply, tick = _bend(rows, weights, ridge), partial(budget.spend, 2 * stored_entries(rows))
    return conjugate_gradients(apply, precondition, right, tolerance, _CONJUGATE_STEPS, tick)


def _face_ends(start: Array, table: Array) -> Array:
    """The kink or bound below each entry, and the one above."""
    left, right, kink, lower, upper = table.T
    lower = np.where((left < right) & (start > kink), np.maximum(kink, lower), lower)
    return np.array([lower, np.where((left < right) & (start < kink), np.minimum(kink, upper), upper)])


def _ahead(start: Array, direction: Array, ends: Array) -> tuple[Array, Array]:
    """The end that each entry moves towards, and the step that reaches it."""
    edge = np.where(direction > 0, ends[1], ends[0])
    return edge, np.where(direction != 0, (edge - start) / direction, np.inf)


def _change(move: Array, slope: Array, bend: LinearMap) -> float:
    change = inner(move, slope + bend(move) / 2)
    return np.inf if np.isnan(change) else change


def _bent_step(start: Array, direction: Array, ends: Array, factor: Cholesky) -> tuple[Array, bool]:
    """Follow Newton's direction, holding each entry at the end that it meets. The one factor serves all these faces.

    Also returns whether the last face's minimum was reached.
    """
    z, held, turns = start, np.zeros(len(start), bool), np.empty((min(len(start), _MOST_TURNS), len(start)))
    for count in range(len(turns)):
        edge, distances = _ahead(z, direction, ends)
        blocker = int(np.argmin(distances))
        if not (length := distances[blocker]) < 1:
            return z + direction, True
        z, held[blocker] = np.clip(z + length * direction, *ends), True
        z[blocker] = edge[blocker]
        column = factor.solve((np.arange(len(z)) == blocker) * 1.0) - turns[:count, blocker] @ turns[:count]
        if not column[blocker] > 0:
            break
        turns[count] = column / np.sqrt(column[blocker])
        direction = (1 - length) * (direction - direction[blocker] / column[blocker] * column) * ~held
    return z, False


def _search_face(start: Array, slope: Array, direction: Array, ends: Array, bend: LinearMap) -> tuple[Array, bool]:
    """The best of a few steps along the direction, with each entry stopping at its next kink or bound.

    Also returns whether the whole step was possible, or none helps.
    """
    edge, distances = _ahead(start, direction, ends)
    nearest = float(distances.min(initial=1.0))
    best, least = start, 0.0
    for length in [nearest] if nearest == 1 else [nearest, nearest**0.5, nearest**0.2, 1.0]:
        trial = np.where(distances <= length, edge, start + length * direction)
        change = _change(trial - start, slope, bend)
        if change < least:
            best, least = trial, change
    return best, nearest == 1 or best is start
