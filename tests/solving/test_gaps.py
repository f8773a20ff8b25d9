"""A gap never understates the error, wherever a solve stops. CVXPY supplies the optimum."""

import warnings
from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import SMALL_MODELS, classification_data, forcible_solvers, reference

import hpmodel as hp

PAIRS = [(name, solver) for name, build in SMALL_MODELS.items() for solver in forcible_solvers(build(hp))]


@cache
def optimum(name):
    return reference(SMALL_MODELS[name](cp)).value


def excess(problem, best):
    """The error of the value, less what the reference's own may be."""
    return (problem.value - best) * (1 if isinstance(problem.objective, hp.Minimize) else -1) - 1e-8 * max(abs(best), 1)


@pytest.mark.parametrize(("name", "solver"), PAIRS)
@settings(max_examples=3)
@given(steps=st.integers(1, 3), tol=st.sampled_from([0.3, 1e-2, 1e-4]))
def test_the_gap_bounds_the_error_of_a_solve_that_stops_early(name, solver, steps, tol):
    problem = SMALL_MODELS[name](hp)
    with warnings.catch_warnings(action="ignore"):
        problem.solve(solver=solver, max_iters=steps, tol=tol)
    assert problem.result.gap is None or problem.result.gap >= max(excess(problem, optimum(name)), 0)


@pytest.mark.parametrize("name", SMALL_MODELS)
def test_a_finished_solve_has_a_small_gap(name):
    problem = SMALL_MODELS[name](hp)
    problem.solve()
    assert excess(problem, optimum(name)) <= problem.result.gap <= 1e-6 * max(abs(problem.value), 1)


@given(seed=st.integers(0, 1000), steps=st.integers(0, 4), decades=st.integers(-4, 4), is_constrained=st.booleans())
def test_an_intercept_and_constraints_leave_a_true_gap_in_any_units(seed, steps, decades, is_constrained):
    X, y = classification_data(seed=seed)

    def build(lib, unit):
        w, b = lib.Variable(6), lib.Variable()
        loss = lib.sum(lib.logistic(-lib.multiply(y, X @ w + unit * b))) + lib.norm1(w)
        return lib.Problem(lib.Maximize(-loss), [lib.norm(w) <= 0.7, lib.sum(w) == unit * b] * is_constrained)

    problem = build(hp, 10.0**decades)
    with warnings.catch_warnings(action="ignore"):
        problem.solve(max_iters=steps + is_constrained)
    assert problem.result.gap >= excess(problem, reference(build(cp, 1.0)).value)


def test_a_dual_point_that_cannot_be_repaired_gives_no_gap():
    """The objective falls forever, so no bound is true."""
    x, y = hp.Variable(2), np.array([1.0, -1.0])
    problem = hp.Problem(hp.Minimize(hp.sum(hp.logistic(x)) + 1e-6 * y @ x))
    with pytest.warns(hp.SolverWarning):
        problem.solve(max_iters=1)
    assert problem.status == "user_limit" and problem.result.gap is None
