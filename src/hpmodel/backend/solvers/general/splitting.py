"""Douglas-Rachford splitting, for terms on the spectrum of a matrix. Each iteration decomposes that matrix once.

Problem:
    minimise q(x) + sum_i psi_i(D_i x + d_i), where q is a convex quadratic.

Steps:
    1. Iterate as in `douglas_rachford.py`, where the step in x is one linear system.
    2. When the residual is small enough to be promising, make the KKT test.

Source:
    That of `douglas_rachford.py`.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from itertools import islice

import numpy as np

from hpmodel.backend.budget import STOPS, InnerIteration
from hpmodel.backend.functions.epigraph import Epigraph
from hpmodel.backend.functions.norms import QuadraticForm
from hpmodel.backend.functions.spectral.rule import Spectral
from hpmodel.backend.homotopy.model import QuadraticModel
from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.memory import BYTES_PER_NUMBER
from hpmodel.backend.pace import Pace
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.general.anderson import ANDERSON_MEMORY
from hpmodel.backend.solvers.general.douglas_rachford import (
    FREE_VARIABLE_PENALTY,
    DouglasRachford,
    decomposition_work,
    linear_x_step,
)
from hpmodel.backend.solvers.general.newton_step import Accuracy, Candidate, CompositeTerms, Method
from hpmodel.backend.solvers.general.solver import GeneralSolver
from hpmodel.backend.solvers.selection.sizes import ModelSizes
from hpmodel.backend.solvers.solver import Cost, Fit

# A model with a curved objective and simple terms typically takes this many iterations.
_TYPICAL_ITERATIONS = 100

# Any other model takes about this many if the method suits it at all. If not, `Pace` ends the run early.
_SLOW_ITERATIONS = 500

# After this many iterations the method returns to the loop, which then reports its progress.
_MOST_ITERATIONS = 500

# After a failed KKT test the residual must fall to at most this fraction before the next, so that tests stay rare.
_EARLIEST_RETEST = 0.5

# The next test is due at this fraction at the latest, since the residual predicts the error only roughly.
_LATEST_RETEST = 0.1

# A primal residual above this that outlasts all the iterations for one model is a sign of infeasibility.
_SUSPECT_VIOLATION = 1e-2


class SplittingSolver(GeneralSolver):
    """The solver for models with terms on the spectrum of a matrix."""

    name = "splitting"
    scope = "Terms on the eigenvalues or singular values of a matrix variable, beside terms on its entries"
    method = "Douglas-Rachford splitting with Anderson's acceleration"

    def fits(self, program: Program) -> Fit:
        for term in program.nonpolyhedral:
            if isinstance(term.function, Epigraph) and isinstance(term.function.inner, QuadraticForm):
                return Fit(False, "a bound on a quadratic form has no cheap projection")
        if any(isinstance(term.function, Spectral) for term in [*program.nonpolyhedral, *program.domain_terms]):
            return Fit(True, "a term acts on the spectrum of a matrix")
        return Fit(False, "no term acts on the spectrum of a matrix")

    def cost(self, program: Program) -> Cost:
        sizes = program.cached(ModelSizes)
        state_size = sizes.size + sizes.height
        iteration = {
            "terms": 1 + len(program.coupled),
            "vectors": state_size,
            "data": sizes.entries + sizes.dense_square,
            "decompositions": sum(decomposition_work(function) for _, function in sizes.spectral),
        }
        steps = sizes.steps(self.absorbed(program))
        iterations = steps * (_TYPICAL_ITERATIONS if _converges_quickly(program, sizes) else _SLOW_ITERATIONS)
        amounts = {kind: iterations * amount for kind, amount in iteration.items()}
        amounts["dense products"] = steps * sizes.dense_products

        history_floats = 4 * ANDERSON_MEMORY * state_size
        factor_floats = 3 * sizes.dense_square
        stored_floats = history_floats + sizes.entries + factor_floats
        return Cost.priced(self.name, amounts, BYTES_PER_NUMBER * stored_floats)

    def method_for(self, program: Program, composite: CompositeTerms) -> Method:
        return Splitting(composite)


def _converges_quickly(program: Program, sizes: ModelSizes) -> bool:
    """Whether the objective is curved, each entry of a matrix holds at most two variables, and no atom is nested."""
    has_norm = any(not term.function.is_indicator for term in program.nonpolyhedral)
    is_curved = bool(program.smooth.terms) or program.smooth.has_ridge or has_norm
    is_entrywise = all(term.operator.entries() <= 2 * term.operator.shape[0] for term, _ in sizes.spectral)
    has_epigraph = any(isinstance(term.function, Epigraph) for term in program.nonpolyhedral)
    return is_curved and is_entrywise and not has_epigraph


class Splitting:
    """The method for quadratic models. Its iteration goes on from one model to the next."""

    def __init__(self, composite: CompositeTerms) -> None:
        self.composite = composite
        self.system = composite.system
        scales = composite.units
        is_free = np.ones(self.system.size, bool)
        is_free[self.system.separable.nontrivial_rows(self.system.size)] = False
        of_separable, *of_coupled = (scales.dual / scales.primal * row_scales**2 for row_scales in scales.rows)
        base_penalties = [of_separable * np.where(is_free, FREE_VARIABLE_PENALTY, 1.0), *of_coupled]
        self.pace: Pace | None = None
        self.iteration = DouglasRachford(self.system.terms, base_penalties)

    def minimise(self, model: QuadraticModel, accuracy: Accuracy) -> Candidate:
        tolerance = accuracy.finest if model.point.smooth.is_quadratic else accuracy.enough
        promising_residual = tolerance
        slope_at_zero = model.gradient - model.hessian.apply(model.x)
        x_step_for = partial(linear_x_step, model.hessian, slope_at_zero, self.system.terms, model.budget)

        # 1. Iterate.
        iterates = self._watched(model, self.iteration.iterates(x_step_for, model.weight, model.budget), tolerance)
        for count, (x, residual) in enumerate(islice(iterates, _MOST_ITERATIONS), start=1):
            model.budget.report_error(residual)

            # 2. Make the KKT test. If it fails, expect its error to fall in proportion to the residual.
            if count == _MOST_ITERATIONS or not residual > promising_residual:
                candidate = self._assess(model, x)
                model.budget.announce(InnerIteration("splitting", self.iteration.count, *candidate.errors))
                if candidate.error <= tolerance or not np.isfinite(residual):
                    break
                needed_reduction = np.nan_to_num(tolerance / candidate.error)
                promising_residual = residual * np.clip(needed_reduction, _LATEST_RETEST, _EARLIEST_RETEST)

        if candidate.residuals.primal > _SUSPECT_VIOLATION:
            self.composite.prover.search_for_feasible_point(candidate.x, self.composite.units, model.budget)
        return candidate

    def _watched(
        self, model: QuadraticModel, iterates: Iterator[tuple[Array, float]], tolerance: float
    ) -> Iterator[tuple[Array, float]]:
        """Pass the iterates on while they keep their pace. At a stop, the last one is assessed, so that it is kept."""
        # A quadratic f has the same model again and again, so the run goes on. Any other begins a new one.
        if self.pace is None or not model.point.smooth.is_quadratic:
            self.pace = Pace(model.budget)
        x = None
        try:
            for x, residual in iterates:
                self.pace.require(residual, tolerance)
                yield x, residual
        except STOPS:
            if x is not None:
                self._assess(model, x)
            raise

    def _assess(self, model: QuadraticModel, x: Array) -> Candidate:
        pairs = self.iteration.pairs
        snapped, _ = self.system.snapped(x, [point for point, _ in pairs])
        return self.composite.assess(model, snapped, pairs)
