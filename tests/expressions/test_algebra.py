"""The affine algebra agrees with NumPy, the DCP rules agree with CVXPY, and long or deep trees stay workable."""

import pickle
import sys

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import example, given, settings
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from support import seeds

import hpmodel as hp


def random_affine_step(rng, x, lib):
    """Apply one random affine operation to a matrix, with `lib` as either hpmodel or NumPy."""
    multiply = hp.multiply if lib is hp else np.multiply
    rows, columns = x.shape
    # A length of 160 makes pieces large enough to keep their structure.
    length = int(rng.choice([1, 3, 160], p=[0.2, 0.6, 0.2])) if max(rows, columns) < 200 else 2
    sparse = sp.random_array((length, rows), density=0.4, rng=rng)
    order = rng.choice(["C", "F"])
    operations = [
        lambda: rng.standard_normal((length, rows)) @ x,
        lambda: x @ rng.standard_normal((columns, length)),
        lambda: sparse @ x,
        lambda: (x.T @ sparse.T).T,
        lambda: x.T,
        lambda: multiply(rng.integers(-1, 3, x.shape), x) + rng.standard_normal(columns),
        lambda: x[rng.integers(0, rows, 3)],
        lambda: x[::-1, :2] / 3,
        lambda: x - x.sum(axis=0, keepdims=True) + x[0, 0],
        lambda: lib.vstack([x, np.ones(columns), -x]),
        lambda: lib.hstack([x, x.sum(axis=1, keepdims=True)]),
        lambda: x.reshape((-1, 1), order=order)[:50],
        lambda: lib.diag(x[:4, 0]) + 1,
        lambda: lib.diag(x[:, 0]) @ rng.standard_normal((rows, 2)),
        lambda: lib.cumsum(x, axis=1),
    ]
    return operations[rng.integers(len(operations))]()


def random_affine_chain(seed, x, lib):
    """Apply five random affine operations, which are the same for the same seed whichever the library."""
    rng = np.random.default_rng(seed)
    for _ in range(5):
        x = random_affine_step(rng, x, lib)
    return x


def assert_close(actual, expected):
    np.testing.assert_allclose(actual, expected, atol=1e-9 * (1 + np.abs(expected).max()))


@settings(max_examples=300)
@given(seeds)
@example(23608995)  # Several large pieces read the same column.
@pytest.mark.filterwarnings("ignore:.*broadcast")
def test_the_canonical_form_computes_what_numpy_does(seed):
    rng = np.random.default_rng(seed)
    shape = [(3, 2), (150, 1), (4, 4), (140, 3)][seed % 4]
    value = rng.standard_normal(shape)
    expected = random_affine_chain(seed, value, np)
    expression = random_affine_chain(seed, hp.Variable(shape, value=value), hp)
    assert_close(expression.value, expected)

    # The affine form is seen through the value of a weighted sum of its squares.
    weights = rng.uniform(1, 2, expected.shape)
    form = hp.Problem(hp.Minimize(hp.sum(hp.multiply(weights, hp.square(expression))))).explain()._form
    point = form.smooth.at(value.ravel())
    assert point.value + form.smooth.constant == pytest.approx(np.sum(weights * expected**2), rel=1e-9, abs=1e-9)

    # The Hessian's explicit entries must agree with its products.
    chosen = np.unique(rng.integers(0, value.size, 5))
    products = np.array([point.hessian.apply(np.eye(value.size)[column])[chosen] for column in chosen])
    assert_close(point.hessian.block(chosen), products)


@pytest.mark.parametrize(
    "text",
    [
        "-lib.sqrt(x)",
        "lib.square(lib.abs(x) - 1)",
        "lib.square(-lib.abs(x))",
        "lib.exp(lib.norm(x))",
        "lib.log(lib.min(x))",
        "lib.sqrt(lib.square(x))",
        "np.array([1, -1, 1]) @ lib.abs(x)",
        "lib.abs(x) / -2",
        "lib.inv_pos(lib.sqrt(x))",
        "2 * n - 1",
        "lib.norm(lib.pos(x))",
        "lib.neg(lib.log(x))",
        "lib.maximum(lib.abs(x), -1)",
        "n + n",
        "lib.huber(-lib.exp(x))",
    ],
)
def test_curvature_and_sign_follow_cvxpy(text):
    def build(lib):
        return eval(text, {"lib": lib, "np": np, "x": lib.Variable(3), "n": lib.Variable(nonneg=True)})

    ours = build(hp)
    theirs = build(cp)
    assert (ours.is_convex(), ours.is_concave(), ours.sign) == (theirs.is_convex(), theirs.is_concave(), theirs.sign)


