"""Random DCP models, which are feasible unless a slack is drawn negative."""

from __future__ import annotations

import numpy as np

from generators.atoms import Atoms
from generators.endings import Skip
from generators.twins import Model, both


class Grammar(Atoms):
    def slack(self, shape):
        return self.numbers(shape, "nonneg") * (-1 if self.chance(0.07) else 1) + (0.0 if self.chance(0.1) else 0.1)

    def constraint(self, depth):
        kinds = ["<="] * 3 + ["convex"] * 4 + ["concave", "two sides", "==", "=="]
        kinds += ["SOC"] * (self.hardest > 0 and self.cones == "all") + ["PSD", "ExpCone", "PowCone3D", "PowConeND"] * (
            self.hardest > 1
        )
        kind = self.pick(kinds)
        e = self.expression({"convex": 1, "two sides": 1, "concave": -1}.get(kind, 0), depth)
        if kind == "==":
            e = self.fitted(e, self.pick([(), (2,)])) if self.chance(0.8) else e
            return both(lambda lib, x, b: x == b, e, self.given(e.value))
        if kind == "concave":
            return both(lambda lib, x, b: x >= b, e, self.given(e.value - self.slack(e.shape)))
        if kind == "two sides":
            right = self.fitted(self.expression(self.pick([0, -1]), depth), self.pick([(), e.shape]))
            return both(
                lambda lib, x, y, b: x <= y + b, e, right, self.given((e.value - right.value).max() + self.slack(()))
            )
        if kind == "PSD":
            return both(lambda lib, x: x >> 0, self.definite(e))
        if kind in ("<=", "convex"):
            bound = e.value + self.slack(e.shape) if self.chance(0.6) else e.value.max() + self.slack(())
            return both(lambda lib, x, b: x <= b, e, self.given(bound, "bound"))
        third = self.fitted(self.expression(0, depth), (2,))

        def moved(target):
            return both(lambda lib, x, b: x + b, third, self.given(target - third.value))

        if kind == "SOC":
            axis = int(self.rng.integers(2))
            e = self.fitted(e, (2, 3) if axis else (3, 2))
            return both(
                lambda lib, t, x: lib.SOC(t, x, axis), moved(np.linalg.norm(e.value, axis=axis) + self.slack((2,))), e
            )
        bases = self.positive(self.small(self.fitted(e, (2, 2))))
        first, second = (both(lambda lib, x, k: x[k], bases, k) for k in range(2))
        if kind == "ExpCone":
            level = moved(second.value * np.exp(first.value / second.value) + self.slack((2,)))
            if level.value.max() > 1e3:
                raise Skip("out of range")
            return both(lambda lib, *args: lib.ExpCone(*args), first, second, level)
        level = moved(bases.value.min(axis=0) * self.rng.uniform(-1, 1, 2))
        if kind == "PowCone3D":
            return both(
                lambda lib, *args: lib.PowCone3D(*args), first, second, level, self.pick([0.3, np.array([0.5, 0.8])])
            )
        return both(lambda lib, *args: lib.PowConeND(*args), bases, level, np.array([[0.3, 0.6], [0.7, 0.4]]))

    def term(self, depth):
        e = self.expression(self.pick([0, 1, 1, 1]), depth)
        if self.chance(0.5):
            return both(lambda lib, x: lib.sum(x), e)
        weights = self.data(self.pick([(), e.shape]), "any" if e.theirs.is_affine() else "nonneg")
        return both(lambda lib, w, x: lib.sum(lib.multiply(w, x)), weights, e)

    def model(self, anchor=None):
        self.hardest = self.pick([0, 1, 1, 2, 2] if self.cones == "all" else [0, 1, 1])
        depth = self.pick([1, 2, 2, 3])
        terms = [self.term(depth) for _ in range(self.rng.integers(1, 4))]
        constraints = [self.constraint(depth) for _ in range(self.rng.integers(0, 4))]
        anchor = anchor or self.pick(["ridge", "ridge", "box", "box", "l1", "none"])
        for variable in self.variables:
            if anchor == "box":
                constraints.append(both(lambda lib, x, b: lib.abs(x) <= b, variable, np.abs(variable.value).max() + 2))
            elif anchor != "none":
                atom = "sum_squares" if anchor == "ridge" else "norm1"
                terms.append(
                    both(lambda lib, atom, x, a: getattr(lib, atom)(x - a), atom, variable, self.data(variable.shape))
                )
        if not self.chance(0.2):  # or else the nominal point is a warm start
            for variable in self.variables:
                variable.ours.value = None
        return Model(self.pick([1, 1, -1]), terms, constraints, self.variables, self.parameters)
