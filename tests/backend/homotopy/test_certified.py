"""Each certified schedule, with every iterate held against its theorem's bound. CVXPY supplies x*(tau)."""

import cvxpy as cp
import numpy as np
import pytest
from support import (
    MODELS,
    assert_agrees,
    classification_data,
    count_data,
    logistic_model,
    poisson_model,
    reference,
    solved_by_both,
)

import hpmodel as hp
from hpmodel.backend.homotopy import certified
from hpmodel.backend.linear.hessian import Hessian


def iterates(problem, **options):
    variable, seen = problem.variables()[0], []
    problem.solve(schedule="certified", callback=lambda step: seen.append((step, variable.value.copy())), **options)
    return seen


def path_of(x, f, g, subgradient, constraints=()):
    """tau -> the minimiser of f + g + s (g - <xi0, x>)."""
    excess = cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Minimize(f + g + excess * (g - subgradient @ x)), list(constraints))

    def at(tau):
        excess.value = max(1 / tau - 1, 0)
        reference(problem)
        return x.value

    return at


def local_distances(seen, path, hessian):
    """For each iterate from the end of Stage 1 on, its distance from the path in the local norm there."""
    first = max((place for place, (step, _) in enumerate(seen) if step.stage == 1), default=0)
    centres = [path(step.tau) for step, _ in seen[first:]]
    return np.array([np.sqrt((x - c) @ hessian(c) @ (x - c)) for (_, x), c in zip(seen[first:], centres)])


@pytest.fixture
def jump(monkeypatch):
    """Break the schedules: go straight to tau = 1."""
    for path in (certified.LipschitzRule, certified.BarrierRule):
        monkeypatch.setattr(path, "next_extra_weight", lambda *_: 0.0)


def theorem_4_1_ratios():
    (X, y), w = classification_data(), cp.Variable(6)
    f = cp.sum(cp.logistic(-cp.multiply(y, X @ w))) / 60 + 0.05 * cp.sum_squares(w)
    path, seen = path_of(w, f, 0.03 * cp.norm1(w), np.zeros(6)), iterates(logistic_model(hp), tol=1e-9)
    smoothness, pull, spread = np.linalg.norm(X, 2) ** 2 / 240 + 0.1, np.linalg.norm(X.T @ y) / 120, 0.03 * 6**0.5
    omega = (smoothness - 0.1) / (smoothness + 0.1)
    sigma = omega * (pull + spread) / (pull + omega * spread)  # with s0 = 1
    solution, decay = path(1.0), sigma ** np.arange(1, len(seen) + 1)
    to_path = np.array([np.linalg.norm(x - path(step.tau)) for step, x in seen]) / (pull / 0.1 * decay)
    to_solution = np.array([np.linalg.norm(x - solution) for _, x in seen]) / ((pull + spread) / 0.1 * decay)
    return seen, decay, to_path, to_solution


def test_theorem_4_1():
    seen, decay, to_path, to_solution = theorem_4_1_ratios()
    np.testing.assert_allclose([1 / step.tau - 1 for step, _ in seen], decay, rtol=1e-6)
    assert len(seen) > 10 and to_path.max() <= 1 and to_solution.max() <= 1


def test_theorem_4_1_fails_with_too_small_a_metric(monkeypatch):
    """A jump to tau = 1 cannot break this theorem, since plain proximal gradient contracts by omega < sigma."""
    monkeypatch.setattr("hpmodel.backend.homotopy.metrics.Fixed.at", lambda self, _: Hessian(self.hessian.diagonal / 3))
    monkeypatch.setattr(
        "hpmodel.backend.homotopy.monitor.Monitor.hit_limit", property(lambda self: len(self.trace) >= 30)
    )
    with pytest.warns(hp.SolverWarning):
        assert theorem_4_1_ratios()[2].max() > 1


def theorem_4_2_distances():
    (X, y), w = count_data(), cp.Variable(4)
    f = (cp.sum(cp.exp(X @ w)) - y @ X @ w) / 40 + 0.1 * cp.sum_squares(w)
    standardiser = np.max(np.sum(X**2, axis=1)) / 0.2 / 4
    seen = iterates(poisson_model(hp))

    def hessian(x):
        return standardiser * ((X.T * np.exp(X @ x)) @ X / 40 + 0.2 * np.eye(4))

    return seen, standardiser, local_distances(seen, path_of(w, f, 0.05 * cp.norm1(w), np.zeros(4)), hessian)


