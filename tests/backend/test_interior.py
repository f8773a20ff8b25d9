"""The cone form and the solvers that run on it."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from support import ATOMS, assert_agrees, both, example, interior_values, leaves, reference, seeds

import hpmodel as hp
from hpmodel.backend.functions.cones import Cone, Kind
from hpmodel.backend.linear.systems import Cholesky, least_eigenvalue
from hpmodel.backend.solvers.conic.program import Block
from hpmodel.backend.solvers.path_following import congruences, method
from hpmodel.backend.solvers.path_following.bordered import Bordered
from hpmodel.backend.solvers.path_following.scalings import scaling_for

ENGINES = ["piqp", "highs", "clarabel", "path-following"]


@pytest.mark.parametrize("name", ATOMS)
@pytest.mark.parametrize("place", ["objective", "constraint"])
def test_every_description_by_cones_gives_cvxpys_optimum(name, place):
    targets = interior_values(np.random.default_rng(2))

    def build(library):
        variables, level = leaves(library), library.Variable()
        atom = example(library, name, variables)
        cost = library.sum(atom if atom.is_convex() else -atom)
        distance = sum(library.sum_squares(variables[key] - targets[key]) for key in variables)
        if place == "objective":
            return library.Problem(library.Minimize(distance + cost))
        return library.Problem(library.Minimize(distance + 0.7 * level), [cost <= level])

    expected, engines = reference(build(cp)), set(build(hp).explain().solvers) & set(ENGINES)
    assert engines or name == "von_neumann_entr"
    for engine in engines:
        problem = build(hp)
        problem.solve(solver=engine)
        assert_agrees(problem, expected)


@given(seeds)
@pytest.mark.parametrize("cone", [Cone(Kind.NONNEGATIVE), Cone(Kind.SECOND_ORDER, 4), Cone(Kind.SEMIDEFINITE, 6, 3)])
def test_a_scaling_takes_both_points_to_the_middle_and_finds_the_boundary(cone, seed):
    rng, size = np.random.default_rng(seed), 3 * cone.width
    scaling = scaling_for(Block(cone, slice(0, size), np.zeros(3)))
    s, z = (v + (0.1 - scaling.least(v)) * scaling.identity for v in rng.standard_normal((2, size)))
    scaling.update(s, z)
    np.testing.assert_allclose(scaling.scale(s), scaling.middle, atol=1e-9)
    np.testing.assert_allclose(scaling.unscale(scaling.middle), z, atol=1e-9)
    step = rng.standard_normal(size) - 4 * scaling.identity
    assert scaling.least(s + step / scaling.shrinkage(scaling.scale(step))) == pytest.approx(0, abs=1e-9)


def test_large_factorisations_match_lapack():
    rows = np.random.default_rng(0).standard_normal((700, 610))
    gram, right = rows.T @ rows, np.arange(610.0)
    for cholesky in (Cholesky(gram), Cholesky.of_rows(rows)):
        np.testing.assert_allclose(cholesky.solve(right), np.linalg.solve(gram, right), rtol=1e-8)
    spiked = np.diag(np.linspace(0, 1, 610)) - np.outer(rows[0], rows[0]) / 300
    assert least_eigenvalue(spiked[None]) == pytest.approx(np.linalg.eigvalsh(spiked)[0], rel=1e-6)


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


def wide_lasso(lib):
    rng, x = np.random.default_rng(0), lib.Variable(150)
    fit = lib.sum_squares(rng.standard_normal((12, 150)) @ x - rng.standard_normal(12))
    return lib.Problem(lib.Minimize(fit + lib.norm1(x)), [lib.sum(x) == 0, x <= 0.1])


def sparse_logarithms(lib):
    flow = lib.Variable(600)
    routes = sp.diags_array([1.0, 2.0, 1.0], offsets=[0, 1, 5], shape=(500, 600)) + sp.eye_array(500, 600, k=100)
    return lib.Problem(lib.Maximize(np.linspace(1, 2, 600) @ lib.log(flow)), [routes @ flow <= 1])


@pytest.mark.parametrize(
    "build", [stability, e_optimal, sensors, lifted_quadratic, tall_hinges, wide_lasso, sparse_logarithms]
)
def test_path_following_gives_cvxpys_value_and_duals(build):
    ours, theirs = both(build, solver="path-following")
    assert_agrees(ours, theirs)
    for own, twin in zip(ours.constraints, theirs.constraints):
        np.testing.assert_allclose(own.dual_value, twin.dual_value, atol=2e-3, rtol=2e-3)


@pytest.mark.parametrize("price", [0.0, 1e12])
@pytest.mark.parametrize("build", [stability, lifted_quadratic])
def test_each_formula_for_the_schur_complement_gives_the_same_answer(build, price, monkeypatch):
    monkeypatch.setattr(congruences, "_SMALL_WORK", np.inf if not price else 0)
    monkeypatch.setattr(congruences, "_CALLS", price)
    assert_agrees(*both(build, solver="path-following"))


def test_a_matrix_variable_is_solved_through_the_dual(monkeypatch):
    """The relaxed maximum cut of an odd cycle is n (1 + cos(pi / n)) / 2."""
    orders, schur = [], method.Schur
    monkeypatch.setattr(method, "Schur", lambda layout, *rest: orders.append(layout.order) or schur(layout, *rest))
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


@pytest.mark.filterwarnings("ignore::hpmodel.SolverWarning")
@pytest.mark.parametrize("engine", ENGINES)
def test_every_engine_proves_infeasibility_and_unboundedness(engine):
    x = hp.Variable(3)
    clash = hp.Problem(hp.Minimize(x[0]), [x[0] + x[1] >= 3, x[1] + x[2] >= 3, hp.sum(x) + x[1] <= 5])
    ray = hp.Problem(hp.Minimize(-x[2]), [x[2] <= x[0] + x[1] - 7, x[0] - x[1] == 40, x >= 0])
    assert (clash.solve(solver=engine), ray.solve(solver=engine)) == (np.inf, -np.inf)


@pytest.mark.parametrize("noise", [0.0, 1e-16, 1e-7])
@pytest.mark.parametrize("engine", ENGINES)
def test_a_tiny_right_side_does_not_make_distant_bounds_look_infinite(engine, noise):
    x = hp.Variable(3)
    problem = hp.Problem(hp.Maximize(hp.sum(x)), [x >= 0, x <= 1e6, x[0] - x[1] == noise, x[1] + x[2] <= 1.5e6])
    assert problem.solve(solver=engine) == pytest.approx(2.5e6)


@settings(max_examples=15)
@given(seeds)
def test_rows_hold_in_the_units_of_their_sides_however_large_their_terms(seed):
    rng, x = np.random.default_rng(seed), hp.Variable(30)
    A = rng.standard_normal((12, 30)) * 10 ** rng.uniform(0, 2, 30)
    problem = hp.Problem(hp.Minimize(rng.standard_normal(30) @ x), [A @ x == 0, hp.abs(x) <= 1e3])
    for solver in problem.explain().solvers:
        problem.solve(solver=solver)
        assert problem.status == "optimal" and np.abs(A @ x.value).max() < 2e-7


@pytest.mark.parametrize("engine", ["piqp", "clarabel", "path-following"])
def test_zeros_and_bounds_stay_exact(engine):
    problem = wide_lasso(hp)
    problem.solve(solver=engine)
    x, expected = problem.variables()[0].value, reference(wide_lasso(cp)).variables()[0].value
    np.testing.assert_array_equal(x == 0, np.abs(expected) < 1e-6)
    np.testing.assert_array_equal(x == 0.1, expected > 0.1 - 1e-6)


def test_entries_that_are_rounding_do_not_spoil_the_scaling():
    angles = np.outer(np.linspace(0, np.pi, 41), np.arange(6))

    def build(lib):
        h = lib.Variable(6)
        errors = lib.square(np.cos(angles) @ h - np.cos(2.5 * angles[:, 1]))
        return lib.Problem(lib.Minimize(lib.max(errors + lib.square(np.sin(angles) @ h - np.sin(2.5 * angles[:, 1])))))

    assert_agrees(*both(build, solver="path-following"))


def peak_bytes(problem):
    tracemalloc.start()
    try:
        problem.solve()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("shape", "axis"), [((8000,), 0), ((2, 4000), 1), ((4000, 2), 0), ((2000, 4), None)])
def test_running_sums_stay_linear_in_size(shape, axis):
    x, length = hp.Variable(shape), 8000 if axis is None else shape[axis]
    sums = hp.cumsum(x, axis)
    problem = hp.Problem(hp.Maximize(hp.sum(sums)), [x <= 1, sums <= 10])
    assert peak_bytes(problem) < 8000**2 / 2
    assert problem.value == pytest.approx((10 * length - 45) * 8000 / length)


def test_long_running_sums_keep_a_theorem_where_g_is_separable():
    def build(lib):
        x = lib.Variable(300)
        fit = lib.sum_squares(lib.cumsum(x) - np.sign(np.sin(np.arange(300) / 20)))
        return lib.Problem(lib.Minimize(fit + lib.sum_squares(x) + lib.norm1(x)))

    ours, theirs = both(build)
    assert_agrees(ours, theirs)
    assert ours.result.plan.route == "theorem-4.1"


def test_a_dense_row_and_column_fill_nothing_in():
    rng, x, level = np.random.default_rng(0), hp.Variable(8000), hp.Variable()
    rows = [hp.abs(hp.diff(x)) <= level, rng.random(8000) @ x == 1]
    problem = hp.Problem(hp.Minimize(hp.sum_squares(x - rng.standard_normal(8000)) + 500 * level), rows)
    assert peak_bytes(problem) < 8000**2 and problem.status == "optimal"


@pytest.mark.parametrize("solver", ["piqp", "clarabel", "path-following", "augmented-lagrangian"])
def test_overestimated_units_do_not_loosen_the_test_of_a_large_objective(solver):
    """Moments of a density: the rows' entries span twenty orders of magnitude."""
    ends = np.linspace(0, 1, 3001)
    moments, levels = np.array([np.diff(ends**3) / 3, np.diff(ends**5) / 5]), np.array([1835.2, 909.8])
    x = hp.Variable(3000, nonneg=True)
    problem = hp.Problem(hp.Minimize(hp.sum_squares(x)), [moments @ x == levels])
    problem.solve(solver=solver)
    support = np.ones(3000, bool)
    for _ in range(50):
        exact = moments.T @ np.linalg.solve(moments[:, support] @ moments[:, support].T, levels)
        support = exact > 0
    assert problem.status == "optimal"
    assert problem.value == pytest.approx(exact[support] @ exact[support], rel=2e-7)


