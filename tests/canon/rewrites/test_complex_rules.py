"""Complex models give the answers of closed forms and of CVXPY, and keep their structure."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from scipy.sparse.linalg import aslinearoperator
from support import seeds

import hpmodel as hp


def normal(rng, *shape):
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


def hermitian(rng, order):
    matrix = normal(rng, order, order)
    return matrix + matrix.conj().T


def shrunk(values, threshold):
    """The proximal point of the complex ℓ1 norm keeps each phase and shortens each modulus."""
    return values * np.maximum(1 - threshold / np.abs(values), 0)


@settings(max_examples=10)
@given(seeds)
@pytest.mark.parametrize("penalty", [hp.norm1, lambda z: hp.sum(hp.abs(z)), lambda z: hp.norm(hp.conj(z), 1)])
def test_a_complex_lasso_runs_as_a_group_lasso(penalty, seed):
    rng = np.random.default_rng(seed)
    basis, _ = np.linalg.qr(normal(rng, 12, 8))
    measured = normal(rng, 12)
    z = hp.Variable(8, complex=True)
    problem = hp.Problem(hp.Minimize(hp.sum_squares(basis @ z - measured) / 2 + penalty(z)))
    problem.solve()
    assert problem.result.solver == "group-descent"
    assert problem.result.gap < 1e-6
    np.testing.assert_allclose(z.value, shrunk(basis.conj().T @ measured, 1), atol=1e-3)


@pytest.mark.parametrize("container", [np.asarray, sp.csr_array, sp.coo_matrix, aslinearoperator, np.ndarray.tolist])
def test_least_squares_takes_complex_data_in_any_container(container):
    rng = np.random.default_rng(0)
    matrix, measured = normal(rng, 9, 4), normal(rng, 9)
    z = hp.Variable(4, complex=True)
    hp.Problem(hp.Minimize(hp.sum_squares(container(matrix) @ z - measured))).solve()
    np.testing.assert_allclose(z.value, np.linalg.lstsq(matrix, measured, rcond=None)[0], atol=1e-6)


def test_a_large_complex_operator_keeps_its_imaginary_part():
    phases = np.exp(1j * np.arange(300))
    z = hp.Variable(300, complex=True)
    hp.Problem(hp.Minimize(hp.sum_squares(aslinearoperator(sp.diags_array(phases)) @ z - 1))).solve()
    np.testing.assert_allclose(z.value, phases.conj(), atol=1e-6)


@settings(max_examples=8)
@given(seeds)
def test_the_least_energy_of_a_state_is_the_least_eigenvalue(seed):
    energy = hermitian(np.random.default_rng(seed), 4)
    state = hp.Variable((4, 4), hermitian=True)
    is_state = [state >> 0, hp.real(hp.trace(state)) == 1]
    problem = hp.Problem(hp.Minimize(hp.real(hp.trace(energy @ state))), is_state)
    least = np.linalg.eigvalsh(energy)[0]
    assert problem.solve() == pytest.approx(least, abs=1e-6)
    np.testing.assert_allclose(state.value, state.value.conj().T)
    np.testing.assert_allclose(is_state[0].dual_value, energy - least * np.eye(4), atol=1e-4)


def test_a_complex_equality_has_a_complex_multiplier():
    z = hp.Variable(2, complex=True)
    pinned = z == np.array([1 + 2j, -3j])
    hp.Problem(hp.Minimize(hp.sum_squares(z)), [pinned]).solve()
    np.testing.assert_allclose(pinned.dual_value, [-2 - 4j, 6j], atol=1e-6)


def test_an_imaginary_variable_has_no_real_part():
    z = hp.Variable(imag=True)
    assert hp.Problem(hp.Minimize(hp.abs(z - (3 + 4j)))).solve() == pytest.approx(3)
    assert z.value == pytest.approx(4j, abs=1e-3)


def test_an_infeasible_complex_model_names_the_users_constraints():
    z = hp.Variable(complex=True, name="z")
    problem = hp.Problem(hp.Minimize(0), [hp.abs(z) <= 1, z == 2j])
    with pytest.warns(hp.SolverWarning, match=r"abs\(z\) <= 1; z == 2j"):
        problem.solve()
    assert problem.status == "infeasible"
    assert z.value is None


def denoising():
    z = hp.Variable(3, complex=True)
    signal = hp.Parameter(3, complex=True, value=np.array([3 + 4j, 0.1j, -2]))
    weight = hp.Parameter(nonneg=True, value=1.0)
    return z, signal, weight, hp.Problem(hp.Minimize(hp.sum_squares(z - signal) / 2 + weight * hp.norm1(z)))


def test_solving_again_follows_a_complex_parameter():
    z, signal, _, problem = denoising()
    rng = np.random.default_rng(0)
    for _ in range(4):
        signal.value = 2 * normal(rng, 3)
        problem.solve()
        np.testing.assert_allclose(z.value, shrunk(signal.value, 1), atol=1e-4)


def test_a_path_holds_complex_solutions():
    z, signal, weight, problem = denoising()
    path = problem.solve_path(weight, [3.0, 1.0])
    np.testing.assert_allclose(path.solutions[z], [shrunk(signal.value, 3), shrunk(signal.value, 1)], atol=1e-4)


def test_derivatives_match_differences_of_the_closed_form():
    z, signal, _, problem = denoising()
    problem.solve(requires_grad=True)
    signal.delta = np.array([1 - 2j, 1j, 0.5j])
    problem.derivative()
    change = (shrunk(signal.value + 1e-6 * signal.delta, 1) - shrunk(signal.value, 1)) / 1e-6
    np.testing.assert_allclose(z.delta, change, atol=1e-4)

    z.gradient = np.array([2j, 1, 1 + 1j])
    problem.backward()
    assert np.vdot(signal.gradient, signal.delta).real == pytest.approx(np.vdot(z.gradient, change).real, abs=1e-4)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda problem: pickle.loads(pickle.dumps(problem))])
def test_a_solved_complex_problem_can_be_duplicated(duplicate):
    *_, problem = denoising()
    value = problem.solve()
    assert duplicate(problem).solve() == pytest.approx(value)


@pytest.mark.parametrize(
    "misuse",
    [lambda z: z <= 1, hp.exp, hp.max, hp.log, hp.Minimize],
    ids=["order", "exp", "max", "log", "objective"],
)
def test_what_has_no_complex_meaning_is_refused(misuse):
    with pytest.raises((ValueError, TypeError), match=r"[Cc]omplex|real"):
        misuse(hp.Variable(complex=True))


def test_the_bridge_keeps_the_structure_of_a_complex_model():
    signal = np.array([3 + 4j, 0.1j, -2])
    z = cp.Variable(3, complex=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(z - signal) / 2 + cp.norm1(z)))
    assert hp.from_cvxpy(problem).explain().solvers[0] == "group-descent"
    hp.register_with_cvxpy()
    problem.solve(method="hpmodel")
    np.testing.assert_allclose(z.value, shrunk(signal, 1), atol=1e-4)
