"""The certified step of Algorithm 2 for a psi that is a sum of terms, whose proximal operator has no closed form.

Problem:
    minimise the Newton model of the dual sum_k -w_k log det G_k + psi*(G - S) at G, at the point tau of the homotopy.
    Let s = 1 / tau - 1, and let Xi0 be the subgradient of the second part at the homotopy's start.

Steps:
    1. Dualise it back, as `dualised_step.py` does. The primal estimate X then minimises

           (1 + s) tr(GXGX) / (2 w) - tr(CX) + <S, X> + psi(X), where C = 2 G + s G Xi0 G / w.

    2. Minimise that by the splitting of `by_splitting.py`, with this quadratic in the place of -log det. In the
       eigenvectors of G its proximal operator is a division.
    3. The next G is S plus the sum of the terms' subgradients, and so always lies in the domain of psi*.

Source:
    Tran-Dinh, Liang and Toh, Section 6.6 and Algorithm 2, which leave the method for step 2 open.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import islice

import numpy as np

from hpmodel.backend.budget import Budget, GaveUp
from hpmodel.backend.functions.composite_covariance import CompositeCovariance
from hpmodel.backend.functions.function import Function
from hpmodel.backend.functions.smooth import Point, Smooth
from hpmodel.backend.functions.spectral.special_cases import NegativeLogDet
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.homotopy.model import QuadraticModel
from hpmodel.backend.judge.certificate import Certificate
from hpmodel.backend.judge.composite_covariance_certificate import CompositeCovarianceJudge
from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.linear.operators.elementary import Gather
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.dual.covariance.by_splitting import SplitCovariance
from hpmodel.backend.step import Step

# The search for a start iterates on the model itself, and tries for an exact pair after each of these many iterations.
_ITERATIONS_BEFORE_TRIES = tuple(2**power for power in range(10))

# One step takes at most this many iterations.
_MOST_ITERATIONS = 5000

# The splitting's relative residual bounds the step's error only roughly, so it must be this fraction of the accuracy.
_RESIDUAL_MARGIN = 1e-3

# Rounding keeps the residual from falling much below this.
_LEAST_RESIDUAL = 1e-13


class _Congruent(Function):
    """f(U) = factor * tr(GUGU) / 2 - tr(CU). Each row has its G in `covariances` and its C in `linear_terms`."""

    def __init__(self, covariances: Array, linear_terms: Array, factor: float) -> None:
        self.width = covariances[0].size
        eigenvalues, self.bases = np.linalg.eigh(covariances)
        self.curvatures = factor * eigenvalues[:, :, None] * eigenvalues[:, None]
        self.rotated_linear_terms = self._rotated(linear_terms)

    def _rotated(self, u: Array) -> Array:
        return self.bases.swapaxes(1, 2) @ u.reshape(self.bases.shape) @ self.bases

    def value(self, u: Array) -> Array:
        rotated = self._rotated(u)
        return np.sum(rotated * (self.curvatures * rotated / 2 - self.rotated_linear_terms), axis=(1, 2))

    def proximal_point(self, v: Array, step: Array) -> Array:
        steps = step[:, None, None]
        rotated = (self._rotated(v) + steps * self.rotated_linear_terms) / (1 + steps * self.curvatures)
        return (self.bases @ rotated @ self.bases.swapaxes(1, 2)).ravel()


class SplitNewtonStep:
    """The loop's subproblem solver and judge. G, X and Xi0 are flat vectors that hold their blocks one after another.

    Attributes
    ----------
    dual
        The function G -> sum_k -w_k log det G_k.
    """

    def __init__(self, program: Program, model: CompositeCovariance, budget: Budget) -> None:
        # The theorem needs -log det alone, so the terms on the eigenvalues stay in psi.
        self.model = replace(model, blocks=tuple(block._replace(eigenvalue_terms=()) for block in model.blocks))
        self.on_model = SplitCovariance(program, self.model, budget)
        self.on_step = SplitCovariance(program, self.model, budget)
        self.certify = CompositeCovarianceJudge(program, self.model, self.on_model.x)

        self.starts = np.cumsum([0, *(block.layout.size for block in model.blocks)])
        zeros = np.zeros(self.starts[-1])
        terms = []
        for block, start in zip(model.blocks, self.starts):
            gather = Gather(start + np.arange(block.layout.size), np.ones(block.layout.size), len(zeros))
            terms.append(Term(NegativeLogDet(len(block.layout)), np.array([block.weight]), gather))
        self.dual = Smooth(tuple(terms), linear=zeros, ridge=zeros, centre=zeros)

    def _matrices(self, flat: Array) -> list[Array]:
        parts = np.split(flat, self.starts[1:-1])
        return [part.reshape(block.layout.shape) for part, block in zip(parts, self.model.blocks)]

    def _dual_point(self, splitting: SplitCovariance) -> Point:
        """Take step 3."""
        slope = self.certify.slope(splitting.x, self.certify.balanced(splitting.x, splitting.pairs()))
        return self.dual.at(np.concatenate([block.matrix_of(slope).ravel() for block in self.model.blocks]))

    def inverse_hessian(self, covariance: Array, flat: Array) -> Array:
        """Return G M G / w for each block M."""
        blocks = zip(self.model.blocks, self._matrices(covariance), self._matrices(flat))
        return np.concatenate([(g @ m @ g).ravel() / block.weight for block, g, m in blocks])

    def exact_pair(self) -> tuple[Point, Array]:
        """Return a positive definite G and a subgradient Xi0 there. The end of any exact step is such a pair."""
        residuals = self.on_model.residuals()
        for count in _ITERATIONS_BEFORE_TRIES:
            for _ in islice(residuals, count):
                pass
            guess = self._dual_point(self.on_model)
            if np.isfinite(guess.value):
                self._minimise(guess.x, 2 * guess.x, weight=1.0, accuracy=0.0)
                start = self._dual_point(self.on_step)
                if np.isfinite(start.value):
                    matrices = (self.on_step.x[block.layout] + block.shift for block in self.model.blocks)
                    return start, np.concatenate([matrix.ravel() for matrix in matrices])
        raise GaveUp("found no positive definite start for the dual")

    def _minimise(self, covariance: Array, linear_term: Array, weight: float, accuracy: float) -> float:
        """Take step 2, for the given G, C and 1 / tau. Return the error that is left."""
        terms = self.on_step.iteration.terms
        cuts = np.cumsum([term.operator.shape[0] for term in terms[: len(self.model.stacks) - 1]], dtype=int)
        stacks = zip(self.on_step.row_scales, np.split(covariance, cuts), np.split(linear_term, cuts))
        for number, (scales, g, c) in enumerate(stacks):
            term = terms[number]
            units = term.weights[:, None, None] * scales[:, :, None] * scales[:, None]
            function = _Congruent(g.reshape(units.shape) / units, c.reshape(units.shape) / units, weight)
            terms[number] = replace(term, function=function)
        goal = max(_RESIDUAL_MARGIN * accuracy, _LEAST_RESIDUAL)
        for residual in islice(self.on_step.residuals(), _MOST_ITERATIONS):
            if not residual > goal:
                break
        return residual / _RESIDUAL_MARGIN

    def cheap_extra_weight(self, point: Point) -> float:
        return 0.0

    def solve(self, model: QuadraticModel) -> Step:
        # 1. Form C. The homotopy's shift of the gradient is -s Xi0.
        covariance = model.x
        shift = model.target.gradient_shift
        linear_term = 2 * covariance if shift is None else 2 * covariance - self.inverse_hessian(covariance, shift)

        # 2 and 3. Find X and the next G.
        error = self._minimise(covariance, linear_term, model.weight, model.target.accuracy or 0.0)
        next_covariance = self._dual_point(self.on_step).x
        decrement = model.hessian.norm(next_covariance - covariance)
        return Step(next_covariance, decrement, 0.0, error, self.on_step.x, self.on_step.pairs())

    def judge(self, point: Point, step: Step | None) -> Certificate | None:
        if step is None or step.primal is None:
            return None
        return self.certify(step.primal, step.subgradients)
