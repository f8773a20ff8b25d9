"""Each test fails if the library changes the internal that `hpmodel.foreign` leans on, or no longer needs it."""

import operator
import subprocess
import sys

import cvxpy as cp
import llvmlite.binding
import numba
import numpy as np
import pandas as pd
import pytest
from scipy.sparse.linalg import aslinearoperator

import hpmodel as hp
from hpmodel import foreign


def test_a_linear_operator_gives_way_to_expressions_alone():
    D = aslinearoperator(np.array([[1.0, -1.0]]))
    x = hp.Variable(2, value=[5, 2])
    assert (D @ x).value == [3]
    assert isinstance(D @ x, hp.Expression)
    assert D @ x.value == [3]
    assert (D @ D.T).shape == (1, 1)


def test_scipy_still_needs_the_wrapper():
    script = """
import numpy, scipy.sparse.linalg
class Other:
    __array_ufunc__, __array_priority__ = None, 100
    def __rmatmul__(self, other): return "gave way"
print(scipy.sparse.linalg.aslinearoperator(numpy.eye(2)) @ Other())
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "gave way" not in run.stdout and "ValueError" in run.stderr


@pytest.mark.parametrize("data", [pd.DataFrame(np.eye(2)), pd.Series([1.0, 2.0])])
def test_the_product_of_pandas_is_recognised_by_its_frame(data):
    with pytest.raises(TypeError, match="pandas cannot do"):
        data @ hp.Variable(2)
    assert np.asarray(hp.Variable(2)).dtype == object


def test_an_operator_is_told_from_a_call():
    class Probe:
        def __add__(self, other):
            return foreign.is_called_by_an_operator()

        __le__ = __add__

    probe = Probe()
    # The interpreter specialises its instructions once they have run a few times.
    for _ in range(100):
        assert probe + 1
        assert probe <= 1
        assert not operator.add(probe, 1)


def test_the_names_in_the_calling_code_can_be_read():
    def probe():
        return foreign.caller_mentions("probe_name")

    assert eval("probe_name()", {"probe_name": probe})
    assert not probe()


def test_cvxpy_shows_the_outcome_that_is_set():
    problem = cp.Problem(cp.Minimize(cp.Variable()))
    statistics = object()
    solution = cp.reductions.solution.Solution("optimal", 2.5, {}, {}, {})
    foreign.set_cvxpy_outcome(problem, solution, statistics)
    assert problem.solution is solution
    assert (problem.status, problem.value, problem.solver_stats) == ("optimal", 2.5, statistics)


def test_cvxpy_keeps_the_subscript_as_typed():
    assert foreign.cvxpy_index_key(cp.Variable((3, 3))[1, 1:2]) == (1, slice(1, 2))


def test_cvxpy_tells_which_entries_of_a_mean_count():
    mean = cp.geo_mean(cp.Variable(3), [1, 0, 2])
    kept = foreign.cvxpy_geo_mean_entries(mean)
    assert len(mean.w) == mean.args[0].size or list(kept) == [True, False, True]


def test_cvxpy_finds_a_solver_that_is_entered_in_its_table(monkeypatch):
    class Renamed(type(cp.reductions.solvers.defines.SOLVER_MAP_CONIC["SCS"])):
        def name(self):
            return "RENAMED"

    table = cp.reductions.solvers.defines.SOLVER_MAP_CONIC
    monkeypatch.setitem(table, "RENAMED", None)
    solver = Renamed()
    foreign.let_cvxpy_find_by_name(solver)
    assert table["RENAMED"] is solver


def test_numba_can_compile_without_counting_references():
    compiled = numba.njit(**foreign.NUMBA_WITHOUT_COUNTING)
    assert compiled(lambda x: x[0])(np.ones(2)) == 1
    with pytest.raises(numba.core.errors.NumbaError, match="NRT"):
        compiled(lambda x: np.empty(len(x)))(np.ones(2))


def test_numbas_machine_code_comes_back_from_a_file(tmp_path):
    def total(x):
        return np.sum(x + 1)

    code = foreign.machine_code_of(numba.njit("float64(float64[::1])")(total))
    foreign.NumbaFile(str(tmp_path), "total").write(code)
    loaded = foreign.function_from_machine_code(total, foreign.NumbaFile(str(tmp_path), "total").read())
    assert loaded(np.ones(3)) == 6
    with pytest.raises(TypeError, match="No matching definition"):
        loaded(np.ones(3, int))


def test_numba_names_the_processor():
    assert llvmlite.binding.get_process_triple() in foreign.numba_processor()
