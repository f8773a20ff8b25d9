"""The iteration of Douglas-Rachford splitting, which needs only the proximal operator of each term.

Problem:
    minimise q(x) + sum_i psi_i(z_i) subject to z_i = D_i x + d_i. Term i has a multiplier y_i and a diagonal penalty
    rho_i, and the state of the iteration is v_i = z_i + y_i / rho_i.

Steps:
    1. For each term, set z_i = prox(v_i) with the step 1 / rho_i, and y_i = rho_i (v_i - z_i).
    2. Minimise q(x) + sum_i rho_i |D_i x + d_i - z_i + y_i / rho_i|^2 / 2. The caller says how.
    3. Add the residual D_i x + d_i - z_i to v_i, and extrapolate by Anderson's method.
    4. At growing intervals, rebalance the penalties.

Source:
    Lions and Mercier, "Splitting algorithms for the sum of two nonlinear operators", 1979. Fu, Zhang and Boyd,
    "Anderson accelerated Douglas-Rachford splitting", 2020. The safeguard of step 3 and the rule of step 4 are our own.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import numpy as np

from hpmodel.backend.budget import BLAS_SPEEDUP, Budget
from hpmodel.backend.functions.function import Function
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.judge.certificate import Subgradients
from hpmodel.backend.linear.arrays import TINY, Array, LinearMap, inner, max_abs
from hpmodel.backend.linear.curvature import Curvature
from hpmodel.backend.linear.hessian import Hessian
from hpmodel.backend.linear.newton_system import NewtonSystem
from hpmodel.backend.linear.operators.base import Operator
from hpmodel.backend.solvers.general.anderson import Anderson

# One eigenvalue or singular value decomposition costs as much as this many matrix products.
_PRODUCTS_PER_DECOMPOSITION = 40

# Each iteration makes about this many passes over its vectors.
PASSES_PER_ITERATION = 60

# The interpreter's work in each iteration is worth this many operations.
ITERATION_OVERHEAD = 2e5

# A variable without a kink or a bound needs no penalty, but keeps this fraction so that the linear system is definite.
FREE_VARIABLE_PENALTY = 1e-6

# A change of the penalties costs a factorisation, so they are first reviewed after this many iterations, and from then
# on each time that the count has doubled.
_FIRST_REBALANCE = 10

# The penalties are left alone unless one of them is wrong by at least this factor.
_LEAST_PENALTY_CHANGE = 1.5

# No penalty changes by more than this factor at once. A term that seems to need more is inactive.
_MOST_PENALTY_CHANGE = 100.0

# Given the penalty of each entry of each term, this returns the map from r to the x that minimises
# q(x) + sum_i rho_i |D_i x|^2 / 2 - <r, x>.
StepInX: TypeAlias = Callable[[list[Array]], LinearMap]


def decomposition_work(function: Function) -> float:
    """Return the operations of the decomposition, if any, in the proximal operator of one row."""
    return _PRODUCTS_PER_DECOMPOSITION * function.decomposed_order**3 / BLAS_SPEEDUP


def iteration_work(terms: Sequence[Term]) -> float:
    """Return the operations of one iteration on these terms, apart from the step in x."""
    of_decompositions = sum(len(term.weights) * decomposition_work(term.function) for term in terms)
    state_size = sum(term.operator.shape[0] for term in terms)
    return ITERATION_OVERHEAD + PASSES_PER_ITERATION * state_size + of_decompositions


def penalty_parts(terms: Sequence[Term], penalties: list[Array]) -> tuple[tuple[Operator, Curvature], ...]:
    """Return the sum of D_i' diag(rho_i) D_i as the parts of a `Hessian`."""
    return tuple((term.operator, Curvature(rho)) for term, rho in zip(terms, penalties))


def linear_x_step(
    hessian: Hessian, slope_at_zero: Array, terms: Sequence[Term], budget: Budget, penalties: list[Array]
) -> LinearMap:
    """The `StepInX` of a quadratic q, once its first four arguments are given."""
    matrix = Hessian(hessian.diagonal, hessian.parts + penalty_parts(terms, penalties))
    solve = NewtonSystem().inverse_of(matrix, budget)
    return lambda right_side: solve(right_side - slope_at_zero)


