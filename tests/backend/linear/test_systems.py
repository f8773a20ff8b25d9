"""Dense factorisations."""

import numpy as np
import pytest

from hpmodel.backend.linear.cholesky import Cholesky
from hpmodel.backend.linear.eigenvalues import least_eigenvalue


def test_large_factorisations_match_lapack():
    rows = np.random.default_rng(0).standard_normal((700, 610))
    gram, right = rows.T @ rows, np.arange(610.0)
    for cholesky in (Cholesky(gram), Cholesky.of_rows(rows)):
        np.testing.assert_allclose(cholesky.solve(right), np.linalg.solve(gram, right), rtol=1e-8)
    spiked = np.diag(np.linspace(0, 1, 610)) - np.outer(rows[0], rows[0]) / 300
    assert least_eigenvalue(spiked[None]) == pytest.approx(np.linalg.eigvalsh(spiked)[0], rel=1e-6)
