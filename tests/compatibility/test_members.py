"""What libraries that are built on CVXPY ask of its objects gets the same answer from hpmodel's."""

import importlib

import cvxpy as cp
import numpy as np
import pytest
from support import ATOMS, example, interior_values, leaves

import hpmodel as hp
from hpmodel.backend.linear.arrays import dense


def ask_both(question):
    return [question(library) for library in (hp, cp)]


QUESTIONS = {
    "dpp": lambda lib: (lib.Parameter(nonneg=True) * lib.abs(lib.Variable())).is_dcp(dpp=True),
    "not dpp": lambda lib: (lib.Parameter() * lib.Parameter() * lib.Variable() <= 1).is_dcp(dpp=True),
    "attributes": lambda lib: [lib.Variable(2, nonneg=True).attributes[name] for name in ("nonneg", "boolean")],
    "curvature": lambda lib: lib.abs(lib.Variable()).curvature == lib.settings.CONVEX,
    "sign": lambda lib: lib.abs(lib.Variable()).sign == lib.settings.NONNEG,
    "piecewise linear": lambda lib: [atom(lib.Variable(2)).is_pwl() for atom in (lib.norm1, lib.norm)],
    "quadratic program": lambda lib: lib.Problem(lib.Minimize(lib.sum_squares(lib.Variable(2)))).is_qp(),
    "semidefinite": lambda lib: (252 * lib.Parameter((2, 2), PSD=True)).is_psd(),
    "class of >>": lambda lib: isinstance(lib.Variable((2, 2)) >> 0, lib.constraints.PSD),
    "class of vstack": lambda lib: isinstance(lib.vstack([lib.Variable(2)] * 2), lib.atoms.affine.vstack.Vstack),
    "size": lambda lib: (
        lib.problems.problem.SizeMetrics(lib.Problem(lib.Minimize(lib.sum(lib.Variable(4))))).num_scalar_variables
    ),
    "integer solvers": lambda lib: (
        "HIGHS" in importlib.import_module(f"{lib.__name__}.reductions.solvers.defines").MI_SOLVERS
    ),
}


@pytest.mark.parametrize("name", QUESTIONS)
def test_a_question_gets_cvxpys_answer(name):
    ours, theirs = ask_both(QUESTIONS[name])
    assert ours == theirs


@pytest.mark.filterwarnings("ignore:solver=")
def test_every_listed_name_of_cvxpys_is_accepted():
    names = [name for name in hp.installed_solvers() if name.isupper()]
    assert "ECOS" in names
    for name in names:
        assert hp.Problem(hp.Minimize(hp.abs(hp.Variable()) + 1)).solve(solver=name) == pytest.approx(1)


def test_a_method_can_be_registered():
    hp.Problem.register_solve("count", lambda problem, extra: len(problem.variables()) + extra)
    assert hp.Problem(hp.Minimize(hp.Variable())).solve(method="count", extra=2) == 3


# The indicator of a simplex is infinite at the points that the differences use.
@pytest.mark.parametrize("name", sorted(set(ATOMS) - {"simplex"}))
def test_a_gradient_matches_central_differences(name):
    rng = np.random.default_rng(0)
    variables = leaves(hp)
    atom = example(hp, name, variables)
    point, direction = interior_values(rng), interior_values(rng)

    def value_at(step):
        for key, variable in variables.items():
            variable.value = point[key] + step * direction[key]
        return np.ravel(atom.value, "F")

    expected = (value_at(1e-6) - value_at(-1e-6)) / 2e-6
    value_at(0)
    slope = sum(
        np.reshape(dense(gradient), (variable.size, -1)).T @ direction[variable.name()].ravel("F")
        for variable, gradient in atom.grad.items()
    )
    np.testing.assert_allclose(slope, expected, rtol=1e-4, atol=1e-5)


def test_the_domain_holds_exactly_where_the_value_is_finite():
    x = hp.Variable(2)
    expression = hp.sqrt(x[0]) + hp.log(1 - x[1])
    for x.value, is_inside in (([1, 0], True), ([-1, 0], False), ([1, 2], False)):
        assert all(constraint.value() for constraint in expression.domain) == is_inside


def test_a_linearisation_is_the_tangent():
    x = hp.Variable(2, value=np.array([1.0, 4.0]))
    tangent = hp.linearize(hp.sum(hp.sqrt(x)))
    x.value = np.array([3.0, 0.0])
    assert tangent.is_affine()
    assert tangent.value == pytest.approx(3 + 2 * 0.5 - 4 * 0.25)


@pytest.mark.parametrize(
    "attributes",
    [
        *({name: True} for name in ("nonneg", "nonpos", "symmetric", "PSD", "NSD", "diag", "integer", "boolean")),
        *({name: True} for name in ("complex", "imag", "hermitian")),
        {"bounds": [-0.5, 1]},
    ],
    ids=str,
)
def test_a_projection_is_cvxpys(attributes):
    rng = np.random.default_rng(0)
    values = 2 * rng.standard_normal((3, 3)) + 1j * rng.standard_normal((3, 3))
    ours, theirs = ask_both(lambda library: library.Variable((3, 3), **attributes).project(values))
    np.testing.assert_allclose(ours, dense(theirs), atol=1e-12)
