"""Inner loops, which are compiled only when that pays.

Until then a kernel has a stand-in: a version in NumPy, or its own source in the interpreter. It keeps an account of
the operations that the stand-in has lost, and is compiled once they pass a limit. Counting operations, not seconds,
makes that moment repeatable. A kernel that is in the cache is used from the start.
"""

from __future__ import annotations

import logging  # noqa: F401
import os
import sys
import threading
import time
import warnings
from collections.abc import Callable
from typing import Any, Generic, ParamSpec, TypeVar

import numpy as np

from hpmodel.backend.background import Background, imported
from hpmodel.backend.budget import CLOCK, OPERATIONS_PER_SECOND
from hpmodel.backend.kernels import cache
from hpmodel.backend.kernels.arguments import Signature, conformed, signatures
from hpmodel.backend.terminal import has_terminal
from hpmodel.lazy import cached_property

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# These are the operations that one statement on numbers takes in the interpreter, and one call of NumPy.
STATEMENT = 300
NUMPY_CALL = 1000

# A first compilation takes about two seconds. It serves all later runs too, so a quarter of that is loss enough.
_PATIENCE = 0.5 * OPERATIONS_PER_SECOND

# A longer wait than this many seconds is explained to the user.
_QUIET_WAIT = 1.0

# Reordered sums let loops vectorise. Infinite bounds rule out the rest of fastmath.
_FAST_MATH = "contract", "nsz", "reassoc"
_OPTIONS = {"fastmath": set(_FAST_MATH), "error_model": "numpy"}

_COMPILER = "hpmodel.backend.kernels.compiler"

KERNELS: list[Kernel[..., Any]] = []

# A fork waits for the compiler. The child would otherwise inherit Numba's locks, held by a thread that it lacks.
# The compiler needs the lock that `logging` takes for a fork. Importing that module first makes this hook run first.
_compiling = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_compiling.acquire, after_in_parent=_compiling.release, after_in_child=_compiling.release
    )


class Kernel(Generic[Arguments, Result]):
    def __init__(
        self,
        routine: Callable[Arguments, Result],
        stand_in: Callable[..., Any] | None,
        loss: Callable[..., float] | None,
        patience: float,
    ) -> None:
        self.routine, self.stand_in = routine, stand_in or routine
        self.loss, self.patience, self.lost = loss, patience, 0.0
        self.compiled: Callable[..., Result] | None = None
        self.was_looked_up = False
        self.is_cached = False
        KERNELS.append(self)

    @cached_property
    def signatures(self) -> list[Signature]:
        return signatures(self.routine)

    @cached_property
    def prefix(self) -> str:
        """Of its files in the cache."""
        return f"{self.routine.__name__}-{cache.fingerprint(self.routine, self.signatures, _FAST_MATH)}"

    def pays(self, loss: float) -> bool:
        """Whether to use compiled code now. If not, the caller does without, and loses this many operations."""
        if not self.was_looked_up:
            self._look_up()
        self.lost += loss
        return self.compiled is not None or self.lost > self.patience

    def __call__(self, *arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
        if self.compiled is None:
            if not self.pays(np.inf if self.loss is None else self.loss(*arguments)):
                with np.errstate(all="ignore"):
                    return self.stand_in(*arguments, **named)
            self.compile()
        assert self.compiled is not None
        try:
            return self.compiled(*arguments, **named)
        except TypeError:
            return self._call_on_copies(self.compiled, arguments)

    def _call_on_copies(self, compiled: Callable[..., Result], arguments: tuple[Any, ...]) -> Result:
        """For arrays of another type or layout, which Numba has refused before it touched them."""
        copies = list(map(conformed, arguments, self.signatures[-1]))
        result = compiled(*copies)
        for argument, copy in zip(arguments, copies):
            is_copied = isinstance(argument, np.ndarray) and copy is not argument
            if is_copied and not np.array_equal(argument, copy, equal_nan=True):
                argument[...] = copy
        return result

    def _look_up(self) -> None:
        if any(cache.folders_with(self.prefix)):
            _wait_for(self._load, "loading its compiled loops")
        self.was_looked_up = True

    def _load(self) -> None:
        for folder in cache.folders_with(self.prefix):
            if self.compiled is None:
                self.compiled = imported(_COMPILER).loaded(self.routine, folder, self.prefix)
                self.is_cached = self.compiled is not None

    def compile(self) -> None:
        if self.compiled is None:
            _wait_for(self._build, f"compiling {self.routine.__name__}; hpmodel.precompile() does this ahead of time")

    def _build(self) -> None:
        # Another thread or process may have been quicker.
        self._load()
        if self.compiled is None:
            compiler = imported(_COMPILER)
            self.compiled = compiler.compiled(self.routine, self.signatures, _OPTIONS)
            self.is_cached = any(compiler.save(self.compiled, folder, self.prefix) for folder in cache.folders())


def kernel(
    loss: Callable[..., float] | None = None, stand_in: Callable[..., Any] | None = None, patience: float = _PATIENCE
) -> Callable[[Callable[Arguments, Result]], Kernel[Arguments, Result]]:
    """Make a kernel of a function, whose annotations come from `arguments.py`.

    `loss` takes the same arguments, and estimates the operations that the stand-in would lose on them. Without it, a
    call always compiles, so the caller asks `pays` first and has a way of its own.

    A kernel returns numbers only. To return an array Numba runs Python code, where Ctrl-C becomes a SystemError.
    """
    return lambda routine: Kernel(routine, stand_in, loss, patience)


def precompile() -> None:
    """Compile all of hpmodel's inner loops now, and keep them on disk, so that no later solve waits for the compiler.

    Call it while building an image, or before an install becomes read-only. It takes about half a minute, or a
    moment if all is in the cache. It warns if no folder can be written; the loops then serve this process alone.
    """
    for each in KERNELS:
        each.compile()
    if not all(each.is_cached for each in KERNELS):
        tried = " or ".join(map(str, cache.folders()))
        message = f"The compiled loops could not be kept in {tried}. Set NUMBA_CACHE_DIR to a folder that has room."
        warnings.warn(message, UserWarning, stacklevel=2)


def _wait_for(job: Callable[[], None], purpose: str) -> None:
    """Run a job of Numba's where Ctrl-C cannot break it, and off the clock of the time limit."""
    began, notices = time.perf_counter(), [f"hpmodel: {purpose}"]

    def alone() -> None:
        with _compiling:
            job()

    def explain_a_long_wait() -> None:
        if notices and time.perf_counter() - began > _QUIET_WAIT and has_terminal():
            print(notices.pop(), file=sys.stderr, flush=True)

    with CLOCK.stopped():
        Background(alone).result(explain_a_long_wait)
