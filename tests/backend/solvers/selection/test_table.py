"""The table of solvers: one contract for all of them, and how they hand over."""

import gc
import weakref
from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from support import MODELS, SMALL_MODELS, assert_agrees, forcible_solvers, reference

import hpmodel as hp
from hpmodel.backend.budget import GaveUp
from hpmodel.backend.homotopy.safeguard import Safeguard
from hpmodel.backend.solvers.proximal.coordinate import CoordinateDescent
from hpmodel.backend.solvers.selection.table import TABLE
from hpmodel.backend.step import Step

PAIRS = [(name, solver) for name, build in SMALL_MODELS.items() for solver in forcible_solvers(build(hp))]


@cache
def expected(name):
    return reference(SMALL_MODELS[name](cp))


@pytest.mark.parametrize(("name", "solver"), PAIRS)
def test_every_solver_agrees_on_every_model_that_it_accepts(name, solver):
    problem = SMALL_MODELS[name](hp)
    problem.solve(solver=solver)
    assert_agrees(problem, expected(name), 1e-7)
    assert (problem.result.solver, problem.result.attempts) == (solver, ())
    for own, twin in zip(problem.constraints, expected(name).constraints):
        np.testing.assert_allclose(own.dual_value, twin.dual_value, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize(
    ("name", "solver"), [*((name, None) for name in SMALL_MODELS), *{pair[1]: pair for pair in PAIRS}.values()]
)
def test_a_dropped_problem_frees_its_arrays_without_the_garbage_collector(name, solver):
    SMALL_MODELS[name](hp).solve(solver=solver)  # compiling a kernel keeps frames alive
    gc.disable()
    try:
        problem = SMALL_MODELS[name](hp)
        problem.solve(solver=solver)
        form = weakref.ref(problem.result.plan._form)
        del problem
        assert form() is None
    finally:
        gc.enable()


def test_the_contract_reaches_every_solver():
    assert {solver for _, solver in PAIRS} == {solver.name for solver in TABLE.solvers}


@pytest.mark.parametrize("name", SMALL_MODELS)
def test_a_solve_runs_what_the_plan_says_and_refuses_what_it_leaves_out(name):
    problem = SMALL_MODELS[name](hp)
    plan = problem.explain()
    for solver in TABLE.solvers:
        if solver.name not in forcible_solvers(problem):
            with pytest.raises(hp.SolverError, match=f'"{solver.name}" does not apply, since .+ {plan.solvers[0]}'):
                problem.solve(solver=solver.name)
    assert problem.status is None
    problem.solve()
    assert problem.result.solver == plan.solvers[0] and f"Solver: {plan.solvers[0]}, since" in str(plan)


@pytest.mark.parametrize("name", SMALL_MODELS)
def test_the_active_set_is_no_fallback_from_a_cold_start(name):
    plan = SMALL_MODELS[name](hp).explain()
    assert "active-set" not in plan.solvers


def test_a_misspelt_solver_is_named():
    with pytest.raises(ValueError, match="Did you mean 'coordinate-descent'"):
        MODELS["lasso"](hp).solve(solver="coordinate_descent")


def test_a_dual_solver_needs_its_route_and_metric():
    with pytest.raises(hp.SolverError, match="needs the Newton metric"):
        MODELS["glasso"](hp).solve(solver="covariance-dual", metric="diagonal")
    assert "covariance-dual" not in MODELS["glasso"](hp).explain("general").solvers


def refuses(self, model):
    raise GaveUp("broke down")


def spins(self, model):
    while True:
        model.budget.spend(1e6)


def crawls(self, model, solve=CoordinateDescent.solve):
    step = solve(self, model)
    z = model.x + 1e-4 * (step.z - model.x)
    return Step(z, step.decrement, self.penalty.change(model.x, z))


def stands_still(self, model):
    return Step(model.x, 0.0, 0.0)


@pytest.mark.parametrize(
    ("fault", "cause"),
    [(refuses, "broke down"), (spins, "operations"), (crawls, "50 steps"), (stands_still, "stopped improving")],
)
def test_a_solver_without_progress_hands_over_and_is_reported(fault, cause, monkeypatch):
    monkeypatch.setattr(CoordinateDescent, "solve", fault)
    monkeypatch.setattr(Safeguard, "choose", lambda self, origin, long, is_descent: long)  # safe steps would finish it
    problem, again = MODELS["logistic"](hp), MODELS["logistic"](hp)
    assert problem.solve() == again.solve()
    assert_agrees(problem, expected("logistic"))
    (attempt,) = problem.result.attempts
    assert attempt.solver == "coordinate-descent" and cause in attempt.cause and attempt.seconds > 0
    assert problem.result.solver == problem.result.plan.solvers[1]


def test_a_forced_solver_has_no_fallback(monkeypatch):
    monkeypatch.setattr(CoordinateDescent, "solve", refuses)
    problem = MODELS["logistic"](hp)
    with pytest.warns(hp.SolverWarning, match="Progress stopped"):
        problem.solve(solver="coordinate-descent")
    assert problem.status == "user_limit" and [each.cause for each in problem.result.attempts] == ["broke down"]
