"""Tell whether a person is watching, so that notices of progress can be kept out of logs and pipes."""

from __future__ import annotations

import sys


def has_terminal() -> bool:
    """Return whether the standard error stream is a terminal."""
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):
        # The stream is missing, as in a windowed program, or it is closed.
        return False
