"""Random geometric programs over all the log-log atoms, with parameters as coefficients and as exponents."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from generators.both_ways import check, choice, reference
from generators.endings import Skip, Wrong


class Writer:
    """Writes one model. Most constraints hold at the variables' first values, so most models are feasible."""

    def __init__(self, lib, rng):
        self.lib = lib
        self.rng = rng
        self.order = n = int(rng.integers(2, 5))
        self.parameter_count = 0
        self.vector = lib.Variable(n, name="x", pos=True, value=self.numbers(n))
        self.matrix = lib.Variable((n, n), name="X", pos=True, value=self.numbers(n, n))

    def numbers(self, *shape):
        return np.exp(self.rng.uniform(-0.7, 0.7, shape))

    def parameter(self, value, **attributes):
        self.parameter_count += 1
        return self.lib.Parameter(np.shape(value), name=f"p{self.parameter_count}", value=value, **attributes)

    def data(self, *shape):
        values = self.numbers(*shape)
        return self.parameter(values, pos=True) if self.rng.random() < 0.1 else values

    def monomials(self, depth=2):
        """A vector of them."""
        lib, n = self.lib, self.order
        if depth == 0:
            return choice(self.rng, [self.vector, self.vector, self.matrix[0], self.matrix[:, 1]])
        x = self.monomials(depth - 1)
        exponent = round(self.rng.uniform(-1.5, 1.5), 2) or 0.5
        operations = [
            lambda: lib.multiply(self.data(n), x),
            lambda: x / self.monomials(depth - 1),
            lambda: self.data() / x[::-1],
            lambda: lib.power(x, exponent),
            lambda: lib.power(x, self.parameter(exponent)),
            lambda: lib.multiply(x, lib.gmatmul(self.rng.uniform(-0.7, 0.7, (n, n)), self.vector)),
            lambda: lib.sqrt(lib.cumprod(x)),
            lambda: lib.geo_mean(x, self.rng.integers(1, 4, n).tolist()) * self.vector,
            lambda: lib.hstack([x[1:], lib.prod(x) ** 0.5]),
        ]
        return choice(self.rng, operations)()

    def convex(self, depth=1):
        """A log-log convex scalar."""
        lib, n, X = self.lib, self.order, self.matrix
        x = self.monomials()
        if depth > 0 and self.rng.random() < 0.4:
            first, second = self.convex(depth - 1), self.convex(depth - 1)
            combinations = [first + second, first * second, lib.maximum(first, second), first**1.5 / self.concave()]
            return choice(self.rng, combinations)
        atoms = [
            lambda: lib.sum(x),
            lambda: self.data(n) @ x + self.data(),
            lambda: x @ self.monomials(),
            lambda: lib.max(x + self.monomials()),
            lambda: lib.sum(X @ x),
            lambda: lib.norm(x),
            lambda: lib.norm1(x),
            lambda: lib.norm_inf(x),
            lambda: lib.pnorm(x, 3),
            lambda: lib.sum_squares(x),
            lambda: lib.quad_over_lin(x, self.vector[0]),
            lambda: lib.trace(self.data(n, n) @ X),
            lambda: lib.max(lib.sum(X, axis=int(self.rng.integers(2)))),
            lambda: lib.exp(x[0] / 4),
            lambda: lib.xexp(x[0] / 4),
            lambda: lib.pf_eigenvalue(lib.multiply(self.numbers(n, n), X)),
            lambda: lib.sum(lib.eye_minus_inv(X / (3 * n))),
        ]
        return choice(self.rng, atoms)()

    def concave(self):
        """A log-log concave scalar."""
        lib = self.lib
        x = self.monomials()
        atoms = [
            lambda: x[0],
            lambda: lib.min(x),
            lambda: lib.minimum(x[0], x[1], 2.0),
            lambda: lib.harmonic_mean(x),
            lambda: 1 / lib.sum(x),
            lambda: lib.log(3 * x[0] / x.value[0]),
            lambda: lib.one_minus_pos(x[0] / (3 * x.value[0])),
            lambda: lib.diff_pos(x[0], x[1] * (x.value[0] / (3 * x.value[1]))),
        ]
        return choice(self.rng, atoms)()

    def constraint(self):
        if self.rng.random() < 0.2:
            monomial = self.monomials()[0] * self.matrix[1, 0]
            return monomial == float(monomial.value)
        smaller, larger = self.convex(), self.concave()
        return smaller <= larger * float(smaller.value / larger.value * self.rng.uniform(0.8, 2))


def write(lib, rng):
    writer = Writer(lib, rng)
    objective = lib.Minimize(writer.convex()) if rng.random() < 0.7 else lib.Maximize(writer.concave())
    constraints = [writer.constraint() for _ in range(rng.integers(1, 4))]
    for variable in (writer.vector, writer.matrix):
        constraints += [variable >= 0.25, variable <= 4]
        variable.value = None
    return objective, constraints


def check_duals(ours, theirs):
    """The Lagrangian of the logarithms is the logarithm of a geometric program, whose optimum must be the same."""
    is_minimised = ours.objective.sense > 0
    lagrangian = theirs.objective.expr if is_minimised else 1 / theirs.objective.expr
    size = 1 + max(np.abs(constraint.dual_value).max() for constraint in ours.constraints)
    for own, constraint in zip(ours.constraints, theirs.constraints):
        left, right = constraint.args
        ratios = cp.vec(left / right, order="F")
        duals = np.ravel(own.dual_value, "F")
        if isinstance(constraint, cp.constraints.Inequality):
            if duals.min() < -1e-6 * size:
                raise Wrong(f"the dual of {own} is {duals}")
            duals = np.maximum(duals, 0)
        for index in np.flatnonzero(duals):
            lagrangian = lagrangian * cp.power(ratios[index], duals[index])
    # A box around the answer keeps the minimum finite.
    box = [side for x in theirs.variables() for side in (x <= 2 * x.value, x >= x.value / 2)]
    try:
        _, least = reference(cp.Problem(cp.Minimize(lagrangian), box), gp=True)
    except Skip:
        return
    if size < 1e3 and abs(np.log(least) - ours.objective.sense * np.log(ours.value)) > 1e-5 * size:
        raise Wrong(f"the duals give the bound {least} for {ours.value**ours.objective.sense}")


def one_seed(seed, tally):
    check(write, seed, tally, check_duals, gp=True)
