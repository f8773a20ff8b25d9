"""When a kernel is compiled, what the wait costs, and what a cache that is bad, full or read-only does."""

import os
import signal
import sys
import threading
from types import SimpleNamespace

import numpy as np
import pytest
from support import in_a_process, logistic_model

import hpmodel as hp
from hpmodel import foreign
from hpmodel.backend import budget
from hpmodel.backend.kernels import cache, compiler, separable
from hpmodel.backend.kernels import kernel as kernels
from hpmodel.backend.kernels.arguments import Vector
from hpmodel.backend.kernels.helpers import COMPILED_FORMS, add_multiple
from hpmodel.backend.kernels.resolve import resolve

SMALL_SOLVES = """
import sys, numpy as np, hpmodel as hp
rng = np.random.default_rng(0)
X, y, w = rng.standard_normal((569, 30)), rng.choice([-1, 1], 569), hp.Variable(30)
regression = hp.Problem(hp.Minimize(hp.mean(hp.logistic(hp.multiply(y, X @ w))) + 0.01 * hp.norm1(w)))
regression.solve()
b = hp.Parameter(569)
fit = hp.Problem(hp.Minimize(hp.sum_squares(X @ w - b)), [w >= 0, hp.sum(w) == 1, X[:5] @ w <= 0.1])
for _ in range(10):
    b.value = rng.standard_normal(569)
    fit.solve()
print(regression.status, fit.status, fit.result.solver == "active-set", "numba" in sys.modules)
"""


def double(x: Vector) -> float:
    add_multiple(x, 1.0, x, len(x))
    return x[0]


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Makes the kernel `double` as a new process would find it. Each call loses 1 of a patience of 3."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(kernels, "KERNELS", [])
    return lambda: kernels.kernel(loss=lambda x: 1, patience=3)(double)


def works(kernel):
    x = np.array([1.0, 2.0])
    return kernel(x) == 2 and list(x) == [2, 4]


def test_small_solves_on_a_new_machine_leave_the_compiler_alone(tmp_path):
    assert in_a_process(SMALL_SOLVES, NUMBA_CACHE_DIR=tmp_path) == "optimal optimal False False"


def test_after_precompile_a_new_process_loads_every_kernel_and_compiles_none():
    script = """
import hpmodel.backend.kernels.compiler as compiler
compiler.compiled = None
import hpmodel
hpmodel.precompile()
"""
    assert in_a_process(script + SMALL_SOLVES) == "optimal optimal True True"


def test_a_kernel_is_compiled_once_its_losses_add_up(fresh):
    kernel, states = fresh(), []
    for _ in range(5):
        assert works(kernel)
        states.append(kernel.compiled is not None)
    assert states == [False, False, False, True, True]


@pytest.mark.usefixtures("stand_ins")
def test_a_few_hundred_re_solves_go_by_before_their_kernel_pays(monkeypatch):
    monkeypatch.setattr(resolve, "patience", sys.modules[resolve.routine.__module__]._PATIENCE)
    x, target = hp.Variable(3), hp.Parameter(3, value=[1, 2, 3])
    problem = hp.Problem(hp.Minimize(hp.sum_squares(x - target)), [x <= 2])
    solves = 0
    while problem.result is None or problem.result.solver != "active-set":
        solves += 1
        assert problem.solve() == pytest.approx(1) and solves < 500
    assert solves > 200


def test_a_cached_kernel_is_used_at_once_and_needs_no_writing(fresh, monkeypatch):
    fresh().compile()
    monkeypatch.delattr(compiler, "compiled")
    monkeypatch.delattr(compiler, "save")
    kernel = fresh()
    assert works(kernel) and kernel.compiled is not None


def zeroed_in_the_middle(content):
    middle = len(content) // 2
    return content[:middle] + bytes(500) + content[middle + 500 :]


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize("damage", [lambda _: b"", lambda content: content[:-9], zeroed_in_the_middle])
def test_a_damaged_cache_is_skipped_and_then_rebuilt(fresh, tmp_path, pattern, damage):
    fresh().compile()
    (file,) = tmp_path.rglob(pattern)
    file.write_bytes(damage(file.read_bytes()))
    skipping = fresh()
    assert works(skipping) and skipping.compiled is None
    skipping.compile()
    rebuilt = fresh()
    assert works(rebuilt) and rebuilt.compiled is not None


