"""What a program written for CVXPY may use, held against CVXPY itself."""

import subprocess
import sys
import warnings

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from support import assert_agrees, reference, solved_by_both

import hpmodel as hp
from hpmodel.extensions.bridge import solve_method

hp.register_with_cvxpy()
TARGET = np.random.default_rng(0).standard_normal((4, 3))

EXCLUDED = {
    "quasiconvex models, which the bridge takes": "ceil condition_number dist_ratio floor gen_lambda_max length sign",
    "matrix cones by quadrature, likewise": "OpRelEntrConeQuad RelEntrConeQuad PowCone3DApprox",
    "what CVXPY 1.10 adds, likewise": "block RSOC",
    "nonconvex models": "DNLPError",
    "what only compatibility offers": "linearize",
    "the classes behind functions": "AddExpression Cone GeoMean GeoMeanApprox HuberAtom HuberPerspectiveAtom "
    "MatrixFrac MulExpression Pnorm PnormApprox Power PowerApprox Prod QuadForm Sum Trace",
    "CVXPY's own settings": "CvxpyDeprecationWarning disable_warnings enable_warnings warnings_enabled "
    "get_num_threads set_num_threads",
}


def test_every_name_of_cvxpys_is_here_or_has_a_reason():
    excluded = {name for names in EXCLUDED.values() for name in names.split()}
    public = {name for name, value in vars(cp).items() if name[0] != "_" and not isinstance(value, type(cp) | list)}
    assert public - set(hp.__all__) - excluded == set()
    assert not excluded & set(hp.__all__)


CONES = {
    "SOC of a vector": lambda lib, X: lib.SOC(X[0, 0], X[1]),
    "SOC by columns": lambda lib, X: lib.SOC(X[0] - 0.5, 2 * X[1:]),
    "SOC by rows": lambda lib, X: lib.SOC(X[:, 0], X[:, 1:], axis=1),
    "SOC at its apex": lambda lib, X: lib.SOC(X[0] - 9, X[1:]),
    "SOC of a constant": lambda lib, X: lib.SOC(X[0], lib.Constant(TARGET[:2] / 2)),
    "ExpCone": lambda lib, X: lib.ExpCone(X[0], X[1] + 1, X[2] + 1),
    "ExpCone of matrices": lambda lib, X: lib.ExpCone(X[:2], np.ones((2, 3)), X[2:]),
    "ExpCone of one variable": lambda lib, X: lib.ExpCone(X[0] + 2, np.ones(3), np.full(3, 0.5)),
    "PowCone3D": lambda lib, X: lib.PowCone3D(X[0] + 1, X[1] + 1, 3 * X[2], np.array([0.3, 0.8, 0.3])),
    "PowConeND": lambda lib, X: lib.PowConeND(X[:3] + 1, 5 * X[3], np.tile([[0.2], [0.3], [0.5]], 3)),
    "PowConeND by rows": lambda lib, X: lib.PowConeND(X[:, :2] + 2, 5 * X[:, 2], np.tile([0.4, 0.6], (4, 1)), axis=1),
    "PSD": lambda lib, X: lib.PSD(X[:3] + X[:3].T),
    "a stack of PSD": lambda lib, X: lib.stack([X[:3] + X[:3].T, np.eye(3) - X[1:] - X[1:].T]) >> 0,
    "NonNeg": lambda lib, X: lib.NonNeg(X),
    "NonPos": lambda lib, X: lib.NonPos(X[0] + 1),
    "Zero": lambda lib, X: lib.Zero(X[0] - 1),
}


def projection(lib, cone):
    X = lib.Variable((4, 3))
    with warnings.catch_warnings(action="ignore"):  # CVXPY frowns on its own NonPos
        return lib.Problem(lib.Minimize(lib.sum_squares(X - TARGET)), [cone(lib, X)])


