"""What the solvers for differences share: a step with its multipliers, and the judge of those."""

from __future__ import annotations

from hpmodel.backend.functions.smooth import Point
from hpmodel.backend.homotopy.model import QuadraticModel
from hpmodel.backend.judge.certificates import Certificate, HomogeneousCertificate, value_ignoring_bounds
from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.selection.sizes import ModelSizes
from hpmodel.backend.solvers.solver import Cost, Solver
from hpmodel.backend.step import Step

_PRODUCTS = 5000  # with the data, in all the proximal or dual steps
_COPIES = 10  # of the edges and variables


def step_to(program: Program, model: QuadraticModel, z: Array, multipliers: list[Array]) -> Step:
    change, pairs = program.separable.change(model.x, z), []
    for term, y in zip(program.coupled, multipliers):
        before, after = term.operator.apply(model.x), term.operator.apply(z)
        change += value_ignoring_bounds(term, after) - value_ignoring_bounds(term, before)
        pairs.append((after, y))
    return Step(z, model.hessian.norm(z - model.x), change, subgradients=pairs)


def judge(program: Program, point: Point, step: Step | None) -> Certificate | None:
    return None if step is None else HomogeneousCertificate(program, point, step)


class DifferenceSolver(Solver):
    is_adaptive_only = True

    def cost(self, program: Program) -> Cost:
        sizes = program.cached(ModelSizes)
        return Cost(_PRODUCTS * sizes.work, 8 * _COPIES * (sizes.size + sizes.height))
