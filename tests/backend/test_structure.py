"""The mechanisms for structure: working sets, chains, separable duals, splitting and applied operators."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import isotonic_regression
from scipy.sparse.linalg import LinearOperator
from sklearn.linear_model import LogisticRegression
from support import assert_agrees, both, correlation, reference, seeds

import hpmodel as hp
from hpmodel.backend.solvers.screening.parts import Parts


def data(rng, n, p, has_ties):
    """With ties, the entries are small integers, and some rows and columns are repeated."""
    X = rng.integers(-2, 3, (n, p)) * 1.0 if has_ties else rng.standard_normal((n, p))
    y = X[:, :2] @ [2.0, -1.0] + (rng.integers(-1, 2, n) if has_ties else rng.standard_normal(n))
    if has_ties:
        X[:, -1] = X[:, 0]
        X[-3:], y[-3:] = X[:3], y[:3]
    return X, y


def zero_sum(lib, X, y):
    w = lib.Variable(X.shape[1])
    return lib.sum_squares(X @ w - y) + 8 * lib.norm1(w), [lib.sum(w) == 0]


def ball(lib, X, y):
    w = lib.Variable(X.shape[1])
    return lib.sum_squares(X @ w - y), [lib.norm1(w) <= 1.5]


def sparse_median(lib, X, y):
    w = lib.Variable(X.shape[1])
    return lib.norm1(X @ w - y) + 3 * lib.norm1(w), [w <= 1]


def constrained_groups(lib, X, y):
    w = lib.Variable(X.shape[1])
    groups = lib.sum(lib.norm(lib.reshape(w, (2, w.size // 2), order="F"), axis=0))
    return lib.sum(lib.logistic(-lib.multiply(np.sign(y + 0.5), X @ w))) + 2 * groups, [lib.sum(w) >= 1]


def e_optimal(lib, X, y):
    x = lib.Variable(X.shape[1], nonneg=True)
    return -lib.lambda_min(X[:3] @ lib.diag(x) @ X[:3].T), [lib.sum(x) == 1]


def quantile(lib, X, y):
    w, b = lib.Variable(X.shape[1]), lib.Variable()
    residual = y - X @ w - b
    return lib.sum(0.8 * lib.pos(residual) + 0.2 * lib.neg(residual)), [lib.sum(w) <= 0.5]


def shortfall(lib, X, y):
    w = lib.Variable(X.shape[1], nonneg=True)
    return lib.sum_largest(X @ w - y, 10), [lib.sum(w) == 1]


def chebyshev(lib, X, y):
    w, t = lib.Variable(X.shape[1]), lib.Variable()
    return t + lib.sum_squares(w), [X @ w - y <= t, y - X @ w <= t]


def enclosing_ball(lib, X, y):
    centre, radius = lib.Variable((1, X.shape[1])), lib.Variable()
    return radius, [lib.norm(X - np.ones((len(X), 1)) @ centre, axis=1) <= radius]


def enclosing_ellipsoid(lib, X, y):
    A = lib.Variable((2, 2), symmetric=True)
    return -lib.log_det(A), [lib.norm(X[:, :2] @ A, axis=1) <= 1]


WORKING_SETS = [
    ("column-working-set", (12, 60), m) for m in (zero_sum, ball, sparse_median, constrained_groups, e_optimal)
]
WORKING_SETS += [
    ("row-working-set", (300, 3), m) for m in (quantile, shortfall, chebyshev, enclosing_ball, enclosing_ellipsoid)
]


def built(lib, model, X, y):
    cost, constraints = model(lib, X, y)
    return lib.Problem(lib.Minimize(cost), constraints)


def assert_duals_are_optimal(ours, theirs):
    """Ties leave duals free, so they are held to their definition: the Lagrangian's least value is the optimum."""
    pairs = zip(theirs.constraints, (constraint.dual_value for constraint in ours.constraints))
    prices = [(c, np.maximum(y, 0) if isinstance(c, cp.constraints.Inequality) else y) for c, y in pairs]
    assert all(np.min(y - own.dual_value) < 1e-7 for (_, y), own in zip(prices, ours.constraints))
    lagrangian = theirs.objective.expr + sum(cp.sum(cp.multiply(y, constraint.expr)) for constraint, y in prices)
    near = [cp.abs(twin - own.value) <= 1 for twin, own in zip(theirs.variables(), ours.variables())]
    assert reference(cp.Problem(cp.Minimize(lagrangian), near)).value >= ours.value - 1e-4 * max(1, abs(ours.value))


