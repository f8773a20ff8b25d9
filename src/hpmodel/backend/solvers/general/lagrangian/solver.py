"""The proximal augmented Lagrangian method. It needs only each term's proximal operator, so it fits every model.

Problem:
    minimise q(x) + sum_i psi_i(D_i x + d_i), where q is a convex quadratic. For multipliers y_i, a penalty sigma and a
    proximal step t, the proximal augmented Lagrangian about a centre c is

        L(x) = q(x) + sum_i E_i(D_i x + d_i) + |x - c|^2 / (2 t),
        E_i(u) = min_z psi_i(z) + <y_i, u - z> + sigma |u - z|^2 / 2.

    The envelopes E_i are differentiable, and their gradients are semismooth.

Steps, in each round (`outer.py`):
    1. Minimise L by semismooth Newton steps (`inner.py`).
    2. Put the minimiser to the KKT test.
    3. Move the centre there, and replace each y_i by the gradient of E_i.
    4. If a residual is stuck, look for a proof of infeasibility or unboundedness.
    5. Adapt sigma, t and the accuracy of step 1.

Source:
    Rockafellar, "Augmented Lagrangians and applications of the proximal point algorithm in convex programming", 1976.
    Step 1 follows Li, Sun and Toh, "A highly efficient semismooth Newton augmented Lagrangian method for solving Lasso
    problems", 2018. The line search and the rules of step 5 are our own.
"""

from __future__ import annotations

import numpy as np

from hpmodel.backend.functions.terms import Term
from hpmodel.backend.homotopy.starts import is_usable
from hpmodel.backend.linear.operators.elementary import Gather
from hpmodel.backend.memory import BYTES_PER_NUMBER
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.general.lagrangian.outer import AugmentedLagrangian
from hpmodel.backend.solvers.general.newton_step import CompositeTerms, Method
from hpmodel.backend.solvers.general.solver import GeneralSolver, without_terms
from hpmodel.backend.solvers.selection.sizes import ModelSizes
from hpmodel.backend.solvers.solver import Cost, Fit

# A degenerate matrix inequality takes about this many times as many Newton steps as another.
_DEGENERACY_FACTOR = 3

# Without an active set to find, a model takes this fraction of the usual Newton steps.
# A solve holds about this many copies of the data.
_DATA_COPIES = 6


class LagrangianSolver(GeneralSolver):
    """The solver that fits every model."""

    name = "augmented-lagrangian"
    scope = "Every model"
    method = "a proximal augmented Lagrangian with semismooth Newton steps"

    def fits(self, program: Program) -> Fit:
        return Fit(True, "every term has a proximal operator")

    def cost(self, program: Program) -> Cost:
        sizes = program.cached(ModelSizes)
        # Each model starts from the last one's multipliers, so the work grows more slowly than their number.
        effective_models = np.sqrt(sizes.steps(self.absorbed(program)))
        amounts = {kind: effective_models * amount for kind, amount in _amounts_for_one_model(program, sizes).items()}
        amounts["condensed data"] = sizes.steps(self.absorbed(program)) * sizes.condensed_entries
        stored_floats = _DATA_COPIES * (sizes.work + sizes.dense_square)
        return Cost.priced(self.name, amounts, BYTES_PER_NUMBER * stored_floats)

    def absorbed(self, program: Program) -> list[Term]:
        """Absorb the restricted domains. If an exponential overflows at zero, absorb all entrywise terms as well."""
        restricted = program.domain_terms
        if is_usable(without_terms(program.smooth, restricted).at(np.zeros(program.size))):
            return super().absorbed(program)
        return [term for term in program.smooth.terms if term.function.width == 1 or term in restricted]

    def method_for(self, program: Program, composite: CompositeTerms) -> Method:
        return AugmentedLagrangian(composite)


def _amounts_for_one_model(program: Program, sizes: ModelSizes) -> dict[str, float]:
    """Matrix cones change the number of Newton steps and the work in each, so they have prices of their own."""
    terms = 1.0 + len(program.coupled)
    if sizes.spectral:
        slowdown = _DEGENERACY_FACTOR if _is_degenerate(sizes) else 1
        return {
            "terms beside matrices": slowdown * terms,
            "data beside matrices": slowdown * sizes.model_entries,
            "matrix products": slowdown * sum(function.order**3 for _, function in sizes.spectral),
        }
    return {
        "terms": terms,
        "vectors": sizes.length_without_sorting,
        "data": sizes.model_work,
        "dense products": sizes.model_dense_products,
        "sparse products": sizes.sparse_products - sizes.matrix_free_products,
    }


def _is_degenerate(sizes: ModelSizes) -> bool:
    """A matrix inequality in few variables mostly is, and so are two on the same ones, and one with very many rows."""
    are_matrices_variables = all(isinstance(term.operator, Gather) for term, _ in sizes.spectral)
    distinct_entries = sum(function.width / 2 for _, function in sizes.spectral)
    do_cones_overlap = len(sizes.spectral) > 1 and distinct_entries > sizes.size
    rows = sizes.program.linear_rows
    has_many_rows = rows is not None and len(rows.weights) > sizes.size / 2
    return do_cones_overlap or has_many_rows or not are_matrices_variables
