"""What the solvers for differences share: a step with its multipliers, and the judge of those."""

from __future__ import annotations

from hpmodel.backend.functions.smooth import Point
from hpmodel.backend.homotopy.model import Model, Step
from hpmodel.backend.judge.certificates import Certificate, HomogeneousCertificate, finite_value
from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.program import Program


def step_to(program: Program, model: Model, z: Array, multipliers: list[Array]) -> Step:
    change, pairs = program.separable.change(model.x, z), []
    for term, y in zip(program.coupled, multipliers):
        before, after = term.operator.apply(model.x), term.operator.apply(z)
        change += finite_value(term, after) - finite_value(term, before)
        pairs.append((after, y))
    return Step(z, model.hessian.norm(z - model.x), change, subgradients=pairs)


def judge(program: Program, point: Point, step: Step | None) -> Certificate | None:
    return None if step is None else HomogeneousCertificate(program, point, step)