@pytest.mark.parametrize("name", CONES)
@pytest.mark.parametrize("is_bridged", [False, True])
def test_a_cone_has_cvxpys_value_and_duals(name, is_bridged):
    ours, theirs = projection(cp if is_bridged else hp, CONES[name]), reference(projection(cp, CONES[name]))
    ours.solve(method="hpmodel", tol=1e-10)
    assert_agrees(ours, theirs)
    own, twin = ours.constraints[0].dual_value, theirs.constraints[0].dual_value
    for mine, expected in zip(own, twin, strict=True) if isinstance(twin, list) else [(own, twin)]:
        if name == "SOC of a vector" and not is_bridged and np.ndim(mine) == 2:
            # hpmodel keeps the column that CVXPY gave before version 1.10.
            expected = np.reshape(expected, (-1, 1))
        assert np.shape(mine) == np.shape(expected)
        np.testing.assert_allclose(mine, expected, atol=2e-4)
    assert len(ours.variables()) == 1


@pytest.mark.parametrize("name", CONES)
def test_a_cone_knows_when_it_is_violated(name):
    problem = projection(hp, CONES[name])
    problem.variables()[0].value = TARGET
    assert not problem.constraints[0].value()
    problem.solve()
    assert problem.constraints[0].value(1e-6)


def test_a_cone_takes_the_route_of_its_other_spelling():
    x = hp.Variable(3)
    plans = [hp.Problem(hp.Minimize(hp.sum_squares(x - 1)), [c]).explain() for c in (hp.SOC(1, x), hp.norm(x) <= 1)]
    assert (plans[0].route, plans[0].solvers) == (plans[1].route, plans[1].solvers)


def with_perspective(function):
    def build(lib):
        x, s = lib.Variable(3), lib.Variable(nonneg=True)
        cost = lib.perspective(function(lib, x), s) + lib.sum_squares(x - [1, 2, 0.5]) + lib.square(s - 0.7)
        return lib.Problem(lib.Minimize(cost))

    return build


def with_support(constraints):
    def build(lib):
        X, y = lib.Variable((2, 2)), lib.Variable((2, 2))
        return lib.Problem(
            lib.Minimize(lib.suppfunc(X, constraints(lib, X))(y) + lib.sum_squares(y - TARGET[:2, :2] * 3))
        )

    return build


def partial_minimum(lib):
    x, hidden = lib.Variable(2), lib.Variable(2)
    inner = lib.Problem(lib.Minimize(lib.norm(x - hidden) + 0.3 * lib.norm1(hidden)), [hidden <= 1])
    partial_optimize = cp.transforms.partial_optimize.partial_optimize if lib is cp else hp.transforms.partial_optimize
    return lib.Problem(lib.Minimize(partial_optimize(inner, [hidden]) + lib.norm1(x - [3, -1])))


def indicated(lib):
    x = lib.Variable(2)
    return lib.Problem(lib.Minimize(lib.sum_squares(x - 2) + lib.transforms.indicator([lib.norm(x) <= 1])))


def diagonal(lib):
    D = lib.Variable((3, 3), diag=True)
    return lib.Problem(lib.Minimize(lib.sum_squares(D @ TARGET.T - 1)), [D >> -0.1 * np.eye(3)])


def patterned(lib):
    X = lib.Variable((4, 3), sparsity=([0, 3, 2], [1, 0, 2]))
    return lib.Problem(lib.Minimize(lib.norm(X - TARGET, "nuc")), [X <= 0.3])


def batched(lib):
    X, stack = lib.Variable((2, 3, 2)), np.arange(24.0).reshape(2, 4, 3) % 5
    fit = lib.sum_squares(stack @ X - 1) + lib.sum_squares(X @ TARGET[:2] - 2) + lib.sum_squares(TARGET @ X)
    return lib.Problem(lib.Minimize(fit + lib.sum(lib.max(X, axis=(0, 2)))))


