"""Derivatives on the edges of domains, through definitions, and at weights of zero."""

import pickle
import warnings

import numpy as np
import pytest
from pytest import approx
from support import minimise

import hpmodel as hp

pytestmark = pytest.mark.filterwarnings("ignore::hpmodel.SolverWarning")


def slopes(problem, parameter, x):
    """Of sum(x) as all entries of the parameter rise, by backward() and by derivative()."""
    problem.solve(requires_grad=True)
    problem.backward()
    parameter.delta = np.ones(parameter.shape)
    problem.derivative()
    return np.sum(parameter.gradient), np.sum(x.delta)


@pytest.mark.parametrize("kind", ["perspective", "partial_optimize", "suppfunc", "matrix_frac"])
def test_backward_sees_parameters_inside_a_definition(kind):
    x, y, s, p = hp.Variable(), hp.Variable(), hp.Variable(nonneg=True), hp.Parameter(value=1.0)
    if kind == "perspective":
        problem, expected = minimise(hp.perspective(hp.square(x - p), s) + hp.square(x), [s == 1]), 0.5
    elif kind == "partial_optimize":
        inner = hp.transforms.partial_optimize(minimise(hp.square(x - y), [y >= p]), [y])
        problem, expected = minimise(inner + hp.square(x)), 0.5
    elif kind == "suppfunc":
        problem, expected = minimise(hp.suppfunc(y, [y >= 0, y <= p])(x) + hp.square(x - 3)), -0.5
    else:
        x, p = hp.Variable(2), hp.Parameter((2, 2), PSD=True, value=np.eye(2) + 1)
        problem, expected = minimise(hp.matrix_frac(x, p) - 2 * hp.sum(x)), 4
    assert slopes(problem, p, x) == approx((expected, expected), abs=1e-4)


def test_backward_ignores_the_hidden_variable_of_a_power_cone():
    x, p = hp.Variable(3), hp.Parameter(value=0.5)
    problem = minimise(hp.sum_squares(x - [1, 1, 3] - p), [hp.PowConeND(x[:2], x[2], np.array([0.3, 0.7]))])
    assert slopes(problem, p, x) == approx((2.99617, 2.99617), abs=1e-3)


@pytest.mark.parametrize("atom", [lambda x: hp.power(x, 3), hp.xexp, lambda x: -hp.sqrt(x)[0]])
def test_derivative_on_the_edge_of_a_domain(atom):
    """x[1] stays at zero for all negative p[1]."""
    x, p = hp.Variable(2), hp.Parameter(2, value=[2.0, -2.0])
    slopes(minimise(hp.sum(atom(x)) + hp.sum_squares(x - p)), p, x)
    assert (p.gradient[1], x.delta[1]) == approx((0, 0), abs=1e-4)


def test_derivative_of_a_variable_that_is_fixed_on_its_kink():
    x, p = hp.Variable(), hp.Parameter(value=0.0)
    assert slopes(minimise(hp.abs(x) + hp.square(x - 3), [x == p]), p, x) == approx((1, 1))


def test_derivative_with_entries_of_different_sizes():
    x, p = hp.Variable(2), hp.Parameter(2, value=[1e5, 0.5], pos=True)
    problem = minimise(hp.sum_squares(x - 1 / p))
    problem.solve(requires_grad=True)
    p.delta = [0, 1]
    problem.derivative()
    assert x.delta[1] == approx(-4, rel=1e-3)


@pytest.mark.parametrize("place", ["objective", "constraint"])
def test_derivatives_at_a_weight_of_zero(place):
    x, p = hp.Variable(), hp.Parameter(value=0.0, nonneg=True)
    if place == "objective":
        problem, expected = minimise(hp.square(x - 3) + p * hp.abs(x)), -0.5
    else:
        problem, expected = minimise(hp.square(x - 3), [x + p * hp.abs(x) <= 1]), -1
    assert slopes(problem, p, x) == approx((expected, expected), abs=1e-4)


def ellipse():
    x, p = hp.Variable(2), hp.Parameter(2, value=[1.0, 2.0])
    return hp.Problem(hp.Maximize(p @ x), [hp.quad_form(x, np.eye(2) + 1) <= 1]), p, x


def test_derivatives_under_a_quadratic_constraint():
    assert slopes(*ellipse()) == approx((0.11785, 0.11785), abs=1e-3)


def test_pickling_after_a_solve_with_a_quadratic_constraint():
    problem = ellipse()[0]
    problem.solve()
    assert pickle.loads(pickle.dumps(problem)).value == problem.value


def test_backward_through_a_convolution_kernel():
    x, p = hp.Variable(2), hp.Parameter(2, value=[1.0, 2.0])
    assert slopes(minimise(hp.sum_squares(hp.convolve(p, x) - 1)), p, x) == approx((-0.5306, -0.5306), abs=1e-3)


def test_derivatives_with_an_unused_row_of_a_divergence():
    x, y, p = hp.Variable(2), hp.Variable(2), hp.Parameter(2, value=[1.0, 2.0])
    y.gradient = 0
    backward, forward = slopes(minimise(hp.kl_div(x, y)[0] + hp.sum_squares(x - p) + hp.sum_squares(y - 3)), p, x)
    assert backward == approx(forward, abs=1e-4)


