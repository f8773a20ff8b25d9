"""Penalties on the differences of an image or a graph."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from scipy.sparse.linalg import LinearOperator
from support import assert_agrees, assert_duals_are_optimal, seeds, solved_by_both

import hpmodel as hp
from hpmodel.backend.solvers.dual.graph import denoiser

SIDE = 8
BLUR = sp.diags([0.25, 0.5, 0.25], [-1, 0, 1], shape=(SIDE, SIDE), format="csr")


@pytest.mark.parametrize("kind", ["isotropic", "anisotropic", "clusters"])
def test_denoising_on_a_graph_has_exactly_flat_regions(kind):
    rng = np.random.default_rng(0)
    noisy, (first, second) = (
        np.add.outer(np.arange(12) > 5, rng.random(3)) + rng.random((12, 3)),
        np.triu_indices(12, 1),
    )

    def build(lib):
        U = lib.Variable((12, 3))
        penalties = {
            "isotropic": lambda: lib.tv(U),
            "anisotropic": lambda: lib.sum(lib.abs(lib.diff(U))) + lib.sum(lib.abs(lib.diff(U, axis=1))),
            "clusters": lambda: 0.3 * lib.sum(lib.norm(U[first] - U[second], axis=1)),
        }
        return lib.Problem(lib.Minimize(lib.sum_squares(U - noisy) + penalties[kind]()))

    ours, theirs = solved_by_both(build)
    assert_agrees(ours, theirs)
    assert ours.result.solver == "dual-gradient"
    assert len(np.unique(ours.variables()[0].value)) < 30


def total_variation(lib, U, kind):
    """The last two kinds keep the border, with rows that are empty or have a single entry."""
    if kind == "isotropic":
        return lib.tv(U) + lib.abs(U[-1, -1] - U[-1, -2])
    if kind == "anisotropic":
        return lib.norm1(lib.diff(U)) + lib.norm1(lib.diff(U, axis=1))
    forward = np.eye(SIDE, k=1) - np.eye(SIDE)
    forward[-1] *= kind == "zero outside"
    gradient = lib.vstack([lib.vec(forward @ U, order="F"), lib.vec(U @ forward.T, order="F")])
    return lib.sum(lib.norm(gradient, axis=0))


PENALTIES = ["isotropic", "anisotropic", "flat outside", "zero outside"]
LOSSES = ["photons", "blurred photons", "blurred in a box", "blurred", "signed design", "labels", "missing pixels"]
LOSSES += ["dark photons", "outliers", "huber", "regions", "known pixels"]


def image_model(lib, loss, penalty, seed=0):
    rng = np.random.default_rng(seed)
    truth = np.add.outer(np.arange(SIDE) > 3, np.arange(SIDE) > 4) * 3.0
    counts = rng.poisson(truth + 0.3)
    design = rng.standard_normal((80, SIDE**2))
    U = lib.Variable((SIDE, SIDE))
    blurred = BLUR @ U @ BLUR
    cost, constraints = {
        "photons": (lib.sum(U - lib.multiply(counts, lib.log(U + 0.3))), [U >= 0]),
        "blurred photons": (lib.sum(blurred - lib.multiply(counts, lib.log(blurred + 0.3))), [U >= 0]),
        "blurred in a box": (lib.sum_squares(blurred - counts), [U >= 1, U <= 5]),
        "blurred": (lib.sum_squares(blurred - counts), []),
        "signed design": (lib.sum_squares(design @ lib.vec(U - counts, order="C")) / 80 + 0.1 * lib.norm1(U), []),
        "labels": (lib.sum(lib.logistic(lib.multiply(np.where(counts > 2, -1, 1), U))), [lib.abs(U) <= 3]),
        "missing pixels": (lib.sum_squares(lib.multiply(rng.random(U.shape) < 0.8, U - counts)), []),
        "dark photons": (lib.sum(U) - counts[counts > 0] @ lib.log(U[counts > 0]), [U >= 0]),
        "outliers": (0.5 * lib.norm1(U - counts), []),
        "huber": (lib.sum(lib.huber(U - counts, 0.4)), []),
        "regions": (lib.sum(lib.multiply(2.5 - counts, U)) / 3, [U >= 0, U <= 1]),
        "known pixels": (0, [U[::2] == counts[::2]]),
    }[loss]
    return lib.Problem(lib.Minimize(cost + 0.3 * total_variation(lib, U, penalty)), constraints)


def assert_solved_with_true_bounds(loss, penalty, seed=0):
    ours, theirs = solved_by_both(lambda lib: image_model(lib, loss, penalty, seed), solver="dual-gradient")
    assert_agrees(ours, theirs)
    bounds = [record.objective - record.gap for record in ours.result.trace if record.gap is not None]
    assert all(bound <= theirs.value + 1e-7 for bound in bounds)
    assert bounds or loss == "blurred"
    return ours, theirs


@pytest.mark.parametrize("loss", LOSSES)
def test_any_smooth_loss_agrees_with_cvxpy_in_its_value_and_multipliers(loss):
    assert_duals_are_optimal(*assert_solved_with_true_bounds(loss, "isotropic"))


@settings(max_examples=12)
@given(seeds)
def test_any_loss_goes_with_any_total_variation(seed):
    rng = np.random.default_rng(seed)
    assert_solved_with_true_bounds(rng.choice(LOSSES), rng.choice(PENALTIES), seed)


def test_known_pixels_and_the_norms_between_them_stay_out_of_a_general_solver():
    rng = np.random.default_rng(0)
    picture = rng.random((30, 30)).round(1)
    is_known = rng.random(picture.shape) < 0.9

    def build(lib):
        U = lib.Variable(picture.shape)
        return lib.Problem(lib.Minimize(2 * lib.tv(U)), [U[is_known] == picture[is_known]])

    ours, theirs = solved_by_both(build, solver="column-working-set")
    assert_agrees(ours, theirs)
    assert_duals_are_optimal(ours, theirs)


def test_the_plan_of_an_image_names_no_route_that_needs_full_row_rank():
    plan = image_model(hp, "photons", "anisotropic").explain()
    assert plan.route == "theorem-4.3"
    assert "rows are dependent" in str(plan)


def test_a_blur_is_only_applied():
    side = 32
    blur = sp.kron(*[sp.diags([0.25, 0.5, 0.25], [-1, 0, 1], shape=(side, side))] * 2, format="csr")

    def refuse_columns(block):
        raise AssertionError("the operator's entries were read")

    operator = LinearOperator(blur.shape, blur.dot, blur.T.dot, matmat=refuse_columns, dtype=float)
    counts = np.random.default_rng(0).poisson(20, side**2)
    values = []
    for product in (lambda u: hp.matmul(operator, u), lambda u: blur @ u):
        U = hp.Variable((side, side))
        rates = product(hp.vec(U, order="C")) + 1
        problem = hp.Problem(hp.Minimize(hp.sum(rates) - counts @ hp.log(rates) + 0.1 * hp.tv(U)), [U >= 0])
        values.append(problem.solve())
        assert (problem.status, problem.result.solver) == ("optimal", "dual-gradient")
    assert values[0] == pytest.approx(values[1], rel=1e-7)


@pytest.mark.parametrize("loss", ["photons", "outliers"])
def test_a_wave_across_bands_takes_the_same_steps_as_one_band(monkeypatch, loss):
    def after_two_steps():
        problem = image_model(hp, loss, "zero outside")
        with pytest.warns(hp.SolverWarning):
            problem.solve(solver="dual-gradient", max_iters=2)
        return problem.variables()[0].value

    in_one_band = after_two_steps()
    monkeypatch.setattr(denoiser, "_LEAST_BAND_SIZE", 1)
    np.testing.assert_allclose(after_two_steps(), in_one_band, atol=1e-10)