def summed(lib):
    x = lib.Variable(2)
    shared = x >= 0.3
    first, second = (
        lib.Problem(lib.Minimize(lib.norm1(x)), [shared]),
        lib.Problem(lib.Maximize(-(2**x).sum()), [shared]),
    )
    return sum([2 * first, -second / 3]) + lib.Problem(sum(lib.Minimize(lib.square(each - 1)) for each in x))


MODELS = {
    "perspective of a square": with_perspective(lambda lib, x: lib.sum_squares(x) + 1),
    "perspective of exponentials": with_perspective(lambda lib, x: lib.log_sum_exp(x) - lib.log(4 - x[0])),
    "perspective of a norm": with_perspective(lambda lib, x: lib.norm(x - 1) + lib.max(x)),
    "support of a ball": with_support(lambda lib, X: [lib.norm(X - 0.2, "fro") <= 1, X[0, 1] == 0]),
    "support of a spectrahedron": with_support(lambda lib, X: [X >> 0, X == X.T, lib.trace(X) <= 1]),
    "support of entropies": with_support(
        lambda lib, X: [lib.sum(lib.entr(X)) >= 0.5, lib.pnorm(lib.vec(X, "F"), 3) <= 1]
    ),
    **{build.__name__: build for build in (partial_minimum, indicated, diagonal, patterned, batched, summed)},
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("is_bridged", [False, True])
def test_a_model_has_cvxpys_value(name, is_bridged):
    ours, theirs = MODELS[name](cp if is_bridged else hp), reference(MODELS[name](cp))
    ours.solve(method="hpmodel")
    assert_agrees(ours, theirs, 1e-5)


def test_the_perspective_of_a_homogeneous_function_only_scales_its_constants():
    """CVXPY's own answer to this one is not optimal."""
    x, s = hp.Variable(3), hp.Variable(nonneg=True)
    rest = hp.sum_squares(x - [1, 2, 0.5]) + hp.square(s - 0.7)
    costs = hp.perspective(hp.pnorm(x - 1, 3) + hp.lambda_max(hp.diag(x)), s), hp.pnorm(x - s, 3) + hp.max(x)
    assert np.ptp([hp.Problem(hp.Minimize(cost + rest)).solve() for cost in costs]) < 1e-6


def test_the_bridge_raises_what_cvxpys_programs_catch():
    for kind in (cp.DCPError, hp.DCPError):
        with pytest.raises(kind, match="DCP rules"):
            cp.Problem(cp.Minimize(cp.sqrt(cp.Variable()))).solve(method="hpmodel")


def test_a_variable_is_zero_outside_its_pattern():
    problems = diagonal(hp), patterned(hp)
    [problem.solve() for problem in problems]
    D, X = (problem.variables()[0] for problem in problems)
    assert sp.issparse(D.value) and D.value.nnz == X.value_sparse.nnz == 3
    with pytest.raises(ValueError, match="zero outside its sparsity"):
        X.value = TARGET


@pytest.mark.parametrize(
    ("subscripts", "shapes"),
    [
        ("ii", [(3, 3)]),
        ("ij,jk", [(2, 3), (3, 4)]),
        ("...j,ij,i->...", [(2, 5, 3), (4, 3), (4,)]),
        ("iij->ji", [(2, 2, 3)]),
    ],
)
def test_einsum_is_numpys(subscripts, shapes):
    arrays = [np.random.default_rng(0).random(shape) for shape in shapes]
    x = hp.Variable(shapes[0], value=arrays[0])
    np.testing.assert_allclose(hp.einsum(subscripts, x, *arrays[1:]).value, np.einsum(subscripts, *arrays))


def test_a_star_between_arrays_is_the_matrix_product():
    x = hp.Variable(3, value=[1, 2, 3])
    with pytest.warns(UserWarning, match="`@`.*multiply"):
        np.testing.assert_allclose((TARGET * x).value, TARGET @ x.value)


def small(lib):
    x = lib.Variable(3, name="x")
    return lib.Problem(lib.Minimize(lib.sum(lib.exp(TARGET @ x)) + lib.norm1(x - 3)))


def test_cvxpys_solver_names_do_not_bind_and_say_so_once():
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        values = [small(hp).solve(hp.ECOS), small(hp).solve(solver="scs", acceleration_lookback=0), small(hp).solve()]
    assert len(set(values)) == len(heard) == 1 and "does not bind" in str(heard[0].message)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ({"eps_abs": 0.1, "eps_rel": 0.01}, {"tol": 0.01}),
        ({"max_iter": 2.0}, {"max_iters": 2}),
        ({"mosek_params": {"MSK_DPAR_OPTIMIZER_MAX_TIME": 1e-9}}, {"time_limit": 1e-9}),
    ],
)
def test_tolerances_and_limits_carry_over(theirs, ours):
    first, second, plain = small(hp), small(hp), small(hp)
    first.solve(solver="MOSEK", **theirs), second.solve(**ours), plain.solve()
    assert first.solver_stats.num_iters == second.solver_stats.num_iters < plain.solver_stats.num_iters


