"""Douglas-Rachford splitting, for terms on the spectrum of a matrix. Each iteration decomposes that matrix once.

Problem:
    minimise q(x) + sum_i psi_i(z_i) subject to z_i = D_i x + d_i, where q is a convex quadratic. Term i has a
    multiplier y_i and a diagonal penalty rho_i, and the state of the iteration is v_i = z_i + y_i / rho_i.

Steps:
    1. For each term, set z_i = prox(v_i) with the step 1 / rho_i, and y_i = rho_i (v_i - z_i).
    2. Minimise q(x) + sum_i rho_i |D_i x + d_i - z_i + y_i / rho_i|^2 / 2, which is one linear system.
    3. Add the residual D_i x + d_i - z_i to v_i, and extrapolate by Anderson's method.
    4. When the residual is small enough to be promising, make the KKT test.
    5. At growing intervals, rebalance the penalties.

Source:
    Lions and Mercier, "Splitting algorithms for the sum of two nonlinear operators", 1979. Fu, Zhang and Boyd,
    "Anderson accelerated Douglas-Rachford splitting", 2020. The safeguard of step 3 and the rule of step 5 are our own.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hpmodel.backend.budget import BLAS_SPEEDUP, InnerIteration
from hpmodel.backend.functions.epigraph import Epigraph
from hpmodel.backend.functions.norms import QuadraticForm
from hpmodel.backend.functions.spectral.rule import Spectral
from hpmodel.backend.homotopy.model import QuadraticModel
from hpmodel.backend.judge.certificate import Subgradients
from hpmodel.backend.linear.arrays import TINY, Array, inner, max_abs
from hpmodel.backend.linear.curvature import Curvature
from hpmodel.backend.linear.hessian import Hessian
from hpmodel.backend.linear.newton_system import NewtonSystem
from hpmodel.backend.memory import BYTES_PER_NUMBER
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.general.anderson import ANDERSON_MEMORY, Anderson
from hpmodel.backend.solvers.general.newton_step import Accuracy, Candidate, CompositeTerms, Method
from hpmodel.backend.solvers.general.solver import GeneralSolver
from hpmodel.backend.solvers.selection.sizes import ModelSizes
from hpmodel.backend.solvers.solver import Cost, Fit

# A model with a curved objective and simple terms typically takes this many iterations.
_TYPICAL_ITERATIONS = 200

# Any other model, such as one with a linear objective, takes about this many.
_SLOW_ITERATIONS = 5000

# One eigenvalue or singular value decomposition costs as much as this many matrix products.
_PRODUCTS_PER_DECOMPOSITION = 40

# Each iteration makes about this many passes over its vectors.
_PASSES_PER_ITERATION = 60

# The interpreter's work in each iteration is worth this many operations.
_ITERATION_OVERHEAD = 2e5

# After this many iterations the method returns to the loop, which then reports its progress.
_MOST_ITERATIONS = 500

# A variable without a kink or a bound needs no penalty, but keeps this fraction so that the linear system is definite.
_FREE_VARIABLE_PENALTY = 1e-6

# A change of the penalties costs a factorisation, so they are first reviewed after this many iterations, and from then
# on each time that the count has doubled.
_FIRST_REBALANCE = 10

# The penalties are left alone unless one of them is wrong by at least this factor.
_LEAST_PENALTY_CHANGE = 1.5

# No penalty changes by more than this factor at once. A term that seems to need more is inactive.
_MOST_PENALTY_CHANGE = 100.0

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
        vector_work = _PASSES_PER_ITERATION * state_size
        product_work = 2 * sizes.entries
        decomposition_work = sum(_decomposition_work(function) for _, function in sizes.spectral)
        linear_solve_work = sizes.dense_square
        iteration_work = _ITERATION_OVERHEAD + vector_work + product_work + decomposition_work + linear_solve_work

        iterations = _TYPICAL_ITERATIONS if _converges_quickly(program, sizes) else _SLOW_ITERATIONS
        factorisation_work = sizes.dense_products / BLAS_SPEEDUP
        model_work = factorisation_work + iterations * iteration_work

        history_floats = 4 * ANDERSON_MEMORY * state_size
        factor_floats = 3 * sizes.dense_square
        stored_floats = history_floats + sizes.entries + factor_floats
        return Cost(sizes.steps(self.absorbed(program)) * model_work, BYTES_PER_NUMBER * stored_floats)

    def method_for(self, program: Program, composite: CompositeTerms) -> Method:
        return Splitting(composite)


def _decomposition_work(function: Spectral) -> float:
    return _PRODUCTS_PER_DECOMPOSITION * function.decomposed_order**3 / BLAS_SPEEDUP


def _converges_quickly(program: Program, sizes: ModelSizes) -> bool:
    """Whether the objective is curved, each entry of a matrix holds at most two variables, and no atom is nested."""
    has_norm = any(not term.function.is_indicator for term in program.nonpolyhedral)
    is_curved = bool(program.smooth.terms) or program.smooth.has_ridge or has_norm
    is_entrywise = all(term.operator.entries() <= 2 * term.operator.shape[0] for term, _ in sizes.spectral)
    has_epigraph = any(isinstance(term.function, Epigraph) for term in program.nonpolyhedral)
    return is_curved and is_entrywise and not has_epigraph


class Splitting:
    """The iteration, which goes on from one quadratic model to the next.

    Attributes
    ----------
    base_penalties
        For each term, the penalty of each row that the model's scales suggest.
    penalty_factors
        For each term, the multiple of those that is in use.
    pairs
        The latest z_i and y_i.
    """

    def __init__(self, composite: CompositeTerms) -> None:
        self.composite = composite
        self.system = composite.system
        scales = composite.units
        is_free = np.ones(self.system.size, bool)
        is_free[self.system.separable.nontrivial_rows(self.system.size)] = False
        of_separable, *of_coupled = (scales.dual / scales.primal * row_scales**2 for row_scales in scales.rows)
        self.base_penalties = [of_separable * np.where(is_free, _FREE_VARIABLE_PENALTY, 1.0), *of_coupled]
        self.penalty_factors = np.ones(len(self.base_penalties))
        self.pairs: Subgradients = [(term.shift(), np.zeros(len(term.shift()))) for term in self.system.terms]
        self.iteration_count = 0

    def minimise(self, model: QuadraticModel, accuracy: Accuracy) -> Candidate:
        tolerance = accuracy.finest if model.point.smooth.is_quadratic else accuracy.enough
        promising_residual = tolerance
        iterates = self._iterates(model)
        for count in range(1, _MOST_ITERATIONS + 1):
            x, residual = next(iterates)
            self.iteration_count += 1
            model.budget.report_error(residual)

            # 4. Make the KKT test. If it fails, expect its error to fall in proportion to the residual.
            if count == _MOST_ITERATIONS or not residual > promising_residual:
                snapped, _ = self.system.snapped(x, [point for point, _ in self.pairs])
                candidate = self.composite.assess(model, snapped, self.pairs)
                model.budget.announce(InnerIteration("splitting", self.iteration_count, *candidate.errors))
                if candidate.error <= tolerance or not np.isfinite(residual):
                    break
                needed_reduction = np.nan_to_num(tolerance / candidate.error)
                promising_residual = residual * np.clip(needed_reduction, _LATEST_RETEST, _EARLIEST_RETEST)

            # 5. Rebalance. New penalties need a new factorisation and a new state.
            periods, remainder = divmod(self.iteration_count, _FIRST_REBALANCE)
            is_power_of_two = periods.bit_count() == 1
            if remainder == 0 and is_power_of_two and self._rebalance():
                iterates = self._iterates(model)

        if candidate.residuals.primal > _SUSPECT_VIOLATION:
            self.composite.prover.search_for_feasible_point(candidate.x, self.composite.units, model.budget)
        return candidate

    def _iterates(self, model: QuadraticModel) -> Iterator[tuple[Array, float]]:
        """Run steps 1 to 3 with the present penalties. Yield each x, and its residual relative to the state."""
        system = self.system
        terms = system.terms
        row_penalties = [factor * base for factor, base in zip(self.penalty_factors, self.base_penalties)]
        penalties = [term.function.to_entries(rho) for term, rho in zip(terms, row_penalties)]
        proximal_steps = [model.weight * term.weights / rho for term, rho in zip(terms, row_penalties)]

        penalty_parts = [(term.operator, Curvature(rho)) for term, rho in zip(terms, penalties)]
        matrix = Hessian(model.hessian.diagonal, (*model.hessian.parts, *penalty_parts))
        solve = NewtonSystem().inverse_of(matrix, model.budget)
        fixed_right_side = model.hessian.apply(model.x) - model.gradient
        fixed_right_side -= system.adjoint([rho * term.shift() for term, rho in zip(terms, penalties)])

        # The state is stored as sqrt(rho) v, in whose Euclidean norm the plain iteration is nonexpansive.
        root_penalties = np.sqrt(np.concatenate(penalties))
        state = root_penalties * np.concatenate([z + y / rho for (z, y), rho in zip(self.pairs, penalties)])
        anderson = Anderson(len(state))
        spectral_functions = [term.function for term in terms if isinstance(term.function, Spectral)]
        work = _PASSES_PER_ITERATION * len(state) + sum(map(_decomposition_work, spectral_functions))
        while True:
            model.budget.spend(work)

            # 1. Take the proximal steps.
            states = np.split(state / root_penalties, system.cuts[1:-1])
            points = [term.function.proximal_point(v, step) for term, v, step in zip(terms, states, proximal_steps)]
            self.pairs = [(z, rho * (v - z)) for z, v, rho in zip(points, states, penalties)]

            # 2. Solve for x.
            x = solve(fixed_right_side + system.adjoint([rho * z - y for (z, y), rho in zip(self.pairs, penalties)]))

            # 3. Update the state.
            residual = root_penalties * (np.concatenate(system.arguments(x)) - np.concatenate(points))
            yield x, float(np.sqrt(inner(residual, residual) / (inner(state, state) + TINY)))
            state = anderson.next_iterate(state, residual)

    def _rebalance(self) -> bool:
        """Give each term the penalty at which z_i and y_i / rho_i are equally large. Return whether any changed."""
        factors = self.penalty_factors
        balanced = factors.copy()
        for number, (term, base, (z, y)) in enumerate(zip(self.system.terms, self.base_penalties, self.pairs)):
            rho = term.function.to_entries(base)
            primal_square = inner(z, rho * z)
            dual_square = inner(y, y / rho)
            if primal_square > 0 and dual_square > 0:
                balanced[number] = np.sqrt(dual_square / primal_square)
        balanced = np.clip(balanced, factors / _MOST_PENALTY_CHANGE, factors * _MOST_PENALTY_CHANGE)
        if max_abs(np.log(balanced / factors)) < np.log(_LEAST_PENALTY_CHANGE):
            return False
        self.penalty_factors = balanced
        return True
