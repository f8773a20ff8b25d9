"""`infeasible` and `unbounded` are said where they can be proved, and nowhere else."""

import numpy as np
import pytest
from hypothesis import given, settings
from pytest import approx
from support import minimise, seeds

import hpmodel as hp

pytestmark = pytest.mark.filterwarnings("ignore::hpmodel.SolverWarning")


rng = np.random.default_rng(0)
WIDE, TALL = rng.normal(size=(3, 5)), rng.normal(size=(20, 5))
SINGULAR = WIDE.T @ WIDE
x, y, t, v, M = hp.Variable(), hp.Variable(), hp.Variable(), hp.Variable(5), hp.Variable((3, 4))
Z, X, P = (hp.Variable((order, order), symmetric=True) for order in (2, 3, 5))

# Each model is a cost to be minimised, and then its constraints.
UNBOUNDED = {
    "linear": [hp.sum(v), WIDE @ v <= 1],
    "logarithm": [-hp.log(x)],
    "root": [-hp.sqrt(x)],
    "below a root": [-t, t <= hp.sqrt(x)],
    "logarithm of a logarithm": [-hp.log(hp.log(x))],
    "parabola": [x, x**2 <= y],
    "exponential": [-x, hp.exp(x) <= y],
    "mean with a bounded entry": [-hp.geo_mean(v), v[0] <= 1],
    "harmonic mean": [-hp.harmonic_mean(v)],
    "determinant": [-hp.log_det(X), X[0, 0] <= 1],
    "singular covariance": [hp.trace(SINGULAR @ P) - hp.log_det(P)],
    "null space": [hp.quad_form(v, SINGULAR) + v[0]],
    "cylinder": [v[0], hp.quad_form(v, SINGULAR) <= 1],
    "weak norm": [hp.norm(v) - 2 * v[0]],
    "edge of a cone": [x, hp.quad_over_lin(x, y) <= t, y <= 1],
    "edge of the semidefinite cone": [Z[0, 1], Z >> 0, Z[0, 0] <= 1],
    "soft maximum": [hp.log_sum_exp(WIDE @ v)],
    "bound on a soft maximum": [v[0], hp.log_sum_exp(WIDE @ v) <= 1],
    "huber": [hp.huber(x) - 3 * x],
    "nuclear norm": [hp.normNuc(M) - 2 * M[0, 0]],
    "divergence": [hp.rel_entr(x, y), x == 1],
    "logarithm beside a kink": [hp.abs(x - y) - hp.log(x)],
}
INFEASIBLE = {
    "inequalities": [0, TALL @ v <= -1],
    "equalities": [hp.sum_squares(v), TALL @ v == 1],
    "with a ray of descent": [t, x + y >= 1, x + 2 * y <= 0, y >= 0],
    "ball": [v[0], hp.norm(v) <= 1, hp.sum(v) >= 3],
    "cylinder": [v[0], hp.quad_form(v, SINGULAR) <= 1, WIDE[0] @ v >= 3],
    "p-norm": [0, hp.pnorm(v, 3) <= 1, hp.sum(v) >= 6],
    "correlations": [0, X >> 0, hp.diag(X) == 1, X[0, 1] == 0.9, X[0, 2] == 0.9, X[1, 2] == -0.9],
    "determinant": [0, hp.log_det(X) >= 1, hp.trace(X) <= 1],
    "soft maximum": [v[0], hp.log_sum_exp(v) <= 0, hp.sum(v) >= 0],
    "entropy": [v[0], hp.sum(hp.entr(v)) >= 2, hp.sum(v) == 1],
    "mean": [v[0], hp.geo_mean(v) >= 2, hp.sum(v) == 1],
    "logistic": [0, hp.logistic(x) <= 1, x >= 2],
    "beside a nested cost": [hp.max(hp.exp(v)) + hp.norm(v), hp.norm(v[:2]) <= 1, v[0] + v[1] >= 2],
    "domain": [x, hp.log(x) >= 0, x <= -1],
    "only on the edge of a domain": [-hp.sum(hp.log(v)), hp.sum(v) <= 0],
    "only in the limit": [x, hp.exp(x) <= 0],
    "only in the limit of matrices": [0, Z >> 0, Z[0, 0] == 0, Z[0, 1] == 1],
}
DISTANT = {
    "reciprocal": (1e6, [x, hp.inv_pos(x) <= 1e-6]),
    "inverse square": (1e4, [x, x**-2 <= 1e-8]),
    "root": (-250_000, [1e-6 * x - hp.sqrt(x)]),
    "flat logarithm": (-np.log(1e14), [-hp.log(x), x <= 1e7 * y, y <= 1e7]),
    "stiff": (1, [1e12 * hp.square(x - y) + hp.square(x - 1) + 1]),
    "very stiff": (2, [1e14 * hp.square(x - y) + hp.square(x - 1) + hp.square(y - 3)]),
    "huge cost": (1, [np.array([1e14, 1.3, 1, 1.1, 2]) @ v, v >= 0, hp.sum(v) >= 1]),
    "steep kink": (5, [hp.sum_squares(v - [1, -2, 3, -1, 0.5]) + 1e13 * hp.max(hp.neg(v))]),
}
TOO_DISTANT = {
    "exponential": [x, hp.exp(y) <= x, y >= 27],
    "edge of a cone": [1e-8 * hp.quad_over_lin(y, x) - y, x <= 1],
    "edge of the semidefinite cone": [Z[0, 0], Z >> 0, Z[0, 1] == 1, Z[1, 1] <= 1e-8],
    "edge of a divergence": [1e-2 * hp.rel_entr(x, y) - x, y <= 1],
}


