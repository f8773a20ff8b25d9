"""Whether a person is watching."""

from __future__ import annotations

import sys


def has_terminal() -> bool:
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):
        # The stream is missing, as in a windowed program, or it is closed.
        return False