@pytest.mark.filterwarnings("ignore::hpmodel.SolverWarning")
@pytest.mark.parametrize("solver", ["clarabel", "path-following"])
def test_a_steep_kink_does_not_hide_a_ray_of_descent(solver):
    x = hp.Variable(3)
    cost = 1e3 * hp.norm1(x) - 3e3 * x[0] + 1e-3 * hp.abs(x[1] - x[2])
    problem = hp.Problem(hp.Minimize(cost), [hp.norm(x[1:]) <= x[0]])
    problem.solve(solver=solver)
    assert problem.status == "unbounded"


@pytest.mark.parametrize("solver", ["clarabel", "path-following"])
@pytest.mark.parametrize("p", [3, 4, 1.5, 7 / 5, 16 / 9, 2.337, 0.3, 0.75, 1 / 13, -0.5, -3, -1.234])
@pytest.mark.parametrize("place", ["objective", "constraint"])
def test_powers_reach_their_closed_form(p, place, solver):
    x, wanted, sign = hp.Variable(3), np.array([0.5, 1.0, 2.5]), -1 if 0 < p < 1 else 1
    cost, levels = sign * hp.power(x, p), hp.Variable(3)
    total, rows = (hp.sum(cost), []) if place == "objective" else (hp.sum(levels), [cost <= levels])
    problem = hp.Problem(hp.Minimize(total - sign * p * wanted ** (p - 1) @ x), rows)
    problem.solve(solver=solver if solver in problem.explain().solvers else None)
    assert problem.status == "optimal"
    assert problem.value == pytest.approx(sign * (1 - p) * np.sum(wanted**p), rel=1e-7)


