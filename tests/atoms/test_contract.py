"""One contract for every exported atom, and one for every oracle that an atom lowers to."""

import cvxpy as cp
import numpy as np
import pytest
from support import ATOMS, assert_agrees, both, example, interior_values, leaves

import hpmodel as hp
from hpmodel.backend.functions.epigraph import Epigraph
from hpmodel.canon.lowering import Lowering

every_atom = pytest.mark.parametrize("name", ATOMS)


@every_atom
def test_shape_value_and_curvature_match_cvxpy(name):
    values = interior_values(np.random.default_rng(0))
    values["v"] *= 3 / values["v"].sum()
    built = []
    for library in (hp, cp):
        variables = leaves(library)
        for key, variable in variables.items():
            variable.value = values[key]
        built.append(example(library, name, variables))
    ours, theirs = built
    assert ours.shape == theirs.shape
    np.testing.assert_allclose(ours.value, np.reshape(theirs.value, theirs.shape), rtol=1e-9, atol=1e-12)
    assert (ours.is_convex(), ours.is_concave()) == (theirs.is_convex(), theirs.is_concave())
    assert not ours.is_nonneg() or np.all(ours.value >= 0)
    assert ours.is_nonneg() or not theirs.is_nonneg()


@every_atom
@pytest.mark.parametrize("place", ["objective", "constraint"])
def test_a_model_with_the_atom_matches_cvxpy(name, place):
    targets = interior_values(np.random.default_rng(1))
    targets["v"][0] = -0.5  # outside most domains

    def build(library):
        variables = leaves(library)
        atom = example(library, name, variables)
        cost = library.sum(atom if atom.is_convex() else -atom)
        distance = sum(library.sum_squares(variables[key] - targets[key]) for key in variables)
        if place == "objective":
            return library.Problem(library.Minimize(distance + cost))
        level = library.Variable()
        return library.Problem(library.Minimize(distance + 0.7 * level), [cost <= level])

    assert_agrees(*both(build))


def _oracles():
    found = {}
    for name in ATOMS:
        lowering = Lowering()
        lowering.form(example(hp, name, leaves(hp)))
        for place, application in enumerate(lowering.applications):
            found[f"{name}-{place}"] = application.function
    for exponent in (-2.5, 0.3, 3, 4):
        found[f"power{exponent}"] = hp.power(hp.Variable(), exponent)._oracle()
    found["squared_hinge"] = hp.square(hp.pos(hp.Variable()))._oracle()
    return found


ORACLES = _oracles()
every_oracle = pytest.mark.parametrize("function", ORACLES.values(), ids=ORACLES)
smooth = {name: function for name, function in ORACLES.items() if function.is_smooth}
every_smooth_oracle = pytest.mark.parametrize("function", smooth.values(), ids=smooth)
proximable = {name: f for name, f in ORACLES.items() if f.name != "quad_form"}
proximable |= {f"epigraph-{name}": Epigraph(function) for name, function in proximable.items()}
every_proximable_oracle = pytest.mark.parametrize("function", proximable.values(), ids=proximable)

ONE = np.ones(1)


def inside(function, rng, spread=1.0):
    if function.domain() is None:
        return 2 * spread * rng.standard_normal(function.width)
    return function.prox(2 * spread * rng.standard_normal(function.width), ONE)[0] + 0.2 * function.interior_point(
        function.width
    )


@every_smooth_oracle
@np.errstate(all="ignore")  # as in a solve: a proximal point may lie on the edge of the domain
def test_derivatives_match_finite_differences(function):
    rng = np.random.default_rng(2)
    for _ in range(5):
        u, d, h = inside(function, rng), rng.standard_normal(function.width), 1e-6
        value, gradient, hessian = function.expand(u, 1.5 * ONE)
        (above, up, _), (below, down, _) = (function.expand(u + side * h * d, 1.5 * ONE) for side in (1, -1))
        np.testing.assert_allclose(value, function.value(u))
        np.testing.assert_allclose(1.5 * (above - below) / (2 * h), gradient @ d, rtol=1e-5, atol=1e-7)
        np.testing.assert_allclose((up - down) / (2 * h), hessian.apply(d), rtol=1e-4, atol=1e-6)


@every_proximable_oracle
@np.errstate(all="ignore")
def test_the_proximal_point_is_optimal_and_its_jacobian_is_right(function):
    rng = np.random.default_rng(3)
    for step in (0.05, 1.0, 4.0):
        v, d, h = 2 * rng.standard_normal(function.width), rng.standard_normal(function.width), 1e-6
        z, jacobian = function.prox(v, step * ONE)
        best = step * function.value(z)[0] + np.sum((z - v) ** 2) / 2
        assert np.isfinite(best)
        for spread in (1e-3, 1e-1, 1.0):
            rival = function.prox(v + spread * rng.standard_normal(len(v)), step * ONE * rng.uniform(0.5, 2))[0]
            assert step * function.value(rival)[0] + np.sum((rival - v) ** 2) / 2 >= best - 1e-9
        moved = (function.prox(v + h * d, step * ONE)[0] - function.prox(v - h * d, step * ONE)[0]) / (2 * h)
        np.testing.assert_allclose(d - moved, jacobian.apply(d), atol=1e-4)


@every_oracle
@np.errstate(all="ignore")
def test_fenchel_young_holds_with_equality_at_a_subgradient(function):
    rng = np.random.default_rng(4)
    if function.is_smooth:
        u = inside(function, rng)
        y = function.expand(u, ONE)[1]
    else:
        v = 2 * rng.standard_normal(function.width)
        u = function.prox(v, ONE)[0]
        y = (v - u) * (1 - 1e-13)
    conjugate = function.conjugate(y)[0]
    if function.name.startswith(("perspective", "quad_form")):  # no closed form, so no gap is claimed
        assert conjugate == np.inf
    else:
        assert function.value(u)[0] + conjugate == pytest.approx(u @ y, abs=1e-8)


@every_oracle
@np.errstate(all="ignore")
def test_no_sample_violates_a_declared_constant(function):
    rng, facts = np.random.default_rng(5), function.facts
    for spread in np.geomspace(0.03, 3, 40):
        u, other, d = inside(function, rng, spread), inside(function, rng, spread), rng.standard_normal(function.width)
        change = abs(function.value(u)[0] - function.value(other)[0])
        assert change <= facts.lipschitz * (np.linalg.norm(u - other) + 1e-12)
        if not function.is_smooth:
            continue
        d /= np.linalg.norm(d)
        _, gradient, hessian = function.expand(u, ONE)
        second, order = d @ hessian.apply(d), facts.concordance_order
        third = np.subtract(*(d @ function.expand(u + h * d, ONE)[2].apply(d) for h in (1e-6, -1e-6))) / 2e-6
        assert facts.strong_convexity - 1e-12 <= second <= facts.smoothness + 1e-12
        assert abs(third) <= facts.concordance * (second ** (order / 2) * 1.001 + 1e-12) + 1e-7
        assert (gradient @ d) ** 2 <= facts.barrier * (second * 1.0001 + 1e-12)
