import pickle
import sys

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from support import seeds

import hpmodel as hp


def random_affine(rng, x, lib, steps):
    """The same chain of operations, on an expression with hpmodel or on an array with NumPy."""
    multiply = hp.multiply if lib is hp else np.multiply
    for _ in range(steps):
        rows, columns = x.shape
        size = int(rng.choice([1, 3, 160], p=[0.2, 0.6, 0.2])) if max(rows, columns) < 200 else 2
        sparse = sp.random_array((size, rows), density=0.4, rng=rng)
        order = rng.choice(["C", "F"])
        x = [
            lambda x=x, a=size, r=rows: rng.standard_normal((a, r)) @ x,
            lambda x=x, a=size, c=columns: x @ rng.standard_normal((c, a)),
            lambda x=x, a=sparse: a @ x,
            lambda x=x, a=sparse: (x.T @ a.T).T,
            lambda x=x: x.T,
            lambda x=x: multiply(rng.integers(-1, 3, x.shape), x) + rng.standard_normal(x.shape[1]),
            lambda x=x: x[rng.integers(0, x.shape[0], 3)],
            lambda x=x: x[::-1, :2] / 3,
            lambda x=x: x - x.sum(axis=0, keepdims=True) + x[0, 0],
            lambda x=x: lib.vstack([x, np.ones(x.shape[1]), -x]),
            lambda x=x: lib.hstack([x, x.sum(axis=1, keepdims=True)]),
            lambda x=x, o=order: x.reshape((-1, 1), order=o)[:50],
            lambda x=x: lib.diag(x[:4, 0]) + 1,
            lambda x=x: lib.diag(x[:, 0]) @ rng.standard_normal((x.shape[0], 2)),
            lambda x=x: lib.cumsum(x, axis=1),
        ][rng.integers(15)]()
    return x


@settings(max_examples=300)
@given(seeds)
@pytest.mark.filterwarnings("ignore:.*broadcast")
def test_the_canonical_form_computes_what_numpy_does(seed):
    rng = np.random.default_rng(seed)
    shape = [(3, 2), (150, 1), (4, 4), (140, 3)][seed % 4]
    value, x = rng.standard_normal(shape), hp.Variable(shape)
    expected = random_affine(np.random.default_rng(seed), value, np, 5)
    expression = random_affine(np.random.default_rng(seed), x, hp, 5)
    x.value, weights = value, rng.uniform(1, 2, expected.shape)
    np.testing.assert_allclose(expression.value, expected, atol=1e-9 * (1 + np.abs(expected).max()))
    form = hp.Problem(hp.Minimize(hp.sum(hp.multiply(weights, hp.square(expression))))).explain()._form
    point = form.smooth.at(value.ravel())
    assert point.value + form.smooth.constant == pytest.approx(np.sum(weights * expected**2), rel=1e-9, abs=1e-9)
    chosen = np.unique(rng.integers(0, value.size, 5))
    products = np.array([point.hessian.apply(np.eye(value.size)[column])[chosen] for column in chosen])
    np.testing.assert_allclose(point.hessian.block(chosen), products, atol=1e-9 * (1 + np.abs(products).max()))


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
    ours, theirs = (
        eval(text, {"lib": lib, "np": np, "x": lib.Variable(3), "n": lib.Variable(nonneg=True)}) for lib in (hp, cp)
    )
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
        hp.Problem(hp.Minimize(x @ x)).solve()


def test_expressions_read_as_they_were_written():
    x, A = hp.Variable(3, name="x"), hp.Constant(np.ones((2, 3)), name="A")
    assert str(hp.norm1(A @ (x + 1)) - 2 * hp.log(x[0]) / 3) == "norm1(A @ (x + 1)) - 2 * log(x[0]) / 3"


@pytest.mark.parametrize("prepend", [False, True])
def test_a_long_sum_from_a_loop_is_flat(prepend):
    count = max(10_000, 3 * sys.getrecursionlimit())
    x, targets, total = hp.Variable(2), np.linspace(0, 1, count), 0
    for number, target in enumerate(targets):
        term = hp.square(x[number % 2] - target)
        total = term + total if prepend else total + term
    problem = pickle.loads(pickle.dumps(hp.Problem(hp.Minimize(total))))
    problem.solve()
    assert total.depth < 20 and len(str(total)) < 300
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
    assert problem.solve() == pytest.approx(0) and problem.variables()[0].value == pytest.approx(2)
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
