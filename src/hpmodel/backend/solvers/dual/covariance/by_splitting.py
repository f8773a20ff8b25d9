"""Covariance estimation with a psi that is a sum of terms, by Douglas-Rachford splitting on its dual.

Newton's step on the dual would itself need this splitting, since the sum has no proximal operator in closed form. A
step of the splitting costs one decomposition whether it takes -log det or its quadratic model, so it takes the former.

Problem:
    that of `functions/composite_covariance.py`.

Steps:
    1. Scale each block X to a diagonal of about one. Join the terms on its eigenvalues to its -log det.
    2. Iterate until the residual has fallen far enough for the gap to have gained some digits.
    3. Hand the judge a subgradient of each term. Their sum is the dual point.

Source:
    The iteration is in `general/douglas_rachford.py`. For such models it is the method of Danaher, Wang and Witten,
    "The joint graphical lasso for inverse covariance estimation across multiple classes", 2014, which has no gap.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain, islice

import numpy as np

from hpmodel.backend.budget import Budget
from hpmodel.backend.functions.composite_covariance import Block, CompositeCovariance
from hpmodel.backend.functions.smooth import Point, Smooth
from hpmodel.backend.functions.spectral.penalised_log_det import PenalisedLogDet
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.homotopy.loop import Oracles
from hpmodel.backend.homotopy.model import QuadraticModel
from hpmodel.backend.judge.certificate import Certificate, Subgradients
from hpmodel.backend.judge.composite_covariance_certificate import CompositeCovarianceJudge
from hpmodel.backend.judge.scaling import entrywise
from hpmodel.backend.linear.arrays import TINY, Array, LinearMap, divide_or_zero, inner
from hpmodel.backend.linear.hessian import Hessian
from hpmodel.backend.linear.operators.elementary import Gather
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.general.douglas_rachford import (
    FREE_VARIABLE_PENALTY,
    DouglasRachford,
    linear_x_step,
    penalty_parts,
)
from hpmodel.backend.step import Step

# After this many iterations the method returns to the loop, which then sees whether it makes progress.
_MOST_ITERATIONS = 200

# Judging a point costs several iterations, so each step of the loop may lower the residual by this much.
_LARGEST_REDUCTION = 1e-3

# It lowers the residual at least by this much, however near the error is to the tolerance.
_LEAST_REDUCTION = 0.5

# A term whose point or multiplier stands still has a secant of infinity or zero, which counts as only this far off.
_FARTHEST_SECANT = 100.0


class _SecantBalanced(DouglasRachford):
    """The iteration, with penalties that follow the curvature which each term has shown since the last review.

    Unlike the sizes of z and y, that does not depend on where a term has its origin.
    """

    earlier_pairs: Subgradients = ()

    def balanced_factors(self) -> Array:
        """A term's own secant is noisy, so it is averaged with that of all terms and with the present factor."""
        earlier_pairs, self.earlier_pairs = self.earlier_pairs, self.pairs
        factors = self.penalty_factors
        if not earlier_pairs:
            first_block, *_ = super().balanced_factors()
            return np.full(len(factors), np.sqrt(first_block))
        primal_squares, dual_squares = np.full((2, len(factors)), TINY)
        for number, (term, base) in enumerate(zip(self.terms, self.base_penalties)):
            rho = term.function.to_entries(base)
            z_change, y_change = (new - old for new, old in zip(self.pairs[number], earlier_pairs[number]))
            primal_squares[number] += inner(z_change, rho * z_change)
            dual_squares[number] += inner(y_change, y_change / rho)
        own = np.clip(np.sqrt(dual_squares / primal_squares), factors / _FARTHEST_SECANT, factors * _FARTHEST_SECANT)
        return np.cbrt(own * factors * np.sqrt(dual_squares.sum() / primal_squares.sum()))


