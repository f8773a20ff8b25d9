"""A model means what was written, with the data that it had then."""

import numpy as np
import pytest
import scipy.sparse as sp
from pytest import approx
from support import minimise

import hpmodel as hp
from hpmodel.estimators import GraphicalLasso


def test_a_work_array_can_be_refilled_between_constraints():
    x = hp.Variable(3)
    work = np.zeros(3)
    floors = []
    for k in range(3):
        work[:] = np.arange(3) == k
        floors.append(work @ x >= 1)
    assert minimise(hp.sum_squares(x), floors).solve() == approx(3)


def test_norms_of_a_row_matrix_are_matrix_norms():
    row = np.array([[1.0, -2.0, 4.0]])
    X = hp.Variable((1, 3), value=row)
    assert (hp.norm(X, 1).value, hp.norm(X, "inf").value) == approx((4, 7))


def test_sum_of_a_list_of_arrays_adds_them_entry_by_entry():
    x = hp.Variable(2)
    minimise(hp.sum_squares(x - hp.sum([np.array([1.0, 2.0]), np.array([10.0, 20.0])]))).solve()
    assert x.value == approx([11, 22])


def test_graphical_lasso_refuses_any_constant_feature():
    X = np.random.default_rng(0).standard_normal((120, 3))
    X[:, 2] = 0.1
    with pytest.raises(ValueError, match="constant"):
        GraphicalLasso(0.1).fit(X)


@pytest.mark.parametrize("atom", [hp.sum_squares, hp.norm])
def test_squares_of_no_rows(atom):
    x = hp.Variable(3)
    assert minimise(hp.sum_squares(x - 1) + atom(np.zeros((0, 3)) @ x)).solve() == approx(0)


def test_a_deep_expression_under_a_bound():
    x = hp.Variable(2)
    deep = hp.abs(x)
    for _ in range(2000):
        deep = deep[::-1]
    assert minimise(hp.sum(x), [deep <= 1]).solve() == approx(-2)


@pytest.mark.parametrize("container", [np.array, sp.csr_array])
def test_a_large_array_that_has_changed_is_refused(container):
    data = container(np.random.default_rng(0).standard_normal((60_000, 5)))
    x = hp.Variable(5)
    problem = minimise(hp.sum_squares(data @ x - 1))
    problem.solve()
    data[31_234, 2] += 1e-6
    with pytest.raises(ValueError, match="changed"):
        problem.solve()


def test_matrix_frac_refuses_a_matrix_that_is_not_definite():
    with pytest.raises(ValueError, match="definite"):
        minimise(hp.matrix_frac(hp.Variable(2), -np.eye(2) - 1)).solve()


def test_a_masked_array_can_be_a_bound():
    x = hp.Variable(2)
    assert minimise(hp.sum(x), [np.ma.array([1.0, 2.0], mask=False) <= x]).solve() == approx(3)


def test_an_indicator_inside_a_perspective_sees_the_quotient():
    x = hp.Variable()
    scale = hp.Variable(nonneg=True)
    scaled = hp.perspective(hp.abs(x) + hp.transforms.indicator([x <= 1]), scale)
    assert minimise(scaled + hp.square(x - 9), [scale == 3]).solve() == approx(39)
    assert scaled.value == approx(3)
