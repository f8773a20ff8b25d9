"""One call of PIQP, on plain arrays. A worker process runs this file on its own, so it imports nothing of ours."""

from __future__ import annotations

from typing import Any

import numpy as np
import piqp
import scipy.sparse as sp


def solve(data: tuple[Any, ...], settings: dict[str, float]) -> tuple[str, int, dict[str, Any]]:
    """Solve the quadratic program that `data` holds, as the arguments of PIQP's `setup`.

    Returns the name of the status, the number of iterations, and x with its multipliers under PIQP's own names.
    """
    quadratic, *_ = data
    solver = piqp.SparseSolver() if sp.issparse(quadratic) else piqp.DenseSolver()
    for name, value in settings.items():
        setattr(solver.settings, name, value)
    solver.setup(*data)
    status = solver.solve()
    vectors = {name: np.array(getattr(solver.result, name)) for name in ("x", "y", "z_l", "z_bl", "z_bu")}
    return status.name, solver.result.info.iter, vectors
