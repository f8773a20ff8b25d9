"""Our own interior-point method."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from support import assert_agrees, seeds, solved_by_both, wide_lasso

import hpmodel as hp
from hpmodel.backend.functions.cones import Cone, ConeKind
from hpmodel.backend.solvers.conic.engines.path_following import engine, method
from hpmodel.backend.solvers.conic.engines.path_following.cones import congruences
from hpmodel.backend.solvers.conic.engines.path_following.cones.orthant import OrthantScaling
from hpmodel.backend.solvers.conic.engines.path_following.cones.second_order import SecondOrderScaling
from hpmodel.backend.solvers.conic.engines.path_following.cones.semidefinite import SemidefiniteScaling
from hpmodel.backend.solvers.conic.program import ConeBlock
from hpmodel.backend.solvers.selection.prices import PRICES


@given(seeds)
@pytest.mark.parametrize(
    ("scaling_class", "cone"),
    [
        (OrthantScaling, Cone(ConeKind.NONNEGATIVE)),
        (SecondOrderScaling, Cone(ConeKind.SECOND_ORDER, 4)),
        (SemidefiniteScaling, Cone(ConeKind.SEMIDEFINITE, 6, 3)),
    ],
)
def test_a_scaling_takes_both_points_to_the_scaled_point_and_finds_the_boundary(scaling_class, cone, seed):
    rng, size = np.random.default_rng(seed), 3 * cone.width
    scaling = scaling_class(ConeBlock(cone, slice(0, size), np.zeros(3)))
    s, z = (v + (0.1 - scaling.least_eigenvalue(v)) * scaling.identity for v in rng.standard_normal((2, size)))
    scaling.update(s, z)
    np.testing.assert_allclose(scaling.scale(s), scaling.scaled_point, atol=1e-9)
    np.testing.assert_allclose(scaling.scale_adjoint(scaling.scaled_point), z, atol=1e-9)
    step = rng.standard_normal(size) - 4 * scaling.identity
    on_boundary = s + step / scaling.inverse_step_length(scaling.scale(step))
    assert scaling.least_eigenvalue(on_boundary) == pytest.approx(0, abs=1e-9)


def cycle_laplacian(order):
    steps = np.eye(order) - np.roll(np.eye(order), 1, axis=0)
    return steps.T @ steps


def stability(lib, order=9):
    rng = np.random.default_rng(0)
    A, P = rng.standard_normal((order, order)) / 4 - 1.5 * np.eye(order), lib.Variable((order, order), symmetric=True)
    return lib.Problem(lib.Minimize(lib.trace(P)), [A.T @ P + P @ A << -np.eye(order), P >> 0])


def e_optimal(lib, points=400, order=8):
    V, x = np.random.default_rng(0).standard_normal((points, order)), lib.Variable(points, nonneg=True)
    return lib.Problem(lib.Maximize(lib.lambda_min(V.T @ lib.diag(x) @ V)), [lib.sum(x) == 1])


def sensors(lib):
    V, x = np.random.default_rng(0).standard_normal((90, 16)), lib.Variable(90)
    return lib.Problem(lib.Maximize(lib.log_det(V.T @ lib.diag(x) @ V)), [x >= 0, x <= 1, lib.sum(x) == 30])


def lifted_quadratic(lib, order=15):
    rng = np.random.default_rng(0)
    X, x = lib.Variable((order, order), symmetric=True), lib.Variable((order, 1))
    cost = lib.sum(lib.multiply(rng.standard_normal((order, order)), X)) + lib.sum_squares(x - 0.3)
    return lib.Problem(lib.Minimize(cost), [lib.bmat([[X, x], [x.T, np.ones((1, 1))]]) >> 0, lib.diag(X) <= 1])


def tall_hinges(lib):
    rng, w = np.random.default_rng(0), lib.Variable(5)
    X, slack = rng.standard_normal((200, 5)) + 0.3, lib.Variable(200, nonneg=True)
    return lib.Problem(lib.Minimize(lib.sum(slack) + lib.sum_squares(w)), [X @ w >= 1 - slack, lib.norm(w) <= 0.9])


def sparse_logarithms(lib):
    flow = lib.Variable(600)
    routes = sp.diags_array([1.0, 2.0, 1.0], offsets=[0, 1, 5], shape=(500, 600)) + sp.eye_array(500, 600, k=100)
    return lib.Problem(lib.Maximize(np.linspace(1, 2, 600) @ lib.log(flow)), [routes @ flow <= 1])


@pytest.mark.parametrize(
    "build", [stability, e_optimal, sensors, lifted_quadratic, tall_hinges, wide_lasso, sparse_logarithms]
)
def test_path_following_gives_cvxpys_value_and_duals(build):
    ours, theirs = solved_by_both(build, solver="path-following")
    assert_agrees(ours, theirs)
    for own, twin in zip(ours.constraints, theirs.constraints):
        np.testing.assert_allclose(own.dual_value, twin.dual_value, atol=2e-3, rtol=2e-3)


@pytest.mark.parametrize("price", [0.0, 1e12])
@pytest.mark.parametrize("build", [stability, lifted_quadratic])
def test_each_formula_for_the_schur_complement_gives_the_same_answer(build, price, monkeypatch):
    monkeypatch.setattr(congruences, "_SMALL_WORK", np.inf if not price else 0)
    monkeypatch.setattr(congruences, "_INTERPRETER_WORK", price)
    assert_agrees(*solved_by_both(build, solver="path-following"))


def test_a_matrix_variable_is_solved_through_the_dual(monkeypatch):
    """The relaxed maximum cut of an odd cycle is n (1 + cos(pi / n)) / 2."""
    orders, schur = [], engine.SchurSystem
    monkeypatch.setattr(engine, "SchurSystem", lambda split, cones: orders.append(split.order) or schur(split, cones))
    X = hp.Variable((41, 41), PSD=True)
    problem = hp.Problem(hp.Maximize(hp.trace(cycle_laplacian(41) @ X) / 4), [hp.diag(X) == 1])
    assert problem.solve() == pytest.approx(41 * (1 + np.cos(np.pi / 41)) / 2, rel=1e-8)
    assert orders == [41]


def test_a_constraint_that_leaves_no_interior_costs_no_accuracy():
    """The relaxed bisection of a cycle is n / 4 times the Laplacian's second eigenvalue."""
    X = hp.Variable((30, 30), PSD=True)
    problem = hp.Problem(hp.Minimize(hp.trace(cycle_laplacian(30) @ X) / 4), [hp.diag(X) == 1, hp.sum(X) == 0])
    assert problem.solve(solver="path-following") == pytest.approx(15 * (1 - np.cos(np.pi / 15)), rel=1e-7)
    assert problem.status == "optimal"


