"""Numba, imported on a kernel's first call so that `import hpmodel` stays quick."""

from __future__ import annotations

import threading
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

from hpmodel.foreign import NUMBA_WITHOUT_COUNTING

Routine = TypeVar("Routine", bound=Callable[..., Any])

# Reordered sums let loops vectorise. Infinite bounds rule out the rest of fastmath.
_OPTIONS = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}
_unregistered: list[Callable[..., Any]] = []
_lock = threading.Lock()


def helper(routine: Routine) -> Routine:
    """Mark a function that kernels call. It must not make new arrays."""
    _unregistered.append(routine)
    return routine


def _compile(routine: Callable[..., Any]) -> Callable[..., Any]:
    import numba.extending

    with _lock:
        while _unregistered:
            numba.extending.register_jitable(**_OPTIONS, **NUMBA_WITHOUT_COUNTING)(_unregistered.pop())
    try:
        return numba.njit(cache=True, nogil=True, **_OPTIONS)(routine)
    except RuntimeError:  # a read-only install with nowhere to keep the cache
        return numba.njit(nogil=True, **_OPTIONS)(routine)


def kernel(routine: Routine) -> Routine:
    compiled: list[Callable[..., Any]] = []

    @wraps(routine)
    def call(*arguments: Any) -> Any:
        if not compiled:
            compiled.append(_compile(routine))
        return compiled[0](*arguments)

    return cast(Routine, call)