def test_a_full_disk_is_no_error_though_precompile_tells(fresh, monkeypatch):
    def fail(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(foreign.NumbaFile, "write", fail)
    kernel = fresh()
    assert all(works(kernel) for _ in range(5)) and kernel.compiled is not None
    with pytest.warns(UserWarning, match="could not be kept.*NUMBA_CACHE_DIR"):
        hp.precompile()


def test_the_next_folder_takes_what_the_first_cannot(fresh, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setattr(cache, "folders", lambda: [tmp_path / "file" / "first", tmp_path / "second"])
    fresh().compile()
    assert fresh().pays(0)


def test_code_for_another_processor_is_not_loaded(fresh, monkeypatch):
    fresh().compile()
    monkeypatch.setattr(foreign, "numba_processor", lambda: "another")
    assert not fresh().pays(0)


def test_a_change_to_a_helper_in_another_file_outdates_the_cache(fresh, monkeypatch):
    fresh().compile()
    monkeypatch.setitem(COMPILED_FORMS, add_multiple, lambda target, factor, source, end: None)
    assert not fresh().pays(0)


def test_so_does_a_change_to_a_constant_that_a_helper_imports(monkeypatch):
    before = cache.fingerprint(resolve.routine)
    monkeypatch.setattr("hpmodel.backend.judge.compiled.CANCELLATION_FLOOR", 0.123)
    assert cache.fingerprint(resolve.routine) != before


def test_an_array_of_another_layout_is_copied_in_and_out(fresh):
    kernel, table = fresh(), np.ones((2, 2))
    kernel.compile()
    assert kernel(table[:, 0]) == 2 and table.tolist() == [[2, 1], [2, 1]]
    assert len(kernel.compiled.signatures) == 1


def test_compiling_does_not_count_against_the_time_limit(monkeypatch):
    kernel, now = separable.total_value, [0.0]
    code = kernel.compiled

    def build_for_an_hour():
        now[0] += 3600
        kernel.compiled = code

    monkeypatch.setattr(budget, "time", SimpleNamespace(perf_counter=lambda: now[0]))
    monkeypatch.setattr(kernel, "compiled", None)
    monkeypatch.setattr(kernel, "was_looked_up", True)
    monkeypatch.setattr(kernel, "patience", 0)
    monkeypatch.setattr(kernel, "_build", build_for_an_hour)
    problem = logistic_model(hp)
    problem.solve(time_limit=1)
    assert problem.status == "optimal" and now == [3600]


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_long_wait_is_explained_on_a_terminal_alone(fresh, monkeypatch, capsys, is_terminal):
    was_asked, kernel = threading.Event(), fresh()

    def has_terminal():
        was_asked.set()
        return is_terminal

    monkeypatch.setattr(kernels, "_QUIET_WAIT", 0)
    monkeypatch.setattr(kernels, "has_terminal", has_terminal)
    monkeypatch.setattr(kernel, "_build", lambda: was_asked.wait(60))
    kernel.compile()
    assert capsys.readouterr().err.count("compiling double; hpmodel.precompile()") == is_terminal


@pytest.mark.skipif(os.name != "posix", reason="it sends a signal")
def test_ctrl_c_ends_the_wait_and_leaves_the_compiler_to_finish(fresh, monkeypatch):
    compile_now, was_heard, finished = compiler.compiled, threading.Event(), []

    def interrupted(*arguments):
        os.kill(os.getpid(), signal.SIGUSR1)
        was_heard.wait(60)
        finished.append(compile_now(*arguments))
        return finished[0]

    monkeypatch.setattr(compiler, "compiled", interrupted)
    kernel, handler = fresh(), signal.signal(signal.SIGUSR1, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            kernel.compile()
    finally:
        signal.signal(signal.SIGUSR1, handler)
    assert not finished
    was_heard.set()
    kernel.compile()
    assert finished == [kernel.compiled] and works(kernel)


@pytest.mark.skipif(os.name != "posix", reason="it forks")
def test_a_child_that_is_forked_during_a_compilation_can_compile(tmp_path):
    script = """
import os, threading, hpmodel
from hpmodel.backend.kernels import compiler, separable
compile_now, has_begun, is_forking = compiler.compiled, threading.Event(), threading.Event()
compiler.compiled = lambda *arguments: (has_begun.set(), is_forking.wait(), compile_now(*arguments))[-1]
os.register_at_fork(before=is_forking.set)
threading.Thread(target=separable.total_value.compile).start()
has_begun.wait()
if os.fork() == 0:
    separable.total_change.compile()
    print(separable.total_value.is_cached, separable.total_change.is_cached, flush=True)
    os._exit(0)
os.wait()
"""
    assert in_a_process(script, NUMBA_CACHE_DIR=tmp_path) == "True True"
