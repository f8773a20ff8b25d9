"""The log det of a sum of sparse or low-rank terms."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from support import assert_agrees, correlation, seeds, solved_by_both

import hpmodel as hp
from hpmodel.backend.functions.spectral.special_cases import NegativeLogDet
from hpmodel.backend.linear.khatri_rao import khatri_rao, symmetric_factor


def incidence(order):
    first, second = np.triu_indices(order, 1)
    edges = np.tile(np.arange(len(first)), 2)
    signs = np.repeat([1.0, -1.0], len(first))
    return sp.csr_matrix((signs, (np.concatenate([first, second]), edges)))


LAPLACIANS = {
    "sparse": lambda library, B, w: B @ library.diag(w) @ B.T,
    "dense": lambda library, B, w: B.toarray() @ library.diag(w) @ B.toarray().T,
    "from the right": lambda library, B, w: B @ (library.diag(w) @ B.T),
    "term by term": lambda library, B, w: sum(w[k] * np.outer(b, b) for k, b in enumerate(B.toarray().T)),
}


def laplacian_model(library, order, spelling="sparse"):
    B = incidence(order)
    w = library.Variable(B.shape[1], nonneg=True)
    laplacian = LAPLACIANS[spelling](library, B, w)
    likelihood = library.log_det(laplacian + np.ones((order, order)) / order)
    return library.Problem(library.Minimize(library.trace(correlation(order) @ laplacian) - likelihood))


@pytest.mark.parametrize("spelling", LAPLACIANS)
def test_each_spelling_of_a_laplacian_agrees_with_cvxpy(spelling):
    assert_agrees(*solved_by_both(lambda library: laplacian_model(library, 9, spelling)))


def test_a_large_laplacian_meets_the_conditions_on_its_effective_resistances():
    order = 60
    problem = laplacian_model(hp, order)
    problem.solve()
    (w,) = problem.variables()
    B = incidence(order).toarray()
    resistances = np.diag(B.T @ np.linalg.pinv(B * w.value @ B.T) @ B)
    costs = np.diag(B.T @ correlation(order) @ B)
    assert (problem.status, problem.result.solver, problem.result.attempts) == ("optimal", "coordinate-descent", ())
    assert (resistances <= costs + 1e-6).all()
    np.testing.assert_allclose(resistances[w.value > 0], costs[w.value > 0], atol=1e-6)


def two_responses(library):
    first, second = np.random.default_rng(0).standard_normal((2, 60, 4))
    x = library.Variable(60, nonneg=True)
    information = first.T @ library.diag(x) @ first + 2 * (second.T @ library.diag(x) @ second)
    return library.Problem(library.Maximize(library.log_det(information) - library.sum(x)))


def test_terms_of_rank_two_agree_with_cvxpy():
    assert_agrees(*solved_by_both(two_responses))


@pytest.mark.parametrize("build", [lambda library: laplacian_model(library, 12), two_responses])
def test_the_gram_matrix_of_outer_products_is_that_of_the_products(build):
    smooth = build(hp).explain()._analysis.form.smooth
    hessian = smooth.at(np.random.default_rng(0).uniform(1, 2, smooth.size)).hessian
    chosen = np.arange(1, smooth.size, 3)
    by_products = np.array([hessian.apply(np.eye(smooth.size)[j])[chosen] for j in chosen])
    np.testing.assert_allclose(hessian.block(chosen), by_products, atol=1e-12)


@given(seeds)
def test_only_outer_products_of_a_vector_with_itself_are_factorised(seed):
    rng = np.random.default_rng(seed)
    left, right = rng.standard_normal((2, 5, 8)) * (rng.random((5, 8)) < 0.5)
    product = khatri_rao(left, right)
    np.testing.assert_array_equal(product.toarray(), np.einsum("ik,jk->ijk", left, right).reshape(25, 8))
    assert symmetric_factor(product) is None
    np.testing.assert_allclose(abs(symmetric_factor(khatri_rao(left, left))).toarray(), np.abs(left))


def test_the_ratio_of_two_matrices_is_their_least_generalised_eigenvalue():
    before = correlation(4)
    root = np.linalg.cholesky(before)
    after = root @ np.diag([-0.5, 1, 2, 3]) @ root.T
    assert NegativeLogDet(4).least_ratio(after.ravel(), before.ravel(), 0.1) == pytest.approx(-0.5)
    assert NegativeLogDet(4).least_ratio(before.ravel(), before.ravel(), 0.1) == 0.1
