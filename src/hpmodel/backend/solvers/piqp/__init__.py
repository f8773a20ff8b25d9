"""PIQP, for the quadratic programs that a polyhedral g leaves."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hpmodel.backend.budget import GaveUp
from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.homotopy.model import Model
from hpmodel.backend.judge.system import Units
from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.census import census
from hpmodel.backend.solvers.composite.general import GeneralSolver
from hpmodel.backend.solvers.composite.steps import Accuracy, Candidate, Composite, Method, best_of
from hpmodel.backend.solvers.lagrangian.method import AugmentedLagrangian
from hpmodel.backend.solvers.solver import Cost, Fit

_ITERATIONS = 25  # of an interior method, whatever the size
_DAMPED_STEPS = 500  # Newton's models see nothing of a barrier's wall, so most of their steps are cut short
_PASSES = 20  # over the data in each, with the fill of a sparse factorisation
_COPIES = 12  # of the data, here and in PIQP
_USABLE = 0.1  # an answer with a larger error is not worth polishing
_TELLING = 1e-2  # an answer with smaller residuals shows the true sizes of x and the multipliers


class PiqpSolver(GeneralSolver):
    name = "piqp"
    scope = "A polyhedral g: linear constraints, l1 terms, hinges and maxima"
    method = "each step is a quadratic program for the library PIQP"

    def fits(self, program: Program) -> Fit:
        if not all(isinstance(term.function, Piecewise) for term in program.coupled):
            return Fit(False, "g is not polyhedral")
        if any(term.function.is_finite_at_edge for term in program.smooth.terms):
            return Fit(False, "the minimiser may lie on the edge of f's domain")
        return Fit(True, "g is polyhedral")

    def cost(self, program: Program) -> Cost:
        sizes = program.found(census)
        steps = _DAMPED_STEPS if program.restricted and not sizes.has_low_rank_barrier else sizes.steps
        work = steps * _ITERATIONS * (_PASSES * sizes.entries + sizes.dense_products)
        return Cost(work, 8 * _COPIES * (sizes.entries + sizes.dense_square))

    def absorbed(self, program: Program) -> list[Term]:
        return []

    def method_for(self, composite: Composite) -> Method:
        return _Piqp(composite)


class _Piqp:
    def __init__(self, composite: Composite) -> None:
        self.composite, self.system = composite, composite.system
        self.lagrangian = AugmentedLagrangian(composite)
        self.is_polishing = False

    def check_descent(self, model: Model, direction: Array) -> None:
        self.lagrangian.check_descent(model, direction)

    def _units_to_try(self) -> Iterator[Units]:
        """If the answer fails the test, try again in the units that it reveals, and then in the user's own."""
        first = self.composite.units
        yield first
        if self.composite.units is not first:
            yield self.composite.units
        yield Units(np.ones(self.system.size), [np.ones(len(row)) for row in first.rows], 1.0, 1.0)

    def minimise(self, model: Model, accuracy: Accuracy) -> Candidate:
        from hpmodel.backend.solvers.piqp.polyhedral import solve_polyhedral

        if self.is_polishing:
            return self.lagrangian.minimise(model, accuracy)
        composite, found = self.composite, []
        for units in self._units_to_try():
            solution = solve_polyhedral(self.system, units, model, accuracy.finest)
            if solution is None:
                self.lagrangian.settle_feasibility(model, model.x)
                continue
            x, pairs = solution
            answer = composite.assessed(model, self.system.snapped(x, pairs), pairs)
            if answer.error > accuracy.finest:
                answer = best_of(answer, composite.assessed(model, x, pairs))
            if answer.error <= accuracy.finest:
                return answer
            found.append(answer)
            if max(answer.residuals.primal, answer.residuals.dual) < _TELLING:
                composite.units = self.system.refitted(composite.units, x, [y for _, y in pairs], is_steady=True)
        if not found or best_of(*found).error > _USABLE:
            raise GaveUp("found no answer that comes near the KKT test")
        self.is_polishing = True
        return self.lagrangian.polished(model, best_of(*found), accuracy.finest)
