"""The ordering and the supernodal factorisation, against LAPACK and SuperLU."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from scipy.sparse.linalg import splu
from support import seeds

from hpmodel.backend.kernels import elimination, minimum_degree, supernodal
from hpmodel.backend.linear.ordering import minimum_degree_ordering
from hpmodel.backend.linear.quasidefinite import QuasidefiniteMatrix

KERNELS = [
    minimum_degree.eliminate,
    elimination.walk_rows,
    elimination.postorder,
    elimination.group_into_panels,
    supernodal.factorise_panels,
    supernodal.solve_panels,
]


def random_rows(rng, height, width):
    """A sparse matrix with a dense block and perhaps a dense column, so that there are wide panels and hubs."""
    rows = rng.standard_normal((height, width)) * (rng.random((height, width)) < rng.choice([0, 0.03, 0.3]))
    block = rows[: rng.integers(height + 1), : rng.integers(width + 1)]
    block[...] = rng.standard_normal(block.shape)
    rows[:, -1] += rng.integers(2)
    return sp.coo_array(rows)


def assert_solves_like_lapack(rng, height, width):
    rows = random_rows(rng, height, width)
    signs = np.r_[np.ones(width), -np.ones(height)]
    pattern = width + rows.row, rows.col
    matrix = QuasidefiniteMatrix(*pattern, signs, minimum_degree_ordering(len(signs), *pattern))
    # The second factorisation reuses the pattern.
    for _ in range(2):
        entries = rng.standard_normal(rows.nnz)
        diagonal = signs * rng.uniform(0.1, 2, len(signs))
        right_side = rng.standard_normal(len(signs))
        matrix.factorise(entries, diagonal, np.ones(len(signs)))
        lower = sp.coo_array((entries, pattern), shape=(len(signs),) * 2).toarray()
        expected = np.linalg.solve(lower + lower.T + np.diag(diagonal), right_side)
        # An allowed residual as large as the right side rules out refinement, which could hide a wrong factor.
        np.testing.assert_allclose(matrix.solve(right_side, 1.0)[0], expected, atol=1e-9)


@given(seeds)
def test_the_compiled_factorisation_solves_like_lapack(seed):
    for kernel in KERNELS:
        kernel.compile()
    rng = np.random.default_rng(seed)
    assert_solves_like_lapack(rng, *rng.integers(1, 250, 2))


@pytest.mark.parametrize("seed", range(6))
def test_so_does_the_interpreted_one(seed, monkeypatch):
    for kernel in KERNELS:
        monkeypatch.setattr(kernel, "compiled", kernel.routine)
    assert_solves_like_lapack(np.random.default_rng(seed), 25, 18)


@given(seeds)
def test_the_counts_are_those_of_the_cholesky_factor(seed):
    rng = np.random.default_rng(seed)
    lower = np.tril(rng.random((60, 60)) < rng.choice([0.02, 0.1]), -1)
    ordering = minimum_degree_ordering(60, *np.nonzero(lower))
    nodes = np.argsort(ordering.positions)
    assert sorted(ordering.positions) == list(range(60))
    # With negative entries off the diagonal, nothing cancels in the factor.
    factor = np.linalg.cholesky((100 * np.eye(60) - lower - lower.T)[np.ix_(nodes, nodes)])
    np.testing.assert_array_equal(ordering.counts, np.count_nonzero(factor, axis=0) - 1)


def test_a_mesh_fills_in_about_as_little_as_under_exact_minimum_degree():
    path = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(40, 40))
    laplacian = sp.csc_matrix(sp.kronsum(path, path))
    lower = sp.coo_array(sp.tril(laplacian, -1))
    exact = splu(laplacian, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    assert minimum_degree_ordering(1600, lower.row, lower.col).entries < 1.2 * exact.L.nnz


def test_refinement_mends_a_pivot_that_rounding_has_spoilt():
    # Eliminating the row first adds 1e18 to diagonal entries of one.
    signs = np.array([1.0, 1.0, -1.0])
    pattern = np.array([2, 2]), np.array([0, 1])
    ordering = minimum_degree_ordering(3, *pattern)._replace(
        positions=np.array([1, 2, 0]), parents=np.array([1, 2, -1]), counts=np.array([2, 1, 0])
    )
    matrix = QuasidefiniteMatrix(*pattern, signs, ordering)
    matrix.factorise(np.ones(2), np.array([1.0, 1.0, -1e-18]), np.ones(3))
    np.testing.assert_allclose(matrix.solve(np.array([3.0, 1.0, 0.0]), 1e-12)[0], [1, -1, 2], atol=1e-9)


def test_an_overflow_is_noticed():
    pattern = np.array([1]), np.array([0])
    matrix = QuasidefiniteMatrix(*pattern, np.array([1.0, -1.0]), minimum_degree_ordering(2, *pattern))
    with pytest.raises(np.linalg.LinAlgError):
        matrix.factorise(np.array([np.inf]), np.array([1.0, -1.0]), np.ones(2))


def test_rows_that_tie_each_period_together_do_not_fill_a_long_horizon():
    """Units with ramps share one row in each period. Eliminating unit by unit would fill every unit's chain."""
    units, periods = 300, 48
    ramps = sp.kron(sp.eye_array(units), sp.eye_array(periods - 1, periods) + sp.eye_array(periods - 1, periods, k=1))
    totals = sp.kron(np.ones((1, units)), sp.eye_array(periods))
    shared = sp.block_diag([totals] * 4)
    local = sp.hstack([sp.eye_array(units * periods)] * 4)
    rows = sp.vstack([sp.kron([[1, 0, 0, 0]], ramps), shared, local], format="coo")
    ordering = minimum_degree_ordering(sum(rows.shape), rows.shape[1] + rows.row, rows.col)
    assert ordering.entries < 5 * rows.nnz


def test_a_row_of_dense_data_waits_for_its_small_neighbours():
    """Each of 500 clusters is a clique of five nodes, of which only the first is tied to 30 hubs."""
    cliques = sp.kron(sp.eye_array(500), np.tri(5, k=-1))
    data = sp.kron(np.ones((30, 500)), np.eye(1, 5))
    lower = sp.vstack([cliques, data], format="coo")
    lower.eliminate_zeros()
    ordering = minimum_degree_ordering(2530, lower.row, lower.col)
    assert ordering.entries == lower.nnz + 30 * 29 / 2
