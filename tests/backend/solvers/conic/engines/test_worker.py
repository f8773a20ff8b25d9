"""Long calls of PIQP and HiGHS can be stopped, and no process is forked or left behind."""

import os
import runpy
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import scipy.sparse as sp
from support import SMALL_MODELS, in_a_process

import hpmodel as hp
from hpmodel.backend.budget import GaveUp, OutOfTime
from hpmodel.backend.solvers.conic.engines import highs, piqp
from hpmodel.backend.solvers.conic.engines.isolation import stoppable

JOBS = """
import os, pathlib

def process_id():
    print("A library may print.")
    return os.getpid()

def die():
    os._exit(1)

def fail():
    raise MemoryError("too large")

def hold_the_interpreter(file):
    pathlib.Path(file + ".part").write_text(str(os.getpid()))
    os.replace(file + ".part", file)
    sum(range(10**13))
"""
on_posix = pytest.mark.skipif(os.name != "posix", reason="it uses signals or forks")


@pytest.fixture
def jobs(tmp_path):
    (tmp_path / "jobs.py").write_text(JOBS)
    return SimpleNamespace(**runpy.run_path(str(tmp_path / "jobs.py")))


@pytest.fixture
def worker_calls(monkeypatch):
    calls = []

    def counted(*arguments):
        calls.append(arguments)
        return stoppable(*arguments)

    monkeypatch.setattr(piqp, "stoppable", counted)
    monkeypatch.setattr(highs, "stoppable", counted)
    return calls


def random_linear_program(rows=100):
    rng, x = np.random.default_rng(0), hp.Variable(2 * rows, nonneg=True)
    A = sp.random_array((rows, 2 * rows), density=10 / rows, random_state=rng)
    return hp.Problem(hp.Minimize(rng.random(2 * rows) @ x), [A @ x == A @ rng.random(2 * rows)])


def never():
    pass


def test_a_call_runs_in_a_process_that_is_gone_afterwards(jobs):
    worker = stoppable(jobs.process_id, (), never)
    assert worker != os.getpid() and not psutil.pid_exists(worker)


@pytest.mark.parametrize("cause", [OutOfTime, KeyboardInterrupt])
def test_a_call_that_holds_the_interpreter_is_stopped(jobs, tmp_path, cause):
    file = tmp_path / "worker"

    def check():
        if file.exists():
            raise cause

    with pytest.raises(cause):
        stoppable(jobs.hold_the_interpreter, (str(file),), check)
    assert not psutil.pid_exists(int(file.read_text()))


@pytest.mark.usefixtures("jobs")
def test_a_worker_ends_with_a_parent_that_is_killed(tmp_path):
    file = tmp_path / "worker"
    script = f"""
import os, runpy
from hpmodel.backend.solvers.conic.engines.isolation import stoppable
job = runpy.run_path({str(tmp_path / "jobs.py")!r})["hold_the_interpreter"]
stoppable(job, ({str(file)!r},), lambda: os.path.exists({str(file)!r}) and print("busy", flush=True))
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as parent:
        parent.stdout.readline()
        worker = psutil.Process(int(file.read_text()))
        parent.kill()
    _, survivors = psutil.wait_procs([worker], timeout=60)
    for survivor in survivors:
        survivor.kill()
    assert not survivors


def test_a_workers_error_or_death_reaches_the_caller(jobs):
    with pytest.raises(MemoryError, match="too large"):
        stoppable(jobs.fail, (), never)
    with pytest.raises(GaveUp, match="lost its worker"):
        stoppable(jobs.die, (), never)


@pytest.mark.parametrize(("name", "value"), [("frozen", True), ("executable", "uwsgi"), ("executable", "/no/python")])
def test_without_an_interpreter_to_spawn_the_call_runs_here(jobs, monkeypatch, name, value):
    monkeypatch.setattr(sys, name, value, raising=False)
    assert stoppable(jobs.process_id, (), never) == os.getpid()


@pytest.mark.parametrize("usual_iterations", [0, 50], ids=["after a short try", "from the start"])
def test_piqp_gives_the_same_bits_in_a_worker(monkeypatch, worker_calls, usual_iterations):
    expected = SMALL_MODELS["trend"](hp).solve(solver="piqp")
    assert not worker_calls
    monkeypatch.setattr(piqp.PiqpSolver, "iteration_work", lambda *_: 2e9)
    monkeypatch.setattr(piqp, "_USUAL_ITERATIONS", usual_iterations)
    assert SMALL_MODELS["trend"](hp).solve(solver="piqp") == expected and worker_calls


@on_posix
def test_a_worker_needs_no_fork_no_main_guard_and_no_exit_status():
    script = """
