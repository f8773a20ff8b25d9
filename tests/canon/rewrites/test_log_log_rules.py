"""Geometric programs give the answers of closed forms and of CVXPY, and are refused where CVXPY refuses them."""

import cvxpy as cp
import numpy as np
import pytest
from atom_examples import LOG_LOG_EXAMPLES, positive_variables
from hypothesis import given, settings
from support import seeds

import hpmodel as hp


def log_log_example(library, name):
    variables = positive_variables(library)
    return eval(LOG_LOG_EXAMPLES[name], {**vars(library), "np": np, **variables}), variables


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", LOG_LOG_EXAMPLES)
def test_a_model_with_the_atom_matches_cvxpy(name):
    def solved(library, **options):
        atom, variables = log_log_example(library, name)
        cost = library.sum(atom if atom.is_log_log_convex() else 1 / atom)
        cost += sum(library.sum(0.1 / variable + variable) for variable in variables.values())
        return atom.log_log_curvature, library.Problem(library.Minimize(cost)).solve(gp=True, **options)

    our_curvature, our_value = solved(hp)
    their_curvature, their_value = solved(cp, solver="CLARABEL")
    assert our_curvature == their_curvature
    assert our_value == pytest.approx(their_value, rel=1e-6)


def box(area=24.0):
    sides = hp.Variable(3, pos=True)
    walls = 2 * (sides[0] * sides[1] + sides[0] * sides[2] + sides[1] * sides[2])
    return sides, hp.Problem(hp.Maximize(hp.prod(sides)), [walls <= area])


def test_the_largest_box_is_a_cube():
    sides, problem = box()
    assert problem.solve(gp=True) == pytest.approx(8)
    np.testing.assert_allclose(sides.value, 2, rtol=1e-4)
    # The volume grows as the area to the power 3/2.
    assert problem.constraints[0].dual_value == pytest.approx(1.5, rel=1e-5)
    assert 0 <= problem.result.gap < 1e-5
    assert problem.result.trace[-1].objective == pytest.approx(8, rel=1e-5)
    assert problem.explain(gp=True).solvers


def test_parameters_can_change_and_be_differentiated():
    area = hp.Parameter(pos=True)
    sides, problem = box(area)
    for area.value in (6.0, 54.0, 24.0):
        assert problem.solve(gp=True, requires_grad=True) == pytest.approx((area.value / 6) ** 1.5, rel=1e-6)
    area.delta = 1.0
    problem.derivative()
    np.testing.assert_allclose(sides.delta, 1 / 24, rtol=1e-3)
    problem.backward()
    assert area.gradient == pytest.approx(3 / 24, rel=1e-3)


@settings(max_examples=8)
@given(seeds)
def test_the_least_bound_on_growth_is_the_perron_eigenvalue(seed):
    matrix = np.random.default_rng(seed).uniform(0.1, 3, (4, 4))
    vector, bound = hp.Variable(4, pos=True), hp.Variable(pos=True)
    problem = hp.Problem(hp.Minimize(bound), [matrix @ vector <= bound * vector, hp.prod(vector) == 1])
    assert problem.solve(gp=True) == pytest.approx(np.abs(np.linalg.eigvals(matrix)).max(), rel=1e-6)


@pytest.mark.filterwarnings("ignore::hpmodel.SolverWarning")
def test_the_endings_without_an_answer_are_cvxpys():
    x = hp.Variable(pos=True)
    infeasible = hp.Problem(hp.Minimize(x), [x >= 2, x**2 <= 1])
    assert (infeasible.solve(gp=True), infeasible.status) == (np.inf, "infeasible")
    unbounded = hp.Problem(hp.Minimize(x), [x <= 1])
    assert (unbounded.solve(gp=True), unbounded.status) == (0, "unbounded")
    assert x.value is None


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda library, x: library.Minimize(x * library.Variable()), "pos=True"),
        (lambda library, x: library.Minimize(x - 1), "positive"),
        (lambda library, x: library.Maximize(x + x**2), "Maximize needs a log-log concave"),
        (lambda library, x: library.Minimize(x / (1 + x) + x), "composition"),
        (lambda library, x: library.Minimize(library.Parameter(value=2) * x), "pos=True"),
    ],
)
def test_a_model_that_breaks_the_rules_is_told_which(write, cause):
    assert not cp.Problem(write(cp, cp.Variable(pos=True))).is_dgp()
    problem = hp.Problem(write(hp, hp.Variable(pos=True)))
    assert not problem.is_dgp()
    with pytest.raises(hp.error.DGPError, match=cause):
        problem.solve(gp=True)


def test_a_geometric_program_without_the_option_is_told_of_it():
    _, problem = box()
    with pytest.raises(hp.DCPError, match="gp=True"):
        problem.solve()


def test_one_problem_can_be_solved_in_both_ways():
    x = hp.Variable(pos=True)
    problem = hp.Problem(hp.Minimize(x + hp.inv_pos(x)))
    assert [problem.solve(gp=gp) for gp in (True, False, True)] == pytest.approx([2, 2, 2])
