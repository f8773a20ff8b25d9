"""Many small cones under path-following, by its dense and its sparse Newton system, and in poor units."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_agrees, seeds, solved_by_both

import hpmodel as hp
from hpmodel.backend.functions.cones import Cone, ConeKind
from hpmodel.backend.solvers.conic.engines.path_following import engine
from hpmodel.backend.solvers.conic.engines.path_following.cones.base import ScaledDirection
from hpmodel.backend.solvers.conic.engines.path_following.cones.exponential import ExponentialScaling
from hpmodel.backend.solvers.conic.engines.path_following.cones.power import PowerScaling
from hpmodel.backend.solvers.conic.program import ConeBlock


class Exponential:
    @staticmethod
    def gradient(s):
        """The gradient of -log(y log(z / y) - x) - log y - log z. It also takes complex numbers."""
        x, y, z = s
        margin = y * np.log(z / y) - x
        return np.array([1 / margin, -(np.log(z / y) - 1) / margin - 1 / y, -y / (z * margin) - 1 / z])

    @staticmethod
    def inside_point(rng):
        y, z, margin = rng.lognormal(0, 1, 3)
        return np.array([y * np.log(z / y) - margin, y, z])

    @staticmethod
    def scaling():
        return ExponentialScaling(ConeBlock(Cone(ConeKind.EXPONENTIAL, 3), slice(0, 3), np.zeros(1)))


class Power:
    def __init__(self, alpha):
        self.alpha = alpha

    def gradient(self, s):
        """The gradient of -log(x^(2 alpha) y^(2 beta) - z^2) - beta log x - alpha log y."""
        x, y, z = s
        alpha, beta = self.alpha, 1 - self.alpha
        square = x ** (2 * alpha) * y ** (2 * beta)
        margin = square - z**2
        share = 2 * square / margin
        return np.array([-(alpha * share + beta) / x, -(beta * share + alpha) / y, 2 * z / margin])

    def inside_point(self, rng):
        x, y = rng.lognormal(0, 1, 2)
        return np.array([x, y, rng.uniform(-1, 1) * x**self.alpha * y ** (1 - self.alpha)])

    def scaling(self):
        return PowerScaling([ConeBlock(Cone(ConeKind.POWER, 3, self.alpha), slice(0, 3), np.zeros(1))])


asymmetric_cones = st.just(Exponential()) | st.floats(0.001, 0.999).map(Power)


def barrier_hessian(cone, s):
    return np.array([cone.gradient(s + 1e-30j * unit).imag / 1e-30 for unit in np.eye(3)])


def scaling_at(cone, s, z):
    scaling = cone.scaling()
    with np.errstate(all="ignore"):
        scaling.update(s, z)
    return scaling


@given(asymmetric_cones)
def test_the_centre_is_its_own_shadow(cone):
    centre = cone.scaling().identity
    np.testing.assert_allclose(-cone.gradient(centre), centre, atol=1e-12)
    (W,) = scaling_at(cone, centre, centre).matrix
    np.testing.assert_allclose(W.T @ W, barrier_hessian(cone, centre), atol=1e-10)


@given(asymmetric_cones, seeds)
def test_an_asymmetric_scaling_meets_both_secant_conditions(cone, seed):
    rng = np.random.default_rng(seed)
    s, shadow = cone.inside_point(rng), cone.inside_point(rng)
    z = -cone.gradient(shadow)
    scaling = scaling_at(cone, s, z)
    np.testing.assert_allclose(scaling.scale(s), scaling.scaled_point, atol=1e-8)
    np.testing.assert_allclose(scaling.scale_adjoint(scaling.scaled_point), z, rtol=1e-7, atol=1e-8)
    np.testing.assert_allclose(scaling.scale_adjoint(scaling.scale(shadow)), -cone.gradient(s), rtol=1e-6, atol=1e-7)


@given(asymmetric_cones, seeds)
def test_on_the_central_path_it_is_the_hessian_and_the_correction_is_the_third_derivative(cone, seed):
    rng = np.random.default_rng(seed)
    s, mu = cone.inside_point(rng), 0.3
    z = -mu * cone.gradient(s)
    scaling = scaling_at(cone, s, z)
    (W,) = scaling.matrix
    hessian = barrier_hessian(cone, s)
    np.testing.assert_allclose(W.T @ W, mu * hessian, atol=1e-8 * np.abs(hessian).max())

    ds, dz = rng.standard_normal((2, 3))
    hessian_change = (barrier_hessian(cone, s + 1e-6 * ds) - barrier_hessian(cone, s - 1e-6 * ds)) / 2e-6
    expected = -z - 0.1 * cone.gradient(s) + hessian_change @ np.linalg.solve(hessian, dz) / 2
    side = scaling.complementarity_side(0.1, ScaledDirection(W @ ds, np.linalg.solve(W.T, dz)))
    np.testing.assert_allclose(W.T @ side, expected, atol=1e-5 * np.abs(expected).max())


@pytest.fixture(params=["dense", "sparse"])
def newton_system(request, monkeypatch):
    """Make path-following take this system, and check afterwards that it did."""
    made = []
    name = "SchurSystem" if request.param == "dense" else "SparseSystem"
    system = getattr(engine, name)
    monkeypatch.setattr(engine, name, lambda *arguments: made.append(name) or system(*arguments))
    monkeypatch.setattr(engine, "SMALL_BESIDE_SPARSE", np.inf if request.param == "dense" else -1)
    monkeypatch.setattr(engine, "gram_work", lambda matrix: np.inf)
    yield
    assert made


def thrusts(lib):
    rng, u = np.random.default_rng(0), lib.Variable((3, 30))
    reach = lib.sum(lib.multiply(rng.standard_normal((3, 30)), u), axis=1) == [3, -2, 1]
    return lib.Problem(lib.Minimize(lib.sum(lib.norm(u, 2, axis=0)) + lib.norm(u, "fro")), [reach, u <= 0.3])


def chained_matrices(lib):
    rng = np.random.default_rng(0)
    A = 0.5 * rng.standard_normal((3, 3))
    bounds = [lib.Variable((3, 3), symmetric=True) for _ in range(8)]
    rows = [later - A @ earlier @ A.T >> np.diag(rng.random(3)) for earlier, later in zip(bounds, bounds[1:])]
    return lib.Problem(lib.Minimize(lib.sum_squares(bounds[-1] - 1) + lib.trace(bounds[3])), [*rows, bounds[0] >> 0])


def kelly_with_a_limit(lib):
    returns = np.exp(0.2 * np.random.default_rng(0).standard_normal((60, 6)) + 0.02)
    returns[:, -1] = 1
    bets = lib.Variable(6, nonneg=True)
    growth = lib.log(returns @ bets)
    limit = lib.log_sum_exp(-6 * growth) <= np.log(60)
    return lib.Problem(lib.Maximize(lib.sum(growth)), [lib.sum(bets) == 1, limit])


def relative_entropies(lib):
    rng, p, q = np.random.default_rng(0), lib.Variable(12), lib.Variable(12)
    rows = [lib.sum(lib.rel_entr(p, q)) <= 0.1, lib.sum(p) == 1, lib.sum(q) == 1, lib.norm(q - 1 / 12) <= 0.05]
    return lib.Problem(lib.Minimize(rng.random(12) @ p), rows)


def production_with_many_exponents(lib):
    rng, capital, labour, output = np.random.default_rng(0), lib.Variable(9), lib.Variable(9), lib.Variable(9)
    technology = lib.PowCone3D(capital, labour, output, rng.uniform(0.2, 0.8, 9))
    rows = [technology, lib.sum(capital) <= 5, lib.pnorm(labour, 1.37, approx=False) <= 3, lib.exp(output) <= 2]
    return lib.Problem(lib.Maximize(rng.uniform(1, 2, 9) @ output), rows)


@pytest.mark.parametrize(
    "build", [thrusts, chained_matrices, kelly_with_a_limit, relative_entropies, production_with_many_exponents]
)
def test_either_newton_system_takes_every_cone(build, newton_system):
    assert_agrees(*solved_by_both(build, solver="path-following"))


@given(seeds)
@settings(max_examples=6)
def test_a_trade_against_pools_does_not_depend_on_the_tokens_units(seed):
    """Alone, a pool with reserves worth a and b gives the profit (sqrt(a) - sqrt(b))^2."""
    rng = np.random.default_rng(seed)
    worths = 1e5 * rng.lognormal(0, 0.3, (20, 2))
    prices = 10 ** rng.uniform(-4, 4, (20, 2))
    reserves = worths / prices
    paid = hp.Variable((20, 2))
    invariant = hp.geo_mean(reserves + paid, axis=1) >= np.sqrt(reserves.prod(axis=1))
    problem = hp.Problem(hp.Maximize(-hp.sum(hp.multiply(prices, paid))), [invariant])
    problem.solve()
    assert problem.status == "optimal" and not problem.result.attempts
    assert problem.value == pytest.approx(np.sum(np.diff(np.sqrt(worths)) ** 2), rel=1e-6)


@pytest.mark.parametrize("count", [1, 2, 3, 4, 7])
def test_a_geometric_mean_under_a_budget_spends_equal_shares(count):
    x, prices = hp.Variable(count), np.arange(1.0, count + 1)
    hp.Problem(hp.Maximize(hp.geo_mean(hp.minimum(x, 50))), [prices @ x <= count]).solve()
    np.testing.assert_allclose(x.value, 1 / prices, rtol=1e-3)


def test_a_steep_power_does_not_jam_the_start():
    """Parallel roads carry their traffic at equal marginal costs."""
    rng = np.random.default_rng(0)
    capacities, flows = rng.uniform(600, 2500, 40), hp.Variable((40, 20), nonneg=True)
    cost = capacities @ hp.power(hp.sum(flows, axis=1) / capacities, 5)
    problem = hp.Problem(hp.Minimize(cost), [hp.sum(flows, axis=0) == capacities.sum() / 10])
    problem.solve(solver="path-following")
    assert problem.status == "optimal"
    np.testing.assert_allclose(flows.value.sum(axis=1), 2 * capacities, rtol=1e-4)


def test_a_face_keeps_its_multipliers_semidefinite():
    """(1 - t) x^2 + x^4 + x^30 is a sum of squares up to t = 1, and its Gram matrix has a zero corner."""
    order = 16
    gram, level = hp.Variable((order, order), PSD=True), hp.Variable()
    coefficients = np.zeros(2 * order - 1)
    coefficients[[2, 4]] = 1.0
    powers = np.add.outer(np.arange(order), np.arange(order))
    coefficients[2 * order - 2] = 1.0
    rows = [
        hp.sum(gram[powers == power]) == coefficients[power] - (level if power == 2 else 0)
        for power in range(2 * order - 1)
    ]
    problem = hp.Problem(hp.Maximize(level), rows)
    problem.solve(solver="path-following")
    assert problem.status == "optimal"
    assert problem.value == pytest.approx(1, abs=1e-6)


def chebyshev_filter(lib):
    frequencies, taps = np.linspace(0, np.pi, 300), lib.Variable(20)
    phases = np.outer(frequencies, np.arange(20))
    real = np.cos(phases) @ taps - np.cos(8.25 * frequencies)
    imaginary = np.sin(phases) @ taps - np.sin(8.25 * frequencies)
    return lib.Problem(lib.Minimize(lib.max(lib.square(real) + lib.square(imaginary))))


def test_a_row_of_rounded_zeros_does_not_set_the_size_of_its_square():
    ours, theirs = solved_by_both(chebyshev_filter)
    assert_agrees(ours, theirs)
    assert not ours.result.attempts