def test_a_spectral_norm_of_outer_products_gives_the_fastest_averaging_on_a_cycle():
    n = 60
    edges, w = np.eye(n) - np.roll(np.eye(n), 1, axis=0), hp.Variable(n)
    problem = hp.Problem(hp.Minimize(hp.norm(np.eye(n) - edges @ hp.diag(w) @ edges.T - 1 / n, 2)))
    second = 2 - 2 * np.cos(2 * np.pi / n)
    assert problem.solve() == pytest.approx((4 - second) / (4 + second), rel=1e-7)


@pytest.mark.parametrize("atom", [lambda r: hp.norm(r, axis=1), lambda r: hp.inv_pos(9 + r)])
def test_many_small_cones_on_few_variables_are_not_priced_as_a_small_dense_system(atom):
    residuals = np.random.default_rng(0).random((20_000, 2)) - hp.Variable((1, 2))
    solvers = hp.Problem(hp.Minimize(hp.sum(atom(residuals))), [residuals[0] <= 1]).explain().solvers
    assert solvers.index("clarabel") < solvers.index("path-following")


def test_path_following_gives_way_before_a_factorisation_that_was_underestimated(monkeypatch):
    monkeypatch.setattr("hpmodel.backend.solvers.census.Census.schur_order", 2)
    points = np.random.default_rng(0).random((8000, 2))
    problem = hp.Problem(hp.Minimize(hp.sum(hp.norm(points - hp.Variable((1, 2)), axis=1))))
    problem.solve()
    assert problem.status == "optimal" and "for one step" in problem.result.attempts[0].cause


