"""Derivatives of the answer, against central differences of solves."""

import numpy as np
import pytest
from support import classification_data, correlation

import hpmodel as hp

RNG = np.random.default_rng(0)
(X, LABELS), B = classification_data(30, 8), RNG.standard_normal((3, 8))


def parameter(value, **attributes):
    return hp.Parameter(np.shape(value), value=value, **attributes)


def quadratic_program():
    x, P = hp.Variable(8), parameter(X.T @ X / 30, PSD=True)
    rows = [parameter(B) @ x <= parameter(np.full(3, 0.1)), hp.sum(x) == parameter(1.0), x >= parameter(-0.3)]
    return hp.quad_form(x, P) + parameter(3 * B[0]) @ x, rows


def lasso():
    w = hp.Variable(8)
    return hp.sum_squares(parameter(X) @ w - parameter(LABELS)) + parameter(8.0, nonneg=True) * hp.norm1(w), []


def sparse_logistic():
    w, b = hp.Variable(8), hp.Variable()
    loss = parameter(np.ones(30), nonneg=True) @ hp.logistic(-hp.multiply(LABELS, parameter(X) @ w + b))
    return loss + hp.sum(hp.multiply(hp.exp(parameter(np.full(8, 0.7))), hp.abs(w))), []


def second_order_cone():
    x = hp.Variable(8)
    limits = [hp.norm(parameter(X) @ x - 0.1) <= parameter(2.0) + 0.1 * x[0], hp.norm1(x) <= parameter(0.7)]
    return parameter(B[0]) @ x, limits


def graphical_lasso():
    S, sample = hp.Variable((5, 5), symmetric=True), parameter(correlation(5))
    return hp.trace(sample @ S) - hp.log_det(S) + parameter(0.2, nonneg=True) * hp.sum(hp.abs(S)), []


def groups():
    W = hp.Variable((4, 2))
    fit = hp.sum(hp.huber(X @ hp.vec(W) - parameter(LABELS), parameter(0.8, nonneg=True)))
    return fit / parameter(2.0, nonneg=True) + parameter(3.5, nonneg=True) * hp.sum(hp.norm(W, axis=1)), []


def fused_hinges():
    x, weight = hp.Variable(8), parameter(0.4, nonneg=True)
    hinges = hp.sum(hp.scalene(parameter(B) @ x - 1, weight, 1)) + weight**2 * hp.tv(x) + hp.max(x - parameter(B[2]))
    return hp.sum_squares(x - parameter(B[1])) + hinges, []


def semidefinite():
    S = hp.Variable((3, 3), symmetric=True)
    return hp.sum_squares(S - parameter(B[:, :3])), [S >> parameter(0.1) * np.eye(3), hp.trace(S) <= parameter(0.8)]


def entropy():
    x = hp.Variable(8, bounds=(None, parameter(0.2)))
    return parameter(B[0]) @ x + hp.sum(hp.kl_div(x, parameter(np.full(8, 0.3), nonneg=True))), [hp.sum(x) == 1]


def linear_program():
    x = hp.Variable(3, nonneg=True)
    return -np.arange(1, 4) @ x, [parameter(np.abs(X[:6, :3])) @ x <= parameter(np.ones(6))]


MODELS = [quadratic_program, lasso, sparse_logistic, second_order_cone, graphical_lasso, groups, fused_hinges]
MODELS += [semidefinite, entropy, linear_program]


@pytest.mark.filterwarnings("error::hpmodel.SolverWarning")
@pytest.mark.parametrize("model", MODELS)
def test_both_derivatives_agree_with_differences(model):
    rng, (cost, constraints) = np.random.default_rng(1), model()
    problem = hp.Problem(hp.Maximize(-cost) if model is lasso else hp.Minimize(cost), constraints)
    x, nudge = problem.variables()[0], 1e-3 if model is second_order_cone else 1e-4
    for variable in problem.variables():
        variable.gradient = rng.standard_normal(x.shape) if variable is x else 0
    for each in problem.parameters():
        delta, centre, ends = rng.standard_normal(each.shape), each.value, []
        each.delta = delta = (delta + delta.T) / 2 if each.traits.is_mirrored else delta
        for each.value in (centre + nudge * delta, centre - nudge * delta):
            problem.solve(tol=1e-11, warm_start=False)
            ends.append(x.value)
        each.value, expected = centre, np.subtract(*ends) / (2 * nudge)
        problem.solve(requires_grad=True)
        problem.backward(), problem.derivative()
        each.delta, room = None, 2e-3 * (np.abs(expected).max() + 0.01)
        np.testing.assert_allclose(x.delta, expected, atol=room)
        assert np.sum(each.gradient * delta) == pytest.approx(np.sum(x.gradient * expected), abs=3 * room)


def test_the_defaults_are_cvxpys():
    x, p, unused = hp.Variable(2), parameter(3.0), parameter(1.0)
    problem = hp.Problem(hp.Minimize(hp.sum_squares(x - 2 * p) + unused))
    problem.solve(requires_grad=True)
    p.value = 7.0  # the derivative is that of the solve
    problem.backward(), problem.derivative()
    assert (p.gradient, unused.gradient, list(x.delta)) == (pytest.approx(4), 0, [0, 0])


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (lambda x, p: (hp.sum_squares(x - p) + 2 * hp.norm1(x), []), "the kink of x"),
        (lambda x, p: (hp.sum_squares(x - p), [x <= 1]), "x <= 1"),
        (lambda x, p: (hp.sum_squares(x - p), [hp.sum(x) <= 2]), r"sum\(x\) <= 2"),
        (lambda x, p: (hp.sum_squares(x - p) + 8**0.5 * hp.norm(x), []), r"norm\(x\)"),
        (lambda x, p: (hp.square(x[0] + 2 * x[1] - p), []), "not unique"),
    ],
)
def test_a_kink_is_named(model, cause):
    cost, constraints = model(hp.Variable(2, name="x"), parameter(1.0))
    problem = hp.Problem(hp.Minimize(cost), constraints)
    problem.solve(requires_grad=True)
    with pytest.warns(hp.SolverWarning, match=f"not differentiable.*{cause}"):
        problem.backward()


@pytest.mark.parametrize("solver", ["piqp", "clarabel", "path-following", "augmented-lagrangian"])
def test_a_row_on_the_verge_is_named_whichever_solver_ran(solver):
    x = hp.Variable(2, name="x")
    problem = hp.Problem(hp.Minimize(hp.sum_squares(x - parameter(1.0))), [hp.sum(x) <= 2])
    problem.solve(requires_grad=True, solver=solver)
    with pytest.warns(hp.SolverWarning, match="not differentiable"):
        problem.backward()


@pytest.mark.filterwarnings("ignore::hpmodel.SolverWarning")
def test_bad_input_names_its_cause():
    x, p = hp.Variable(2, name="x"), parameter(1.0)
    problem = hp.Problem(hp.Minimize(hp.sum_squares(x)), [x >= p, x <= 2])
    problem.solve()
    with pytest.raises(ValueError, match="requires_grad=True"):
        problem.backward()
    problem.solve(requires_grad=True)
    x.gradient = np.ones(3)
    with pytest.raises(ValueError, match=r"gradient of x must have shape \(2,\)"):
        problem.backward()
    p.value = 3.0
    problem.solve(requires_grad=True)
    with pytest.raises(hp.SolverError, match="infeasible"):
        problem.derivative()
