"""The semismooth Newton augmented Lagrangian, which needs no more of a term than its proximal operator."""

from __future__ import annotations

import numpy as np

from hpmodel.backend.budget import BLAS_SPEEDUP
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.homotopy.starts import is_usable
from hpmodel.backend.linear.operators import Gather
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.general.lagrangian.outer import AugmentedLagrangian
from hpmodel.backend.solvers.general.newton_step import CompositeTerms, Method
from hpmodel.backend.solvers.general.solver import GeneralSolver, remainder
from hpmodel.backend.solvers.selection.sizes import ModelSizes
from hpmodel.backend.solvers.solver import Cost, Fit

_STEPS, _SLOW_STEPS = 150, 400  # Newton steps in all, with and without matrix cones; an active set settles slowly
_DENSE_STEPS = 250  # and with dense data, whose active rows are few
_UNRELIABLE = 10  # a matrix inequality in few variables is mostly degenerate, and so are two on the same ones
_STEP_OVERHEAD = 1e6  # the interpreter's share of each
_PASSES, _VECTOR_PASSES = 10, 100  # in each, with its line search, over the data and over its rows and columns
_PRODUCTS = 100  # of a matrix cone's own matrices, in conjugate gradients
_COPIES = 6  # of the data


class LagrangianSolver(GeneralSolver):
    name = "augmented-lagrangian"
    scope = "Every model"
    method = "a proximal augmented Lagrangian with semismooth Newton steps"

    def fits(self, program: Program) -> Fit:
        return Fit(True, "every term has a proximal operator")

    def cost(self, program: Program) -> Cost:
        sizes = program.cached(ModelSizes)
        step = _STEP_OVERHEAD + _PASSES * sizes.work + sizes.dense_products / BLAS_SPEEDUP
        step += sum(_PRODUCTS * core.order**3 / BLAS_SPEEDUP for _, core in sizes.spectral)
        if not sizes.spectral:
            sparse_products = sizes.factor.products - sizes.dense_products - sizes.applied_products
            step += sparse_products + _VECTOR_PASSES * (sizes.size + sizes.height)
        is_plain = all(isinstance(term.operator, Gather) for term, _ in sizes.spectral)
        if len(sizes.spectral) > 1:
            is_plain &= sum(core.width / 2 for _, core in sizes.spectral) <= sizes.size
        steps = _DENSE_STEPS if sizes.dense_products > sizes.factor.products / 2 else _SLOW_STEPS
        if sizes.spectral:
            steps = _STEPS if is_plain else _UNRELIABLE * _STEPS
        rounds = np.sqrt(sizes.steps(self.absorbed(program)))  # each model starts from the last one's multipliers
        return Cost(rounds * steps * step, 8 * _COPIES * (sizes.work + sizes.dense_square))

    def absorbed(self, program: Program) -> list[Term]:
        """If an exponential overflows at zero, the terms of single entries come too."""
        restricted = program.domain_terms
        if is_usable(remainder(program.smooth, restricted).at(np.zeros(program.size))):
            return restricted
        return [term for term in program.smooth.terms if term.function.width == 1 or term in restricted]

    def method_for(self, program: Program, composite: CompositeTerms) -> Method:
        return AugmentedLagrangian(composite)