class SplitCovariance:
    """The splitting of one model. Its terms are the stacks, then those of psi, and last perhaps the separable penalty.

    If every term only selects variables, the step in x is the separable penalty's proximal operator, and that penalty
    needs no term of its own.

    Attributes
    ----------
    row_scales
        For each stack, a row for each block X, with the diagonal of the D for which the iteration works on D X D.
    x
        The latest point.
    """

    def __init__(self, program: Program, model: CompositeCovariance, budget: Budget) -> None:
        self.program = program
        self.model = model
        self.budget = budget

        # 1. Scale and join.
        self.row_scales = [_row_scales(program, stack) for stack in model.stacks]
        block_terms = list(map(self._stack_term, model.stacks, self.row_scales))
        joined = [each.term for block in model.blocks for each in block.eigenvalue_terms]
        self.split_terms = [term for term in model.terms if term not in joined]
        terms = [*block_terms, *self.split_terms]
        self.has_diagonal_x_step = all(isinstance(term.operator, Gather) for term in terms)

        weights = [term.function.to_entries(term.weights) for term in block_terms]
        curvatures = Hessian(np.zeros(program.size), penalty_parts(block_terms, weights)).diagonal_estimate()
        curvatures[model.auxiliaries] = np.median(curvatures[model.blocks[0].layout.diagonal()])
        penalties = [term.weights for term in block_terms] + [_penalties(term, curvatures) for term in self.split_terms]
        if not self.has_diagonal_x_step:
            pieces = model.separable.pieces
            terms.append(Term(pieces, np.ones(program.size), Gather.identity(program.size)))
            factors = np.full(program.size, FREE_VARIABLE_PENALTY)
            factors[pieces.nontrivial_rows(program.size)] = 1
            penalties.append(factors * curvatures)
        self.iteration = _SecantBalanced(terms, penalties)

        self.x = np.zeros(program.size)
        for block, scales in zip(model.blocks, chain(*self.row_scales)):
            self.x[block.layout] = np.diag(1 / scales**2) - block.shift
        self.iteration.pairs = [self._first_pair(term, term in block_terms) for term in terms]
        self._separable_slopes = np.zeros(program.size)

    def _stack_term(self, stack: list[Block], scales: Array) -> Term:
        layouts = np.array([block.layout for block in stack])
        gather = Gather(layouts.ravel(), (scales[:, :, None] * scales[:, None]).ravel(), self.program.size)
        parts_by_block = [
            [each.pieces(unit, block.weight) for each in block.eigenvalue_terms]
            for block, unit in zip(stack, scales[:, 0] ** 2)
        ]
        weights = np.array([block.weight for block in stack])
        offset = gather.scale * np.ravel([block.shift for block in stack])
        return Term(PenalisedLogDet(parts_by_block, scales.shape[1]), weights, gather, offset if offset.any() else None)

    def _first_pair(self, term: Term, is_block: bool) -> tuple[Array, Array]:
        """The start is diagonal, and the gradient of -log det at the identity is minus the identity."""
        argument = term.argument(term.operator.apply(self.x))
        return argument, -term.function.to_entries(term.weights) * argument if is_block else np.zeros(len(argument))

    def residuals(self) -> Iterator[float]:
        """Iterate without end, and yield each relative residual."""
        for x, residual in self.iteration.iterates(self._x_step_for, 1.0, self.budget):
            self.x = x
            yield residual

    def _x_step_for(self, penalties: list[Array]) -> LinearMap:
        smooth = self.program.smooth
        terms = self.iteration.terms
        slope_at_zero = smooth.linear - smooth.ridge * smooth.centre
        if not self.has_diagonal_x_step:
            return linear_x_step(Hessian(smooth.ridge), slope_at_zero, terms, self.budget, penalties)
        diagonal = Hessian(smooth.ridge, penalty_parts(terms, penalties)).diagonal_estimate()
        # A variable that only joined terms read is fixed, so any curvature will do.
        diagonal[diagonal == 0] = 1

        def proximal_step(right_side: Array) -> Array:
            descent = right_side - slope_at_zero
            x = self.model.separable.prox(descent / diagonal, 1 / diagonal)
            self._separable_slopes = descent - diagonal * x
            return x

        return proximal_step

    def pairs(self) -> Subgradients:
        """Return a pair for the separable penalty, and then one for each of the model's terms."""
        stack_count = len(self.row_scales)
        pairs = self.iteration.pairs
        by_term = dict(zip(self.split_terms, pairs[stack_count:]))
        for number in range(stack_count):
            by_term.update(self._pairs_of_joined(number))
        points, slopes = (self.x, self._separable_slopes) if self.has_diagonal_x_step else pairs[-1]
        of_separable = points, self.model.separable.pieces.nearest_subgradient(points, slopes)
        return [of_separable, *(by_term[term] for term in self.model.terms)]

    def _pairs_of_joined(self, number: int) -> dict[Term, tuple[Array, Array]]:
        stack = self.model.stacks[number]
        term = self.iteration.terms[number]
        if not any(block.eigenvalue_terms for block in stack):
            return {}
        assert isinstance(term.function, PenalisedLogDet)
        point, multiplier = self.iteration.pairs[number]
        # The pair is that of a proximal step of any length, and one of the weight's length is well scaled.
        slopes = term.function.subgradients_of_parts(point + multiplier / term.function.to_entries(term.weights))
        matrices = point.reshape(-1, *stack[0].layout.shape)
        units = self.row_scales[number][:, 0] ** 2
        return {
            each.term: each.pair(matrix / unit, block.weight * unit * y)
            for block, matrix, unit, of_block in zip(stack, matrices, units, slopes)
            for each, y in zip(block.eigenvalue_terms, of_block)
        }


