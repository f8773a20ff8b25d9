"""The loop's subproblem for a composite g. A method proposes answers, and the KKT test ranks them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from hpmodel.backend.functions.smooth import EXACT_FIT_SHARE, Point
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.homotopy.metrics import Fixed
from hpmodel.backend.homotopy.model import QuadraticModel
from hpmodel.backend.judge.certificates import Certificate, Subgradients
from hpmodel.backend.judge.residuals import CompositeCertificate, Residuals, measure
from hpmodel.backend.judge.system import System
from hpmodel.backend.linear.arrays import Array, inner
from hpmodel.backend.solvers.proofs.prover import Prover
from hpmodel.backend.step import Step

_MARGIN = 0.7  # of the tolerance, so that the last model's answer also passes as an answer of the problem
_QUADRATIC_MARGIN = 0.95  # likewise where the model is the problem
_CERTIFIED_ACCURACY = 1e-10  # a theorem's step must be as exact as rounding allows
_LOOK_EVERY, _FAR_FROM_STATIONARY = 4, 0.1  # each model may have a minimiser though the problem has none
_FORCING = 0.01  # while the quadratic model is itself rough, gaining two digits on it will do


class Candidate(NamedTuple):
    errors: tuple[float, float]  # what a stronger penalty, and what a better minimisation, would reduce
    x: Array
    pairs: Subgradients
    residuals: Residuals

    @property
    def error(self) -> float:
        return max(self.errors)


def best_of(*candidates: Candidate) -> Candidate:
    return min(candidates, key=lambda candidate: candidate.error)


class Accuracy(NamedTuple):
    enough: float  # for a method that pays for each digit
    finest: float  # beyond which none is of use


class Method(Protocol):
    def minimise(self, model: QuadraticModel, accuracy: Accuracy) -> Candidate:
        """The best answer that it can find. Raises `GaveUp`, `Infeasible` or `Unbounded` if it has none."""


class CompositeTerms:
    """The terms of g, and the units that they are measured in, which a method may refit."""

    def __init__(self, terms: Sequence[Term], start: Point) -> None:
        self.system, self.hessian_diagonal = System(terms), start.hessian.diagonal_estimate()
        self.units = self.system.units(start.x, start.gradient, self.hessian_diagonal)
        self.is_costless = (self.hessian_diagonal == 0) & (start.gradient == 0)
        self.prover = Prover(self.system)

    def assessed(self, model: QuadraticModel, x: Array, pairs: Subgradients) -> Candidate:
        point, move = model.point, x - model.x
        bend = model.hessian.apply(move)
        gradient = model.gradient + bend
        scale = point.gradient_scale + np.abs(gradient) + EXACT_FIT_SHARE * np.abs(bend)
        residuals = measure(self.system, self.units, model.weight, x, gradient, scale, pairs)
        value = point.value + inner(model.gradient + bend / 2, move)
        return Candidate(residuals.errors([value], point.smooth.constant), x, pairs, residuals)


class CompositeSteps:
    def __init__(self, terms: Sequence[Term], start: Point, method_for: Callable[[CompositeTerms], Method]) -> None:
        self.composite = CompositeTerms(terms, start)
        self.system, self.method = self.composite.system, method_for(self.composite)
        self.error = 1.0  # of the last iterate, on the problem itself
        self.steps = 0

    def cheap_extra_weight(self, point: Point) -> float:
        return 0.0

    def judge(self, point: Point, step: Step | None) -> Certificate | None:
        if step is None:
            return None
        certificate = CompositeCertificate(self.system, self.composite.units, point, step.subgradients)
        self.error = certificate.error
        return certificate

    def _accuracy(self, model: QuadraticModel) -> Accuracy:
        if model.target.accuracy is not None:
            return Accuracy(_CERTIFIED_ACCURACY, _CERTIFIED_ACCURACY)
        finest = (_QUADRATIC_MARGIN if model.point.smooth.is_quadratic else _MARGIN) * model.target.tolerance
        return Accuracy(max(finest, _FORCING * min(self.error, 1.0)), finest)

    def solve(self, model: QuadraticModel) -> Step:
        metric = Fixed(model.hessian.condensed())  # it already holds the stiffening
        model = replace(model, metric=metric, target=replace(model.target, diagonal_shift=None))
        found = self.method.minimise(model, self._accuracy(model))
        move = found.x - model.x
        self.steps += 1
        if self.steps % _LOOK_EVERY == 0 and self.error > _FAR_FROM_STATIONARY:
            self.composite.prover.try_descent(model.point, move, self.composite.units, model.budget)
        decrement = model.hessian.norm(move)
        # At the model's minimum g falls by at least this much; unlike g(z) - g(x), it is finite at an infeasible x.
        change = -inner(model.gradient, move) - decrement**2
        delta = float(np.sqrt(2 * (found.residuals.slack + found.residuals.stationarity_error)))
        return Step(found.x, decrement, change, delta, subgradients=found.pairs)