class DouglasRachford:
    """The iteration for some terms, which must have no row scale.

    Attributes
    ----------
    base_penalties
        For each term, the penalty of each row that the model's scales suggest.
    penalty_factors
        For each term, the multiple of those that is in use.
    pairs
        The latest z_i and y_i.
    count
        The number of iterations so far.
    """

    def __init__(self, terms: Sequence[Term], base_penalties: list[Array]) -> None:
        self.terms = list(terms)
        self.base_penalties = base_penalties
        self.penalty_factors = np.ones(len(terms))
        self.pairs: Subgradients = [(term.shift(), np.zeros(len(term.shift()))) for term in terms]
        self.count = 0

    def iterates(self, x_step_for: StepInX, weight: float, budget: Budget) -> Iterator[tuple[Array, float]]:
        """Yield each x, and its residual relative to the state, without end. `weight` multiplies the terms."""
        while True:
            for iterate in self._with_present_penalties(x_step_for, weight, budget):
                self.count += 1
                yield iterate
                # 4. Rebalance. New penalties need a new factorisation and a new state.
                periods, remainder = divmod(self.count, _FIRST_REBALANCE)
                is_power_of_two = periods.bit_count() == 1
                if remainder == 0 and is_power_of_two and self._rebalance():
                    break

    def _with_present_penalties(
        self, x_step_for: StepInX, weight: float, budget: Budget
    ) -> Iterator[tuple[Array, float]]:
        terms = self.terms
        row_penalties = [factor * base for factor, base in zip(self.penalty_factors, self.base_penalties)]
        penalties = [term.function.to_entries(rho) for term, rho in zip(terms, row_penalties)]
        proximal_steps = [weight * term.weights / rho for term, rho in zip(terms, row_penalties)]
        x_step = x_step_for(penalties)
        of_shifts = self._adjoint([rho * term.shift() for term, rho in zip(terms, penalties)])

        # The state is stored as sqrt(rho) v, in whose Euclidean norm the plain iteration is nonexpansive.
        root_penalties = np.sqrt(np.concatenate(penalties))
        state = root_penalties * np.concatenate([z + y / rho for (z, y), rho in zip(self.pairs, penalties)])
        cuts = np.cumsum([len(rho) for rho in penalties])[:-1]
        anderson = Anderson(len(state))
        work = iteration_work(terms)
        while True:
            budget.spend(work)

            # 1. Take the proximal steps.
            states = np.split(state / root_penalties, cuts)
            points = [term.function.proximal_point(v, step) for term, v, step in zip(terms, states, proximal_steps)]
            self.pairs = [(z, rho * (v - z)) for z, v, rho in zip(points, states, penalties)]

            # 2. Find x.
            x = x_step(self._adjoint([rho * z - y for (z, y), rho in zip(self.pairs, penalties)]) - of_shifts)

            # 3. Update the state.
            arguments = [term.argument(term.operator.apply(x)) for term in terms]
            residual = root_penalties * (np.concatenate(arguments) - np.concatenate(points))
            yield x, float(np.sqrt(inner(residual, residual) / (inner(state, state) + TINY)))
            state = anderson.next_iterate(state, residual)

    def _adjoint(self, multipliers: list[Array]) -> Array:
        first, *others = (term.operator.adjoint(y) for term, y in zip(self.terms, multipliers))
        return sum(others, first)

    def _rebalance(self) -> bool:
        """Change the penalties to `balanced_factors`, and return whether they differ enough for that."""
        factors = self.penalty_factors
        balanced = np.clip(self.balanced_factors(), factors / _MOST_PENALTY_CHANGE, factors * _MOST_PENALTY_CHANGE)
        if max_abs(np.log(balanced / factors)) < np.log(_LEAST_PENALTY_CHANGE):
            return False
        self.penalty_factors = balanced
        return True

    def balanced_factors(self) -> Array:
        """Return for each term the factor at which z_i and y_i / rho_i are equally large."""
        balanced = self.penalty_factors.copy()
        for number, (term, base, (z, y)) in enumerate(zip(self.terms, self.base_penalties, self.pairs)):
            rho = term.function.to_entries(base)
            primal_square = inner(z, rho * z)
            dual_square = inner(y, y / rho)
            if primal_square > 0 and dual_square > 0:
                balanced[number] = np.sqrt(dual_square / primal_square)
        return balanced