@pytest.mark.parametrize("first_stage", ["second homotopy", "damped Newton"])
def test_theorem_4_2(first_stage, monkeypatch):
    if first_stage == "damped Newton":
        monkeypatch.setattr("hpmodel.solving.certified._MOST_SECOND_HOMOTOPY_STEPS", 0)
    seen, standardiser, distances = theorem_4_2_distances()
    stages = [step.stage for step, _ in seen]
    assert distances.max() <= 0.05 and stages == sorted(stages) and {1, 2} <= set(stages)
    assert (stages.count(1) > 15) == (first_stage == "second homotopy")
    assert stages.count(2) == pytest.approx(47.5 * np.sqrt(standardiser / 0.2) * 0.05 * 2, abs=1)


def test_theorem_4_2_with_a_shrinking_radius(monkeypatch):
    """With sigma < 1 and tau0 near enough to 1, the distance falls as beta * sigma^k."""
    original = certified.SelfConcordant.__init__

    def shrinking(self, anchor, path, *arguments):
        path.first_extra_weight = certified.allowed_path_move(0.81) / (2 * path.lipschitz * (1 - 0.9))
        original(self, anchor, path, *arguments, rate=0.81)

    monkeypatch.setattr(certified.SelfConcordant, "__init__", shrinking)
    seen, _, distances = theorem_4_2_distances()
    steps = sum(step.stage == 2 for step, _ in seen)
    assert steps > 4 and np.all(distances[: steps + 1] <= 0.05 * 0.81 ** np.arange(steps + 1))


def test_a_jump_breaks_theorem_4_2(jump, monkeypatch):
    monkeypatch.setattr(certified.LipschitzRule, "__init__", lambda self, _: setattr(self, "first_extra_weight", 30.0))
    assert theorem_4_2_distances()[2].max() > 0.05


RATES = np.random.default_rng(0).uniform(0.2, 1, (12, 3))
PHOTONS = 1 + np.random.default_rng(1).poisson(RATES @ [6, 0, 3])


def theorem_4_3_distances(ridge):
    def parts(lib):
        x = lib.Variable(3, nonneg=True)
        return x, -PHOTONS @ lib.log(RATES @ x + 0.5), lib.sum(RATES @ x) + ridge * lib.sum_squares(x)

    _, f, g = parts(hp)
    seen = iterates(hp.Problem(hp.Minimize(f + g)), route="theorem-4.3")

    def hessian(x):
        return (RATES.T * PHOTONS / (RATES @ x + 0.5) ** 2) @ RATES / PHOTONS.min()

    return seen, local_distances(seen, path_of(*parts(cp), np.zeros(3)), hessian)


def test_theorem_4_3():
    seen, distances = theorem_4_3_distances(ridge=0)
    taus = np.array([step.tau for step, _ in seen if step.stage == 2])
    assert distances.max() <= 0.05 and seen[0][0].stage == 1 and taus[-1] == 1
    np.testing.assert_allclose(
        taus[1:-1] / taus[:-2] - 1, 1 / (23.76 * np.sqrt(PHOTONS.sum() / PHOTONS.min())), rtol=1e-3
    )


def test_a_strongly_convex_g_needs_no_first_stage():
    seen, distances = theorem_4_3_distances(ridge=40)
    assert seen[0][0].stage == 2 and seen[0][0].tau < 0.01 and distances.max() <= 0.05


def test_a_jump_breaks_theorem_4_3(jump):
    assert theorem_4_3_distances(ridge=0)[1].max() > 0.05


@pytest.mark.parametrize("name", ["logistic", "poisson", "design", "glasso", "trend"])
def test_the_certified_schedule_reaches_the_optimum(name):
    assert_agrees(*solved_by_both(MODELS[name], schedule="certified"), 1e-7)


def test_a_harder_subproblem_keeps_the_theorem():
    def build(lib):
        V, x = np.random.default_rng(0).standard_normal((15, 2)), lib.Variable(15)
        limits = [x >= 0, lib.sum(x) == 1, np.linspace(1, 3, 15) @ x <= 1.4]
        return lib.Problem(lib.Maximize(lib.log_det(V.T @ lib.diag(x) @ V)), limits)

    ours, theirs = solved_by_both(build, schedule="certified")
    assert_agrees(ours, theirs)
    assert ours.result.plan.route == "theorem-4.3"


def test_certified_subproblems_meet_their_delta(monkeypatch):
    advance, checked = certified.SelfConcordant.advance, []

    def checking(self, model, step):
        z, hessian = cp.Variable(4), model.hessian.block(np.arange(4))
        cost = (
            model.gradient @ (z - model.x) + cp.quad_form(z - model.x, hessian) / 2 + model.weight * 0.05 * cp.norm1(z)
        )
        least = reference(cp.Problem(cp.Minimize(cost))).value
        z.value = step.z
        checked.append(step.error <= model.target.accuracy + 1e-7 and cost.value - least <= step.error**2 / 2 + 1e-10)
        return advance(self, model, step)

    monkeypatch.setattr(certified.SelfConcordant, "advance", checking)
    poisson_model(hp).solve(schedule="certified")
    assert checked and all(checked)
