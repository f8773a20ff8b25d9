"""Long calls of PIQP and HiGHS can be stopped, and no process is forked or left behind."""

import os
import runpy
import subprocess
import sys
import threading
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import scipy.sparse as sp
from support import SMALL_MODELS, in_a_process

import hpmodel as hp
from hpmodel.backend.budget import GaveUp, OutOfTime
from hpmodel.backend.solvers import highs, piqp
from hpmodel.backend.solvers.conic.isolation import stoppable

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
from hpmodel.backend.solvers.conic.isolation import stoppable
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
def test_piqp_gives_the_same_bits_in_a_worker(monkeypatch, usual_iterations):
    expected, calls = SMALL_MODELS["trend"](hp).solve(solver="piqp"), []

    def counted(*arguments):
        calls.append(arguments)
        return stoppable(*arguments)

    monkeypatch.setattr(piqp, "stoppable", counted)
    monkeypatch.setattr(piqp, "_iteration_work", lambda _: 2e9)
    monkeypatch.setattr(piqp, "_USUAL_ITERATIONS", usual_iterations)
    assert SMALL_MODELS["trend"](hp).solve(solver="piqp") == expected and calls


@on_posix
def test_a_worker_needs_no_fork_no_main_guard_and_no_exit_status():
    script = """
import os, signal, subprocess, hpmodel as hp
from hpmodel.backend.solvers import piqp
signal.signal(signal.SIGCHLD, signal.SIG_IGN)
os.register_at_fork(before=lambda: print("forked"))
piqp._USUAL_ITERATIONS, spawn = 10**6, subprocess.Popen
subprocess.Popen = lambda *given, **named: print("spawned") or spawn(*given, **named)
x = hp.Variable(3)
print(round(hp.Problem(hp.Minimize(hp.sum_squares(x)), [x[0] + x[1] >= 2]).solve(solver="piqp"), 6))
"""
    assert in_a_process(script).split() == ["spawned", "2.0"]


def test_highs_is_told_to_stop_when_the_wait_for_it_ends(monkeypatch):
    rng, solvers, may_run, has_run = np.random.default_rng(0), [], threading.Event(), threading.Event()
    A, x = sp.random_array((200, 400), density=0.05, random_state=rng), hp.Variable(400, nonneg=True)
    problem = hp.Problem(hp.Minimize(rng.random(400) @ x), [A @ x == A @ rng.random(400)])

    class Held(highs._library().Highs):
        """It starts once the wait has ended, and has no time limit of its own."""

        def run(self):
            solvers.append(self)
            may_run.wait(60)
            self.setOptionValue("time_limit", np.inf)
            super().run()
            has_run.set()

    def check_time(_):
        if solvers:
            raise KeyboardInterrupt

    monkeypatch.setattr("highspy.Highs", Held)
    monkeypatch.setattr("hpmodel.backend.budget.Budget.check_time", check_time)
    with pytest.raises(KeyboardInterrupt):
        problem.solve(solver="highs")
    may_run.set()
    assert has_run.wait(60) and solvers[0].getModelStatus().name == "kInterrupt"
    assert problem.status == "user_limit"


def test_another_solver_takes_over_if_highs_cannot_be_loaded(monkeypatch):
    def fail(_):
        raise ImportError("undefined symbol")

    expected, problem = SMALL_MODELS["linear_program"](hp).solve(), SMALL_MODELS["linear_program"](hp)
    monkeypatch.setattr(highs, "imported", fail)
    monkeypatch.setattr(highs.HighsSolver, "cost", lambda *_: highs.Cost(0, 0))
    assert problem.solve() == pytest.approx(expected)
    assert "undefined symbol" in problem.result.attempts[0].cause
