"""A start for the multipliers of smooth rows, by scaling each row's variables to the sum that the row asks for.

Problem:
    Under an entropy, x is exponential in the multipliers. At y = 0 it can be off by hundreds of powers of e, of which
    a Newton step gains only one.

Steps:
    1. Cancel as much of the linear cost as each term's rows can, in the sense of least squares.
    2. For one term at a time, take a Newton step on log(Dx) = log(r), where r is the image that its multipliers ask
       for. For entropies and rows that share no variable, this step is exact.

Source:
    Step 2 is then the iteration of Chizat, Peyré, Schmitzer and Vialard, "Scaling algorithms for unbalanced optimal
    transport problems", 2018.
"""

from __future__ import annotations

import numpy as np

from hpmodel.backend.functions.smooth import Point
from hpmodel.backend.judge.scaling import entrywise
from hpmodel.backend.linear.arrays import divide_or_zero
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.dual.separable.problem import smooth_rows

# A round costs a quarter of a Newton step. Later ones gain little, since scaling converges only linearly.
_ROUNDS = 6


def scaled_start(program: Program, cold: Point) -> Point:
    """Return a better point of the dual than `cold`, if scaling finds one."""
    operators = [term.operator for term in smooth_rows(program)]
    if not operators:
        return cold
    squares = [entrywise(operator, np.square) for operator in operators]
    heights = [operator.shape[0] for operator in operators]
    ends = len(cold.x) - sum(heights) + np.cumsum(heights)
    places = [slice(end - height, end) for end, height in zip(ends, heights)]

    # 1. Cancel the linear cost.
    y = cold.x.copy()
    costs = program.smooth.linear
    for operator, squared, place in zip(operators, squares, places):
        y[place] = -divide_or_zero(operator.apply(costs), squared.apply(np.ones(program.size)))
        costs = costs + operator.adjoint(y[place])
    point = cold.smooth.at(y)

    # 2. Scale.
    for _ in range(_ROUNDS):
        for number, (operator, squared, place) in enumerate(zip(operators, squares, places), start=1):
            _, x, curvature = point.expansions[0]
            _, wanted, own_curvature = point.expansions[number]
            sums = operator.apply(x)
            rates = squared.apply(curvature.diagonal) / sums + own_curvature.diagonal / wanted
            y = point.x.copy()
            y[place] += np.nan_to_num(np.log(sums / wanted) / rates, posinf=0.0, neginf=0.0)
            trial = cold.smooth.at(y)
            if trial.value < point.value:
                point = trial
    return point if point.value < cold.value else cold