@pytest.mark.parametrize(("solver", "shape", "model"), WORKING_SETS)
@settings(max_examples=4)
@given(seed=seeds, has_ties=st.booleans())
def test_a_working_set_gives_the_answer_and_the_duals_of_the_whole_model(solver, shape, model, seed, has_ties):
    X, y = data(np.random.default_rng(seed), *shape, has_ties)
    ours, theirs = both(lambda lib: built(lib, model, X, y), solver=solver)
    assert_agrees(ours, theirs)
    assert all(constraint.value(1e-6) for constraint in ours.constraints)
    assert_duals_are_optimal(ours, theirs)


@pytest.mark.parametrize(("solver", "shape", "model"), WORKING_SETS)
def test_a_working_set_never_needs_the_whole_of_an_ordinary_model(solver, shape, model, monkeypatch):
    monkeypatch.delattr(Parts, "whole_method")
    problem = built(hp, model, *data(np.random.default_rng(0), *shape, False))
    problem.solve(solver=solver)
    assert problem.status == "optimal"


@pytest.mark.filterwarnings("ignore::hpmodel.SolverWarning")
@pytest.mark.parametrize("solver", ["column-working-set", "row-working-set"])
def test_a_working_set_reports_a_model_without_a_solution(solver):
    X, w = np.random.default_rng(0).random((80, 20)), hp.Variable(20, nonneg=True)
    impossible = hp.Problem(hp.Minimize(hp.sum(w)), [X @ w >= 1, hp.sum(w) <= 0.5])
    endless = hp.Problem(hp.Maximize(hp.sum(w)), [X @ w >= 1])
    assert (impossible.solve(solver=solver), impossible.status) == (np.inf, "infeasible")
    assert (endless.solve(solver=solver), endless.status) == (np.inf, "unbounded")


@pytest.mark.parametrize(
    ("model", "shape", "solver"),
    [(zero_sum, (200, 3000), "column"), (ball, (200, 3000), "column"), (quantile, (50_000, 8), "row")],
)
def test_large_models_take_a_working_set_by_themselves(model, shape, solver):
    problem = built(hp, model, *data(np.random.default_rng(0), *shape, False))
    assert problem.explain().solvers[0] == f"{solver}-working-set"


SHUFFLE = np.random.default_rng(0).permutation(30)
ORDERS = {
    "slices": lambda x: [x[1:] >= x[:-1]],
    "diff": lambda x: [hp.diff(x) >= 0],
    "matrix": lambda x: [sp.diags([3.0, -3.0], [0, 1], (29, 30)) @ x <= 0],
    "dense": lambda x: [np.diff(np.eye(30), axis=0) @ x >= 0],
    "loop": lambda x: [x[i] <= x[i + 1] for i in SHUFFLE if i < 29],
}


@pytest.mark.parametrize("spelling", ORDERS)
@settings(max_examples=5)
@given(seed=seeds)
def test_every_spelling_of_an_order_is_one_chain(spelling, seed):
    rng, x = np.random.default_rng(seed), hp.Variable(30)
    y, weights = rng.integers(0, 5, 30) * 1.0, 10 ** rng.uniform(-3, 3, 30)
    problem = hp.Problem(hp.Minimize(weights @ hp.square(x - y)), ORDERS[spelling](x))
    problem.solve()
    assert (problem.status, problem.result.solver) == ("optimal", "chain")
    np.testing.assert_allclose(x.value, isotonic_regression(y, weights=weights).x, atol=1e-8)


