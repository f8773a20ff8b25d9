"""What the two solvers for penalties on differences share: `chain.py`, and `graph.py` among the dual solvers.

Both find the multipliers of the differences along with each step, and the judge makes its duality gap from those.
"""

from __future__ import annotations

from hpmodel.backend.functions.smooth import Point
from hpmodel.backend.homotopy.model import QuadraticModel
from hpmodel.backend.judge.certificate import Certificate, value_ignoring_bounds
from hpmodel.backend.judge.penalty_certificate import HomogeneousCertificate
from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.memory import BYTES_PER_NUMBER
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.selection.sizes import ModelSizes
from hpmodel.backend.solvers.solver import Cost, Solver
from hpmodel.backend.step import Step

# All the proximal or dual steps of a solve take about this many products with the data.
_PRODUCTS = 5000

# A solve holds about this many numbers for each variable and each edge.
_VECTORS = 10


def step_with_multipliers(program: Program, model: QuadraticModel, z: Array, multipliers: list[Array]) -> Step:
    """Return the step to z, given the multipliers of each coupled term there."""
    penalty_change = program.separable.change(model.x, z)
    pairs = []
    for term, multiplier in zip(program.coupled, multipliers):
        before = term.operator.apply(model.x)
        after = term.operator.apply(z)
        penalty_change += value_ignoring_bounds(term, after) - value_ignoring_bounds(term, before)
        pairs.append((after, multiplier))
    return Step(z, model.hessian.norm(z - model.x), penalty_change, subgradients=pairs)


def judge_by_multipliers(program: Program, point: Point, step: Step | None) -> Certificate | None:
    """Return the certificate that the step's multipliers give the point. There is none before the first step."""
    if step is None:
        return None
    return HomogeneousCertificate(program, point, step)


class DifferenceSolver(Solver):
    """A first-order solver for a penalty on the differences of pairs of variables."""

    is_adaptive_only = True

    def cost(self, program: Program) -> Cost:
        sizes = program.cached(ModelSizes)
        stored_floats = _VECTORS * (sizes.size + sizes.height)
        return Cost(_PRODUCTS * sizes.work, BYTES_PER_NUMBER * stored_floats)
