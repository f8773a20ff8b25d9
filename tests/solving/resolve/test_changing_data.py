"""A re-solve is as right as a first solve, however far the parameters have moved."""

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import example, given, settings
from pytest import approx
from support import minimise, seeds, warmed

import hpmodel as hp

pytestmark = pytest.mark.filterwarnings("ignore::hpmodel.SolverWarning")


@pytest.mark.parametrize(("atom", "factor"), [(hp.norm, 100), (hp.huber, 1e5)])
def test_solving_again_never_gives_nan(atom, factor):
    x, A = hp.Variable(2), hp.Parameter((1, 2), value=[[2.0, 2.0]])
    problem = warmed(minimise(hp.sum(atom(A @ x)) + hp.sum_squares(x - 1)))
    A.value = factor * A.value
    assert (problem.solve(), problem.status) == (approx(2), "optimal")


def test_threads_may_share_a_parameter():
    rng, interval = np.random.default_rng(0), sys.getswitchinterval()
    sys.setswitchinterval(1e-3)
    try:
        for _ in range(10):
            A, b = rng.standard_normal((40, 10)), hp.Parameter(40, value=rng.standard_normal(40))
            problems = [
                minimise(hp.sum_squares(A @ x - b) + weight * hp.norm1(x), [hp.sum(x) == 1])
                for weight, x in enumerate([hp.Variable(10), hp.Variable(10)], 1)
            ]
            expected = [problem.solve() for problem in problems]
            with ThreadPoolExecutor(2) as pool:
                assert list(pool.map(hp.Problem.solve, problems)) == approx(expected)
            b.value = np.ones(40)
            assert (b.value == 1).all()
    finally:
        sys.setswitchinterval(interval)


def test_solving_again_is_as_accurate_as_solving_afresh():
    x, p = hp.Variable(3), hp.Parameter(3, value=1e6 * np.array([1, 2, 4]))
    problem = warmed(minimise(hp.sum_squares(x - p), [hp.sum(x) <= 0, x[0] + 2 * x[1] >= 0]))
    large = problem.value
    p.value = 1e-12 * p.value
    assert problem.solve() == approx(1e-24 * large, rel=1e-6, abs=0)


def test_solving_again_through_a_support_function():
    direction, z, p = hp.Variable(2), hp.Variable(2), hp.Parameter(value=1.0)
    problem = warmed(minimise(hp.suppfunc(z, [z >= -1, z <= p, z <= 3])(direction), [direction >= 1]))
    p.value = 100
    assert problem.solve() == approx(6)


def test_solving_again_with_a_product_that_began_small():
    x, p, q = hp.Variable(), hp.Parameter(value=1e-6), hp.Parameter(value=1e-6)
    problem = warmed(hp.Problem(hp.Maximize(x), [x <= 100 + p * q]))
    p.value = q.value = 5
    assert problem.solve() == approx(125)


def test_solving_again_with_an_infinite_lower_bound():
    x, p = hp.Variable(), hp.Parameter(value=1.0)
    problem = warmed(minimise(hp.square(x), [x >= p]))
    p.value = np.inf
    problem.solve()
    assert problem.status == "infeasible"


def test_solving_again_in_other_units():
    x, p = hp.Variable(2), hp.Parameter(value=1e6)
    problem = warmed(minimise(hp.sum_squares(p * x - 1), [hp.sum(x) >= 0]))
    p.value = 1e-6
    assert problem.solve() == approx(0, abs=1e-6)


def test_a_quadratic_constraint_whose_matrix_vanishes():
    x, P = hp.Variable(3), hp.Parameter((3, 3), PSD=True, value=np.eye(3) + 1)
    problem = warmed(minimise(hp.sum_squares(x - 1), [hp.quad_form(x, P) <= 1]))
    P.value = np.zeros((3, 3))
    assert problem.solve() == approx(0, abs=1e-6)


def test_solving_again_without_variables():
    p = hp.Parameter(value=1.0)
    assert warmed(minimise(p, [p >= 0])).value == 1


def test_nan_written_into_a_parameter_is_refused():
    x, p = hp.Variable(2), hp.Parameter(2, value=np.ones(2))
    problem = warmed(minimise(hp.sum_squares(x), [x >= p]))
    p.value[0] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        problem.solve()


# In the examples, a column that becomes tiny has an idle bound, whose entry of one must not set the column's scale.
@pytest.mark.parametrize("loss", [hp.sum_squares, hp.norm1])
@given(seed=seeds)
@example(seed=128)
@example(seed=128)
@settings(max_examples=15)
def test_each_column_may_change_its_units(loss, seed):
    rng = np.random.default_rng(seed)
    A, b, x = rng.standard_normal((8, 3)), rng.standard_normal(8), hp.Variable(3)
    design = hp.Parameter((8, 3), value=A)
    problem = warmed(minimise(loss(design @ x - b), [x >= 0]))
    expected = problem.value
    design.value = A * 10 ** rng.uniform(-7, 7, 3)
    assert (problem.solve(), problem.status) == (approx(expected, rel=1e-6), "optimal")


def test_a_variable_that_only_has_a_penalty_does_not_stop_a_resolve():
    rng = np.random.default_rng(0)
    x, target = hp.Variable(6), hp.Parameter(6, value=np.ones(6))
    problem = warmed(minimise(hp.sum_squares(x[:2] - target[:2]) + hp.norm1(x[2:] - target[2:]) + hp.sum(x[:2])))
    for _ in range(10):
        target.value = rng.standard_normal(6)
        problem.solve()
        assert problem.result.solver == "active-set"
        assert x.value == approx(target.value - [0.5, 0.5, 0, 0, 0, 0])
