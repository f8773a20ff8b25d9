"""Run a library call that holds the interpreter in a child process, which a time limit or Ctrl-C can kill."""

from __future__ import annotations

import os
import pickle
import select
import signal
import sys
import warnings
from collections.abc import Callable
from typing import TypeVar

Result = TypeVar("Result")

_POLL = 0.05  # seconds between looks at the clock


def stoppable(call: Callable[[], Result], check: Callable[[], None]) -> Result:
    """`check` raises when time is up. A fork costs milliseconds, but is safe on Linux only; elsewhere just call."""
    if sys.platform != "linux":
        return call()
    reader, writer = os.pipe()
    try:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # the child needs no other thread
            child = os.fork()
    except OSError:
        os.close(reader)
        os.close(writer)
        return call()
    if not child:
        try:
            with open(writer, "wb") as pipe:
                pickle.dump(call(), pipe)
        finally:
            os._exit(0)
    os.close(writer)
    try:
        with open(reader, "rb") as pipe:
            waiting = select.poll()
            waiting.register(pipe)
            while not waiting.poll(1000 * _POLL):
                check()
            return pickle.load(pipe)
    except (EOFError, pickle.UnpicklingError):  # the child failed; in this process the cause shows
        return call()
    finally:
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)
