"""A kernel is an inner loop that Numba compiles, but only once that pays.

Compiling takes seconds, and a small solve takes milliseconds. So a kernel begins with a stand-in: a version in NumPy,
or its own source in the interpreter. It keeps an account of the operations that the stand-in has lost against compiled
code, and is compiled once they pass a limit. Counting operations, not seconds, makes that moment repeatable. A kernel
that is already in the cache on disk is used from the start.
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
from hpmodel.backend.kernels.arguments import Signature, converted, signatures
from hpmodel.backend.terminal import has_terminal
from hpmodel.lazy import cached_property

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# One statement on numbers takes the interpreter as long as this many compiled operations.
STATEMENT_COST = 300

# One call of NumPy takes as long as this many compiled operations, before it touches any entry.
NUMPY_CALL_COST = 1000

# A first compilation takes about two seconds. It serves all later runs too, so a quarter of that is loss enough.
_PATIENCE = 0.5 * OPERATIONS_PER_SECOND

# A wait of more than this many seconds is explained to the user.
_QUIET_WAIT = 1.0

# Reordered sums let loops vectorise. Infinite bounds rule out the rest of fastmath.
_FAST_MATH = ("contract", "nsz", "reassoc")

# A sum over a sparse row vectorises only by gather instructions, which many processors run at half the plain speed.
_FAST_MATH_FOR_SPARSE_SUMS = ("contract", "nsz")

# With NumPy's error model, a division by zero gives infinity or NaN and raises nothing.
_NUMBA_OPTIONS = {"fastmath": set(_FAST_MATH), "error_model": "numpy"}

# This module imports Numba, so it is imported only on demand.
_COMPILER_MODULE = "hpmodel.backend.kernels.compiler"

# Each kernel adds itself to this list, for `precompile`.
KERNELS: list[Kernel[..., Any]] = []

# A fork waits for the compiler. The child would otherwise inherit Numba's locks, held by a thread that it lacks.
# The compiler needs the lock that `logging` takes for a fork, so our hook must run before the one of `logging`.
# Hooks run in reverse order of registration, which is why that module is imported above.
_compiler_lock = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_compiler_lock.acquire,
        after_in_parent=_compiler_lock.release,
        after_in_child=_compiler_lock.release,
    )


class Kernel(Generic[Arguments, Result]):
    """A function that runs either as compiled code or as its stand-in. The decorator `kernel` makes one.

    Attributes
    ----------
    routine
        The source that Numba compiles.
    stand_in
        What runs until then.
    loss
        Estimates from the arguments of a call how many operations the stand-in would lose on it.
    lost, patience
        The sum of those losses so far, and the sum beyond which the routine is compiled.
    fast_math
        The liberties that the compiler may take with arithmetic.
    compiled
        The compiled routine, once it has been built or loaded.
    was_looked_up, is_cached
        Whether the cache on disk has been searched, and whether it holds the compiled routine.
    """

    def __init__(
        self,
        routine: Callable[Arguments, Result],
        stand_in: Callable[..., Any] | None,
        loss: Callable[..., float] | None,
        patience: float,
        fast_math: tuple[str, ...] = _FAST_MATH,
    ) -> None:
        self.fast_math = fast_math
        self.routine = routine
        self.stand_in = stand_in or routine
        self.loss = loss
        self.lost = 0.0
        self.patience = patience
        self.compiled: Callable[..., Result] | None = None
        self.was_looked_up = False
        self.is_cached = False
        KERNELS.append(self)

    @cached_property
    def _signatures(self) -> list[Signature]:
        return signatures(self.routine)

    @cached_property
    def _file_prefix(self) -> str:
        fingerprint = cache.fingerprint(self.routine, self._signatures, self.fast_math)
        return f"{self.routine.__name__}-{fingerprint}"

    def pays(self, loss: float) -> bool:
        """Return whether to use compiled code now. If not, the caller does without, and loses `loss` operations."""
        if not self.was_looked_up:
            self._look_up()
        self.lost += loss
        return self.compiled is not None or self.lost > self.patience

    def __call__(self, *arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
        if self.compiled is None:
            loss = np.inf if self.loss is None else self.loss(*arguments)
            if not self.pays(loss):
                with np.errstate(all="ignore"):
                    return self.stand_in(*arguments, **named)
            self.compile()
        assert self.compiled is not None
        try:
            return self.compiled(*arguments, **named)
        except TypeError:
            # Numba has refused an array of another type or layout, before it touched any argument.
            return self._call_on_copies(self.compiled, arguments)

    def _call_on_copies(self, compiled: Callable[..., Result], arguments: tuple[Any, ...]) -> Result:
        """Convert the arguments to their declared types, call the kernel, and copy back the arrays that it changed."""
        # Where a kernel takes either precision, its last signature is the one in double precision.
        copies = list(map(converted, arguments, self._signatures[-1]))
        result = compiled(*copies)
        for argument, copy in zip(arguments, copies):
            is_copied = isinstance(argument, np.ndarray) and copy is not argument
            if is_copied and not np.array_equal(argument, copy, equal_nan=True):
                argument[...] = copy
        return result

    def compile(self) -> None:
        """Make the compiled routine available now, from the cache or from the compiler."""
        if self.compiled is None:
            _wait_for(self._build, f"compiling {self.routine.__name__}; hpmodel.precompile() does this ahead of time")

    def _look_up(self) -> None:
        if any(cache.folders_with(self._file_prefix)):
            _wait_for(self._load, "loading its compiled loops")
        self.was_looked_up = True

    def _load(self) -> None:
        for folder in cache.folders_with(self._file_prefix):
            if self.compiled is None:
                self.compiled = imported(_COMPILER_MODULE).loaded(self.routine, folder, self._file_prefix)
                self.is_cached = self.compiled is not None

    def _build(self) -> None:
        # Another thread or process may have been quicker.
        self._load()
        if self.compiled is None:
            compiler = imported(_COMPILER_MODULE)
            options = _NUMBA_OPTIONS | {"fastmath": set(self.fast_math)}
            self.compiled = compiler.compiled(self.routine, self._signatures, options, _NUMBA_OPTIONS)
            # The saving stops at the first folder that accepts the file.
            self.is_cached = any(compiler.save(self.compiled, folder, self._file_prefix) for folder in cache.folders())


def kernel(
    loss: Callable[..., float] | None = None,
    stand_in: Callable[..., Any] | None = None,
    patience: float = _PATIENCE,
    has_sparse_sums: bool = False,
) -> Callable[[Callable[Arguments, Result]], Kernel[Arguments, Result]]:
    """Make a kernel of a function whose annotations come from `arguments.py`.

    A kernel returns numbers only. To return an array Numba runs Python code, where Ctrl-C becomes a SystemError.

    Parameters
    ----------
    loss
        Takes the kernel's arguments, and estimates the operations that the stand-in would lose on them. Without it,
        a call always compiles, so the caller asks `Kernel.pays` first and has a way of its own to fall back on.
    stand_in
        A version in NumPy with the same arguments. By default the function itself runs in the interpreter.
    patience
        The total loss, in operations, beyond which the function is compiled.
    has_sparse_sums
        Whether its time goes to sums over the entries of sparse rows, which are then not reordered.
    """
    fast_math = _FAST_MATH_FOR_SPARSE_SUMS if has_sparse_sums else _FAST_MATH
    return lambda routine: Kernel(routine, stand_in, loss, patience, fast_math)


def precompile() -> None:
    """Compile all of hpmodel's inner loops now, so that no later solve waits for the compiler.

    The compiled loops are kept on disk, where other processes find them too. Call this while building an image,
    before an install becomes read-only, or before timing hpmodel. It takes about half a minute, or a moment if all
    loops are in the cache.

    Warns
    -----
    UserWarning
        If no folder of the cache can be written. The loops then serve this process alone.

    Notes
    -----
    Without this call, a loop is compiled once doing without it has cost enough time. Set the environment variable
    `NUMBA_CACHE_DIR` to choose where the cache is.

    Examples
    --------
    >>> hp.precompile()
    >>> x = hp.Variable(3)
    >>> problem = hp.Problem(hp.Minimize(hp.sum_squares(x - np.array([1.0, -2.0, 3.0]))), [x >= 0])
    >>> print(f"{problem.solve():.3f}")
    4.000
    """
    for registered in KERNELS:
        registered.compile()
    if not all(registered.is_cached for registered in KERNELS):
        tried = " or ".join(map(str, cache.folders()))
        message = f"The compiled loops could not be kept in {tried}. Set NUMBA_CACHE_DIR to a folder that has room."
        warnings.warn(message, UserWarning, stacklevel=2)


def _wait_for(job: Callable[[], None], purpose: str) -> None:
    """Run a job of Numba's in a thread, where Ctrl-C cannot break it, and off the clock of the time limit."""
    began = time.perf_counter()
    is_explained = False

    def run_under_lock() -> None:
        with _compiler_lock:
            job()

    def explain_a_long_wait() -> None:
        nonlocal is_explained
        if not is_explained and time.perf_counter() - began > _QUIET_WAIT and has_terminal():
            is_explained = True
            print(f"hpmodel: {purpose}", file=sys.stderr, flush=True)

    with CLOCK.stopped():
        Background(run_under_lock).result(explain_a_long_wait)