def solved(model, **options):
    problem = minimise(model[0], model[1:])
    problem.solve(warm_start=False, **options)
    return problem


@pytest.mark.parametrize("name", UNBOUNDED)
def test_unbounded(name):
    assert solved(UNBOUNDED[name]).status == "unbounded"


@pytest.mark.parametrize("name", INFEASIBLE)
def test_infeasible(name):
    assert solved(INFEASIBLE[name]).status == "infeasible"


@pytest.mark.parametrize("name", DISTANT)
def test_a_distant_or_stiff_optimum_is_found(name):
    problem = solved(DISTANT[name][1])
    assert (problem.status, problem.value) == ("optimal", approx(DISTANT[name][0], rel=1e-6))


@pytest.mark.parametrize("name", TOO_DISTANT)
def test_a_model_with_an_optimum_gets_no_verdict(name):
    assert solved(TOO_DISTANT[name], time_limit=1.5).status not in ("infeasible", "unbounded")


def test_a_logistic_loss_is_never_unbounded():
    """With more features than samples the classes separate, so the infimum is zero."""
    features = np.random.default_rng(0).normal(size=(30, 50))
    scores = features @ hp.Variable(50) + hp.Variable()
    problem = minimise(hp.sum(hp.logistic(scores) - hp.multiply(features[:, 0] > 0, scores)))
    assert problem.solve() == approx(0, abs=1e-3) and problem.status.startswith("optimal")


def test_close_to_the_infimum_is_true():
    problem = solved([hp.inv_pos(x)])
    assert "close to the infimum" in problem.result.message and problem.value < 1e-3


def test_bounds_that_cross_leave_their_proof():
    clash = [x >= 2, 3 * x <= 1]
    solved([x, *clash])
    assert clash[0].dual_value == approx(3 * clash[1].dual_value) and clash[1].dual_value > 0


@given(seeds)
@settings(max_examples=15)
def test_the_duals_of_an_infeasible_model_are_a_proof_in_any_units(seed):
    rng = np.random.default_rng(seed)
    units = 10 ** rng.uniform(-5, 5, 20)
    rows = units[:, None] * TALL * 10 ** rng.uniform(-5, 5, 5)
    constraint = rows @ v <= -units
    assert solved([hp.sum(v), constraint]).status == "infeasible"
    prices = constraint.dual_value
    assert prices.min() >= 0 and prices @ units > 0 and (np.abs(prices @ rows) <= 1e-12 * prices @ np.abs(rows)).all()


def test_a_loss_from_a_formula_has_rays():
    sympy = pytest.importorskip("sympy")
    symbol = sympy.Symbol("t")
    hyperbola = hp.scalar_atom(sympy.sqrt(1 + symbol**2), symbol)
    assert solved([hyperbola(x) - 2 * x]).status == "unbounded"
    assert solved([hyperbola(x) - 0.999 * x]).value == approx(np.sqrt(1 - 0.999**2))


def test_a_set_from_a_projection_can_be_missed():
    def inside(u):
        return 0.0 if np.abs(u).max() <= 1 else np.inf

    box = hp.prox_atom(inside, lambda u, step: np.clip(u, -1, 1))
    assert solved([box(v), hp.sum(v) >= 6]).status == "infeasible"


@pytest.mark.parametrize("seed", range(4))
def test_a_system_with_stable_and_unstable_modes(seed):
    """Both proofs have matrices of low rank, so they only touch the semidefinite cone."""
    dynamics, lyapunov = np.random.default_rng(seed).normal(size=(10, 10)), hp.Variable((10, 10), symmetric=True)
    decreases = dynamics.T @ lyapunov + lyapunov @ dynamics << 0
    assert solved([hp.trace(lyapunov), lyapunov >> np.eye(10), decreases]).status == "infeasible"
    assert solved([-hp.trace(lyapunov), lyapunov >> 0, decreases]).status == "unbounded"
