"""What every exported atom must satisfy, and what every oracle that an atom lowers to must satisfy.

The atoms are compared with CVXPY on their examples. The oracles are checked against definitions, on one random row.
"""

import cvxpy as cp
import numpy as np
import pytest
from support import ATOMS, assert_agrees, example, interior_values, leaves, solved_by_both

import hpmodel as hp
from hpmodel.backend.functions.epigraph import Epigraph
from hpmodel.backend.functions.scalar_composition import composed
from hpmodel.backend.functions.sorted_sum import SortedSum
from hpmodel.canon.lowering import Lowering

# An oracle takes one weight or step for each row, and these tests use a single row.
ONE = np.ones(1)

# This step for central differences keeps both the truncation error and the rounding error far below the tolerances.
DIFFERENCE_STEP = 1e-6

every_atom = pytest.mark.parametrize("name", ATOMS)


def example_at(library, name, values):
    variables = leaves(library)
    for key, variable in variables.items():
        variable.value = values[key]
    return example(library, name, variables)


@every_atom
def test_shape_value_and_curvature_match_cvxpy(name):
    values = interior_values(np.random.default_rng(0))
    # The example of simplex is finite only if v adds up to 3.
    values["v"] *= 3 / values["v"].sum()
    ours = example_at(hp, name, values)
    theirs = example_at(cp, name, values)
    assert ours.shape == theirs.shape
    np.testing.assert_allclose(ours.value, np.reshape(theirs.value, theirs.shape), rtol=1e-9, atol=1e-12)
    assert ours.is_convex() == theirs.is_convex()
    assert ours.is_concave() == theirs.is_concave()
    if ours.is_nonneg():
        assert np.all(ours.value >= 0)
    if theirs.is_nonneg():
        assert ours.is_nonneg()


@every_atom
@pytest.mark.parametrize("place", ["objective", "constraint"])
def test_a_model_with_the_atom_matches_cvxpy(name, place):
    targets = interior_values(np.random.default_rng(1))
    # This target lies outside most domains, so the solve has to respect them.
    targets["v"][0] = -0.5

    def build(library):
        variables = leaves(library)
        atom = example(library, name, variables)
        cost = library.sum(atom if atom.is_convex() else -atom)
        distance = sum(library.sum_squares(variables[key] - targets[key]) for key in variables)
        if place == "objective":
            return library.Problem(library.Minimize(distance + cost))
        bound = library.Variable()
        return library.Problem(library.Minimize(distance + 0.7 * bound), [cost <= bound])

    assert_agrees(*solved_by_both(build))


def collect_oracles():
    """Return the oracles that the examples lower to, and some that no example reaches, by a label for the test."""
    oracles = {}
    for name in ATOMS:
        lowering = Lowering()
        lowering.form(example(hp, name, leaves(hp)))
        for number, application in enumerate(lowering.applications):
            oracles[f"{name}-{number}"] = application.function
    for exponent in (-2.5, 0.3, 3, 4):
        oracles[f"power{exponent}"] = hp.power(hp.Variable(), exponent)._oracle()
    oracles["squared_hinge"] = hp.square(hp.pos(hp.Variable()))._oracle()
    return oracles


def fused_oracles():
    """Return oracles that stand for several atoms at once."""
    t = hp.Variable()
    log, exp, logistic, square = (atom(t)._oracle() for atom in (hp.log, hp.exp, hp.logistic, hp.square))
    return {
        "log_of_complement": composed(log, -1.0, 1.0, exp),
        "log_of_parabola": composed(log, -2.0, 3.0, square),
        "squared_logistic": composed(square, 1.5, 0.2, logistic),
        "logistic_of_logistic": composed(logistic, 2.0, -1.0, logistic),
        "exp_of_logistic": composed(exp, 0.5, 0.0, logistic),
        "sorted_sum": SortedSum(np.array([3.0, 1.0, 1.0, -0.5])),
        "sorted_norm": SortedSum(np.array([2.0, 1.0, 0.5, 0.0]), is_absolute=True),
    }


ORACLES = collect_oracles() | fused_oracles()
SMOOTH_ORACLES = {label: function for label, function in ORACLES.items() if function.is_smooth}
PROXIMABLE_ORACLES = {label: function for label, function in ORACLES.items() if function.name != "quad_form"}
PROXIMABLE_ORACLES |= {f"epigraph-{label}": Epigraph(function) for label, function in PROXIMABLE_ORACLES.items()}

every_oracle = pytest.mark.parametrize("function", ORACLES.values(), ids=ORACLES)
every_smooth_oracle = pytest.mark.parametrize("function", SMOOTH_ORACLES.values(), ids=SMOOTH_ORACLES)
every_proximable_oracle = pytest.mark.parametrize("function", PROXIMABLE_ORACLES.values(), ids=PROXIMABLE_ORACLES)

# A proximal point may lie on the edge of the domain, where derivatives overflow. A solve silences NumPy too.
ignore_floating_point_errors = np.errstate(all="ignore")


