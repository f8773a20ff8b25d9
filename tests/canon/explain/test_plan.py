import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from support import MODELS, assert_agrees, classification_data, count_data, logistic_model, seeds, solved_by_both

import hpmodel as hp

X, Y = classification_data()
ROUTES = {"logistic": "theorem-4.1", "poisson": "theorem-4.2", "design": "theorem-4.3", "glasso": "primal-dual-primal"}


@pytest.mark.parametrize("name", MODELS)
def test_each_model_takes_its_route_and_matches_cvxpy(name):
    ours, theirs = solved_by_both(MODELS[name])
    assert_agrees(ours, theirs, 1e-7)
    plan = ours.result.plan
    assert plan.route == {**ROUTES, "trend": "primal-dual-primal"}.get(name, "general")
    assert all(check.holds for check in plan.checks if check.route == plan.route)
    assert "Route: " in str(plan) and "Solver: " in str(plan)


def test_the_plan_reads_as_the_model_was_written():
    x, w = hp.Variable(len(X), name="x"), hp.Variable(X.shape[1], name="w")
    design = hp.Problem(hp.Maximize(hp.log_det(X.T @ hp.diag(x) @ X)), [x >= 0, hp.sum(x) == 1])
    assert "f = -log_det(A @ diag(x) @ A.T)" in str(design.explain())
    assert f"Data: A is {X.shape[1]} x {len(X)}\n" in str(design.explain())
    poisson = hp.Problem(hp.Minimize(hp.sum(hp.exp_loss(X @ w, 2 + Y))))
    assert "f = sum(weights * exp(A @ w / -2)) + sum(exp(A @ w / 2))\n" in str(poisson.explain())


def test_a_penalty_on_some_entries_shows_its_weight():
    w = hp.Variable(6, name="w")
    plan = hp.Problem(hp.Minimize(hp.sum_squares(X @ w - Y) + 0.1 * hp.norm1(w[1:]))).explain()
    assert "g = 0.1 * norm1(part of w)\n" in str(plan)


def standard_models():
    w, S = hp.Variable(6, name="w"), hp.Variable((3, 3), symmetric=True, name="S")
    return {
        "linear program": hp.Problem(hp.Maximize(hp.sum(w)), [X @ w <= 1, hp.norm1(w) <= 2]),
        "second-order cone program": hp.Problem(hp.Minimize(hp.norm(X @ w - Y)), [w >= 0]),
        "semidefinite program": hp.Problem(hp.Minimize(hp.sum(S)), [S >> 0, hp.diag(S) == 1]),
        "quadratic program": hp.Problem(hp.Minimize(hp.sum_squares(X @ w - Y)), [hp.sum(w) == 1]),
    }


@pytest.mark.parametrize("name", standard_models())
def test_a_standard_class_is_named_and_gets_no_advice_to_add_a_ridge(name):
    plan = standard_models()[name].explain()
    for text in (str(plan), plan._repr_html_(), *(check.evidence for check in plan.checks)):
        assert "ridge term is missing" not in text and "no theorem applies" not in text
    assert str(plan).splitlines()[0].endswith(f": a {name}") and name in plan._repr_html_()


def test_a_model_of_no_standard_class_is_given_none():
    assert "program" not in str(logistic_model(hp).explain())


def test_a_constraint_on_single_entries_is_shown_as_it_was_written():
    assert "indicator(diag(S) == 1)" in str(standard_models()["semidefinite program"].explain())


def test_printing_a_plan_estimates_no_fallback_and_no_constant_of_another_route():
    x = hp.Variable(500)
    plan = hp.Problem(hp.Minimize(hp.sum_squares(x - np.arange(500)) + hp.tv(x))).explain()
    assert "Also valid: Theorem 4.1." in str(plan)
    assert "lipschitz" not in vars(plan._analysis.constants) and "solvers" not in vars(plan)


@pytest.mark.parametrize("size", [400, 20_000])
def test_the_norm_of_long_differences_is_bounded_closely(size):
    x = hp.Variable(size)
    constants = hp.Problem(hp.Minimize(hp.sum_squares(hp.diff(x) - 1) + hp.sum_squares(x))).explain().constants
    exact = 2 + 8 * np.cos(np.pi / (2 * size)) ** 2
    assert exact <= constants["L"] <= 1.06 * exact


@given(seeds)
@settings(max_examples=5)
def test_the_smoothness_of_wide_data_is_bounded_closely(seed):
    A, w = np.random.default_rng(seed).standard_normal((50, 400)), hp.Variable(400)
    smoothness = hp.Problem(hp.Minimize(hp.sum_squares(A @ w - 1))).explain().constants["L"]
    exact = 2 * np.linalg.norm(A, 2) ** 2
    assert exact <= smoothness <= 1.001 * exact


