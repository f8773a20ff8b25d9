"""The Newton steps on the dual of f(x) + psi(Dx). `solver.py` states the problem and numbers the steps."""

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
from hpmodel.backend.homotopy.safeguard import NonsmoothPart
from hpmodel.backend.judge.composite_certificate import DualCertificate
from hpmodel.backend.linear.arrays import Array, divide_or_zero, inner, stack_rows
from hpmodel.backend.linear.operators.elementary import Matrix
from hpmodel.backend.solvers.general.newton_step import CompositeSteps, CompositeTerms, Method
from hpmodel.backend.step import Step

# If D has more entries than this, exact zeros in Dx are not worth its factorisation.
_MOST_FACTORISED_ENTRIES = 1e7

# Exact zeros may cost this relative rise of the objective, which is far below the usual tolerances.
_HARMLESS_RISE = 1e-10


def as_single_term(separable: Piecewise, coupled: Term) -> Term:
    """Return both terms as one psi(Dx). The first rows of D select the variables that the separable term acts on."""
    size = coupled.operator.shape[1]
    penalised = separable.nontrivial_rows(size)
    if not (isinstance(coupled, PiecewiseTerm) and len(penalised)):
        return coupled
    field_pairs = zip(separable.fields, coupled.function.fields)
    fields = [np.concatenate([of_variables[penalised], of_rows]) for of_variables, of_rows in field_pairs]
    matrix = stack_rows([sp.eye_array(size, format="csr")[penalised], coupled.matrix()])
    return Term(Piecewise(*fields), np.ones(matrix.shape[0]), Matrix(matrix))


class DualComposition:
    """The dual problem, with the solver of its Newton models and its judge.

    The terms that it is given are the separable one and one other, which together make psi.

    Attributes
    ----------
    primal
        The function f.
    conjugate
        Its conjugate f*.
    primal_steps
        The solver of the primal's Newton models.
    psi
        The term psi(Dx).
    penalised
        The variables that the separable term acts on, which make the first rows of D.
    phi
        The dual's smooth part, f*(-D'y).
    """

    def __init__(
        self,
        primal: Smooth,
        conjugate: Conjugate,
        terms: Sequence[Term],
        method_for: Callable[[CompositeTerms], Method],
    ) -> None:
        self.primal = primal
        self.conjugate = conjugate
        minimiser_of_f = primal.at(conjugate.maximiser(np.zeros(primal.size)))
        self.primal_steps = CompositeSteps(terms, minimiser_of_f, method_for)
        system = self.primal_steps.system
        _, coupled = system.terms
        self.psi = as_single_term(system.separable, coupled)
        self.penalised = system.separable.nontrivial_rows(primal.size)
        self.phi = conjugate.composed(-self.psi.matrix().T)

    def oracles(self) -> Oracles:
        """Return the dual as the loop sees it, with y = 0 for a start."""
        proximal = NonsmoothPart.of_conjugate(self.psi_conjugate, self._psi_prox, self._into_dual_domain)
        return Oracles(self.phi.at(np.zeros(self.phi.size)), self, self.judge, proximal=proximal)

    def recover(self, y: Array) -> Array:
        """Return x = grad f*(-D'y), as in Theorem 6.1 (a)."""
        return self.conjugate.maximiser(-self.psi.operator.adjoint(y))

    def psi_conjugate(self, y: Array) -> float:
        """Return psi*(y), with the term's weights and its constant shift taken into psi."""
        function = self.psi.function
        weights = self.psi.weights
        return inner(weights, function.conjugate(y / function.to_entries(weights))) - inner(y, self.psi.shift())

    def cheap_extra_weight(self, point: Point) -> float:
        return 0.0

    def solve(self, model: QuadraticModel) -> Step:
        # 1. Recover the primal point.
        y = model.x
        primal_point = self.primal.at(self.recover(y))

        # 2. Minimise the primal's Newton model. This dual runs at tau = 1, so there is no shift to carry over.
        target = replace(model.target, gradient_shift=None)
        step = self.primal_steps.solve(QuadraticModel(primal_point, Newton(), target, model.budget))

        # 3. Read off the next y and the primal answer.
        next_y = self._into_dual_domain(self._in_row_order([multiplier for _, multiplier in step.subgradients]))
        decrement = model.hessian.norm(next_y - y)
        # The exact step gains at least the squared decrement, and rounding in psi* must not hide that.
        measured_change = self.psi_conjugate(next_y) - self.psi_conjugate(y)
        guaranteed_change = -inner(model.gradient, next_y - y) - decrement**2
        penalty_change = min(measured_change, guaranteed_change)
        return Step(next_y, decrement, penalty_change, step.error, self._primal_answer(step), step.subgradients)

    def judge(self, point: Point, step: Step | None) -> DualCertificate | None:
        """Return the certificate of the step's primal answer, with the dual value at the point as its bound."""
        if step is None or step.primal is None:
            return None
        primal_point = self.primal.at(step.primal)
        if not np.isfinite(primal_point.value):
            primal_point = self.primal.at(self.recover(point.x))
        dual_summands = [*point.summands, self.phi.constant, self.psi_conjugate(point.x)]
        steps = self.primal_steps
        certificate = DualCertificate(
            steps.system, steps.composite.units, primal_point, step.subgradients, dual_summands
        )
        steps.error = certificate.error
        return certificate

    def _psi_prox(self, v: Array, step: Array) -> Array:
        """Return the proximal point of psi. The safe step, which calls this, has the same step in every entry."""
        shift = self.psi.shift()
        return self.psi.function.proximal_point(v + shift, step[0] * self.psi.weights) - shift

    def _into_dual_domain(self, y: Array) -> Array:
        """Move y into the domain of psi*, from which rounding may have pushed it."""
        function = self.psi.function
        weights = function.to_entries(self.psi.weights)
        return weights * function.admissible_slopes(divide_or_zero(y, weights))

    def _in_row_order(self, by_term: list[Array]) -> Array:
        """Join a vector of the separable term and one of the coupled term into one entry for each row of D."""
        of_separable, of_coupled = by_term
        return np.concatenate([of_separable[self.penalised], of_coupled])

    def _primal_answer(self, step: Step) -> Array:
        """Return the step's x. If D is square, x = D^-1 z keeps the zeros of z exactly, as in Theorem 6.1 (c)."""
        if self.phi.size < self.primal.size or self.psi.operator.entries() > _MOST_FACTORISED_ENTRIES:
            return step.z
        z = self._in_row_order([point for point, _ in step.subgradients])
        x = spsolve(sp.csc_array(self.psi.matrix()), z - self.psi.shift())
        objective = self._objective(x)
        step_objective = self._objective(step.z)
        return x if objective <= step_objective + _HARMLESS_RISE * abs(step_objective) else step.z

    def _objective(self, x: Array) -> float:
        argument = self.psi.argument(self.psi.operator.apply(x))
        return self.primal.at(x).value + inner(self.psi.weights, self.psi.function.value(argument))
