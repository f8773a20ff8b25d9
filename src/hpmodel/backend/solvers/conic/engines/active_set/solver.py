"""Newton's method on the active set. It is slow from afar, and by far the quickest from a neighbouring answer."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.budget import Budget
from hpmodel.backend.functions.cones import ConeKind
from hpmodel.backend.kernels.packed import Data
from hpmodel.backend.linear.arrays import compressed_rows, row_numbers
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.conic.engines.active_set.workspace import SQUARE, Workspace, from_keys, with_shared_columns
from hpmodel.backend.solvers.conic.method import CONE_FORM_WORK, ConicMethod
from hpmodel.backend.solvers.conic.program import Answer, Claim, ConeProgram
from hpmodel.backend.solvers.general.newton_step import CompositeTerms, Method
from hpmodel.backend.solvers.general.solver import GeneralSolver
from hpmodel.backend.solvers.selection.sizes import ModelSizes, objection_to_cones
from hpmodel.backend.solvers.solver import Cost, Fit

_STEPS = 1000  # that a cold start is priced at, since it often fails
_PASSES = 100  # over the data, and likewise the bytes for each entry
_SHARE = 0.1  # of the tolerance, since the cone form is not quite the user's problem
ROWS = {ConeKind.ZERO: (0.0, 0.0, 0.0, 0.0, 0.0), ConeKind.NONNEGATIVE: (0.0, 0.0, 0.0, np.inf, 0.0)}


class ActiveSetSolver(GeneralSolver):
    name = "active-set"
    scope = "Linear and second-order cones; it takes over when a model with parameters is solved again"
    method = "Newton steps on the active set of a proximal augmented Lagrangian, from the last answer"
    needs_warm_start = True

    def fits(self, program: Program) -> Fit:
        reason = objection_to_cones([*program.coupled, *program.domain_terms], ConeKind.SECOND_ORDER)
        return Fit(not reason, reason or "all its cones are linear or of second order")

    def cost(self, program: Program) -> Cost:
        sizes = program.cached(ModelSizes)
        cones = sum(term.function.width**2 * term.operator.entries() for term in program.nonpolyhedral)
        step = sizes.factor.products + cones + _PASSES * sizes.entries + CONE_FORM_WORK
        return Cost(sizes.steps(self.absorbed(program)) * _STEPS * step, _PASSES * sizes.factor.entries)

    def method_for(self, program: Program, composite: CompositeTerms) -> Method:
        return ConicMethod(composite, _answers)


def _answers(program: ConeProgram, tolerance: float, budget: Budget) -> Iterator[Answer]:
    squares, size = program.factor.shape[0], program.size
    rows = sp.vstack([compressed_rows(program.factor), program.matrix], format="csr")
    table, widths = [np.tile(SQUARE, (squares, 1))], [0]
    for cone, _, weights in program.blocks:
        table += [np.tile(ROWS[cone.kind], (len(weights), 1))] if cone.kind in ROWS else []
        widths += [cone.width] * len(weights) * (cone.kind not in ROWS)
    cones, own = sum(map(len, table)) + np.cumsum(widths), row_numbers(rows) * size + rows.indices
    keys = with_shared_columns(own, size, cones)
    entries = np.bincount(np.searchsorted(keys, own), rows.data, len(keys)) * 1.0
    workspace = Workspace(program.square, from_keys(keys, entries, rows.shape), np.vstack(table), cones)
    shift, weights = np.concatenate([np.zeros(squares), program.offset]), np.full(rows.shape[0], 0.5)
    data = Data(program.linear, program.square.data, entries, shift, weights, program.constant)
    workspace.solve(data, _SHARE * tolerance, budget.remaining)
    budget.charge(workspace.steps * workspace.work)
    x, y = workspace.latest
    yield Answer(Claim.SOLVED, x, -y[squares:])