def test_path_following_gives_way_before_a_factorisation_that_was_underestimated(monkeypatch):
    monkeypatch.setitem(PRICES, "path-following", dict.fromkeys(PRICES["path-following"], 0.0))
    monkeypatch.setattr(engine, "SMALL_BESIDE_SPARSE", np.inf)
    points = np.random.default_rng(0).random((8000, 2))
    problem = hp.Problem(hp.Minimize(hp.sum(hp.norm(points - hp.Variable((1, 2)), axis=1))))
    problem.solve()
    assert problem.status == "optimal" and "for one step" in problem.result.attempts[0].cause


def test_a_market_clears_in_one_run_of_the_sparse_system(monkeypatch):
    runs, start = [], method.starting_point
    monkeypatch.setattr(method, "starting_point", lambda *arguments: runs.append(0) or start(*arguments))
    rng = np.random.default_rng(0)
    values, budgets, shares = rng.random((150, 100)), rng.random(150), hp.Variable((150, 100), nonneg=True)
    supply = hp.sum(shares, axis=0) <= 1
    utility = budgets @ hp.log(hp.sum(hp.multiply(values, shares), axis=1))
    hp.Problem(hp.Maximize(utility), [supply]).solve(solver="path-following")
    np.testing.assert_allclose(shares.value @ supply.dual_value, budgets, atol=1e-4)
    assert len(runs) == 1


@given(seeds)
@settings(max_examples=6)
@pytest.mark.parametrize("size", [6, 25])  # by the dense system and by the sparse one
def test_path_following_keeps_entropies_and_matches_unbalanced_sinkhorn(size, seed):
    rng, plan = np.random.default_rng(seed), hp.Variable((size, size))
    costs, (a, b), blur = rng.random((size, size)), rng.random((2, size)) + 0.1, rng.choice([0.03, 0.3])
    misfit = hp.sum(hp.kl_div(hp.sum(plan, axis=1), a) + hp.kl_div(hp.sum(plan, axis=0), b))
    problem = hp.Problem(hp.Minimize(hp.vdot(costs, plan) - blur * hp.sum(hp.entr(plan)) + misfit))
    problem.solve(solver="path-following")
    kernel, v = np.exp(-costs / blur - 1), np.ones(size)
    for _ in range(2000):
        u = (a / (kernel @ v)) ** (1 / (1 + blur))
        v = (b / (u @ kernel)) ** (1 / (1 + blur))
    assert problem.status == "optimal"
    np.testing.assert_allclose(plan.value, u[:, None] * kernel * v, atol=1e-5)
