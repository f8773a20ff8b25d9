import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
import sympy
from sklearn.linear_model import TweedieRegressor
from support import classification_data, count_data, logistic_model, reference

import hpmodel as hp

t, y = sympy.symbols("t y")
X, LABELS = classification_data()
RESPONSE = np.exp(X[:, 0] / 2) * np.random.default_rng(0).gamma(3, 1 / 3, 60)
POSITIVE = (0, None)


def facts(formula, domain=None, **data):
    return hp.scalar_atom(formula, t, domain)(hp.Variable(60), **data)._oracle().facts


@pytest.mark.parametrize(
    ("formula", "domain", "built_in"),
    [
        (sympy.log(1 + sympy.exp(t)), None, hp.logistic),
        (sympy.exp(t), None, hp.exp),
        (t**2, None, hp.square),
        (-sympy.log(t), POSITIVE, hp.log),
        (1 / t, POSITIVE, lambda x: hp.power(x, -1)),
        (t**-2.5, POSITIVE, lambda x: hp.power(x, -2.5)),
    ],
)
def test_sympy_confirms_the_built_in_constants(formula, domain, built_in):
    derived, declared = facts(formula, domain), built_in(hp.Variable())._oracle().facts
    for name in ("smoothness", "strong_convexity", "concordance_order", "barrier"):
        assert getattr(derived, name) == pytest.approx(getattr(declared, name))
    assert declared.concordance * (1 - 1e-9) <= derived.concordance <= 1.03 * declared.concordance


def fit(atom, **data):
    w = hp.Variable(6)
    problem = hp.Problem(hp.Minimize(hp.mean(atom(X @ w, **data)) + 0.05 * hp.sum_squares(w)))
    problem.solve(tol=1e-13)
    return problem, w.value


@pytest.mark.parametrize(
    ("formula", "loss", "constant"),
    [
        (sympy.log(sympy.cosh(t - y)), lambda r: np.log(np.cosh(r)), 1),
        (sympy.sqrt(4 + (t - y) ** 2), lambda r: np.sqrt(4 + r**2), 0.5),
    ],
)
def test_robust_losses_get_theorem_4_1(formula, loss, constant):
    problem, w = fit(hp.scalar_atom(formula, t), y=RESPONSE)
    expected = scipy.optimize.minimize(lambda w: loss(X @ w - RESPONSE).mean() + 0.05 * w @ w, np.zeros(6), tol=1e-9).x
    np.testing.assert_allclose(w, expected, atol=1e-5)
    assert problem.result.plan.route == "theorem-4.1"
    assert problem.result.plan.constants["L"] == pytest.approx(constant * np.linalg.norm(X, 2) ** 2 / 60 + 0.1)


@pytest.mark.parametrize(
    ("formula", "power", "concordance"),
    [(y * sympy.exp(-t) + t, 2, 1), (y * sympy.exp(-0.3 * t) / 0.3 + sympy.exp(0.7 * t) / 0.7, 1.3, 0.7)],
)
def test_deviances_get_theorem_4_2(formula, power, concordance):
    problem, w = fit(hp.scalar_atom(formula, t), y=RESPONSE)
    np.testing.assert_allclose(
        w, TweedieRegressor(power=power, alpha=0.1, fit_intercept=False, tol=1e-10).fit(X, RESPONSE).coef_, atol=1e-5
    )
    assert problem.result.plan.route == "theorem-4.2"
    assert facts(formula, y=RESPONSE).concordance == pytest.approx(concordance)


def test_a_copy_of_the_logistic_loss_behaves_like_the_built_in():
    atom = hp.scalar_atom(sympy.log(1 + sympy.exp(-y * t)), t)
    problem, w = fit(atom, y=LABELS)
    built_in = logistic_model(hp, rho=0)
    assert problem.value == pytest.approx(built_in.solve(), rel=1e-9)
    assert problem.result.plan.constants == pytest.approx(built_in.result.plan.constants)
    assert pickle.loads(pickle.dumps(problem)).solve(warm_start=False) == pytest.approx(problem.value)
    far = np.array([-1e6, -800, -40, 0, 40, 1e6])
    with np.errstate(all="ignore"):
        ours, theirs = atom(far, y=-1)._oracle().derivatives(far), hp.logistic(far)._oracle().derivatives(far)
    np.testing.assert_allclose(ours, theirs, rtol=1e-12, atol=1e-300)


def test_sampled_convexity_names_no_theorem():
    problem, _ = fit(hp.scalar_atom(t**2 + sympy.sin(t) * sympy.cos(t / 3), t))
    assert problem.status == "optimal" and problem.result.plan.route == "general"
    assert "sampled point, but that was not proved" in str(problem.result.plan)


def test_a_formula_on_an_interval_can_end_at_its_edge():
    x, entropy = hp.Variable(3), hp.scalar_atom(t * sympy.log(t) + (1 - t) * sympy.log(1 - t), t, (0, 1))
    hp.Problem(hp.Minimize(hp.sum(entropy(x)) - np.array([-2, 0, 3]) @ x)).solve()
    np.testing.assert_allclose(x.value, 1 / (1 + np.exp([2, 0, -3])), atol=1e-6)


def test_what_is_not_a_smooth_convex_formula_is_refused():
    with pytest.raises(hp.DCPError, match="second derivative is -.* at t = "):
        hp.scalar_atom(sympy.log(1 + t**2), t)
    with pytest.raises(hp.DCPError, match="y = -1"):
        hp.scalar_atom(y * sympy.exp(-t), t)(hp.Variable(2), y=[1, -1])
    with pytest.raises((ValueError, hp.DCPError), match="at t = |before t = "):
        hp.scalar_atom(1 / (t - 0.123) ** 2, t)
    with pytest.raises(ValueError, match="domain"):
        hp.scalar_atom(-sympy.log(t), t)
    with pytest.raises(ValueError, match="not smooth"):
        hp.scalar_atom(abs(t), t)
    with pytest.raises(TypeError, match="never a string"):
        hp.scalar_atom("t**2", t)


@pytest.mark.parametrize("kind", ["lasso", "ball"])
def test_a_penalty_given_by_its_prox(kind):
    A, b = count_data()
    value, prox = {
        "lasso": (lambda x: np.abs(x).sum(), lambda v, step: np.sign(v) * np.maximum(np.abs(v) - step, 0)),
        "ball": (lambda x: 0 if x @ x <= 0.25 + 1e-12 else np.inf, lambda v, step: v / max(1, 2 * np.linalg.norm(v))),
    }[kind]
    w, twin = hp.Variable(4), cp.Variable(4)
    problem = hp.Problem(hp.Minimize(hp.sum_squares(A @ w - b) + 12 * hp.prox_atom(value, prox)(w)))
    extra = (12 * cp.norm1(twin), []) if kind == "lasso" else (0, [cp.norm(twin) <= 0.5])
    assert problem.solve() == pytest.approx(
        reference(cp.Problem(cp.Minimize(cp.sum_squares(A @ twin - b) + extra[0]), extra[1])).value
    )
    assert problem.status == "optimal" and "by declaration only" in str(problem.result.plan)
    np.testing.assert_array_equal(w.value == 0, np.abs(twin.value) < 1e-7)
