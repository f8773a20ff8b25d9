"""Douglas-Rachford splitting with Anderson's acceleration: one proximal step for each term, and one linear solve."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hpmodel.backend.budget import BLAS_SPEEDUP, InnerIteration
from hpmodel.backend.functions.epigraph import Epigraph
from hpmodel.backend.functions.norms import QuadraticForm
from hpmodel.backend.functions.spectral import Spectral
from hpmodel.backend.homotopy.model import QuadraticModel
from hpmodel.backend.judge.certificates import Subgradients
from hpmodel.backend.linear.arrays import TINY, Array, inner, largest
from hpmodel.backend.linear.curvature import Curvature
from hpmodel.backend.linear.hessian import Hessian
from hpmodel.backend.linear.newton_system import NewtonSystem
from hpmodel.backend.linear.systems import Cholesky
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.general.newton_step import Accuracy, Candidate, CompositeTerms, Method
from hpmodel.backend.solvers.general.solver import GeneralSolver
from hpmodel.backend.solvers.selection.sizes import ModelSizes
from hpmodel.backend.solvers.solver import Cost, Fit

_STEPS, _SLOW_STEPS = 200, 5000  # in all, for a curved objective and for a linear one
_EIGEN_PRODUCTS = 40  # matrix products that one decomposition is like
_PASSES, _STEP_OVERHEAD = 60, 2e5  # over the vectors in each step, and the interpreter's share of it
_MEMORY = 10  # earlier steps from which the next is extrapolated
_SHIFT = 1e-10  # keeps the least squares problem of that extrapolation regular
_SETBACK = 2.0  # the growth of the residual at which an extrapolation is taken back
_PULL = 1e-6  # in the units' terms: makes the linear system definite
_FIRST_BALANCE, _IMBALANCE = 10, 1.5  # penalties are looked at after this many steps, and then each time they double
_WIDEST_BALANCE = 1e4  # a term that seems to need more than this beside the others is inactive
_NEXT_LOOK = 0.1, 0.5  # of the residual at a test that failed: the range in which the next is due
_MOST_STEPS = 500  # in one step of the loop, which then reports its progress
_VIOLATED = 1e-2  # a violation that outlasts all the steps for one model is a sign of infeasibility


class SplittingSolver(GeneralSolver):
    name = "splitting"
    scope = "Terms on the eigenvalues or singular values of a matrix variable, beside terms on its entries"
    method = "Douglas-Rachford splitting with Anderson's acceleration"

    def fits(self, program: Program) -> Fit:
        nested = [term.function.inner for term in program.nonpolyhedral if isinstance(term.function, Epigraph)]
        if any(isinstance(function, QuadraticForm) for function in nested):
            return Fit(False, "a bound on a quadratic form has no cheap projection")
        holds = any(isinstance(term.function, Spectral) for term in [*program.nonpolyhedral, *program.domain_terms])
        return Fit(holds, f"{'a' if holds else 'no'} term acts on the spectrum of a matrix")

    def cost(self, program: Program) -> Cost:
        sizes, smooth = program.cached(ModelSizes), program.smooth
        step = _STEP_OVERHEAD + _PASSES * (sizes.size + sizes.height) + 2 * sizes.entries
        step += sum(_EIGEN_PRODUCTS * core.decomposed_order**3 / BLAS_SPEEDUP for _, core in sizes.spectral)
        is_entrywise = all(term.operator.entries() <= 2 * term.operator.shape[0] for term, _ in sizes.spectral)
        is_cheap = not any(isinstance(term.function, Epigraph) for term in program.nonpolyhedral)
        has_norm = any(not term.function.is_indicator for term in program.nonpolyhedral)
        is_curved = bool(smooth.terms) or smooth.has_ridge or has_norm
        steps = _STEPS if is_curved and is_entrywise and is_cheap else _SLOW_STEPS
        work = sizes.steps(self.absorbed(program)) * (
            sizes.dense_products / BLAS_SPEEDUP + steps * (step + sizes.dense_square)
        )
        return Cost(work, 8 * (4 * _MEMORY * (sizes.size + sizes.height) + sizes.entries + 3 * sizes.dense_square))

    def method_for(self, program: Program, composite: CompositeTerms) -> Method:
        return Splitting(composite)


class _Anderson:
    """Extrapolates v -> v + residual from its last few steps."""

    def __init__(self, size: int) -> None:
        self.changes, self.moves = np.empty((2, _MEMORY, size))
        self.gram, self.count = np.zeros((_MEMORY, _MEMORY)), 0
        self.last: tuple[Array, Array, float] | None = None

    def following(self, v: Array, residual: Array) -> Array:
        plain, size, last = v + residual, inner(residual, residual), self.last
        if last is not None and not size <= _SETBACK**2 * last[2] and self.count:
            self.count, self.last = 0, None
            return last[0]
        self.last = plain, residual, size
        if last is None:
            return plain
        place, self.count = self.count % _MEMORY, self.count + 1
        self.changes[place], self.moves[place], used = residual - last[1], plain - last[0], min(self.count, _MEMORY)
        self.gram[place, :used] = self.gram[:used, place] = self.changes[:used] @ self.changes[place]
        return (
            plain - Cholesky(self.gram[:used, :used], _SHIFT).solve(self.changes[:used] @ residual) @ self.moves[:used]
        )


class Splitting:
    """The state v holds each term's point plus its multiplier over its penalty."""

    def __init__(self, composite: CompositeTerms) -> None:
        self.composite, self.system, units = composite, composite.system, composite.units
        self.penalties = [units.dual / units.primal * row**2 for row in units.rows]
        is_idle = np.ones(self.system.size, bool)
        is_idle[self.system.separable.nontrivial(self.system.size)] = False
        self.penalties[0] = self.penalties[0] * np.where(is_idle, _PULL, 1.0)
        self.strengths, self.steps = np.ones(len(self.penalties)), 0
        self.pairs: Subgradients = [(term.shift(), np.zeros(len(term.shift()))) for term in self.system.terms]

    def _iterates(self, model: QuadraticModel) -> Iterator[tuple[Array, float]]:
        """Each x, with its residual relative to the state, for the present penalties."""
        system, terms = self.system, self.system.terms
        penalties = [strength * penalty for strength, penalty in zip(self.strengths, self.penalties)]
        stiffness = [term.function.to_entries(penalty) for term, penalty in zip(terms, penalties)]
        parts = ((term.operator, Curvature(each)) for term, each in zip(terms, stiffness))
        solve = NewtonSystem().prepared(Hessian(model.hessian.diagonal, (*model.hessian.parts, *parts)), model.budget)
        pull = (
            model.hessian.apply(model.x)
            - model.gradient
            - system.adjoint([each * t.shift() for t, each in zip(terms, stiffness)])
        )
        roots = np.sqrt(np.concatenate(stiffness))
        state = roots * np.concatenate([z + y / each for (z, y), each in zip(self.pairs, stiffness)])
        anderson, steps = _Anderson(len(state)), [model.weight * t.weights / each for t, each in zip(terms, penalties)]
        work = _PASSES * len(state) + sum(
            _EIGEN_PRODUCTS * t.function.decomposed_order**3 / BLAS_SPEEDUP
            for t in terms
            if isinstance(t.function, Spectral)
        )
        while True:
            model.budget.spend(work)
            shifted = np.split(state / roots, system.cuts[1:-1])
            points = [term.function.proximal_point(v, step) for term, v, step in zip(terms, shifted, steps)]
            self.pairs = [(z, each * (v - z)) for z, v, each in zip(points, shifted, stiffness)]
            x = solve(pull + system.adjoint([each * z - y for (z, y), each in zip(self.pairs, stiffness)]))
            residual = roots * (np.concatenate(system.arguments(x)) - np.concatenate(points))
            yield x, float(np.sqrt(inner(residual, residual) / (inner(state, state) + TINY)))
            state = anderson.following(state, residual)

    def _rebalance(self) -> bool:
        """Give each term the penalty at which its point and its multiplier weigh the same. True if that is a change."""
        wanted = self.strengths.copy()
        for number, (term, penalty, (z, y)) in enumerate(zip(self.system.terms, self.penalties, self.pairs)):
            stiffness = term.function.to_entries(penalty)
            if (primal := inner(z, stiffness * z)) > 0 and (dual := inner(y, y / stiffness)) > 0:
                wanted[number] = np.sqrt(dual / primal)
        wanted = np.clip(wanted, self.strengths / _WIDEST_BALANCE**0.5, self.strengths * _WIDEST_BALANCE**0.5)
        if largest(np.log(wanted / self.strengths)) < np.log(_IMBALANCE):
            return False
        self.strengths = wanted
        return True

    def minimise(self, model: QuadraticModel, accuracy: Accuracy) -> Candidate:
        wanted = accuracy.finest if model.point.smooth.is_quadratic else accuracy.enough
        iterates, promising = self._iterates(model), wanted
        for count in range(1, _MOST_STEPS + 1):
            x, residual = next(iterates)
            self.steps += 1
            model.budget.report(residual)
            if count == _MOST_STEPS or not residual > promising:
                snapped, _ = self.system.snapped(x, [point for point, _ in self.pairs])
                found = self.composite.assessed(model, snapped, self.pairs)
                model.budget.announce(InnerIteration("splitting", self.steps, *found.errors))
                if found.error <= wanted or not np.isfinite(residual):
                    break
                promising = residual * np.clip(np.nan_to_num(wanted / found.error), *_NEXT_LOOK)
            if (
                self.steps % _FIRST_BALANCE == 0
                and (self.steps // _FIRST_BALANCE).bit_count() == 1
                and self._rebalance()
            ):
                iterates = self._iterates(model)
        if found.residuals.primal > _VIOLATED:
            self.composite.prover.settle_feasibility(found.x, self.composite.units, model.budget)
        return found