def test_a_market_clears_in_one_run_of_the_sparse_system(monkeypatch):
    runs, start = [], method.PathFollowing._start
    monkeypatch.setattr(method.PathFollowing, "_start", lambda self: runs.append(0) or start(self))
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


@pytest.mark.parametrize("full", [0, 12])
def test_a_bordered_factorisation_matches_lapack(full):
    rng = np.random.default_rng(0)
    rows = np.hstack([rng.standard_normal((100, full)), np.eye(100)])
    upper = sp.block_array([[sp.csr_array((100 + full,) * 2), rows.T], [None, sp.csr_array((100, 100))]], format="csr")
    matrix, right = Bordered(upper), rng.standard_normal(200 + full)
    assert len(matrix.full) == full
    for _ in range(2):  # the second factorisation reuses the pattern
        diagonal = np.r_[rng.uniform(0.1, 2, 100 + full), -rng.uniform(0.1, 2, 100)]
        matrix.factorise(diagonal)
        expected = np.linalg.solve((upper + upper.T).toarray() + np.diag(diagonal), right)
        np.testing.assert_allclose(matrix.solve(right), expected, atol=1e-10)


def test_a_zero_pivot_is_noticed_in_a_later_factorisation_too():
    matrix = Bordered(sp.csr_array([[0.0, 1.0], [0.0, 0.0]]))
    matrix.factorise(np.array([2.0, 2.0]))
    with pytest.raises(np.linalg.LinAlgError):
        matrix.factorise(np.array([1.0, 1.0]))
    matrix.factorise(np.array([3.0, 3.0]))
    np.testing.assert_allclose(matrix.solve(np.array([4.0, 4.0])), [1, 1])
