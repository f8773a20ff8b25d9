"""There is one judge: its compiled copy agrees with it, and its proofs refuse what only nearly holds."""

import numpy as np
import scipy.sparse as sp
from hypothesis import given
from pytest import approx
from scipy.linalg import expm
from support import seeds

import hpmodel  # noqa: F401
from hpmodel.backend.functions.epigraph import Epigraph
from hpmodel.backend.functions.norms import Norm
from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.functions.spectral.special_cases import Semidefinite
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.judge.certificate import Certificate
from hpmodel.backend.judge.compiled import SCRATCH_ROWS, kkt_error
from hpmodel.backend.judge.inexact_multipliers import admissible_multipliers
from hpmodel.backend.judge.infeasibility import proves_infeasibility
from hpmodel.backend.judge.kkt import kkt_residuals
from hpmodel.backend.judge.membership import is_in_domain
from hpmodel.backend.judge.scaling import column_scales
from hpmodel.backend.judge.system import ModelScales, TermSystem
from hpmodel.backend.judge.unboundedness import RayTests
from hpmodel.backend.kernels.packed import SQUARE_ROW, PackedData, gradient_range, primal_scale
from hpmodel.backend.linear.operators.elementary import Matrix
from hpmodel.backend.solvers.conic.engines.active_set.workspace import Workspace

# Two squares, three kinks, two inequalities and an equality; and then a cone of three rows.
TABLE = np.array(
    [SQUARE_ROW] * 2 + [(-1, 0.5, -np.inf, np.inf, 0)] * 3 + [(0, 0, -np.inf, 0, 0)] * 2 + [(0, 0, 0, 0, 0)], float
)
ROWS, CONE = np.arange(2, 8), np.array([9, 10, 8])


def solved_packed_model(rng):
    unit, root = 10 ** rng.uniform(-6, 6), rng.standard_normal((4, 4))
    square, rows = sp.csr_array(root @ root.T), sp.csr_array(rng.standard_normal((11, 4)))
    shift = unit * np.concatenate([rng.standard_normal(5), -rng.random(2), [0, 1], rng.random(2) / 2])
    weights = np.concatenate([rng.random(2), unit * rng.random(3), np.ones(6)])
    data = PackedData(
        unit * 5 * rng.standard_normal(4), square.data, rows.data, shift, weights, unit * rng.standard_normal()
    )
    workspace = Workspace(square, rows, TABLE, np.array([8, 11]))
    workspace.solve(data, 1e-8, seconds=np.inf)
    return workspace, data, square.toarray(), rows.toarray()


def judged(structure, data, square, rows, x, y):
    left, right, lower, upper, _ = TABLE[ROWS].T
    shift = data.shift[ROWS]
    system = TermSystem(
        [
            Term(Piecewise(left, right, -shift, lower - shift, upper - shift), data.weights[ROWS], Matrix(rows[ROWS])),
            Term(Epigraph(Norm(2)), np.ones(1), Matrix(rows[CONE]), data.shift[CONE]),
        ]
    )
    primal = primal_scale(structure, data, x)
    floors = primal, gradient_range(structure, data, primal)[0]
    units = ModelScales(
        structure.column_scales, [structure.row_scales[ROWS], structure.row_scales[8:9]], *floors, floors
    )
    misfits, weights = (rows @ x + data.shift)[:2], data.weights[:2]
    gradient = square @ x + data.linear + (2 * weights * misfits) @ rows[:2]
    forces = np.abs(square @ x) + np.abs(data.linear) + np.abs(2 * weights * misfits) @ np.abs(rows[:2])
    residuals = kkt_residuals(
        system, units, 1.0, x, gradient, forces, admissible_multipliers(system, units, 1.0, [y[ROWS], y[CONE]]).at(x)
    )
    summands = [data.linear @ x, x @ square @ x / 2, weights @ misfits**2]
    return max(residuals.errors(summands, data.constant)), sum(summands) + sum(residuals.values) + data.constant


@given(seeds)
def test_the_compiled_test_equals_the_judge(seed):
    rng = np.random.default_rng(seed)
    workspace, data, square, rows = solved_packed_model(rng)
    x, y = workspace.latest
    x = x * (1 + 10 ** rng.uniform(-8, 0) * rng.standard_normal(4))
    y = y * np.where(np.isin(np.arange(11), CONE), 1, 1 - 10 ** rng.uniform(-8, 0) * rng.random(11))
    with np.errstate(all="ignore"):
        expected = judged(workspace.structure, data, square, rows, x, y)
    assert kkt_error(workspace.structure, data, x, y, np.empty((SCRATCH_ROWS, 11))) == approx(expected, rel=1e-4)


def test_every_certificate_belongs_to_the_judge():
    def kinds(kind):
        return [kind, *(each for child in kind.__subclasses__() for each in kinds(child))]

    homes = {kind.__module__.rpartition(".")[0] for kind in kinds(Certificate)}
    assert homes == {"hpmodel.backend.judge"}


def at_most_zero(rows, offsets):
    return TermSystem(
        [Term(Piecewise.interval(-np.inf, 0.0), np.ones(len(rows)), Matrix(np.array(rows)), np.array(offsets))]
    )


def test_multipliers_must_cancel_in_every_column_however_small():
    assert proves_infeasibility(at_most_zero([[1.0, 1e-20], [-1.0, -1e-20]], [1.0, 0.0]), [np.ones(2)])
    assert not proves_infeasibility(at_most_zero([[1.0, 1e-20], [-1.0, 0.0]], [1.0, 0.0]), [np.ones(2)])


def test_a_ray_must_keep_every_row_however_small():
    ray, linear = np.array([1.0, 1.0]), np.array([-1.0, 0.0])
    assert RayTests(at_most_zero([[1.0, -1.0], [-1e-20, 0.0]], [0.0, -1.0]), linear).slope(ray) == -1
    assert RayTests(at_most_zero([[1.0, -1.0], [1e-20, 0.0]], [0.0, -1.0]), linear).slope(ray) == np.inf


def test_a_tiny_entry_beside_a_zero_diagonal_is_not_semidefinite():
    assert is_in_domain(Semidefinite(2), np.array([1e-18, 1e-9, 1e-9, 1.0]), np.zeros(4))
    assert not is_in_domain(Semidefinite(2), np.array([0.0, 1e-9, 1e-9, 1.0]), np.zeros(4))


def test_the_tail_of_a_sampled_system_does_not_shrink_the_scales_along_time():
    """The states of an undamped chain of masses keep their size, so their scales should too."""
    stiffness = np.eye(6, k=1) + np.eye(6, k=-1) - 2 * np.eye(6)
    transition = expm(0.04 * np.block([[np.zeros((6, 6)), np.eye(6)], [stiffness, np.zeros((6, 6))]]))
    dynamics = sp.kron(sp.eye_array(99, 100), transition) - sp.eye_array(99 * 12, 100 * 12, k=12)
    term = Term(Piecewise.interval(0.0, 0.0), np.ones(99 * 12), Matrix(sp.csr_array(dynamics)), np.zeros(99 * 12))
    scales = column_scales([term], np.zeros(100 * 12))
    assert scales.max() < 1e4 * np.median(scales) < 1e8 * scales.min()
