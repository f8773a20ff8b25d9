"""Whatever SciPy accepts is either read rightly or refused, before any loop indexes with it."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import LinearOperator
from support import seeds

import hpmodel as hp
from hpmodel.backend.linear.gram import weighted_gram


def sample(seed=0, shape=(12, 8), density=0.3):
    return sp.random_array(shape, density=density, format="csr", random_state=seed)


def strided(array):
    return np.repeat(array, 2)[::2]


def unaligned(array):
    return np.frombuffer(b"\0" + array.tobytes(), array.dtype, offset=1).reshape(array.shape)


def swapped(array):
    return array.astype(array.dtype.newbyteorder())


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def widened(array):
    return array.astype(np.int64 if array.dtype.kind == "i" else np.longdouble)


def narrowed(array):
    return array.astype(np.uint16) if array.dtype.kind == "i" else array


# Each of these returns an array with the same entries, stored in another way.
LAYOUTS = np.copy, strided, unaligned, swapped, read_only, widened, narrowed


@given(seeds, st.sampled_from(["csr", "csc"]), st.tuples(*[st.sampled_from(LAYOUTS)] * 3))
def test_any_layout_ends_in_the_one_form(seed, kind, layouts):
    matrix = sample(seed).asformat(kind)
    expected = matrix.toarray()
    for name, layout in zip(("data", "indices", "indptr"), layouts):
        setattr(matrix, name, layout(getattr(matrix, name)))
    given_arrays = matrix.data, matrix.indices, matrix.indptr
    stored = hp.Constant(matrix).value
    np.testing.assert_array_equal(stored.toarray(), expected)
    assert (stored.indices.dtype, stored.indptr.dtype, stored.dtype) == (np.int32, np.int32, np.float64)
    assert all(now is before for now, before in zip((matrix.data, matrix.indices, matrix.indptr), given_arrays))


def regression(X):
    """Return the optimal value of a sparse logistic regression on the features X."""
    y = np.sign(np.sin(np.arange(X.shape[0])))
    w = hp.Variable(X.shape[1])
    return hp.Problem(hp.Minimize(hp.mean(hp.logistic(hp.multiply(y, X @ w))) + 1e-4 * hp.norm1(w))).solve()


@pytest.fixture(scope="module")
def borrowed():
    """Return a matrix too large to be copied, so that the kernels see the user's own arrays, and its regression."""
    X = sample(shape=(30_000, 100), density=0.1)
    return X, regression(X)


@pytest.mark.parametrize("name", ["data", "indices", "indptr"])
@pytest.mark.parametrize("layout", [widened, strided, read_only])
def test_large_sparse_data_gives_one_answer_in_any_layout(borrowed, name, layout):
    original, expected = borrowed
    X = original.copy()
    setattr(X, name, layout(getattr(X, name)))
    assert regression(X) == expected


@pytest.mark.parametrize("layout", [unaligned, swapped, read_only, np.asfortranarray])
def test_large_dense_data_gives_one_answer_in_any_layout(layout):
    X = np.random.default_rng(0).standard_normal((7000, 40))
    assert regression(layout(X)) == pytest.approx(regression(X))


@pytest.mark.parametrize("name", ["indices", "indptr"])
def test_the_gram_kernel_accepts_index_arrays_of_different_widths(name):
    X = sample(shape=(3000, 50), density=0.05)
    expected = (X.T @ X).toarray()
    setattr(X, name, widened(getattr(X, name)))
    np.testing.assert_allclose(weighted_gram(X, None, np.ones(3000)), expected, atol=1e-12)


def test_a_stale_flag_hides_neither_disorder_nor_duplicates():
    matrix = sp.csr_array(np.array([[1.0, 2.0, 4.0]]))
    assert matrix.has_canonical_format
    matrix.indices[:] = [2, 0, 2]
    stored = hp.Constant(matrix).value
    assert (list(stored.indices), list(stored.data)) == ([0, 2], [2, 5])
    assert list(matrix.indices) == [2, 0, 2]


def test_room_beyond_the_last_entry_is_not_read():
    matrix = sample()
    expected = matrix.toarray()
    matrix.data, matrix.indices = np.append(matrix.data, np.nan), np.append(matrix.indices, 10**6)
    np.testing.assert_array_equal(hp.Constant(matrix).value.toarray(), expected)


# Each case has a sparse format, a function that damages an array of that format, and the expected complaint.
DAMAGE = {
    "an index too large": ("csr", lambda X: X.indices.put(3, 8), "indices holds 8, which is outside 0 to 7"),
    "a negative index": ("csc", lambda X: X.indices.put(3, -1), "indices holds -1"),
    "a block outside": ("bsr", lambda X: X.indices.put(3, 99), "indices holds 99"),
    "falling pointers": ("csr", lambda X: X.indptr.put(9, 0), "indptr does not rise"),
    "a pointer past the end": ("csr", lambda X: X.indptr.put(-1, 999), "indptr holds 999"),
    "too few pointers": ("csr", lambda X: setattr(X, "indptr", X.indptr[:-1]), "indptr has 12 entries where 13"),
    "too few values": ("csr", lambda X: setattr(X, "data", X.data[:-1]), "indptr holds"),
    "a coordinate outside": ("coo", lambda X: X.coords[1].put(0, 50), r"coords\[1\] holds 50"),
    "a list that is longer": ("lil", lambda X: X.rows[0].append(7), "a row has not as many values"),
    "a list that points outside": ("lil", lambda X: (X.rows[0].append(77), X.data[0].append(1.0)), "indices holds 77"),
    "too few diagonals": ("dia", lambda X: setattr(X, "data", X.data[:-1]), "it has not one offset"),
}


@pytest.mark.parametrize(("kind", "damage", "complaint"), DAMAGE.values(), ids=DAMAGE)
def test_a_malformed_array_is_refused_with_the_cause(kind, damage, complaint):
    matrix = sample().asformat(kind)
    damage(matrix)
    with pytest.raises(ValueError, match=f"not a valid sparse array: {complaint}"):
        matrix @ hp.Variable(8)
    with pytest.raises(ValueError, match=complaint):
        hp.Parameter((12, 8)).value = matrix


def test_an_operator_whose_products_have_the_wrong_shape_is_refused():
    operator = LinearOperator((4, 4), matvec=lambda x: np.ones((4, 4)) @ x, matmat=lambda X: X[:, :2])
    with pytest.raises(ValueError, match=r"returned shape \(4, 2\), where \(4, 4\)"):
        operator @ hp.Variable(4)


def test_a_dask_block_that_belies_its_shape_is_refused():
    X = pytest.importorskip("dask.array").ones((20, 3), chunks=(10, 3))
    w = hp.Variable(3)
    loss = hp.sum(hp.logistic(X.map_blocks(lambda block: block[:, :2], dtype=float) @ w))
    with pytest.raises(ValueError, match=r"has shape \(10, 2\), where \(10, 3\)"):
        hp.Problem(hp.Minimize(loss + hp.sum_squares(w))).solve()
