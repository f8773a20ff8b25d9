"""One call of HiGHS, on plain arrays. A worker process runs this file on its own, so it imports nothing of ours."""

from __future__ import annotations

from typing import Any

import highspy
import numpy as np


def solve(columns: tuple[Any, ...], rows: tuple[Any, ...], options: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """Minimise costs'x subject to lower <= x <= upper and row_lower <= Ax <= row_upper.

    `columns` holds the costs and the bounds, and `rows` the rows' bounds and the CSR arrays of A. Returns the name of
    the status, and x with its multipliers under HiGHS's own names. HiGHS's scheduler for the calling thread is ended.
    """
    costs, lower, upper = columns
    row_lower, row_upper, pointers, indices, values = rows
    solver = highspy.Highs()
    for name, value in options.items():
        solver.setOptionValue(name, value)

    # The columns go in empty, and the rows bring the entries.
    column_status = solver.addCols(len(costs), costs, lower, upper, 0, [], [], [])
    row_status = solver.addRows(len(row_lower), row_lower, row_upper, len(values), pointers, indices, values)
    if highspy.HighsStatus.kError in (column_status, row_status):
        return "kModelError", {}

    solver.run()
    # On Windows a thread hangs if it ends before its scheduler does.
    solver.resetGlobalScheduler(False)
    solution = solver.getSolution()
    vectors = {name: np.array(getattr(solution, name)) for name in ("col_value", "col_dual", "row_dual")}
    return solver.getModelStatus().name, vectors