@settings(max_examples=25)
@given(seed=seeds, loss=st.sampled_from(["squares", "regression", "gaps", "huber"]), extra=st.integers(0, 3))
def test_chains_in_any_order_with_terms_on_top(seed, loss, extra):
    rng = np.random.default_rng(seed)
    (X, y), order, weights = data(rng, 30, 30, seed % 2), rng.permutation(30), rng.random(14)

    def build(lib):
        x = lib.Variable(30)
        residual = {"regression": X @ x, "gaps": lib.multiply(np.arange(30) % 3, x)}.get(loss, x) - y
        cost = lib.sum(lib.huber(residual)) if loss == "huber" else lib.sum_squares(residual)
        cost += weights @ lib.abs(lib.diff(x[order[:15]])) + lib.sum(lib.pos(lib.diff(x[order[22:]])))
        limits = [lib.diff(x[order[15:22]]) <= 0, *([x >= -1, x <= 2] if extra > 1 else [])]
        return lib.Problem(lib.Minimize(cost + extra % 2 * lib.norm1(x)), limits)

    ours, theirs = both(build, solver="chain")
    assert_agrees(ours, theirs)
    assert_duals_are_optimal(ours, theirs)


@pytest.mark.parametrize("kind", ["isotropic", "anisotropic", "clusters"])
def test_denoising_on_a_graph_has_exactly_flat_regions(kind):
    rng = np.random.default_rng(0)
    noisy, (first, second) = (
        np.add.outer(np.arange(12) > 5, rng.random(3)) + rng.random((12, 3)),
        np.triu_indices(12, 1),
    )

    def build(lib):
        U = lib.Variable((12, 3))
        penalties = {
            "isotropic": lambda: lib.tv(U),
            "anisotropic": lambda: lib.sum(lib.abs(lib.diff(U))) + lib.sum(lib.abs(lib.diff(U, axis=1))),
            "clusters": lambda: 0.3 * lib.sum(lib.norm(U[first] - U[second], axis=1)),
        }
        return lib.Problem(lib.Minimize(lib.sum_squares(U - noisy) + penalties[kind]()))

    ours, theirs = both(build)
    assert_agrees(ours, theirs)
    assert ours.result.solver == "dual-gradient"
    assert len(np.unique(ours.variables()[0].value)) < 30


SEPARABLE = {
    "entropy": lambda lib, x, c: c @ x - 0.1 * lib.sum(lib.entr(x)),
    "logarithms": lambda lib, x, c: -c @ lib.log(2 * x + 0.1),
    "powers": lambda lib, x, c: c @ lib.inv_pos(x),
    "roots": lambda lib, x, c: -c @ lib.sqrt(x),
    "squares": lambda lib, x, c: lib.sum_squares(x - c) + 0.1 * lib.norm1(x - 0.3),
    "mixed": lambda lib, x, c: lib.sum(lib.exp(-x[:7])) + lib.sum_squares(x[7:] - c[7:]),
}


@pytest.mark.parametrize("name", SEPARABLE)
@settings(max_examples=4)
@given(seed=seeds, is_bounded=st.booleans())
def test_the_separable_dual_gives_the_answer_and_the_duals(name, seed, is_bounded):
    rng = np.random.default_rng(seed)
    A, c = rng.random((6, 20)), rng.uniform(0.2, 1, 20)
    levels = A @ rng.uniform(0.1, 0.3, 20)

    def build(lib):
        x = lib.Variable(20)
        rows = [A[:2] @ x == levels[:2], A[2:] @ x <= levels[2:], A[5] @ x >= 0.99 * levels[5]]
        return lib.Problem(lib.Minimize(SEPARABLE[name](lib, x, c)), rows + [x <= 0.35] * is_bounded)

    ours, theirs = both(build, solver="separable-dual")
    assert_agrees(ours, theirs)
    for own, twin in zip(ours.constraints, theirs.constraints):
        np.testing.assert_allclose(own.dual_value, twin.dual_value, atol=2e-3, rtol=2e-3)


@pytest.mark.parametrize("weight", [0.01, 2.0])
def test_a_square_root_lasso_is_right_whether_or_not_it_fits_exactly(weight):
    X, y = data(np.random.default_rng(0), 15, 40, False)
    ours, theirs = both(
        lambda lib: lib.Problem(lib.Minimize(lib.norm(X @ (w := lib.Variable(40)) - y) + weight * lib.norm1(w)))
    )
    assert_agrees(ours, theirs)
    assert weight < 1 or ours.result.solver == "coordinate-descent"


def test_splitting_solves_the_latent_graphical_lasso():
    def build(lib):
        S, L = lib.Variable((8, 8), symmetric=True), lib.Variable((8, 8), PSD=True)
        fit = lib.trace(correlation(8) @ (S - L)) - lib.log_det(S - L)
        return lib.Problem(lib.Minimize(fit + 0.1 * lib.sum(lib.abs(S)) + 0.2 * lib.trace(L)))

    assert_agrees(*both(build, solver="splitting"))


