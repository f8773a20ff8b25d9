"""What the active-set kernel keeps between solves, and the choice of penalties with which it is called."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.budget import OPERATIONS_PER_SECOND
from hpmodel.backend.kernels.packed import IS_SQUARE, PackedData, PackedStructure, record_reference_norms
from hpmodel.backend.kernels.resolve import OUTDATED_SCALES, PenaltyFractions, resolve
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix
from hpmodel.backend.solvers.conic.engines.active_set.ordering import analyse
from hpmodel.backend.solvers.conic.engines.active_set.scaling import equilibrate

# A warm attempt begins with the full penalty, and gets this many Newton steps.
_WARM_STEPS = 120

# A cold attempt begins with a small penalty and needs more rounds, so it gets more steps.
_COLD_STEPS = 300

# Under this fraction of the full penalty, a step may cross many kinks, and a linear program releases few variables.
_SMALL_PENALTY = 1e-4

# Cones begin with at most this fraction. Along a curved boundary, the full penalty would allow only tiny steps.
_CONE_PENALTY = 1e-3

_WARM_PENALTIES = PenaltyFractions(bounds=1.0, long_rows=1.0, cones=_CONE_PENALTY)
_WARM_PENALTIES_IF_LINEAR = PenaltyFractions(bounds=1.0, long_rows=_SMALL_PENALTY, cones=_CONE_PENALTY)
_COLD_PENALTIES = PenaltyFractions(bounds=_SMALL_PENALTY, long_rows=_SMALL_PENALTY, cones=_SMALL_PENALTY)

# Each of the two attempts gets this fraction of the time, which leaves half to the solver that follows a failure.
_TIME_FRACTION = 0.25

# Beside its factorisation, a Newton step makes about this many passes over the entries of P and A.
_PASSES_PER_STEP = 10


class Workspace:
    """Solves packed models whose CSR matrices P and A have fixed patterns, each from the answer to the one before.

    Attributes
    ----------
    structure, pattern
        The model's patterns and scales, and the pattern of the Newton matrix's factor.
    work
        The operations of one Newton step.
    x, y
        The last answer that passed the KKT test, and its multipliers. The next solve starts there.
    latest, steps
        The x and y at which the last attempt ended, whether or not they passed, and its number of Newton steps.
    """

    def __init__(self, P: ExplicitMatrix, A: ExplicitMatrix, functions: Array, cone_starts: Array) -> None:
        height, width = A.shape
        symbolic = analyse(P, A, len(functions))
        self.pattern = symbolic.pattern
        self.structure = PackedStructure(
            row_starts=A.indptr.astype(np.uint32),
            columns=A.indices.astype(np.uint32),
            quadratic_starts=P.indptr.astype(np.uint32),
            quadratic_columns=P.indices.astype(np.uint32),
            functions=functions,
            cone_starts=cone_starts,
            column_scales=np.ones(width),
            row_scales=np.ones(height),
            # Norms of zero make the first solve find the scales out of date.
            reference_norms=np.zeros(width + height),
            nodes=symbolic.nodes,
            factor_positions=symbolic.factor_positions,
            quadratic_factor_positions=symbolic.quadratic_factor_positions,
        )
        factorisation_work = np.sum(np.diff(self.pattern.column_starts) ** 2.0) / 2
        self.work = float(factorisation_work + _PASSES_PER_STEP * (A.nnz + P.nnz))
        self.x = np.zeros(width)
        self.y = np.zeros(height)
        self.steps = 0

    def solve(self, data: PackedData, tolerance: float, seconds: float) -> tuple[float, float]:
        """Solve the model with this data, and return the KKT residual and the objective.

        The kernel cannot look at the clock, so it gets only the steps that should fit into `seconds`.
        """
        affordable_steps = _TIME_FRACTION * seconds * OPERATIONS_PER_SECOND / max(self.work, 1.0)
        for penalties, wanted_steps in self._attempts(data):
            x, y = self.x.copy(), self.y.copy()
            most_steps = int(max(min(wanted_steps, affordable_steps), 0))
            error, objective, self.steps = resolve(
                self.structure, self.pattern, data, x, y, np.array(penalties), tolerance, most_steps
            )
            if self.steps == OUTDATED_SCALES:
                self._rescale(data)
                return self.solve(data, tolerance, seconds)
            self.latest = x, y
            if error <= tolerance:
                self.x, self.y = x, y
                break
        return error, objective

    def _attempts(self, data: PackedData) -> list[tuple[PenaltyFractions, int]]:
        """Return the first penalties and the most steps of each attempt. A warm one needs an earlier answer."""
        cold_attempt = (_COLD_PENALTIES, _COLD_STEPS)
        if not self.x.any():
            return [cold_attempt]
        structure = self.structure
        is_curved = len(data.quadratic) > 0 or structure.functions[:, IS_SQUARE].any() or len(structure.cone_starts) > 1
        warm_penalties = _WARM_PENALTIES if is_curved else _WARM_PENALTIES_IF_LINEAR
        return [(warm_penalties, _WARM_STEPS), cold_attempt]

    def _rescale(self, data: PackedData) -> None:
        structure = self.structure
        height, width = len(self.y), len(self.x)
        P = sp.csr_array((data.quadratic, structure.quadratic_columns, structure.quadratic_starts), (width, width))
        A = sp.csr_array((data.entries, structure.columns, structure.row_starts), (height, width))
        column_scales, row_scales = equilibrate(P, A, structure.cone_starts)
        self.structure = structure._replace(column_scales=column_scales, row_scales=row_scales)
        record_reference_norms(self.structure, data)
