"""Where compiled kernels are kept. Whether one is there can be told without importing Numba.

Numba's own choice of folder would not do. It passes over a folder that is read-only, and it looks at the kernel's
own file alone to see whether the code has changed.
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


def folders() -> list[Path]:
    """All are read, and the first that takes a file is written."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, "hpmodel")]
    found = [Path(__file__).with_name("__pycache__")]
    # A service may run as a user who has no home.
    with suppress(RuntimeError, KeyError, OSError):
        found.append(imported("platformdirs").user_cache_path("hpmodel", appauthor=False))
    return [folder for folder in found if folder.is_absolute()]


def folders_with(prefix: str) -> Iterator[Path]:
    """Those that hold a file whose name begins so."""
    for folder in folders():
        try:
            names = os.listdir(folder)
        except OSError:
            continue
        if any(name.startswith(prefix) for name in names):
            yield folder


def digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def fingerprint(routine: Callable[..., Any], *settings: Any) -> str:
    """It changes with the code of the routine, and with each helper and constant that it uses, in whatever file."""
    return digest(sys.implementation.cache_tag, settings, *_contents(routine.__code__, routine.__globals__))


def _contents(code: CodeType, namespace: dict[str, Any]) -> Iterator[Any]:
    yield code.co_code, code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _contents(constant, namespace)
        else:
            yield constant
    for name in code.co_names:
        value = namespace.get(name)
        if isinstance(value, FunctionType):
            compiled = COMPILED_FORMS.get(value, value)
            yield from _contents(compiled.__code__, compiled.__globals__)
        elif isinstance(value, int | float | tuple):
            yield value