@pytest.mark.parametrize("shape", [(7, 4), (4, 7)])
def test_splitting_shrinks_singular_values(shape):
    noisy, X = np.random.default_rng(0).standard_normal(shape), hp.Variable(shape)
    hp.Problem(hp.Minimize(hp.sum_squares(X - noisy) / 2 + 2 * hp.normNuc(X))).solve(solver="splitting")
    left, sizes, right = np.linalg.svd(noisy, full_matrices=False)
    np.testing.assert_allclose(X.value, left * np.maximum(sizes - 2, 0) @ right, atol=1e-6)


@pytest.mark.parametrize("storage", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("is_transposed", [False, True])
def test_multinomial_regression_agrees_with_scikit_learn(storage, is_transposed):
    X, y = data(np.random.default_rng(0), 150, 40, True)
    labels, W, b = np.digitize(y, [-2, 0, 2]), hp.Variable((4, 40) if is_transposed else (40, 4)), hp.Variable((1, 4))
    scores = ((W @ storage(X.T)).T if is_transposed else storage(X) @ W) + b
    loss = hp.sum(hp.log_sum_exp(scores, axis=1)) - hp.sum(hp.multiply(np.eye(4)[labels], scores))
    problem = hp.Problem(hp.Minimize(loss + hp.sum_squares(W) / 2))
    problem.solve()
    expected = LogisticRegression(tol=1e-12, solver="newton-cg").fit(X, labels).coef_
    np.testing.assert_allclose(W.value if is_transposed else W.value.T, expected, atol=1e-5)
    assert problem.solver_stats.num_iters < 12


@pytest.mark.parametrize(
    "model",
    [
        lambda fit, x: (fit + hp.sum_squares(x), []),
        lambda fit, x: (fit + hp.norm1(x), [x >= 0]),
        lambda fit, x: (fit + hp.tv(x), []),
    ],
)
def test_a_linear_operator_is_only_applied(model):
    rng = np.random.default_rng(0)
    A, y = rng.standard_normal((900, 600)) / 10, rng.standard_normal(900)

    def refuse(columns):
        raise AssertionError("The operator was read")

    values = []
    for factor in (A, LinearOperator(A.shape, A.__matmul__, A.T.__matmul__, refuse, float)):
        x = hp.Variable(600)
        cost, limits = model(hp.sum_squares(factor @ x - y), x)
        problem = hp.Problem(hp.Minimize(cost), limits)
        values.append(problem.solve())
        assert problem.status == "optimal"
    assert values[1] == pytest.approx(values[0], rel=1e-7)


@pytest.mark.parametrize("adjoint", [None, lambda y: y, lambda y: np.cumsum(y[::-1])[::-1]])
def test_a_linear_operator_needs_no_adjoint_and_pickles(adjoint):
    x, y = hp.Variable(250), np.arange(250.0) ** 2
    problem = hp.Problem(
        hp.Minimize(
            hp.sum_squares(LinearOperator((250, 250), np.cumsum, adjoint, dtype=float) @ x - y) + hp.sum_squares(x)
        )
    )
    sums = np.tri(250)
    expected = np.linalg.solve(sums.T @ sums + np.eye(250), sums.T @ y)
    for each in (problem, pickle.loads(pickle.dumps(problem))):
        each.solve(tol=1e-13)
        np.testing.assert_allclose(each.variables()[0].value, expected, atol=1e-2)


def test_a_long_convolution_is_never_written_out(monkeypatch):
    monkeypatch.setattr("hpmodel.backend.linear.applied.Convolution.columns", None)
    rng, x = np.random.default_rng(0), hp.Variable(20_000)
    kernel, spikes = rng.standard_normal(3000), (rng.random(20_000) < 0.01) * 1.0
    problem = hp.Problem(
        hp.Minimize(hp.sum_squares(hp.convolve(kernel, x) - np.convolve(kernel, spikes)) + hp.norm1(x))
    )
    problem.solve()
    assert problem.status == "optimal"
    np.testing.assert_allclose(x.value, spikes, atol=1e-3)
