"""The dual of a sum over single variables."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_agrees, seeds, solved_by_both

import hpmodel as hp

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

    ours, theirs = solved_by_both(build, solver="separable-dual")
    assert_agrees(ours, theirs)
    for own, twin in zip(ours.constraints, theirs.constraints):
        np.testing.assert_allclose(own.dual_value, twin.dual_value, atol=2e-3, rtol=2e-3)


@given(seeds)
def test_transport_with_penalties_on_its_margins_agrees_with_cvxpy(seed):
    rng = np.random.default_rng(seed)
    costs = rng.random((6, 5))
    a, b = rng.uniform(0.1, 1, 6), rng.uniform(0.1, 1, 5)
    first, second = rng.integers(3), rng.integers(2)

    def build(library):
        plan = library.Variable(costs.shape, nonneg=True)
        sent, received = library.sum(plan, axis=1), library.sum(plan, axis=0)
        cost = library.sum(library.multiply(costs, plan)) - 0.05 * library.sum(library.entr(plan))
        cost += [library.sum(library.kl_div(2 * received, b)), 3 * library.sum_squares(received - b)][second]
        if first == 0:
            return library.Problem(library.Minimize(cost + library.sum(library.kl_div(sent, a))))
        return library.Problem(library.Minimize(cost), [sent == a if first == 1 else sent <= a])

    ours, theirs = solved_by_both(build, solver="separable-dual")
    assert_agrees(ours, theirs)
    assert ours.value - ours.result.gap <= theirs.value + 1e-7


def test_unbalanced_transport_is_the_fixed_point_of_scaling():
    rng = np.random.default_rng(0)
    costs, a, b = rng.random((60, 50)), rng.dirichlet(np.ones(60)), 2 * rng.dirichlet(np.ones(50))
    plan = hp.Variable(costs.shape)
    margins = hp.sum(hp.kl_div(hp.sum(plan, axis=1), a)) + hp.sum(hp.kl_div(hp.sum(plan, axis=0), b))
    entropy = hp.sum(hp.kl_div(plan, np.outer(a, b)))
    problem = hp.Problem(hp.Minimize(hp.sum(hp.multiply(costs, plan)) + 0.02 * entropy + margins))
    problem.solve(tol=1e-11)

    kernel = np.outer(a, b) * np.exp(-costs / 0.02)
    v = np.ones(50)
    for _ in range(2000):
        u = (a / (kernel @ v)) ** (1 / 1.02)
        v = (b / (u @ kernel)) ** (1 / 1.02)
    np.testing.assert_allclose(plan.value, u[:, None] * kernel * v, rtol=1e-4, atol=1e-12)
    assert problem.result.solver == "separable-dual"