def test_what_nobody_knows_is_an_error():
    with pytest.raises(TypeError, match="no option 'epsilon'"):
        small(hp).solve(epsilon=1)
    with pytest.raises(hp.error.SolverError, match="NOBODY"):
        small(hp).solve(solver="NOBODY")
    with pytest.raises(AttributeError, match=r'method="hpmodel", qcp=True'):
        _ = hp.ceil


PARAMETRISED = [
    lambda lib, x, p, q: p @ x,
    lambda lib, x, p, q: q * lib.norm1(x - 2 * p),
    lambda lib, x, p, q: q * lib.norm1(x) + lib.sum_squares(x - p),
    lambda lib, x, p, q: (q * p) @ x,
    lambda lib, x, p, q: lib.sum(x) / q,
    lambda lib, x, p, q: lib.sqrt(q) * lib.sum(x),
    lambda lib, x, p, q: lib.sum(x) + lib.exp(q),
    lambda lib, x, p, q: lib.sum(x) + lib.log(q),
]


@pytest.mark.parametrize("cost", PARAMETRISED)
def test_is_dpp_and_the_sizes_are_cvxpys(cost):
    answers = []
    for lib in (hp, cp):
        x, p, q = lib.Variable(2, name="x"), lib.Parameter(2, name="p"), lib.Parameter(name="q", nonneg=True)
        problem = lib.Problem(lib.Minimize(cost(lib, x, p, q)), [x >= p, x[0] == 1])
        sizes = problem.size_metrics
        counts = sizes.num_scalar_variables, sizes.num_scalar_eq_constr, sizes.num_scalar_leq_constr
        answers.append((problem.is_dpp(), sorted(problem.param_dict), list(problem.var_dict), counts))
    assert answers[0] == answers[1]


