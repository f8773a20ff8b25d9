"""Random piecewise linear models with integer and boolean variables. Some are infeasible, and some are unbounded.

A small model without continuous variables is judged by trying every point. The others are judged by CVXPY with HiGHS,
which checks how the model is written down, and not HiGHS itself.
"""

from __future__ import annotations

from itertools import product

import cvxpy as cp
import numpy as np

from generators.both_ways import check, choice, reference, violation


class Writer:
    def __init__(self, lib, rng):
        self.lib = lib
        self.rng = rng
        self.parameter_count = 0
        is_small = rng.random() < 0.3
        self.booleans = lib.Variable(3 if is_small else int(rng.integers(3, 9)), name="b", boolean=True)
        self.integers = lib.Variable(2 if is_small else int(rng.integers(2, 6)), name="n", integer=True)
        self.reals = None if is_small else lib.Variable(int(rng.integers(2, 5)), name="x")
        self.all = lib.hstack([each for each in (self.booleans, self.integers, self.reals) if each is not None])
        self.unit = choice(rng, [1.0, 1.0, 0.37, 100.0])

    def numbers(self, *shape):
        values = self.unit * self.rng.integers(-5, 6, shape)
        if self.rng.random() < 0.1:
            self.parameter_count += 1
            return self.lib.Parameter(shape, name=f"p{self.parameter_count}", value=values)
        return values

    def affine(self, rows=4):
        return self.numbers(rows, self.all.size) @ self.all - self.numbers(rows)

    def convex(self):
        lib = self.lib
        r = self.affine(6)
        atoms = [
            lambda: r[0],
            lambda: lib.norm1(r),
            lambda: lib.norm_inf(r),
            lambda: lib.max(r),
            lambda: lib.sum(lib.pos(r)),
            lambda: lib.sum(lib.maximum(r[:2], r[2:4], -r[4:])),
            lambda: lib.sum_largest(r, 2),
            lambda: lib.sum_largest(lib.abs(self.integers), 1.5),
            lambda: lib.dotsort(r, np.arange(6.0)),
            lambda: lib.tv(self.all),
            lambda: lib.abs(lib.cumsum(r))[-2] - lib.min(r),
        ]
        return choice(self.rng, atoms)()

    def constraint(self):
        b, n = self.booleans, self.integers
        kinds = [
            lambda: self.affine(2) <= 3 * self.unit,
            lambda: self.affine(1) == 0,
            lambda: self.convex() <= self.unit * self.rng.uniform(5, 40),
            lambda: self.lib.abs(self.all[-1]) <= choice(self.rng, [2.5, 1e3]) * b[0],
            lambda: self.lib.sum(b) == self.rng.integers(1, 3),
            lambda: 2 * n[0] + 4 * n[1] >= 1.5,
        ]
        return choice(self.rng, kinds)()


def write(lib, rng):
    writer = Writer(lib, rng)
    cost = sum(rng.uniform(0.2, 2) * writer.convex() for _ in range(rng.integers(1, 3))) + writer.affine(1)[0]
    constraints = [writer.constraint() for _ in range(rng.integers(4))]
    if writer.reals is None:
        constraints += [writer.integers >= -1.5, writer.integers <= 2]
    else:
        constraints.append(lib.abs(writer.integers) <= 6)
        if rng.random() < 0.8:
            constraints.append(lib.norm_inf(writer.reals) <= 10)
    return (lib.Minimize(cost) if rng.random() < 0.7 else lib.Maximize(-cost)), constraints


def by_trying_every_point(problem):
    variables = problem.var_dict
    sense = 1 if isinstance(problem.objective, cp.Minimize) else -1
    least = np.inf
    for booleans, integers in product(product((0, 1), repeat=3), product(range(-1, 3), repeat=2)):
        variables["b"].save_value(np.array(booleans, float))
        variables["n"].save_value(np.array(integers, float))
        if violation(problem) < 1e-12:
            least = min(least, sense * problem.objective.value)
    return "infeasible" if least == np.inf else "optimal", sense * least


def find_reference(problem):
    if "x" not in problem.var_dict:
        return by_trying_every_point(problem)
    # HiGHS may not say whether a model is infeasible or unbounded, so feasibility is settled first.
    options = {"solver": "HIGHS", "mip_rel_gap": 0.0, "mip_feasibility_tolerance": 1e-9, "ignore_dpp": True}
    status, _ = reference(cp.Problem(cp.Minimize(0 * cp.sum(problem.var_dict["n"])), problem.constraints), **options)
    if status == "infeasible":
        return status, np.nan
    problem.solve(**options)
    return ("optimal", problem.value) if problem.status == "optimal" else ("unbounded", np.nan)


def one_seed(seed, tally):
    check(write, seed, tally, find_reference=find_reference)
