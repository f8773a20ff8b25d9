"""Run a long library call in a fresh process, which a time limit or Ctrl-C can end.

The process is spawned and never forked, since a fork can deadlock on whatever the caller's other threads hold. It
runs `worker.py`, and imports neither hpmodel nor the caller's main module.
"""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from hpmodel.backend.background import Background
from hpmodel.backend.budget import GaveUp
from hpmodel.backend.solvers.conic.engines import worker

Result = TypeVar("Result")

# A worker takes up to half a second to start, so a call of fewer seconds than this is not worth one.
LONGEST_UNSTOPPABLE = 4.0

# This is the file descriptor to which a library prints when it runs in this process.
_STANDARD_OUTPUT = 1


def stoppable(
    function: Callable[..., Result], arguments: tuple[Any, ...], check: Callable[[], None], shows_output: bool = False
) -> Result:
    """Return function(*arguments), computed in a worker process that is killed if `check` raises.

    `check` is called regularly, and should raise when time is up. The function's file is run on its own, so it should
    import nothing of hpmodel's. Where no worker can be started, the function is simply called here.
    """
    process = _spawn(function, shows_output)
    if process is not None:
        try:
            if Background(partial(_wait_until_ready, process)).result(check):
                return Background(partial(_call_in_worker, process, arguments)).result(check)
        finally:
            Background(partial(_shut_down, process)).result()
    return function(*arguments)


def _has_interpreter() -> bool:
    """Whether `sys.executable` is Python. In a frozen or embedded program, it would start that program again."""
    name = Path(sys.executable or "").name.lower()
    return name.startswith("python") and not getattr(sys, "frozen", False)


def _spawn(function: Callable[..., Any], shows_output: bool) -> subprocess.Popen[bytes] | None:
    """Start the worker's supervisor, or return None if that is impossible."""
    if not _has_interpreter():
        return None
    # -P keeps this folder, whose piqp.py would hide the library, off the path. -S skips site-packages, which the
    # supervisor does not need.
    interpreter = [sys.executable, "-P", "-S"]
    command = [*interpreter, worker.__file__, "supervise", function.__code__.co_filename, function.__name__]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), "OPENBLAS_NUM_THREADS": "1"}
    try:
        return subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            # The worker sends what a library prints to its standard error.
            stderr=_STANDARD_OUTPUT if shows_output else subprocess.DEVNULL,
            env=environment,
            # On macOS, Python forks unless it may leave the descriptors open.
            close_fds=sys.platform != "darwin",
        )
    except OSError:
        return None


def _wait_until_ready(process: subprocess.Popen[bytes]) -> bool:
    """Return True once the worker has loaded the function, or False if it ends before that."""
    assert process.stdout is not None
    # A site's start-up script may print lines of its own first.
    return any(line.endswith(worker.READY) for line in process.stdout)


def _call_in_worker(process: subprocess.Popen[bytes], arguments: tuple[Any, ...]) -> Any:
    """Send the arguments, and return the worker's result or raise its exception."""
    assert process.stdin is not None and process.stdout is not None
    try:
        pickle.dump(arguments, process.stdin, pickle.HIGHEST_PROTOCOL)
        process.stdin.flush()
        outcome = pickle.load(process.stdout)
    except (OSError, EOFError, pickle.UnpicklingError):
        # Whatever killed the worker, such as a lack of memory, would kill the caller if it tried the same.
        raise GaveUp("lost its worker process") from None
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def _shut_down(process: subprocess.Popen[bytes]) -> None:
    assert process.stdin is not None and process.stdout is not None
    if os.name == "posix":
        # Closing the pipe is not enough if the caller has meanwhile forked a child that holds it too.
        process.terminate()
    with suppress(OSError):
        process.stdin.close()
    process.wait()
    process.stdout.close()
