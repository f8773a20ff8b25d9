"""One call of PIQP. It cannot be interrupted, so a large program goes to a child process, which can be killed.

This file is also that process's script, and so imports nothing from hpmodel.
"""

from __future__ import annotations

import pickle
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import piqp

_MOST_UNKNOWNS, _MOST_ENTRIES = 20_000, 400_000  # beyond these, a call may well take over a second


def _solve(program: tuple[Any, ...], accuracy: float) -> dict[str, Any] | None:
    solver = piqp.SparseSolver()
    settings = solver.settings
    settings.eps_abs = settings.eps_duality_gap_abs = settings.eps_rel = settings.eps_duality_gap_rel = accuracy
    settings.max_iter = 150
    solver.setup(*program)
    if solver.solve() in (piqp.PIQP_PRIMAL_INFEASIBLE, piqp.PIQP_DUAL_INFEASIBLE):
        return None
    result = solver.result
    return {
        "x": result.x.copy(),
        "equal": result.y.copy(),
        "rows": result.z_u - result.z_l,
        "bounds": result.z_bu - result.z_bl,
    }


def solve_program(program: tuple[Any, ...], accuracy: float, check: Callable[[], None]) -> dict[str, Any] | None:
    """`program` holds PIQP's (P, c, A, b, G, h_l, h_u, x_l, x_u); `check` raises when time is up."""
    matrices = program[0:5:2]
    small = (
        sum(matrix.shape[0] for matrix in matrices) < _MOST_UNKNOWNS
        and sum(matrix.nnz for matrix in matrices) < _MOST_ENTRIES
    )
    if small or not sys.executable or getattr(sys, "frozen", False):
        return _solve(program, accuracy)
    pipe = subprocess.PIPE
    with (
        subprocess.Popen([sys.executable, "-P", __file__], stdin=pipe, stdout=pipe, stderr=pipe) as child,
        ThreadPoolExecutor(1) as courier,
    ):
        try:
            answer = courier.submit(child.communicate, pickle.dumps((program, accuracy)))
            while wait([answer], timeout=0.05).not_done:
                check()
        finally:
            child.kill()
    return pickle.loads(answer.result()[0]) if child.returncode == 0 else _solve(program, accuracy)


if __name__ == "__main__":
    pickle.dump(_solve(*pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
