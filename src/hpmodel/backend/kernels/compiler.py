"""Numba's part: compile a kernel, save it, and load it again. Importing this file takes about half a second."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba.extending
import numpy as np

from hpmodel import foreign
from hpmodel.backend.kernels.arguments import Layout, Signature
from hpmodel.backend.kernels.cache import digest
from hpmodel.backend.kernels.helpers import COMPILED_FORMS

_registered: set[Callable[..., Any]] = set()


def _numba_type(declared: Any) -> Any:
    if isinstance(declared, Layout):
        entry = numba.from_dtype(np.dtype(declared.dtype))
        return numba.types.Array(entry, declared.dimensions, declared.order, readonly=not declared.is_writable)
    if isinstance(declared, tuple):
        return numba.types.BaseTuple.from_types([_numba_type(field) for field in declared], type(declared))
    return numba.int64 if declared is int else numba.float64


def _register(helper: Callable[..., Any], options: dict[str, Any]) -> None:
    def compiled_form(*arguments: Any) -> Callable[..., Any]:
        return COMPILED_FORMS[helper]

    numba.extending.overload(helper, jit_options=options | foreign.NUMBA_WITHOUT_COUNTING, strict=False)(compiled_form)
    _registered.add(helper)


def compiled(routine: Callable[..., Any], signatures: list[Signature], options: dict[str, Any]) -> Any:
    """A function that raises TypeError for any other signature."""
    if numba.config.DISABLE_JIT:
        return routine
    for helper in COMPILED_FORMS.keys() - _registered:
        _register(helper, options)
    types = [tuple(map(_numba_type, signature)) for signature in signatures]
    return numba.njit(types, nogil=True, **options)(routine)


def _file(folder: Path, prefix: str) -> Any:
    """Machines that share a folder get a file each, if their compilers or processors differ."""
    target = digest(numba.__version__, llvmlite.__version__, numba.config.BOUNDSCHECK, foreign.numba_processor())
    return foreign.NumbaFile(str(folder), f"{prefix}-{target}")


def save(function: Any, folder: Path, prefix: str) -> bool:
    """Returns whether the folder took it."""
    if numba.config.DISABLE_JIT:
        return False
    code = foreign.machine_code_of(function)
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        _file(folder, prefix).write((hashlib.sha256(code).digest(), code))
        return True
    return False


def loaded(routine: Callable[..., Any], folder: Path, prefix: str) -> Any | None:
    """None if the file is missing or damaged. The checksum keeps damaged machine code from ever running."""
    # Unpickling a damaged file can raise nearly anything.
    with suppress(Exception):
        checksum, code = _file(folder, prefix).read()
        if checksum == hashlib.sha256(code).digest() and not numba.config.DISABLE_JIT:
            return foreign.function_from_machine_code(routine, code)
    return None
