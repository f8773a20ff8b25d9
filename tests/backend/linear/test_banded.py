"""Newton systems whose rows form a band, as those of smoothers do."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve
from support import assert_agrees, minimise, solved_by_both

import hpmodel as hp


@pytest.mark.parametrize("weight", [1600, 129_600, 1e11])
def test_the_hodrick_prescott_filter_takes_one_step(weight):
    n = 3000
    y = np.cumsum(np.random.default_rng(0).standard_normal(n))
    trend = hp.Variable(n)
    problem = minimise(hp.sum_squares(y - trend) + weight * hp.sum_squares(hp.diff(trend, 2)))
    problem.solve()

    # The augmented system has the square root of the normal equations' condition number.
    rows = np.sqrt(weight) * sp.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n))
    system = sp.block_array([[sp.eye_array(n), rows.T], [rows, -sp.eye_array(n - 2)]], format="csc")
    expected = spsolve(system, np.concatenate([y, np.zeros(n - 2)]))[:n]
    assert problem.status == "optimal"
    assert problem.result.trace[0].objective == pytest.approx(problem.value, rel=1e-10)
    np.testing.assert_allclose(trend.value, expected, atol=1e-5)


def test_a_robust_smoother_is_banded_although_its_states_are_stored_by_kind():
    n = 1500
    y = np.sin(np.arange(n) / 50) + 0.1 * np.random.default_rng(0).standard_t(2, n)

    def build(library):
        position, speed = library.Variable(n), library.Variable(n)
        drift = library.sum(library.huber(300 * (library.diff(position) - speed[:-1])))
        shocks = library.sum(library.huber(100 * library.diff(speed)))
        return library.Problem(library.Minimize(drift + shocks + library.sum(library.huber(y - position, 0.2))))

    ours, theirs = solved_by_both(build)
    assert_agrees(ours, theirs)
    assert ours.result.solver == "coordinate-descent" and not ours.result.attempts
