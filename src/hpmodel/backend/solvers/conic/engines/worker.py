"""The script that `isolation.py` spawns. It calls one function of one file, and ends with its parent.

A call that holds the interpreter cannot notice that the parent is gone. So the script runs twice: a supervisor
passes its input on to the worker, and kills the worker once that input closes, as it does however the parent ends.
"""

from __future__ import annotations

import os
import pickle
import runpy
import signal
import subprocess
import sys

READY = b"ready\n"

_CHUNK = 1 << 20  # bytes


def supervise(path: str, name: str) -> None:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    worker = subprocess.Popen([sys.executable, "-P", __file__, "work", path, name], stdin=subprocess.PIPE)
    assert worker.stdin is not None
    try:
        # The output is now the worker's alone, so that the parent sees it close if the worker dies.
        os.close(sys.stdout.fileno())
        while chunk := os.read(sys.stdin.fileno(), _CHUNK):
            worker.stdin.write(chunk)
            worker.stdin.flush()
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        worker.kill()
        worker.wait()


def work(path: str, name: str) -> None:
    # What a library prints must not mix with the answer.
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    function = runpy.run_path(path)[name]
    answers.write(READY)
    answers.flush()
    arguments = pickle.load(sys.stdin.buffer)
    try:
        outcome = function(*arguments)
    except Exception as error:
        outcome = error
    pickle.dump(outcome, answers, pickle.HIGHEST_PROTOCOL)
    answers.close()


if __name__ == "__main__":
    # A terminal sends Ctrl-C to all three processes, and the parent alone decides what follows.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    role = supervise if sys.argv[1] == "supervise" else work
    role(*sys.argv[2:])