def test_submodules_follow_when_hpmodel_stands_in_for_cvxpy():
    script = """
import sys, hpmodel
sys.modules["cvxpy"] = hpmodel
from cvxpy.constraints.nonpos import Inequality
from cvxpy.error import SolverError
from cvxpy.expressions.expression import Expression
from cvxpy.atoms.affine.wraps import psd_wrap
import cvxpy as cp
x = cp.Variable()
assert isinstance(x >= 0, Inequality) and isinstance(x, Expression) and SolverError is hpmodel.SolverError
assert isinstance((x >= 0).args[0], cp.expressions.constants.constant.Constant) and x.args == []
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def hermitian():
    X, C = cp.Variable((3, 3), hermitian=True), TARGET[:3] + 1j * TARGET[1:]
    return cp.Problem(cp.Maximize(cp.real(cp.trace((C + C.conj().T) @ X))), [X >> 0, cp.real(cp.trace(X)) == 1]), {}


def complex_fit():
    z = cp.Variable(3, complex=True)
    return cp.Problem(cp.Minimize(cp.sum_squares((TARGET + 1j) @ z - 1j) + cp.norm1(z)), [cp.imag(z) <= 0.01]), {}


def geometric():
    sides = cp.Variable(3, pos=True)
    return cp.Problem(cp.Maximize(cp.prod(sides)), [sides[0] * sides[1] + sides[2] ** 2 <= 4, sides[0] <= 1]), {
        "gp": True
    }


def quasiconvex():
    x, y = cp.Variable(), cp.Variable(pos=True)
    return cp.Problem(cp.Maximize(cp.sqrt(x) / y), [cp.exp(x) <= y]), {"qcp": True}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("build", [hermitian, complex_fit, geometric, quasiconvex])
def test_the_bridge_takes_what_cvxpy_can_reduce(build, monkeypatch):
    (ours, options), theirs = build(), build()[0]
    theirs.solve(solver="CLARABEL", **options)
    calls, solve = [], hp.Problem.solve
    monkeypatch.setattr(hp.Problem, "solve", lambda *given, **more: calls.append(more) or solve(*given, **more))
    ours.solve(method="hpmodel", tol=1e-9, **options)
    assert_agrees(ours, theirs, 1e-5)
    assert calls[-1]["tol"] == 1e-9
    if build is not quasiconvex:
        np.testing.assert_allclose(ours.constraints[0].dual_value, theirs.constraints[0].dual_value, atol=1e-3)


def test_the_bridge_takes_integers_only_in_a_linear_model():
    count = cp.Variable(integer=True)
    assert cp.Problem(cp.Minimize(cp.abs(count - 0.7))).solve(method="hpmodel") == pytest.approx(0.3)
    assert count.value == 1
    with pytest.raises(cp.SolverError, match="must be linear"):
        cp.Problem(cp.Minimize(cp.square(count - 0.7))).solve(method="hpmodel")


def test_the_bridge_never_relaxes_the_integers_that_a_reduction_adds():
    size = cp.Variable(2, pos=True)
    problem = cp.Problem(cp.Minimize(cp.sum(size)), [size >= 2, cp.FiniteSet(size, [1, 2.5, 4])])
    with pytest.raises(NotImplementedError, match="integer"):
        problem.solve(method="hpmodel", gp=True)


def test_the_bridge_converts_again_only_for_a_new_threshold():
    x, target, threshold = cp.Variable(), cp.Parameter(value=3.0), cp.Parameter(nonneg=True, value=1.0)
    problem, kept = cp.Problem(cp.Minimize(cp.huber(x - target, threshold)), [x <= 0]), []
    for target.value, threshold.value, expected in ((3.0, 1.0, 5), (4.0, 1.0, 7), (4.0, 2.0, 12)):
        assert problem.solve(method="hpmodel") == pytest.approx(expected)
        kept.append(solve_method._conversions[problem][False])
    assert kept[0] is kept[1] is not kept[2]


def test_a_callback_is_asked_at_each_solve():
    def build(lib):
        x = lib.Variable()
        return lib.Problem(lib.Minimize(x), [x >= lib.CallbackParam(lambda: floors[0])])

    floors = [1.0]
    problem = solved_by_both(build)[0]
    floors[0] = 2.0
    assert problem.solve() == pytest.approx(2)


@pytest.mark.skipif(not hasattr(cp, "RSOC"), reason="These came with CVXPY 1.10.")
def test_the_bridge_takes_rotated_cones_blocks_and_a_concomitant_scale():
    def build():
        x, scale = cp.Variable(3), cp.Variable()
        loss = cp.sum(cp.huber(cp.block([x, x]) - TARGET[:2].ravel(), 1.3, scale)) + 3 * scale
        return cp.Problem(cp.Minimize(loss), [cp.RSOC(scale, cp.Constant(0.1), x)])

    ours = build()
    ours.solve(method="hpmodel")
    assert_agrees(ours, reference(build()))
