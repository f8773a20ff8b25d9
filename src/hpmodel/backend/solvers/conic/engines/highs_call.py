"""One call of HiGHS, on plain arrays. A worker process runs this file on its own, so it imports nothing of ours."""

from __future__ import annotations

from typing import Any

import highspy
import numpy as np


def solve(columns: tuple[Any, ...], rows: tuple[Any, ...], options: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """`columns` holds the costs and bounds, and `rows` the bounds and the CSR arrays of a matrix.

    Returns the status, and the point with its multipliers. The calling thread is left without a scheduler of HiGHS's.
    """
    costs, floors, ceilings = columns
    lower, upper, pointers, indices, values = rows
    solver = highspy.Highs()
    for name, value in options.items():
        solver.setOptionValue(name, value)
    statuses = (
        solver.addCols(len(costs), costs, floors, ceilings, 0, [], [], []),
        solver.addRows(len(lower), lower, upper, len(values), pointers, indices, values),
    )
    if highspy.HighsStatus.kError in statuses:
        return "kModelError", {}
    solver.run()
    # On Windows a thread hangs if it ends before its scheduler does.
    solver.resetGlobalScheduler(False)
    solution = solver.getSolution()
    vectors = {name: np.array(getattr(solution, name)) for name in ("col_value", "col_dual", "row_dual")}
    return solver.getModelStatus().name, vectors
