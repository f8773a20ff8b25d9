"""A solve leaves alone what the host's threads share, and survives an interrupt at any point."""

import inspect
import sys
import threading
import warnings

import cvxpy as cp
import numpy as np
import pytest
from support import SMALL_MODELS, in_a_process

import hpmodel as hp
from hpmodel.backend.background import Background
from hpmodel.backend.kernels.resolve import resolve
from hpmodel.backend.solvers.active_set import workspace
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


def test_no_solve_imports_a_library_where_ctrl_c_could_cut_it_short():
    script = """
import sys, threading, numpy as np, hpmodel as hp
x, imports = hp.Variable(4), []
A = np.arange(12.0).reshape(3, 4)
costs = hp.norm1(A @ x - 1), hp.sum_squares(x) + hp.norm1(x), hp.log_sum_exp(A @ x), -hp.sum(hp.entr(x))
problems = [hp.Problem(hp.Minimize(cost), [x >= 0, x[0] + x[1] == 1]) for cost in costs]

def note(event, details):
    if event == "import" and threading.current_thread() is threading.main_thread():
        imports.append(details[0])

sys.addaudithook(note)
for problem in problems:
    for solver in problem.explain().solvers:
        problem.solve(solver=solver)
print([name for name in imports if name.split(".")[0] not in sys.stdlib_module_names], "highspy" in sys.modules)
"""
    assert in_a_process(script) == "[] True"


def calls_until_interrupted(action, last):
    """Raise KeyboardInterrupt on entering the last of so many functions of ours. Returns how many were entered."""
    count = 0

    def profile(frame, event, _):
        nonlocal count
        # A generator is also entered when it is collected, where Python ignores what is raised.
        is_generator = frame.f_code.co_flags & inspect.CO_GENERATOR
        if event == "call" and not is_generator and frame.f_globals.get("__name__", "").startswith("hpmodel"):
            count += 1
            if count == last:
                raise KeyboardInterrupt

    sys.setprofile(profile)
    try:
        action()
    finally:
        sys.setprofile(None)
    return count


def solved_once(_):
    x, target = hp.Variable(3), hp.Parameter(3, value=[1, 2, 3])
    problem = hp.Problem(hp.Minimize(hp.sum_squares(x - target)), [x[0] + x[1] <= 1])
    problem.solve()
    target.value = [3, 2, 1]
    return problem


@pytest.mark.parametrize("build", [SMALL_MODELS["logistic"], SMALL_MODELS["trend"], solved_once])
def test_a_problem_can_be_solved_again_wherever_it_was_interrupted(build):
    expected, total = build(hp).solve(), calls_until_interrupted(build(hp).solve, last=0)
    for last in np.linspace(1, 0.95 * total, 40, dtype=int):
        problem = build(hp)
        with pytest.raises(KeyboardInterrupt):
            calls_until_interrupted(problem.solve, last)
        assert problem.solve() == pytest.approx(expected) and problem.status == "optimal"


def test_a_re_solve_gets_only_the_steps_that_fit_its_time_limit(monkeypatch):
    problem, allowed = solved_once(hp), []
    problem.solve()

    def watched(*arguments):
        allowed.append(arguments[-1])
        return resolve(*arguments)

    monkeypatch.setattr(workspace, "resolve", watched)
    monkeypatch.setattr(problem._resolver.workspace, "work", 1e10)
    problem.solve(time_limit=1000)
    assert allowed and 0 < max(allowed) <= 25