def random_interior_point(function, rng, spread=1.0):
    point = 2 * spread * rng.standard_normal(function.width)
    if function.domain() is None:
        return point
    in_domain, _ = function.prox(point, ONE)
    return in_domain + 0.2 * function.interior_point(function.width)


def central_difference(quantity, point, direction):
    """Estimate the derivative of `quantity(point)` along the direction."""
    offset = DIFFERENCE_STEP * direction
    return (quantity(point + offset) - quantity(point - offset)) / (2 * DIFFERENCE_STEP)


@every_smooth_oracle
@ignore_floating_point_errors
def test_derivatives_match_finite_differences(function):
    rng = np.random.default_rng(2)
    weight = 1.5 * ONE

    def weighted_value_at(u):
        value, _, _ = function.expand(u, weight)
        return weight * value

    def gradient_at(u):
        _, gradient, _ = function.expand(u, weight)
        return gradient

    for _ in range(5):
        u = random_interior_point(function, rng)
        direction = rng.standard_normal(function.width)
        value, gradient, hessian = function.expand(u, weight)
        np.testing.assert_allclose(value, function.value(u))
        slope = central_difference(weighted_value_at, u, direction)
        np.testing.assert_allclose(slope, gradient @ direction, rtol=1e-5, atol=1e-7)
        hessian_product = central_difference(gradient_at, u, direction)
        np.testing.assert_allclose(hessian_product, hessian.apply(direction), rtol=1e-4, atol=1e-6)


@every_proximable_oracle
@ignore_floating_point_errors
def test_the_proximal_point_is_optimal_and_its_jacobian_is_right(function):
    rng = np.random.default_rng(3)
    for step in (0.05, 1.0, 4.0):
        v = 2 * rng.standard_normal(function.width)
        direction = rng.standard_normal(function.width)
        assert_prox_is_right(function, v, step, direction, rng)


def assert_prox_is_right(function, v, step, direction, rng):
    def proximal_objective(z):
        return step * function.value(z)[0] + np.sum((z - v) ** 2) / 2

    def proximal_point(centre, step=step):
        point, _ = function.prox(centre, step * ONE)
        return point

    z, jacobian = function.prox(v, step * ONE)
    minimum = proximal_objective(z)
    assert np.isfinite(minimum)
    for spread in (1e-3, 1e-1, 1.0):
        # Other proximal points are rivals that are sure to lie in the domain.
        rival = proximal_point(v + spread * rng.standard_normal(len(v)), step * rng.uniform(0.5, 2))
        assert proximal_objective(rival) >= minimum - 1e-9
    # The oracle returns the Jacobian of v - prox(v).
    expected = direction - central_difference(proximal_point, v, direction)
    np.testing.assert_allclose(expected, jacobian.apply(direction), atol=1e-4)


@every_oracle
@ignore_floating_point_errors
def test_fenchel_young_holds_with_equality_at_a_subgradient(function):
    rng = np.random.default_rng(4)
    if function.is_smooth:
        u = random_interior_point(function, rng)
        _, subgradient, _ = function.expand(u, ONE)
    else:
        v = 2 * rng.standard_normal(function.width)
        u, _ = function.prox(v, ONE)
        # The factor keeps rounding from putting the subgradient just outside the conjugate's domain.
        subgradient = (v - u) * (1 - 1e-13)
    conjugate = function.conjugate(subgradient)[0]
    if function.name.startswith(("perspective", "quad_form")):
        # These oracles do not compute their conjugates, and so claim no duality gap.
        assert conjugate == np.inf
    else:
        assert function.value(u)[0] + conjugate == pytest.approx(u @ subgradient, abs=1e-8)


@every_oracle
@ignore_floating_point_errors
def test_no_sample_violates_a_declared_constant(function):
    rng = np.random.default_rng(5)
    for spread in np.geomspace(0.03, 3, 40):
        u = random_interior_point(function, rng, spread)
        other = random_interior_point(function, rng, spread)
        direction = rng.standard_normal(function.width)
        change = abs(function.value(u)[0] - function.value(other)[0])
        assert change <= function.facts.lipschitz * (np.linalg.norm(u - other) + 1e-12)
        if function.is_smooth:
            assert_derivatives_obey_the_facts(function, u, direction / np.linalg.norm(direction))


def assert_derivatives_obey_the_facts(function, u, direction):
    """Check the first three derivatives along a unit direction against the declared constants."""

    def second_derivative_at(point):
        _, _, hessian = function.expand(point, ONE)
        return direction @ hessian.apply(direction)

    _, gradient, _ = function.expand(u, ONE)
    first = gradient @ direction
    second = second_derivative_at(u)
    third = central_difference(second_derivative_at, u, direction)

    facts = function.facts
    assert facts.strong_convexity - 1e-12 <= second <= facts.smoothness + 1e-12
    assert abs(third) <= facts.concordance * (second ** (facts.concordance_order / 2) * 1.001 + 1e-12) + 1e-7
    assert first**2 <= facts.barrier * (second * 1.0001 + 1e-12)
