"""The folders in which compiled kernels are kept, and the fingerprints by which their files are named.

Nothing here imports Numba, so it is cheap to ask whether a kernel is in the cache. Numba's own cache would not do for
two more reasons. It passes over a folder that is read-only, and it looks at the kernel's own file alone to see
whether the code has changed.
"""

from __future__ import annotations

import hashlib
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

from hpmodel.backend.background import imported
from hpmodel.backend.kernels.helpers import COMPILED_FORMS

# This many hexadecimal digits rule out an accidental collision, and keep the names of files short.
_DIGEST_LENGTH = 16


def folders() -> list[Path]:
    """Return the cache's folders. All of them are read, and a new file goes to the first that accepts it."""
    chosen_by_user = os.environ.get("NUMBA_CACHE_DIR")
    if chosen_by_user:
        return [Path(chosen_by_user, "hpmodel")]
    candidates = [Path(__file__).with_name("__pycache__")]
    # A service may run as a user who has no home.
    with suppress(RuntimeError, KeyError, OSError):
        candidates.append(imported("platformdirs").user_cache_path("hpmodel", appauthor=False))
    return [folder for folder in candidates if folder.is_absolute()]


def folders_with(prefix: str) -> Iterator[Path]:
    """Yield the cache's folders that hold a file whose name begins with the prefix."""
    for folder in folders():
        try:
            names = os.listdir(folder)
        except OSError:
            continue
        if any(name.startswith(prefix) for name in names):
            yield folder


def digest(*values: Any) -> str:
    """Return a short hash of the values' representations, for use in the name of a file."""
    return hashlib.sha256(repr(values).encode()).hexdigest()[:_DIGEST_LENGTH]


def fingerprint(routine: Callable[..., Any], *settings: Any) -> str:
    """Return a hash of the settings, the routine's code, and each helper and constant that it uses, in any file."""
    dependencies = _code_and_constants(routine.__code__, routine.__globals__)
    return digest(sys.implementation.cache_tag, settings, *dependencies)


def _code_and_constants(code: CodeType, namespace: dict[str, Any]) -> Iterator[Any]:
    """Yield the bytecode and the constants of a function, and of all functions that it reaches."""
    yield code.co_code, code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _code_and_constants(constant, namespace)
        else:
            yield constant
    for name in code.co_names:
        value = namespace.get(name)
        if isinstance(value, FunctionType):
            compiled_form = COMPILED_FORMS.get(value, value)
            yield from _code_and_constants(compiled_form.__code__, compiled_form.__globals__)
        elif isinstance(value, int | float | tuple):
            yield value