def test_derivative_with_an_infinite_bound():
    x, p = hp.Variable(2), hp.Parameter(2, value=[1, np.inf])
    assert slopes(minimise(hp.sum_squares(x - 3), [x <= p]), p, x) == approx((1, 1))


def test_no_warning_about_a_constraint_that_is_far_from_active():
    x, p = hp.Variable(3), hp.Parameter(3, value=[1.0, 2.0, 3.0])
    with warnings.catch_warnings(action="error", category=hp.SolverWarning):
        slopes(minimise(hp.sum_squares(x - p), [hp.norm(x) <= 100]), p, x)


def differences(problem, parameter, x, direction, step=1e-3):
    centre, ends = np.array(parameter.value), []
    for side in (1, -1):
        parameter.value = centre + side * step * direction
        problem.solve(tol=1e-11)
        ends.append(np.sum(x.value))
    parameter.value = centre
    return (ends[0] - ends[1]) / (2 * step)


def scaled_perspective(x, p):
    scale = hp.Variable(nonneg=True)
    return p[0] * hp.perspective(hp.sum_squares(hp.multiply(p, x) - 1), scale) + hp.square(scale - 2)


def support_of_an_ellipse(x, p):
    z = hp.Variable(2)
    return p[1] * hp.suppfunc(z, [hp.norm(hp.multiply(p, z)) <= 1])(x)


def distance_to_a_half_space(x, p):
    z = hp.Variable(2)
    return hp.transforms.partial_optimize(minimise(hp.sum_squares(x - z), [p @ z <= 0]), [z])


@pytest.mark.parametrize(
    "term",
    [
        scaled_perspective,
        support_of_an_ellipse,
        distance_to_a_half_space,
        lambda x, p: hp.sum(hp.huber(x + 1, p[0])),
        lambda x, p: hp.square(hp.sum(hp.huber(x + 1, p[0]))) / 10,
        lambda x, p: hp.norm(p) * hp.pnorm(x, 3) + hp.log_sum_exp(x / p),
    ],
)
def test_parameters_anywhere_agree_with_differences(term):
    x, p = hp.Variable(2), hp.Parameter(2, pos=True, value=[0.7, 1.3])
    problem = minimise(term(x, p) + hp.sum_squares(x - [3, 2]))
    for variable in problem.variables():
        variable.gradient = float(variable is x)
    with warnings.catch_warnings(action="error", category=hp.SolverWarning):
        found = slopes(problem, p, x)
    assert found == approx([differences(problem, p, x, np.ones(2))] * 2, rel=2e-3, abs=2e-4)


def test_the_matrix_of_a_quadratic_constraint():
    """The answer is Q^-1 c / sqrt(c' Q^-1 c), so scaling Q by 1 + t scales it by 1 - t / 2."""
    x, Q = hp.Variable(2), hp.Parameter((2, 2), PSD=True, value=np.eye(2) + 1)
    problem = minimise(-x[0] - 3 * x[1], [hp.quad_form(x, Q) <= 1])
    problem.solve(requires_grad=True)
    Q.delta = Q.value
    problem.derivative()
    problem.backward()
    assert x.delta == approx(-x.value / 2, abs=1e-4) and np.sum(Q.gradient * Q.value) == approx(x.delta.sum())


def test_a_kink_in_a_function_of_parameters_is_named():
    x, p = hp.Variable(), hp.Parameter(value=0.0, name="p")
    problem = minimise(hp.square(x - hp.abs(p)))
    with pytest.warns(hp.SolverWarning, match=r"the kink of abs\(p\)"):
        slopes(problem, p, x)


def test_a_vertex_stays_put_without_a_warning():
    rng, x, p = np.random.default_rng(0), hp.Variable(3), hp.Parameter(3, value=[0.1, 0.2, 0.3])
    problem = minimise(hp.norm1(rng.normal(size=(300, 3)) @ x - rng.normal(size=300)) + hp.sum_squares(x - p))
    with warnings.catch_warnings(action="error", category=hp.SolverWarning):
        assert slopes(problem, p, x) == approx((0, 0), abs=1e-9)


def test_rows_that_a_dual_solver_leaves_just_off_their_kinks():
    rng, x, p = np.random.default_rng(0), hp.Variable(200), hp.Parameter(200, value=np.zeros(200))
    rows = rng.normal(size=(5, 200))
    problem = minimise(hp.norm1(rows @ x - 1) + hp.sum_squares(x - p))
    problem.solve(solver="separable-dual", requires_grad=True)
    p.delta = rng.normal(size=200)
    problem.derivative()
    assert x.delta == approx(p.delta - np.linalg.pinv(rows) @ rows @ p.delta, abs=1e-8)


def test_a_kink_without_weight_holds_nothing():
    x, p = hp.Variable(2), hp.Parameter(value=0.0)
    problem = minimise(np.array([1.0, 0.0]) @ hp.pos(p - x) + hp.sum_squares(x - [-3, 1]), [x <= 0])
    assert slopes(problem, p, x) == approx((0, 0))