def _row_scales(program: Program, stack: list[Block]) -> Array:
    """Return a row of standard deviations for each block. Terms on the eigenvalues need them all equal."""
    variances = np.array([_variances(program, block) for block in stack])
    # A matrix that is tied to others may rest on a single sample, whose own variances say little.
    variances = (variances + variances.mean(axis=0)) / 2
    for row, block in zip(variances, stack):
        if block.eigenvalue_terms:
            row[:] = _geometric_mean(row)
    return np.sqrt(variances)


def _variances(program: Program, block: Block) -> Array:
    """Return the variances that a diagonal X would imply."""
    diagonal = block.layout.diagonal()
    pieces = program.separable.pieces.rows(diagonal)
    slopes = (program.smooth.linear[diagonal] + pieces.right) / block.weight
    ridge = program.smooth.ridge[diagonal] / block.weight
    lower, upper = (bound + block.shift.diagonal() for bound in (pieces.lower, pieces.upper))
    precisions = np.clip(2 / (slopes + np.sqrt(slopes**2 + 4 * ridge)), lower, upper)
    is_telling = np.isfinite(precisions) & (precisions > 0)
    typical = _geometric_mean(precisions[is_telling]) if is_telling.any() else 1.0
    return 1 / np.where(is_telling, precisions, typical)


def _geometric_mean(values: Array) -> float:
    return float(np.exp(np.log(values).mean()))


def _penalties(term: Term, curvatures: Array) -> Array:
    """Return for each row the curvature that -log det has along its entries."""
    function = term.function
    variances = entrywise(term.operator, np.square).apply(1 / curvatures)
    penalties = divide_or_zero(function.row_sums((variances > 0).astype(float)), function.row_sums(variances))
    return np.where(penalties > 0, penalties, penalties.max() or 1.0)


class SplittingSteps:
    """The loop's subproblem solver and judge. All of f is in the splitting, so every model is the problem itself."""

    def __init__(self, splitting: SplitCovariance, tolerance: float) -> None:
        self.splitting = splitting
        self.tolerance = tolerance
        self.certify = CompositeCovarianceJudge(splitting.program, splitting.model, splitting.x)
        self.residuals = splitting.residuals()
        self.goal = _LARGEST_REDUCTION

    def oracles(self) -> Oracles:
        zeros = np.zeros(len(self.splitting.x))
        return Oracles(Smooth((), zeros, zeros, zeros).at(self.splitting.x), self, self.judge)

    def cheap_extra_weight(self, point: Point) -> float:
        return 0.0

    def solve(self, model: QuadraticModel) -> Step:
        # 2. Iterate. The residual also falls as the iterates run off, so only the judge's error counts as progress.
        for residual in islice(self.residuals, _MOST_ITERATIONS):
            if not residual > self.goal:
                break
        self.goal = residual
        return Step(self.splitting.x, residual, 0.0, subgradients=self.splitting.pairs())

    def judge(self, point: Point, step: Step | None) -> Certificate | None:
        if step is None:
            return None
        # 3. Judge, and expect the error to fall in proportion to the residual.
        certificate = self.certify(step.z, step.subgradients)
        needed_reduction = np.nan_to_num(_LEAST_REDUCTION * self.tolerance / certificate.error)
        self.goal *= float(np.clip(needed_reduction, _LARGEST_REDUCTION, _LEAST_REDUCTION))
        return certificate
