"""Imports of the extras, which say what to install when one is missing."""

from __future__ import annotations

import importlib
from typing import Any


def require(module: str, extra: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = "scikit-learn" if extra == "sklearn" else module.split(".")[0]
        raise ImportError(
            f"{purpose} needs {package}: `pip install {package}`, or hpmodel's extra [{extra}]."
        ) from error
