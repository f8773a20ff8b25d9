"""The semismooth Newton augmented Lagrangian, which needs no more of a term than its proximal operator."""

from __future__ import annotations

import numpy as np

from hpmodel.backend.budget import BLAS_SPEEDUP
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.homotopy.starts import is_usable
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.census import census
from hpmodel.backend.solvers.composite.general import GeneralSolver, remainder
from hpmodel.backend.solvers.composite.steps import Composite, Method
from hpmodel.backend.solvers.lagrangian.method import AugmentedLagrangian
from hpmodel.backend.solvers.solver import Cost, Fit

_DENSE_STEPS, _SPARSE_STEPS = 60, 300  # Newton steps in all; a sparse model's active set settles slowly
_STEP_OVERHEAD = 3e5  # the interpreter's share of each
_PASSES = 10  # over the data in each, with its line search
_COPIES = 6  # of the data


class LagrangianSolver(GeneralSolver):
    name = "augmented-lagrangian"
    scope = "Every model"
    method = "a proximal augmented Lagrangian with semismooth Newton steps"

    def fits(self, program: Program) -> Fit:
        return Fit(True, "every term has a proximal operator")

    def cost(self, program: Program) -> Cost:
        sizes = program.found(census)
        step = _STEP_OVERHEAD + _PASSES * sizes.entries + sizes.dense_products / BLAS_SPEEDUP
        steps = _DENSE_STEPS if sizes.dense_products > sizes.entries else _SPARSE_STEPS
        steps = sizes.size if sizes.has_low_rank_barrier else sizes.steps * steps  # variables then leave one by one
        return Cost(steps * step, 8 * _COPIES * (sizes.entries + sizes.dense_square))

    def absorbed(self, program: Program) -> list[Term]:
        """If an exponential overflows at zero, the terms of single entries come too."""
        restricted = program.restricted
        if is_usable(remainder(program.smooth, restricted).at(np.zeros(program.size))):
            return restricted
        return [term for term in program.smooth.terms if term.function.width == 1 or term in restricted]

    def method_for(self, composite: Composite) -> Method:
        return AugmentedLagrangian(composite)
