"""Data in any container gives the same answer, and bad data is refused with its place."""

from operator import methodcaller

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from support import seeds

import hpmodel as hp


def with_duplicates(X):
    """Return X as a CSR array that stores each entry as two halves, in falling order and with 64-bit indices."""
    rows = sp.csr_array(X)
    halves = np.concatenate([np.r_[part, part][::-1] for part in np.split(rows.data / 2, rows.indptr[1:-1])])
    columns = np.concatenate([np.r_[part, part][::-1] for part in np.split(rows.indices, rows.indptr[1:-1])])
    return sp.csr_array((halves, columns.astype(np.int64), 2 * rows.indptr.astype(np.int64)), shape=X.shape)


DTYPES = ("uint8", "bool", "float32", ">f8", "object")
SPARSE_CLASSES = ("csr_matrix", "csc_array", "coo_array", "lil_matrix", "dok_array", "bsr_array")
CONTAINERS = {
    "list": lambda X: X.tolist(),
    "read_only": lambda X: np.broadcast_to(X, X.shape),
    "fortran": np.asfortranarray,
    "strided": lambda X: np.repeat(X, 2, axis=1)[:, ::2],
    "matrix": lambda X: X.view(np.matrix),
    "unmasked": np.ma.masked_array,
    "duplicates": with_duplicates,
    "frame": lambda X: pd.DataFrame(X, index=np.arange(len(X))[::-1]),
    "nullable": lambda X: pd.DataFrame(X).astype("Int64").astype({0: "boolean"}),
}
CONTAINERS |= {dtype: methodcaller("astype", dtype) for dtype in DTYPES}
CONTAINERS |= {name: getattr(sp, name) for name in SPARSE_CLASSES}


def fit(features, y):
    """Return the weights of a logistic regression with an elastic net."""
    w = hp.Variable(5)
    loss = hp.sum(hp.logistic(-hp.multiply(y, hp.matmul(features, w))))
    hp.Problem(hp.Minimize(loss + hp.sum_squares(w) + 0.3 * hp.norm1(w))).solve(tol=1e-13)
    return w.value


@pytest.mark.parametrize("name", CONTAINERS)
@settings(max_examples=3)
@given(seeds)
def test_every_container_gives_the_same_answer_and_is_left_alone(name, seed):
    rng = np.random.default_rng(seed)
    X = rng.integers(0, 2, (30, 5)).astype(float)
    y = rng.choice([-1, 1], 30)
    stored = CONTAINERS[name](X.copy())
    indices_before = stored.indices.copy() if name == "duplicates" else None
    np.testing.assert_allclose(fit(stored, pd.Series(y, dtype="Int8")), fit(X, y), atol=1e-7)
    np.testing.assert_array_equal(np.asarray(stored.toarray() if sp.issparse(stored) else stored, float), X)
    assert indices_before is None or np.array_equal(stored.indices, indices_before)


def test_a_memory_map_is_read_in_place(tmp_path):
    X = np.random.default_rng(0).standard_normal((2000, 5))
    y = np.tile([-1, 1], 1000)
    np.save(tmp_path / "X.npy", X)
    np.testing.assert_allclose(fit(np.load(tmp_path / "X.npy", mmap_mode="r"), y), fit(X, y), atol=1e-9)


@pytest.mark.parametrize(
    ("data", "error", "message"),
    [
        (np.array([[1, 2], [np.nan, 3]]), ValueError, r"NaN.* at \[1, 0\]"),
        (sp.csr_array([[0, 2], [0, np.inf]]), ValueError, r"infinite value at \[1, 1\]"),
        (np.ma.masked_array(np.eye(2), [[0, 1], [0, 0]]), ValueError, r"masked value at \[0, 1\]"),
        (pd.DataFrame({"a": [1, None], "b": [1, 2]}, dtype="Int64"), ValueError, r"missing value at \[1, 0\]"),
        (pd.DataFrame({"a": [1, 2], "b": ["1", "x"]}), TypeError, r"text at \[0, 1\]"),
        (np.array([["1", "2"]]), TypeError, "text"),
        ([[1, 2], [3]], ValueError, "different lengths"),
        (np.ones((2, 3)), ValueError, r"shapes \(2, 3\) and \(2,\)"),
    ],
)
def test_bad_data_fails_at_once_and_names_the_place(data, error, message):
    with pytest.raises(error, match=message):
        hp.matmul(data, hp.Variable(2))


def test_infinity_is_fine_as_a_bound():
    x = hp.Variable(3, bounds=([-np.inf, 0, 0], None))
    hp.Problem(hp.Minimize(hp.sum_squares(x - [-2, 2, 3])), [x <= [1, np.inf, 1], x[0] + x[1] >= -np.inf]).solve()
    np.testing.assert_allclose(x.value, [-2, 2, 1])


def test_common_slips_say_what_to_write():
    x = hp.Variable(3)
    with pytest.raises(TypeError, match=r"hp.matmul\(frame, w\)"):
        pd.DataFrame(np.eye(3)) @ x
    with pytest.warns(UserWarning, match=r"broadcast to shape \(3, 3\)"):
        x - np.ones((3, 1))
    with pytest.raises(TypeError, match="two constraints"):
        assert 0 <= x <= 1
    with pytest.raises(ValueError, match="must be a scalar"):
        hp.Minimize(x)
    with pytest.raises(ValueError, match="divides by zero"):
        hp.Problem(hp.Minimize(hp.sum(x) / 0)).solve()


def test_quad_form_allows_rounding_and_reports_a_true_negative_eigenvalue():
    samples = np.random.default_rng(0).standard_normal((5, 30)) * np.geomspace(1e-4, 1e4, 30)
    assert hp.quad_form(hp.Variable(30), np.cov(samples.T)).is_convex()
    assert hp.quad_form(hp.Variable(30), -sp.csr_array(np.cov(samples.T))).is_concave()
    with pytest.raises(hp.DCPError, match="eigenvalue -1,"):
        hp.quad_form(hp.Variable(2), np.array([[1, 2], [2, 1]]))


def test_a_model_too_large_for_the_machine_is_refused_before_it_allocates():
    with pytest.raises(MemoryError, match="GiB.*diagonal matrix"):
        hp.Problem(hp.Minimize(hp.norm(hp.diag(hp.Variable(2_000_000)) - 1, "fro"))).solve()
    with pytest.raises(MemoryError, match="GiB.*entries of X"):
        hp.Problem(hp.Maximize(hp.sum(hp.Variable((10**6, 10**6), name="X")[0]))).solve()
