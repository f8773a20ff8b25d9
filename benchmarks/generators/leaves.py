"""Random constants, parameters and variables."""

from __future__ import annotations

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import hpmodel as hp
from generators.twins import Twin, both

SHAPES = [(), (), (1,), (2,), (3,), (3,), (4,), (5,), (7,), (2, 2), (2, 3), (3, 2), (3, 3), (4, 1), (1, 3), (2, 3, 2)]


class Leaves:
    """Every variable holds a nominal value, around which domains and constraints are placed."""

    def __init__(self, seed, parameter_share=0.0, cones="all"):
        self.rng, self.share, self.cones = np.random.default_rng(seed), parameter_share, cones
        self.is_integral = self.chance(0.3)  # ties and degeneracy
        self.parameters: list[tuple[Twin, str]] = []
        self.variables = [self.variable(f"x{number}") for number in range(self.rng.integers(1, 4))]

    def chance(self, share):
        return self.rng.random() < share

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def numbers(self, shape, kind="any"):
        rng = self.rng
        if kind == "psd":
            root = self.numbers((shape[0], shape[0] - (shape[0] > 1 and self.chance(0.3))))
            return root @ root.T
        if kind == "pd":
            return self.numbers(shape, "psd") + np.eye(shape[0])
        values = rng.integers(-2, 3, shape) * 1.0 if self.is_integral else rng.standard_normal(shape)
        values = np.asarray(values * (rng.random(shape) < 0.6) if self.chance(0.2) else values)
        return {"any": values, "nonneg": np.abs(values), "pos": np.abs(values) + 0.5}[kind]

    def given(self, values, kind="any"):
        """As a constant, or now and then as a parameter."""
        values = np.asarray(values, float)
        if not self.chance(self.share):
            stored = sp.csr_array(values) if values.ndim == 2 and kind != "pd" and self.chance(0.15) else values
            return Twin(hp.Constant(stored), cp.Constant(values))
        attributes = {"nonneg": kind in ("nonneg", "pos"), "PSD": kind in ("psd", "pd")}
        name = f"p{len(self.parameters)}"
        twin = Twin(*(lib.Parameter(values.shape, name=name, value=values.copy(), **attributes) for lib in (hp, cp)))
        self.parameters.append((twin, kind))
        return twin

    def data(self, shape, kind="any"):
        if old := [twin for twin, own in self.parameters if own == kind and twin.shape == shape and self.chance(0.3)]:
            return old[0]
        twin = self.given(self.numbers(shape, kind), kind)
        if twin.ours.has_parameters and kind in ("nonneg", "pos") and self.chance(0.2):
            bend = self.pick(
                [lambda lib, p: lib.sqrt(p + 1), lambda lib, p: lib.multiply(p, p), lambda lib, p: 1 / (1 + p)]
            )
            return both(bend, twin)
        return twin

    def variable(self, name):
        shape, attributes = self.pick(SHAPES), {}
        value, kind = self.numbers(shape), self.pick(["", "", "", "", "nonneg", "nonpos", "bounds", "matrix"])
        if kind in ("nonneg", "nonpos"):
            value, attributes = np.abs(value) * (1 if kind == "nonneg" else -1), {kind: True}
        elif kind == "bounds":
            ends = [value - self.numbers(shape, "nonneg"), value + self.numbers(shape, "nonneg")]
            attributes = {
                "bounds": [
                    np.where(self.rng.random(shape) < 0.2, far, end) for far, end in zip((-np.inf, np.inf), ends)
                ]
            }
        elif kind == "matrix":
            shape = (int(self.rng.integers(2, 4)),) * 2
            kind = self.pick(["symmetric", "diag"] + ["PSD", "NSD"] * (self.cones == "all"))
            value, attributes = self.numbers(shape, "pd") * (-1 if kind == "NSD" else 1), {kind: True}
            value = np.diag(np.diag(value)) if kind == "diag" else value
        twin = Twin(*(lib.Variable(shape, name=name, **attributes) for lib in (hp, cp)))
        twin.ours.value = twin.theirs.value = value
        return twin
