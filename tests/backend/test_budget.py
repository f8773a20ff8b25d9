"""Ctrl-C and the time limit end a solve, and leave the problem and the process fit for the next."""

import inspect
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from support import SMALL_MODELS, in_a_process

import hpmodel as hp
from hpmodel.backend import budget
from hpmodel.backend.kernels.resolve import resolve
from hpmodel.backend.solvers.conic.engines.active_set import workspace
from hpmodel.canon.lowering import Lowering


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
    monkeypatch.setattr(problem._last_runner.resolver.workspace, "work", 1e10)
    problem.solve(time_limit=1000)
    assert allowed and 0 < max(allowed) <= 25


def many_quadratic_forms():
    x, P = hp.Variable((30, 2)), np.array([[2.0, 1.0], [1.0, 2.0]])
    cost = sum(hp.quad_form(x[t] - 1, (t + 1) * P) for t in range(30))
    return hp.Problem(hp.Minimize(cost), [hp.diff(x) <= -0.1])


def test_the_time_limit_ends_a_long_lowering(monkeypatch):
    problem, expected = many_quadratic_forms(), many_quadratic_forms().solve()
    calls, apply = [], Lowering.apply

    def apply_in_a_second(*arguments):
        calls.append(arguments)
        return apply(*arguments)

    monkeypatch.setattr(Lowering, "apply", apply_in_a_second)
    monkeypatch.setattr(budget, "time", SimpleNamespace(perf_counter=lambda: len(calls)))
    with pytest.warns(hp.SolverWarning, match="time limit of 3 s was reached before any point"):
        assert problem.solve(time_limit=3) is None
    assert (problem.status, len(calls), problem.variables()[0].value) == ("user_limit", 4, None)
    assert "piqp" in problem.result.plan.solvers and problem.solve() == expected
