"""Primal-dual-primal for f(x) + psi(Dx): the loop runs on min phi(y) + psi*(y), and each step is dualised back."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from hpmodel.backend.functions.conjugate import Conjugate
from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.functions.smooth import Point, Smooth
from hpmodel.backend.functions.terms import PiecewiseTerm, Term
from hpmodel.backend.homotopy.loop import Oracles
from hpmodel.backend.homotopy.metrics import Newton
from hpmodel.backend.homotopy.model import QuadraticModel
from hpmodel.backend.homotopy.safeguard import Proximal
from hpmodel.backend.judge.residuals import DualCertificate
from hpmodel.backend.linear.arrays import Array, inner, ratio, stack_rows
from hpmodel.backend.linear.operators import Matrix
from hpmodel.backend.solvers.general.newton_step import CompositeSteps, CompositeTerms, Method
from hpmodel.backend.step import Step

_LARGEST_INVERSE = 1e7  # entries of D, beyond which exact zeros are not worth a factorisation
_HARMLESS = 1e-10  # the relative rise of the objective that they may cost


def single_term(separable: Piecewise, coupled: Term) -> Term:
    """Both terms as one psi(Dx). The variables that the separable term acts on are the first rows of D."""
    size = coupled.operator.shape[1]
    singles = separable.nontrivial(size)
    if not (isinstance(coupled, PiecewiseTerm) and len(singles)):
        return coupled
    function = Piecewise(*(np.concatenate([a[singles], b]) for a, b in zip(separable.fields, coupled.function.fields)))
    matrix = stack_rows([sp.eye_array(size, format="csr")[singles], coupled.matrix()])
    return Term(function, np.ones(matrix.shape[0]), Matrix(matrix))


class DualComposition:
    """`terms` are the separable term and one other, which together are psi.

    The dual of the dual's Newton model at y is the primal's Newton model at x = grad f*(-D'y). The composite
    solver minimises that: its solution gives z = Dx, and its multiplier is the next y.
    """

    def __init__(
        self,
        primal: Smooth,
        conjugate: Conjugate,
        terms: Sequence[Term],
        method_for: Callable[[CompositeTerms], Method],
    ) -> None:
        self.primal, self.conjugate = primal, conjugate
        self.inner = CompositeSteps(terms, primal.at(conjugate.maximiser(np.zeros(primal.size))), method_for)
        self.psi = single_term(self.inner.system.separable, self.inner.system.terms[1])
        self.singles = self.inner.system.separable.nontrivial(primal.size)
        self.phi = conjugate.composed(-self.psi.matrix().T)

    def oracles(self) -> Oracles:
        conjugate = Proximal.of_conjugate(self.psi_conjugate, self._psi_prox, self._admissible)
        return Oracles(self.phi.at(np.zeros(self.phi.size)), self, self.judge, proximal=conjugate)

    def _psi_prox(self, v: Array, step: Array) -> Array:
        shift = self.psi.shift()
        return self.psi.function.proximal_point(v + shift, step[0] * self.psi.weights) - shift

    def recover(self, y: Array) -> Array:
        """x = grad f*(-D'y), as in Theorem 6.1 (a)."""
        return self.conjugate.maximiser(-self.psi.operator.adjoint(y))

    def psi_conjugate(self, y: Array) -> float:
        function, weights = self.psi.function, self.psi.weights
        return inner(weights, function.conjugate(y / function.to_entries(weights))) - inner(y, self.psi.shift())

    def _admissible(self, y: Array) -> Array:
        """y, moved into the domain of psi* from which rounding may have pushed it."""
        function = self.psi.function
        weights = function.to_entries(self.psi.weights)
        return weights * function.admissible_slopes(ratio(y, weights))

    def _gathered(self, step: Step, part: int) -> Array:
        """The points (0) or multipliers (1) of both terms, in the order of D's rows."""
        return np.concatenate([step.subgradients[0][part][self.singles], step.subgradients[1][part]])

    def cheap_extra_weight(self, point: Point) -> float:
        return 0.0

    def solve(self, model: QuadraticModel) -> Step:
        target = replace(model.target, gradient_shift=None)  # this dual runs at tau = 1
        step = self.inner.solve(QuadraticModel(self.primal.at(self.recover(model.x)), Newton(), target, model.budget))
        y = self._admissible(self._gathered(step, 1))
        decrement = model.hessian.norm(y - model.x)
        # The exact step gains at least the squared decrement; rounding in psi* must not hide that.
        change = min(
            self.psi_conjugate(y) - self.psi_conjugate(model.x), -inner(model.gradient, y - model.x) - decrement**2
        )
        return Step(y, decrement, change, step.error, self._primal_point(step), step.subgradients)

    def _primal_point(self, step: Step) -> Array:
        """Where D is invertible, x = D^-1 z keeps the zeros of z, as in Theorem 6.1 (c)."""
        if self.phi.size < self.primal.size or self.psi.operator.entries() > _LARGEST_INVERSE:
            return step.z
        x = spsolve(sp.csc_array(self.psi.matrix()), self._gathered(step, 0) - self.psi.shift())
        exact, rough = (self._objective(point) for point in (x, step.z))
        return x if exact <= rough + _HARMLESS * abs(rough) else step.z

    def _objective(self, x: Array) -> float:
        argument = self.psi.argument(self.psi.operator.apply(x))
        return self.primal.at(x).value + inner(self.psi.weights, self.psi.function.value(argument))

    def judge(self, point: Point, step: Step | None) -> DualCertificate | None:
        if step is None or step.primal is None:
            return None
        primal = self.primal.at(step.primal)
        if not np.isfinite(primal.value):
            primal = self.primal.at(self.recover(point.x))
        dual = [*point.summands, self.phi.constant, self.psi_conjugate(point.x)]
        certificate = DualCertificate(self.inner.system, self.inner.composite.units, primal, step.subgradients, dual)
        self.inner.error = certificate.error
        return certificate
