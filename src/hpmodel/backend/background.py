"""Calls that run in a thread of their own.

Python runs signal handlers in the main thread alone. So Ctrl-C, or the host program's alarm, ends the wait for such a
call and leaves the call to finish. That matters for an import or a compilation, which stays broken if it is cut short.
"""

from __future__ import annotations

import importlib
import signal
import sys
import threading
from collections.abc import Callable
from functools import cache, partial
from typing import Any, Generic, TypeVar

Result = TypeVar("Result")

# On Windows, Ctrl-C does not end a wait for a lock, so each wait lasts this many seconds at most.
_LONGEST_WAIT = 0.05


class Background(Generic[Result]):
    """A call that starts at once in a new thread, and whose result can be waited for.

    The standard executors would not do, since they refuse work once the main thread has ended.
    """

    def __init__(self, call: Callable[[], Result]) -> None:
        # The thread puts one item into one of these two lists, and then releases the lock.
        self._values: list[Result] = []
        self._errors: list[BaseException] = []
        self._running = threading.Lock()
        self._running.acquire()
        # A daemon could still be inside a library while the interpreter takes that library apart.
        thread = threading.Thread(target=self._run_in_thread, args=(call,), name="hpmodel", daemon=False)
        try:
            thread.start()
        except RuntimeError:
            # The system has no thread to give, so the call runs in this one.
            self._run(call)

    def _run_in_thread(self, call: Callable[[], Result]) -> None:
        # The host program may have set SIGPIPE to end the process. With it blocked, a broken pipe only raises an error.
        if sys.platform != "win32":
            signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGPIPE})
        self._run(call)

    def _run(self, call: Callable[[], Result]) -> None:
        try:
            self._values.append(call())
        except BaseException as error:
            self._errors.append(error)
        finally:
            self._running.release()

    def result(self, while_waiting: Callable[[], None] = lambda: None) -> Result:
        """Wait for the call, and return its value or raise its exception. This may be called only once.

        `while_waiting` is called at short intervals, and may raise to end the wait.
        """
        while not self._running.acquire(timeout=_LONGEST_WAIT):
            while_waiting()
        if self._errors:
            raise self._errors.pop()
        return self._values.pop()


@cache
def imported(module: str) -> Any:
    """Import a library that a solve needs, out of the reach of Ctrl-C."""
    return Background(partial(importlib.import_module, module)).result()
