"""Douglas-Rachford splitting on spectral terms."""

import numpy as np
import pytest
from support import assert_agrees, correlation, solved_by_both

import hpmodel as hp


def test_splitting_solves_the_latent_graphical_lasso():
    def build(lib):
        S, L = lib.Variable((8, 8), symmetric=True), lib.Variable((8, 8), PSD=True)
        fit = lib.trace(correlation(8) @ (S - L)) - lib.log_det(S - L)
        return lib.Problem(lib.Minimize(fit + 0.1 * lib.sum(lib.abs(S)) + 0.2 * lib.trace(L)))

    assert_agrees(*solved_by_both(build, solver="splitting"))


@pytest.mark.parametrize("shape", [(7, 4), (4, 7)])
def test_splitting_shrinks_singular_values(shape):
    noisy, X = np.random.default_rng(0).standard_normal(shape), hp.Variable(shape)
    hp.Problem(hp.Minimize(hp.sum_squares(X - noisy) / 2 + 2 * hp.normNuc(X))).solve(solver="splitting")
    left, sizes, right = np.linalg.svd(noisy, full_matrices=False)
    np.testing.assert_allclose(X.value, left * np.maximum(sizes - 2, 0) @ right, atol=1e-6)
