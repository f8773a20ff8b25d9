"""Imports of optional dependencies, which say what to install when one is missing."""

from __future__ import annotations

import importlib
from typing import Any


def require(module: str, extra: str, purpose: str) -> Any:
    """Import and return a module that hpmodel's extra named `extra` installs.

    `purpose` names the feature that needs the module, and starts the error's sentence if the module is missing.
    """
    try:
        return importlib.import_module(module)
    except ImportError as error:
        # Of the extras, only scikit-learn is installed under another name than the one that is imported.
        package = "scikit-learn" if extra == "sklearn" else module.partition(".")[0]
        raise ImportError(
            f"{purpose} needs {package}: `pip install {package}`, or hpmodel's extra [{extra}]."
        ) from error
