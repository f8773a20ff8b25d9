"""Models whose answer is known by construction, at scales where no other solver can referee."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

import hpmodel as hp
from generators.endings import TIME_LIMIT, Unsolved, Wrong

CLOSE = 1e-6  # relative, for values
ROUNDING = 1e-15  # of a stiff term's argument, whose square no answer in floating point can avoid


class Known(NamedTuple):
    problem: hp.Problem
    status: str
    value: float = np.nan
    room: float = 0.0  # an absolute error in the value that the data's rounding or the constraints' tolerance explains


def power_of_ten(rng: np.random.Generator, least: float, most: float) -> float:
    return float(10 ** rng.uniform(least, most))


def pick(rng: np.random.Generator, options: list):
    return options[rng.integers(len(options))]


def minimise(cost, constraints=()) -> hp.Problem:
    return hp.Problem(hp.Minimize(cost), list(constraints))


def exact_least_squares(rows: np.ndarray, targets: np.ndarray, weights: np.ndarray) -> float:
    """The least weighted sum of squares, by elimination in rational arithmetic."""
    table = np.vectorize(Fraction, otypes=[object])(np.column_stack([rows, targets]))
    gram = (table.T * [Fraction(weight) for weight in weights]) @ table
    for pivot in range(rows.shape[1]):
        gram = gram - np.outer(gram[:, pivot], gram[pivot]) / gram[pivot, pivot]
    return float(gram[-1, -1])


# Terms that differ by up to 1e14


def stiff_smoother(rng):
    """A filter of Hodrick and Prescott, with constraints or a kink that leave its answer alone."""
    size, order, weight = int(rng.integers(4, 14)), int(rng.integers(1, 3)), power_of_ten(rng, 4, 14)
    series, x = np.cumsum(rng.standard_normal(size)) + pick(rng, [0, 10]), hp.Variable(size)
    rows = np.vstack([np.eye(size), np.diff(np.eye(size), order, axis=0)])
    weights = np.where(np.arange(len(rows)) < size, 1.0, weight)
    value = exact_least_squares(rows, np.append(series, np.zeros(size - order)), weights)
    cost = hp.sum_squares(x - series) + weight * hp.sum_squares(hp.diff(x, order))
    idle = pick(rng, [[], [], [x <= 1e3], [hp.sum(x) <= series.sum() + 1], [hp.norm(x) <= 1e3]])
    return Known(minimise(cost, idle), "optimal", value, weight * size * (20 * ROUNDING) ** 2)


def planted(rng):
    """A point, multipliers and a linear term that meet the optimality conditions, with weights far apart.

    The stiff terms vanish at the point, so that the linear term is exact up to the rounding of the mild ones.
    """
    size, ties = int(rng.integers(3, 10)), int(rng.integers(1, 3))
    point, x = rng.integers(-8, 9, size) / 4, hp.Variable(size)
    links, weight = rng.integers(-2, 3, (ties, size)) * 1.0, power_of_ten(rng, 4, 14)
    centre = point + rng.standard_normal(size)
    losses = {
        "squares": (hp.sum_squares(x - centre), 2 * (point - centre)),
        "exp": (hp.sum(hp.exp(x)), np.exp(point)),
        "logistic": (hp.sum(hp.logistic(x - centre)), 1 / (1 + np.exp(centre - point))),
        "huber": (hp.sum(hp.huber(x - centre, 5)), 2 * np.clip(point - centre, -5, 5)),
        "log": (-hp.sum(hp.log(x + 3)), -1 / (point + 3)),
    }
    loss, gradient = losses[pick(rng, list(losses))]
    stiff = pick(
        rng, [hp.sum_squares, hp.sum_squares, lambda u: hp.sum(hp.huber(u)), lambda u: hp.sum_squares(hp.pos(u))]
    )
    constraints = []
    if rng.random() < 0.5:
        rows, prices = rng.integers(-2, 3, (2, size)) * 1.0, rng.random(2) * (rng.random(2) < 0.7)
        constraints.append(rows @ x <= rows @ point + (prices == 0))
        gradient = gradient + prices @ rows
    if rng.random() < 0.4:
        loss = loss + 0.5 * hp.norm1(x)
        gradient = gradient + 0.5 * np.sign(point)
    problem = minimise(loss - gradient @ x + weight * stiff(links @ x - links @ point), constraints)
    x.value = point
    value, x.value = float(problem.objective.value), None
    return Known(problem, "optimal", value, CLOSE * float(np.abs(gradient) @ np.abs(point)) / 10 + 1e-9)


def exact_penalty(rng):
    """A kink so steep that it acts as a constraint, or a cost so small that it only breaks a tie."""
    size, weight = int(rng.integers(2, 9)), power_of_ten(rng, 3, 14)
    centre, x = rng.standard_normal(size), hp.Variable(size)
    if rng.random() < 0.5:
        centre[0] = -abs(centre[0])
        cost = hp.sum_squares(x - centre) + weight * pick(rng, [hp.sum, hp.max])(hp.neg(x))
        return Known(minimise(cost), "optimal", float(np.sum(np.minimum(centre, 0) ** 2)))
    prices = np.append(weight, rng.uniform(1, 2, size - 1))
    return Known(minimise(prices @ x, [x >= 0, hp.sum(x) >= 1]), "optimal", prices.min())


# Distant optima


def distant(rng):
    x, y, far = hp.Variable(), hp.Variable(), power_of_ten(rng, 2, 14)
    root, matrix = np.sqrt(far), hp.Variable((2, 2), symmetric=True)
    cost, constraints, value = pick(
        rng,
        [
            (x, [hp.inv_pos(x) <= 1 / far], far),
            (x, [x**-2 <= 1 / far], root),
            (x, [hp.exp(y) <= x, y >= np.log(far)], far),
            (x, [hp.log(x) >= np.log(far)], far),
            (x, [hp.sqrt(x) >= root], far),
            (-x, [hp.square(x) <= y, y <= far], -root),
            (x / root - hp.sqrt(x), [], -root / 4),
            (x / far - hp.log(x), [], 1 - np.log(far)),
            (x / far + hp.inv_pos(x), [], 2 / root),
            (hp.square(x) / far - x, [], -far / 4),
            (hp.square(x) / far - x + hp.abs(x - y), [y >= 0], -far / 4),
            (-hp.log(x), [x <= root * y, y <= root], -np.log(far)),
            (-x, [x <= root * y, y <= root], -far),
            (x, [x >= root * y, y >= root], far),
            (hp.quad_over_lin(y, x) / root - y, [x <= 1], -root / 4),
            (matrix[0, 0], [matrix >> 0, matrix[0, 1] == 1, matrix[1, 1] <= 1 / root], root),
            (hp.trace(matrix) / far - hp.log_det(matrix), [], 2 - 2 * np.log(far)),
            (-x, [hp.norm(hp.hstack([x / far, y])) <= 1], -far),
            (hp.logistic(-x) + x / far, [], np.log1p(1 / (far - 1)) + np.log(far - 1) / far),
        ],
    )
    # A constraint of size one may be violated by the tolerance, which a steep atom magnifies.
    return Known(minimise(cost, constraints), "optimal", value, 30 * CLOSE * abs(value) * bool(constraints))


def growth(rng):
    """A chain of linear constraints, each of which multiplies the last by a modest factor."""
    size = int(rng.integers(3, 15))
    factors, x = rng.uniform(2, 10, size - 1), hp.Variable(size)
    steps = hp.multiply(factors, x[:-1])
    if rng.random() < 0.5:
        return Known(minimise(x[-1], [x[0] >= 1, x[1:] >= steps]), "optimal", factors.prod())
    return Known(minimise(-x[-1], [x[0] <= 1, x[1:] <= steps]), "optimal", -factors.prod())


# Barely feasible sets, and barely bounded models


def barely_feasible(rng):
    """A convex set and a half-space that overlap, or miss each other, by a small share of their size."""
    size, unit = int(rng.integers(2, 7)), power_of_ten(rng, -4, 4)
    margin = pick(rng, [1, -1]) * power_of_ten(rng, -10 if rng.random() < 0.5 else -5, -2)
    normal, x = rng.uniform(0.5, 2, size), hp.Variable(size)
    inside, support = pick(
        rng,
        [
            ([hp.norm(x) <= unit], np.linalg.norm(normal)),
            ([hp.sum_squares(x) <= unit**2], np.linalg.norm(normal)),
            ([hp.norm1(x) <= unit], normal.max()),
            ([hp.abs(x) <= unit], normal.sum()),
            ([hp.pnorm(x, 3) <= unit], np.linalg.norm(normal, 1.5)),
            ([hp.sum(hp.exp(x / unit)) <= 10 * normal.sum()], normal @ np.log(10 * normal)),
            ([hp.sum(hp.inv_pos(-x / unit)) <= 1], -(np.sqrt(normal).sum() ** 2)),
        ],
    )
    level = unit * (support - margin * abs(support))
    problem = minimise(normal @ x, [*inside, normal @ x >= level])
    if margin > 0:
        return Known(problem, "optimal", level)
    # Within the tolerance of the constraints, such a model does have a solution.
    return Known(problem, "infeasible", level if -margin < CLOSE else np.nan)


def barely_bounded(rng):
    """A slope that a penalty just holds, or just fails to hold."""
    size, margin = int(rng.integers(2, 7)), pick(rng, [1, -1]) * power_of_ten(rng, -6, -1)
    slope, centre, x = rng.uniform(0.5, 2, size), rng.uniform(0.5, 2, size), hp.Variable(size)
    penalty, strength = pick(
        rng, [(hp.norm, np.linalg.norm(slope)), (hp.norm1, slope.max()), (hp.norm_inf, slope.sum())]
    )
    problem = minimise((1 + margin) * strength * penalty(x - centre) - slope @ x)
    return Known(problem, "optimal", -float(slope @ centre)) if margin > 0 else Known(problem, "unbounded")


def no_solution(rng):
    """A planted ray or a planted contradiction, in units that differ by up to 1e12."""
    size, height = int(rng.integers(3, 9)), int(rng.integers(4, 12))
    spread = pick(rng, [0, 3, 6])
    columns, units = 10 ** rng.uniform(-spread, spread, size), 10 ** rng.uniform(-spread, spread, height)
    x, rows = hp.multiply(columns, hp.Variable(size)), rng.standard_normal((height, size))
    if rng.random() < 0.5:
        prices = rng.uniform(0.5, 2, height)
        rows[-1] = -prices[:-1] @ rows[:-1] / prices[-1]
        cost = pick(rng, [hp.sum, hp.sum_squares, hp.norm, hp.log_sum_exp])(x)
        # The last row is rounded, so a ball keeps the contradiction exact.
        return Known(minimise(cost, [hp.multiply(units, rows @ x) <= -units, hp.norm(x) <= 1e4]), "infeasible")
    ray = rng.standard_normal(size)
    rows *= -np.sign(rows @ ray)[:, None]
    cost = pick(rng, [-ray @ x, hp.norm(x) - 2 * ray @ x / np.linalg.norm(ray), -hp.log(1 + ray @ x)])
    return Known(minimise(cost, [hp.multiply(units, rows @ x) <= units]), "unbounded")


FAMILIES: list[Callable[[np.random.Generator], Known]] = [
    stiff_smoother,
    planted,
    planted,
    exact_penalty,
    distant,
    distant,
    growth,
    barely_feasible,
    barely_bounded,
    no_solution,
]


def one_seed(seed: int, tally: Counter) -> None:
    family = FAMILIES[seed % len(FAMILIES)]
    known = family(np.random.default_rng(seed))
    problem = known.problem
    problem.solve(time_limit=TIME_LIMIT / 5)
    story = f"{family.__name__} ({problem.result.solver}): {problem.status} {problem.value}"
    story += f" for {known.status} {known.value}: {problem}"
    room = CLOSE * abs(known.value) + known.room
    gap = problem.result.gap if known.status == "optimal" and problem.value is not None else None
    if gap is not None and problem.value - gap > known.value + room:
        raise Wrong(f"the gap {gap} is too small in {story}")
    if problem.status not in ("optimal", "infeasible", "unbounded"):
        if known.status != "infeasible" and "no minimiser" in problem.result.message:
            raise Wrong(f"no minimiser is claimed in {story}")
        raise Unsolved(story)
    is_right = (
        abs(problem.value - known.value) <= room if problem.status == "optimal" else problem.status == known.status
    )
    if not is_right:
        raise Wrong(story)
    tally[family.__name__] += 1
