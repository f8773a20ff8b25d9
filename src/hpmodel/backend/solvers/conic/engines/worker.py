"""The script that `isolation.py` spawns. It calls one function of one file, and ends with its parent.

A call that holds the interpreter cannot notice that the parent is gone. So the script runs twice: a supervisor
passes its input on to the worker, and kills the worker once that input closes, as it does however the parent ends.

The command line is `worker.py ROLE PATH NAME`. The worker writes `READY`, reads the pickled arguments, and writes the
pickled result or exception. It runs on its own, so it imports nothing of ours.
"""

from __future__ import annotations

import os
import pickle
import runpy
import signal
import subprocess
import sys

# The worker writes this once it has loaded the function.
READY = b"ready\n"

# The supervisor passes its input on in pieces of at most this size, so that it never holds a copy of the data.
_CHUNK_BYTES = 1 << 20


def supervise(path: str, name: str) -> None:
    """Start the worker and feed it. Kill it when the input closes or this process is told to terminate."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    worker = subprocess.Popen([sys.executable, "-P", __file__, "work", path, name], stdin=subprocess.PIPE)
    assert worker.stdin is not None
    try:
        # The output is now the worker's alone, so that the parent sees it close if the worker dies.
        os.close(sys.stdout.fileno())
        while chunk := os.read(sys.stdin.fileno(), _CHUNK_BYTES):
            worker.stdin.write(chunk)
            worker.stdin.flush()
    finally:
        # A signal that arrives here must not cut the clean-up short.
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        worker.kill()
        worker.wait()


def work(path: str, name: str) -> None:
    """Call the function `name` of the file at `path` on the arguments that the parent sends."""
    # What a library prints must not mix with the answer, so it goes to the standard error.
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
    _, role, path, name = sys.argv
    if role == "supervise":
        supervise(path, name)
    else:
        work(path, name)
