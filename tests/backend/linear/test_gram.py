import numpy as np
import scipy.sparse as sp
from hypothesis import given, settings
from support import seeds

from hpmodel.backend.linear.gram import weighted_gram


@given(seeds)
@settings(max_examples=40)
def test_a_sparse_gram_matrix_is_the_dense_product_for_rows_of_every_length(seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((700, 30)) * (rng.random((700, 30)) < rng.random((700, 1)) ** 6)
    chosen, weights = rng.permutation(30)[: rng.choice([1, 2, 3, 4, 5, 17, 30])], rng.integers(-1, 4, 700) / 3
    expected = X[:, chosen].T @ (weights[:, None] * X[:, chosen])
    np.testing.assert_allclose(weighted_gram(sp.csr_array(X), chosen, weights), expected, atol=1e-11)