LOSSES = [
    lambda w: hp.mean(hp.logistic((-Y[:, None] * X) @ w)),
    lambda w: hp.sum(hp.logistic(w @ X.T) - hp.multiply((Y + 1) / 2, X @ w)) / 60,
    lambda w: hp.sum(hp.logistic(sp.diags(-Y) @ (sp.csc_array(X) @ w))) / 60,
    lambda w: sum(hp.log_sum_exp(hp.hstack([0, -y * (row @ w)])) for row, y in zip(X, Y)) / 60,
]
PENALTIES = [
    lambda w: 0.05 * hp.norm(w) ** 2 + hp.norm(0.03 * w[::-1], 1),
    lambda w: hp.quad_form(w, 0.05 * np.eye(6)) + 0.03 * hp.sum(hp.maximum(w, -w)),
    lambda w: sum(0.05 * entry**2 + hp.scalene(entry, 0.03, 0.03) for entry in w),
    lambda w: hp.sum_squares(np.eye(6) @ w) / 20 + hp.l1(np.eye(6) @ w, np.full(6, 0.03)),
]


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("penalty", PENALTIES)
def test_the_spelling_changes_nothing(loss, penalty):
    plain, w = logistic_model(hp), hp.Variable(6)
    spelled = hp.Problem(hp.Maximize(-loss(w) - penalty(w)))
    assert spelled.solve() == pytest.approx(-plain.solve(), rel=1e-9)
    assert spelled.result.plan.route == "theorem-4.1"
    assert "coordinate descent" in str(spelled.result.plan)
    assert spelled.result.plan.constants["L"] == pytest.approx(plain.result.plan.constants["L"])
    np.testing.assert_array_equal(w.value == 0, plain.variables()[0].value == 0)


def test_constants_match_their_closed_forms():
    constants = logistic_model(hp).explain().constants
    expected = {"L": np.linalg.norm(X, 2) ** 2 / 240 + 0.1, "mu": 0.1, "Lg": 0.03 * 6**0.5}
    assert constants == pytest.approx({**expected, "M": np.linalg.norm(X, axis=1).max(), "kappa": 2})
    (A, y), w = count_data(), hp.Variable(4)
    poisson = hp.Problem(hp.Minimize(hp.mean(hp.exp_loss(A @ w, y)) + hp.sum_squares(w))).explain()
    assert poisson.constants["M"] == pytest.approx(np.linalg.norm(A, axis=1).max() / 2) and "L" not in poisson.constants
    barrier = hp.Problem(hp.Maximize(np.array([0.5, 1, 2, 0]) @ hp.log(w)), [hp.sum(w) <= 1]).explain()
    assert barrier.constants["nu"] == pytest.approx(7)


def test_least_squares_is_strongly_convex_only_with_independent_columns():
    def plan(A):
        w = hp.Variable(A.shape[1])
        return hp.Problem(hp.Minimize(hp.sum_squares(A @ w - Y) + hp.norm1(w))).explain()

    assert plan(X).constants["mu"] == pytest.approx(2 * np.linalg.svd(X)[1][-1] ** 2)
    assert plan(np.column_stack([X, X[:, 0] + X[:, 1]])).route == "general"


def test_a_failed_assumption_is_named_with_its_remedy():
    w, b = hp.Variable(6, name="w"), hp.Variable(name="b")
    problem = hp.Problem(hp.Minimize(hp.sum(hp.logistic(X @ w + b)) + hp.sum_squares(w)))
    assert problem.explain().route == "general" and "ridge term is missing for b" in str(problem.explain())
    with pytest.raises(hp.SolverError, match="strongly convex, but a ridge term is missing for b"):
        problem.solve(route="theorem-4.1")
    with pytest.raises(hp.SolverError, match="no certified schedule"):
        problem.solve(schedule="certified")
    assert w.value is None


def test_a_plain_solve_pays_for_no_constant():
    problem = logistic_model(hp)
    problem.solve()
    assert problem.result.plan.route == "theorem-4.1"
    assert "smoothness" not in vars(problem.result.plan._analysis.constants)


@pytest.mark.parametrize(
    ("rows", "route"),
    [
        (np.diff(np.eye(300), 4, axis=0), "primal-dual-primal"),
        (np.random.default_rng(0).standard_normal((3, 6)), "primal-dual-primal"),
        (np.array([[1, -1, 0, 0], [0, 1, -1, 0], [1, 0, -1, 0]]), "theorem-4.1"),
        (np.eye(4)[:2] * 3, "theorem-4.1"),
    ],
)
def test_the_dual_route_needs_full_row_rank_and_more_than_a_selection(rows, route):
    x = hp.Variable(rows.shape[1])
    assert hp.Problem(hp.Minimize(hp.sum_squares(x - 1) + hp.l1(rows @ x))).explain().route == route


def test_a_design_keeps_its_structure_and_its_accuracy():
    """For a polynomial of degree 7 on [-1, 1], the optimal design has equal weights on the Gauss-Lobatto points."""
    nodes = np.r_[-1, np.polynomial.Legendre.basis(7).deriv().roots(), 1]
    grid = np.r_[nodes, np.linspace(-0.999, 0.999, 100_000)] + 3
    V, x = np.vander(grid, 8), hp.Variable(len(grid))
    problem = hp.Problem(hp.Maximize(hp.log_det(V.T @ hp.diag(x) @ V) - hp.simplex(x)))
    exact = 2 * sum(np.log(b - a) for k, a in enumerate(nodes) for b in nodes[k + 1 :]) - 8 * np.log(8)
    assert problem.solve() == pytest.approx(exact, abs=1e-6)
    assert np.count_nonzero(x.value) <= 36
