"""The calls of Numba: compile a kernel, save its machine code, and load that again.

Importing this file takes about half a second, so `kernel.py` imports it only when there is work for it.
"""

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
from hpmodel.backend.kernels.arguments import ArrayType, Signature
from hpmodel.backend.kernels.cache import digest
from hpmodel.backend.kernels.helpers import COMPILED_FORMS

_registered_helpers: set[Callable[..., Any]] = set()


def compiled(
    routine: Callable[..., Any], signatures: list[Signature], options: dict[str, Any], helper_options: dict[str, Any]
) -> Any:
    """Compile the routine for the signatures. The result raises TypeError for arguments of any other type."""
    if numba.config.DISABLE_JIT:
        return routine
    for helper in COMPILED_FORMS.keys() - _registered_helpers:
        _register_helper(helper, helper_options)
    numba_signatures = [tuple(map(_numba_type, signature)) for signature in signatures]
    return numba.njit(numba_signatures, nogil=True, **options)(routine)


def _register_helper(helper: Callable[..., Any], options: dict[str, Any]) -> None:
    """Tell Numba what to compile where a kernel calls this helper."""

    def compiled_form(*arguments: Any) -> Callable[..., Any]:
        return COMPILED_FORMS[helper]

    helper_options = options | foreign.NUMBA_WITHOUT_COUNTING
    numba.extending.overload(helper, jit_options=helper_options, strict=False)(compiled_form)
    _registered_helpers.add(helper)


def _numba_type(declared: Any) -> Any:
    if isinstance(declared, ArrayType):
        entry_type = numba.from_dtype(np.dtype(declared.dtype))
        return numba.types.Array(entry_type, declared.dimensions, declared.order, readonly=not declared.is_writable)
    if isinstance(declared, tuple):
        field_types = [_numba_type(field) for field in declared]
        return numba.types.BaseTuple.from_types(field_types, type(declared))
    return numba.int64 if declared is int else numba.float64


def save(function: Any, folder: Path, prefix: str) -> bool:
    """Write a compiled function's machine code and its checksum to the folder. Return whether that succeeded."""
    if numba.config.DISABLE_JIT:
        return False
    machine_code = foreign.machine_code_of(function)
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        _cache_file(folder, prefix).write((_checksum(machine_code), machine_code))
        return True
    return False


def loaded(routine: Callable[..., Any], folder: Path, prefix: str) -> Any | None:
    """Return the compiled routine from the folder, or None if its file is missing or damaged."""
    # Unpickling a damaged file can raise nearly anything.
    with suppress(Exception):
        checksum, machine_code = _cache_file(folder, prefix).read()
        # The checksum keeps damaged machine code from ever running.
        if checksum == _checksum(machine_code) and not numba.config.DISABLE_JIT:
            return foreign.function_from_machine_code(routine, machine_code)
    return None


def _checksum(machine_code: bytes) -> bytes:
    return hashlib.sha256(machine_code).digest()


def _cache_file(folder: Path, prefix: str) -> Any:
    # Machines that share a folder get a file each, if their compilers or processors differ.
    target = digest(numba.__version__, llvmlite.__version__, numba.config.BOUNDSCHECK, foreign.numba_processor())
    return foreign.NumbaFile(str(folder), f"{prefix}-{target}")
