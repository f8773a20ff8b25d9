"""A solve leaves alone what the host's threads share."""

import threading
import warnings

import cvxpy as cp
import pytest
from support import SMALL_MODELS, in_a_process

import hpmodel as hp
from hpmodel.backend.background import Background
from hpmodel.problem import solve_quietly


def infeasible():
    x = hp.Variable()
    return hp.Problem(hp.Minimize(x), [x >= 1, x <= 0])


def through_the_bridge(**options):
    x, y = cp.Variable(pos=True), cp.Variable(pos=True)
    hp.register_with_cvxpy()
    cp.Problem(cp.Maximize(x * y), [x + 2 * y <= 3]).solve(method="hpmodel", gp=True, **options)


def inside_a_transform():
    x, y = hp.Variable(value=1.0), hp.Variable()
    assert hp.transforms.partial_optimize(hp.Problem(hp.Minimize(y), [y >= x]), [y]).value == pytest.approx(1)


@pytest.mark.parametrize("outer", [through_the_bridge, inside_a_transform])
def test_an_inner_solve_leaves_the_warning_filters_alone(outer, monkeypatch):
    outer()
    seen, solve = [], hp.Problem.solve

    def watched(*arguments, **options):
        seen.append(list(warnings.filters))
        return solve(*arguments, **options)

    monkeypatch.setattr(hp.Problem, "solve", watched)
    outer()
    assert seen == [warnings.filters]


def test_a_quiet_solve_silences_neither_another_thread_nor_the_next_solve():
    def solve_beside(_):
        Background(infeasible().solve).result()
        return True

    with pytest.warns(hp.SolverWarning) as heard:
        solve_quietly(SMALL_MODELS["logistic"](hp), callback=solve_beside)
        infeasible().solve()
    assert [str(warning.message)[:23] for warning in heard] == ["The model is infeasible"] * 2


def test_a_path_without_a_terminal_starts_no_thread():
    script = """
import threading, hpmodel as hp
x, weight = hp.Variable(2), hp.Parameter(nonneg=True)
hp.Problem(hp.Minimize(hp.sum_squares(x - 1) + weight * hp.norm1(x))).solve_path(weight, [1.0, 0.5])
print(*(thread.name for thread in threading.enumerate() if thread.name != "hpmodel"))
"""
    assert in_a_process(script) == "MainThread"


def test_a_thread_can_solve_after_the_main_thread_has_ended():
    script = """
import threading, numpy as np, scipy.sparse as sp, hpmodel as hp
X, w = sp.random_array((40000, 300), density=0.05, random_state=0), hp.Variable(300)
problem = hp.Problem(hp.Minimize(hp.mean(hp.logistic(X @ w - 1)) + 1e-3 * hp.sum_squares(w)))

def serve():
    threading.main_thread().join()
    problem.solve()
    print(problem.status)

threading.Thread(target=serve).start()
"""
    assert in_a_process(script) == "optimal"


def test_a_host_without_a_thread_to_spare_still_solves(monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    expected = SMALL_MODELS["linear_program"](hp).solve(solver="highs")
    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert SMALL_MODELS["linear_program"](hp).solve(solver="highs") == expected