import os, signal, subprocess, hpmodel as hp
from hpmodel.backend.solvers.conic.engines import piqp
signal.signal(signal.SIGCHLD, signal.SIG_IGN)
os.register_at_fork(before=lambda: print("forked"))
piqp._USUAL_ITERATIONS, spawn = 10**6, subprocess.Popen
subprocess.Popen = lambda *given, **named: print("spawned") or spawn(*given, **named)
x = hp.Variable(3)
print(round(hp.Problem(hp.Minimize(hp.sum_squares(x)), [x[0] + x[1] >= 2]).solve(solver="piqp"), 6))
"""
    assert in_a_process(script).split() == ["spawned", "2.0"]


def test_highs_gives_the_same_bits_in_a_worker_once_its_turn_here_is_over(monkeypatch, worker_calls):
    expected = random_linear_program().solve(solver="highs")
    assert not worker_calls
    monkeypatch.setattr(highs, "LONGEST_UNSTOPPABLE", 1e-9)
    monkeypatch.setattr(highs, "OPERATIONS_PER_SECOND", np.inf)
    assert random_linear_program().solve(solver="highs") == expected and worker_calls


@pytest.mark.parametrize("solver", ["highs", "piqp"])
def test_a_program_that_fills_in_goes_to_a_worker_that_the_time_limit_ends(monkeypatch, solver):
    def out_of_time(function, arguments, check, shows_output):
        monkeypatch.setattr(check.__self__, "seconds", 0)
        calls.append(function.__module__)
        return stoppable(function, arguments, check, shows_output)

    calls, problem = [], random_linear_program(3000)
    monkeypatch.setattr(f"hpmodel.backend.solvers.conic.engines.{solver}.stoppable", out_of_time)
    with pytest.warns(hp.SolverWarning, match="time limit"):
        problem.solve(solver=solver, time_limit=1000)
    assert calls == [f"hpmodel.backend.solvers.conic.engines.{solver}_call"]


def test_a_host_keeps_its_own_settings_for_highs():
    script = """
import highspy, hpmodel as hp
x, own = hp.Variable(2, nonneg=True), highspy.Highs()
own.silent()
own.setOptionValue("threads", 3)
own.addVar(0, 1)
problem = hp.Problem(hp.Minimize(x[0] + 2 * x[1]), [x[0] + x[1] >= 1])
for _ in range(2):
    print(round(problem.solve(solver="highs"), 9), own.run().name)
"""
    assert in_a_process(script).split() == ["1.0", "kOk"] * 2


def test_another_solver_takes_over_if_highs_cannot_be_loaded(monkeypatch):
    def fail(_):
        raise ImportError("undefined symbol")

    expected, problem = SMALL_MODELS["linear_program"](hp).solve(), SMALL_MODELS["linear_program"](hp)
    monkeypatch.setattr(highs, "imported", fail)
    monkeypatch.setattr(highs.HighsSolver, "cost", lambda *_: highs.Cost(0, 0))
    assert problem.solve() == pytest.approx(expected)
    assert "undefined symbol" in problem.result.attempts[0].cause
