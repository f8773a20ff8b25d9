"""Random models with complex, imaginary and Hermitian variables, parameters and data."""

from __future__ import annotations

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from generators.both_ways import check, choice, reference
from generators.endings import Skip, Wrong


class Writer:
    """Writes one model. Most constraints hold at the variables' first values, so most models are feasible."""

    def __init__(self, lib, rng):
        self.lib = lib
        self.rng = rng
        self.order = n = int(rng.integers(2, 5))
        self.parameter_count = 0
        kind = choice(rng, ["complex", "complex", "imag", "real"])
        self.vector = lib.Variable(n, name="z", **({} if kind == "real" else {kind: True}))
        start = self.numbers(n)
        self.vector.value = {"complex": start, "imag": 1j * start.imag, "real": start.real}[kind]
        self.general = lib.Variable((n, n), name="Z", complex=True, value=self.numbers(n, n))
        self.hermitian = lib.Variable((n, n), name="H", hermitian=True, value=self.definite())

    def numbers(self, *shape):
        return self.rng.standard_normal(shape) + 1j * self.rng.standard_normal(shape)

    def definite(self):
        factor = self.numbers(self.order, self.order)
        product = factor @ factor.conj().T / self.order + np.eye(self.order)
        return (product + product.conj().T) / 2

    def data(self, *shape):
        """A constant or a parameter, which is complex, real or imaginary."""
        values = self.numbers(*shape)
        kind = choice(self.rng, ["complex", "complex", "real", "imag"])
        values = {"complex": values, "real": values.real, "imag": 1j * values.imag}[kind]
        draw = self.rng.random()
        if draw < 0.15:
            self.parameter_count += 1
            attributes = {} if kind == "real" else {kind: True}
            return self.lib.Parameter(shape, name=f"p{self.parameter_count}", value=values, **attributes)
        return self.lib.Constant(sp.csr_array(values) if draw < 0.3 and len(shape) == 2 else values)

    def affine_vector(self, depth=2):
        lib, n = self.lib, self.order
        if depth == 0:
            return self.vector
        z = self.affine_vector(depth - 1)
        operations = [
            lambda: self.data(n, n) @ z,
            lambda: z @ self.data(n, n),
            lambda: lib.multiply(self.data(n), z),
            lambda: z - self.data(n),
            lambda: z / (2 + self.numbers(n) / 4),
            lambda: self.data() * z[::-1],
            lambda: lib.conj(z),
            lambda: lib.real(z) + 2j * lib.imag(z),
            lambda: lib.cumsum(z),
            lambda: lib.hstack([z[1:], lib.sum(z)]),
            lambda: lib.convolve(self.numbers(2), z)[:n],
            lambda: z + self.affine_matrix(depth - 1) @ self.data(n),
            lambda: z + lib.diag(self.affine_matrix(depth - 1)),
        ]
        return choice(self.rng, operations)()

    def affine_matrix(self, depth=2):
        lib, n = self.lib, self.order
        if depth == 0:
            return choice(self.rng, [self.general, self.hermitian])
        Z = self.affine_matrix(depth - 1)
        operations = [
            lambda: self.data(n, n) @ Z,
            lambda: Z @ self.data(n, n),
            lambda: Z.H - self.data(n, n),
            lambda: Z.T + lib.diag(self.vector),
            lambda: lib.multiply(self.numbers(n, n), Z),
            lambda: lib.kron(self.numbers(2, 2), Z)[1 : n + 1, :n],
            lambda: Z,
        ]
        return choice(self.rng, operations)()

    def convex(self):
        lib, H = self.lib, self.hermitian
        z, Z = self.affine_vector(), self.affine_matrix()
        atoms = [
            lambda: lib.norm1(z),
            lambda: lib.norm(z),
            lambda: lib.norm_inf(z),
            lambda: lib.pnorm(z, 3),
            lambda: lib.sum_squares(z),
            lambda: lib.sum(lib.square(lib.abs(z))),
            lambda: lib.sum(lib.huber(lib.abs(z))),
            lambda: lib.sum_largest(lib.abs(z), 2),
            lambda: lib.quad_form(z + 1j * self.numbers(self.order).real, self.definite()),
            lambda: lib.quad_over_lin(z + self.numbers(self.order), lib.real(H[0, 0])),
            # CVXPY cannot evaluate a fraction of a singular matrix, so a barrier keeps the optimum away from those.
            lambda: lib.matrix_frac(z, H) - lib.log_det(H),
            lambda: lib.sum(lib.logistic(lib.imag(z + self.numbers(self.order)))),
            lambda: lib.norm(Z, "fro"),
            lambda: lib.sum(lib.norm(Z, 2, axis=int(self.rng.integers(2)))),
            lambda: lib.norm(Z, "nuc"),
            lambda: lib.sigma_max(Z),
            lambda: lib.lambda_max(H - self.definite()),
            lambda: lib.lambda_sum_largest(H, 2),
            lambda: -lib.log_det(H),
            lambda: lib.real(lib.trace(self.numbers(self.order, self.order) @ Z)),
        ]
        return choice(self.rng, atoms)()

    def constraint(self):
        lib, H = self.lib, self.hermitian
        kind = choice(self.rng, ["level", "level", "equal", "semidefinite", "trace"])
        if kind == "level":
            function = self.convex()
            return function <= np.real(function.value) + self.rng.uniform(-0.2, 1)
        if kind == "equal":
            entry = self.affine_vector()[0]
            return entry == entry.value
        if kind == "semidefinite":
            return H >> self.definite() / 4
        return lib.real(lib.trace(H)) == np.trace(H.value).real


