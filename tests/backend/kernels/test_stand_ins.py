"""Without the compiler, hpmodel computes the same."""

import copy

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from support import SMALL_MODELS, classification_data, seeds

import hpmodel as hp
from hpmodel.backend.kernels import covariance, edges, losses, separable, simplex
from hpmodel.backend.kernels.kernel import KERNELS
from hpmodel.backend.kernels.matrices import compressed_arrays
from hpmodel.backend.linear.gram import weighted_gram
from hpmodel.backend.linear.operators.elementary import Matrix
from hpmodel.backend.linear.operators.outer_products import OuterProducts

SIZE = 7


def penalty(rng, rows=SIZE):
    """Whole numbers, so that points often lie exactly on a kink or a bound."""
    left, right = np.sort(rng.integers(-2, 3, (2, rows)), axis=0)
    lower, upper = rng.choice([-np.inf, -2, 0], rows), rng.choice([np.inf, 2, 0], rows)
    return np.column_stack([left, right, rng.integers(-1, 2, rows), lower, upper])


def shared_or_own_penalty(rng):
    return penalty(rng, rng.choice([1, SIZE]))


def point(rng):
    return rng.integers(-2, 3, SIZE) * rng.choice([1.0, 0.3], SIZE)


def ridge(rng):
    return rng.random(SIZE) * (rng.random(SIZE) < rng.choice([0.2, 0.9, 1.0]))


def definite(rng):
    return np.corrcoef(rng.standard_normal((SIZE, 3 * SIZE)))


def columns(rng):
    return compressed_arrays(sp.random_array((9, SIZE), density=0.4, format="csc", random_state=rng))


def graph(rng):
    """Return groups of edges that are a run of parallel ones followed by random ones, and their strips."""
    width = rng.choice([1, 2])
    run = np.tile(np.arange(20), (width, 1))
    first = np.hstack([run, rng.integers(0, 30, (width, 5))]).astype(np.uint32)
    second = np.hstack([run + rng.integers(1, 10, (width, 1)), rng.integers(0, 30, (width, 5))]).astype(np.uint32)
    scale = np.hstack([np.repeat(rng.standard_normal((width, 1)), 20, axis=1), rng.standard_normal((width, 5))])
    strip_starts, is_run = edges.strips_of(first, second, scale, cuts=np.array([22]))
    assert is_run[0] and not is_run[-1]
    return first, second, scale, strip_starts, is_run


def ascent(rng):
    first, *rest = graph(rng)
    bounds = np.array([-rng.random(25), rng.random(25)])
    y, ahead = rng.standard_normal((2, *first.shape))
    x, adjoint = rng.standard_normal((2, 30))
    return first, *rest, rng.random(25), bounds, x, y, ahead, 0.4, 0.7, adjoint


def flows(rng):
    first, *rest = graph(rng)
    return first, *rest, rng.standard_normal(first.shape), rng.standard_normal(30)


def draining(rng):
    return shared_or_own_penalty(rng), point(rng), rng.random(SIZE), point(rng), np.zeros(SIZE)


def softplus(rng):
    u = 20 * point(rng)
    small = np.exp(-np.abs(u))
    return u, small, np.log1p(small), np.zeros(SIZE), np.zeros(SIZE)


def weighing(rng):
    starts, rows, entries = columns(rng)
    return starts, rows, entries, rng.random(9), ridge(rng)


def sweep(rng):
    W = definite(rng).astype(np.float32)
    return W, np.zeros_like(W), W - 0.1, W + 0.1, rng.permutation(SIZE), rng.permutation(SIZE), 1e-12


ARGUMENTS = {
    separable.total_value: lambda rng: (shared_or_own_penalty(rng), point(rng)),
    separable.total_change: lambda rng: (shared_or_own_penalty(rng), point(rng), point(rng)),
    separable.residuals: lambda rng: (
        shared_or_own_penalty(rng),
        point(rng),
        point(rng),
        0.7,
        np.zeros(SIZE),
        np.zeros(SIZE, bool),
    ),
    separable.dual_scale: lambda rng: (shared_or_own_penalty(rng), 3 * point(rng), point(rng) / 2, ridge(rng)),
    separable.best_decrease: lambda rng: (shared_or_own_penalty(rng), point(rng), point(rng), ridge(rng), 0.7),
    separable.descend_gram: lambda rng: (definite(rng), point(rng), point(rng), penalty(rng), 0.7, 0.0, 3),
    separable.add_weighted_squares: weighing,
    separable.drain_into_proximal_point: draining,
    edges.dual_ascent_step: ascent,
    edges.add_adjoint: flows,
    losses.finish_softplus: softplus,
    covariance.sweep_columns: sweep,
    simplex.simplex_quadratic: lambda rng: (definite(rng), rng.random(SIZE), rng.random(SIZE), 1.0, 1e-9, 50),
}