def test_a_dcp_error_shows_the_subexpression_and_the_rule():
    x = hp.Variable(3, name="x")
    with pytest.raises(hp.DCPError, match=r"Subexpression: log\(norm\(x\)\)\n.*concave atom.*norm\(x\) is convex"):
        hp.Problem(hp.Minimize(hp.sum(x) + 2 * hp.log(hp.norm(x)))).solve()
    with pytest.raises(hp.DCPError, match="both sides of == must be affine"):
        hp.Problem(hp.Minimize(0), [hp.norm(x) == 1]).solve()
    with pytest.raises(hp.DCPError, match="Maximize needs a concave"):
        hp.Problem(hp.Maximize(hp.norm(x))).explain()
    with pytest.raises(hp.DCPError, match="constant factor"):
        hp.Problem(hp.Minimize(x @ hp.Variable(3))).solve()


def test_expressions_read_as_they_were_written():
    x = hp.Variable(3, name="x")
    A = hp.Constant(np.ones((2, 3)), name="A")
    assert str(hp.norm1(A @ (x + 1)) - 2 * hp.log(x[0]) / 3) == "norm1(A @ (x + 1)) - 2 * log(x[0]) / 3"


@pytest.mark.parametrize("prepend", [False, True])
def test_a_long_sum_from_a_loop_is_flat(prepend):
    count = max(10_000, 3 * sys.getrecursionlimit())
    x = hp.Variable(2)
    targets = np.linspace(0, 1, count)
    total = 0
    for number, target in enumerate(targets):
        term = hp.square(x[number % 2] - target)
        total = term + total if prepend else total + term
    problem = pickle.loads(pickle.dumps(hp.Problem(hp.Minimize(total))))
    problem.solve()
    assert total.depth < 20
    assert len(str(total)) < 300
    np.testing.assert_allclose(problem.variables()[0].value, [targets[0::2].mean(), targets[1::2].mean()])


def test_sums_that_share_a_start_stay_apart():
    x = hp.Variable(value=1.0)
    start = x + 1 + 2
    assert [(start + 10).value, (start + 100).value, start.value] == [14, 104, 4]


def test_deep_nesting_works_up_to_a_stated_limit():
    x = deep = hp.Variable()
    for _ in range(3000):
        deep = -deep
    problem = pickle.loads(pickle.dumps(hp.Problem(hp.Minimize(hp.square(deep - 2)))))
    assert problem.solve() == pytest.approx(0)
    assert problem.variables()[0].value == pytest.approx(2)
    with pytest.raises(ValueError, match="10,000 levels"):
        for _ in range(10_001):
            x = -x


@pytest.mark.parametrize("banded", [True, False])
def test_a_linear_operator_acts_as_its_matrix(banded):
    rng = np.random.default_rng(0)
    matrix = np.diff(np.eye(200), 2, axis=0) if banded else rng.standard_normal((30, 200))
    operator = LinearOperator(matrix.shape, lambda v: np.diff(v, 2, axis=0)) if banded else aslinearoperator(matrix)
    x = hp.Variable(200, value=rng.standard_normal(200))
    np.testing.assert_allclose((operator @ x).value, matrix @ x.value, atol=1e-12)
    np.testing.assert_allclose(operator @ x.value, matrix @ x.value, atol=1e-12)


def test_names_are_escaped_in_notebook_views():
    x = hp.Variable(2, name="<script>alert(1)</script>")
    problem = hp.Problem(hp.Minimize(hp.norm1(x) + hp.sum(hp.exp(x))), [x >= 0])
    for shown in (x, hp.norm1(x), problem, problem.objective, problem.constraints[0], problem.explain()):
        assert "<script>" not in shown._repr_html_() and "&lt;script&gt;" in shown._repr_html_()


@pytest.mark.parametrize("is_symmetric", [False, True])
@pytest.mark.parametrize("axis", [0, 1])
def test_many_bilinear_forms_of_one_matrix_are_fitted_exactly(axis, is_symmetric):
    rng = np.random.default_rng(0)
    A, B = rng.standard_normal((2, 2000, 5))
    truth = rng.standard_normal((5, 5))
    truth = truth + truth.T if is_symmetric else truth
    M = hp.Variable((5, 5), symmetric=is_symmetric)
    products = hp.multiply(A @ M, B) if axis == 1 else hp.multiply(M @ B.T, A.T)
    errors = hp.sum(products, axis=axis) - np.einsum("ki,ij,kj->k", A, truth, B)
    hp.Problem(hp.Minimize(hp.norm1(errors))).solve()
    np.testing.assert_allclose(M.value, truth, atol=1e-6)