def write(lib, rng):
    writer = Writer(lib, rng)
    variables = writer.vector, writer.general, writer.hermitian
    cost = sum(rng.uniform(0.1, 1) * lib.sum_squares(each - writer.numbers(*each.shape)) for each in variables)
    cost += sum(rng.uniform(0.2, 2) * writer.convex() for _ in range(rng.integers(1, 4)))
    constraints = [writer.constraint() for _ in range(rng.integers(4))]
    for variable in variables:
        variable.value = None
    return (lib.Minimize(cost) if rng.random() < 0.7 else lib.Maximize(-cost)), constraints


def check_duals(ours, theirs):
    """The Lagrangian's minimum must be the optimum. A complex multiplier y adds Re <y, left - right> to it."""
    sense = ours.objective.sense
    lagrangian = sense * theirs.objective.expr
    size = 1 + max(np.abs(constraint.dual_value).max() for constraint in ours.constraints)
    for own, constraint in zip(ours.constraints, theirs.constraints):
        dual = own.dual_value
        if isinstance(constraint, cp.constraints.Inequality):
            if dual < -1e-6 * size:
                raise Wrong(f"the dual of {own} is {dual}")
            lagrangian += max(dual, 0) * constraint.expr
            continue
        if isinstance(constraint, cp.PSD):
            if np.linalg.eigvalsh(dual)[0] < -1e-6 * size:
                raise Wrong(f"the dual of {own} is not semidefinite")
            dual = -dual
        for take, take_numbers in ((cp.real, np.real), (cp.imag, np.imag)):
            # Adding a complex number first lets CVXPY take both parts of any expression.
            part = take(constraint.expr + (1 + 1j)) - 1
            lagrangian += cp.sum(cp.multiply(take_numbers(dual), part))
    try:
        _, least = reference(cp.Problem(cp.Minimize(lagrangian)))
    except Skip:
        return
    if size < 1e3 and abs(least - sense * ours.value) > 1e-5 * (size + abs(ours.value)):
        raise Wrong(f"the duals give the bound {least} for {sense * ours.value}")


def one_seed(seed, tally):
    check(write, seed, tally, check_duals)