def test_every_version_in_numpy_is_compared():
    assert {kernel for kernel in KERNELS if kernel.stand_in is not kernel.routine} <= set(ARGUMENTS)


@pytest.mark.parametrize("kernel", ARGUMENTS, ids=lambda kernel: kernel.routine.__name__)
@given(seeds)
def test_a_stand_in_returns_and_writes_what_its_kernel_does(kernel, seed):
    ours = ARGUMENTS[kernel](np.random.default_rng(seed))
    theirs = copy.deepcopy(ours)
    with np.errstate(all="ignore"):
        results = kernel.stand_in(*ours), kernel.compiled(*theirs)
    tolerance = 1e-4 if kernel is covariance.sweep_columns else 1e-10
    for own, other in zip((results[0], *ours), (results[1], *theirs)):
        if own is not None or other is not None:
            np.testing.assert_allclose(own, other, rtol=tolerance, atol=tolerance)


@pytest.fixture(params=["compiled_kernels", "stand_ins"])
def either_way(request):
    request.getfixturevalue(request.param)


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize("stored", [np.ascontiguousarray, np.asfortranarray, sp.csr_array])
@pytest.mark.parametrize("size", [12, 40])
def test_passes_over_data_give_the_dense_products(stored, size):
    rng = np.random.default_rng(size)
    X = rng.standard_normal((2000, 50)) * (rng.random((2000, 50)) < 0.1)
    chosen, weights, matrix = rng.permutation(50)[:size], rng.random(2000), Matrix(stored(X))
    np.testing.assert_allclose(weighted_gram(matrix.values, chosen, weights), (X.T * weights)[chosen] @ X[:, chosen])
    np.testing.assert_array_equal(sp.csr_array(matrix.columns(chosen)).toarray(), X[:, chosen])
    np.testing.assert_allclose(matrix.column_norms, np.linalg.norm(X, axis=0))


@pytest.mark.usefixtures("either_way")
def test_the_adjoint_of_outer_products_is_a_quadratic_form_for_each():
    rng = np.random.default_rng(0)
    U, M = rng.standard_normal((SIZE, 600)), definite(rng)
    np.testing.assert_allclose(OuterProducts(U).adjoint(M.ravel()), np.diag(U.T @ M @ U))


def maximum_cut(lib):
    X, weights = lib.Variable((40, 40), PSD=True), np.random.default_rng(0).standard_normal((40, 40))
    return lib.Problem(lib.Minimize(lib.trace((weights + weights.T) @ X)), [lib.diag(X) == 1])


def multinomial(lib):
    (X, _), W, labels = classification_data(), lib.Variable((6, 3)), np.eye(3)[np.arange(60) % 3]
    loss = lib.sum(lib.log_sum_exp(X @ W, axis=1)) - lib.sum(lib.multiply(labels, X @ W))
    return lib.Problem(lib.Minimize(loss + lib.sum(lib.abs(W))))


@pytest.mark.usefixtures("stand_ins")
@pytest.mark.parametrize("build", [*SMALL_MODELS.values(), maximum_cut, multinomial], ids=lambda build: build.__name__)
def test_a_model_is_solved_without_compiled_code(build):
    problem, twin = build(hp), build(cp)
    problem.solve()
    twin.solve(solver="CLARABEL")
    assert problem.status == "optimal" and problem.value == pytest.approx(twin.value, rel=1e-6, abs=1e-6)
    assert not any(kernel.compiled for kernel in KERNELS)


@pytest.mark.usefixtures("stand_ins")
def test_the_active_set_solver_runs_in_the_interpreter_if_it_is_forced():
    problem, twin = SMALL_MODELS["median_regression"](hp), SMALL_MODELS["median_regression"](cp)
    assert problem.solve(solver="active-set") == pytest.approx(twin.solve(), rel=1e-5)
