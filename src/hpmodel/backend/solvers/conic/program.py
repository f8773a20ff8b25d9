"""A cone program, and what an engine says about one."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from enum import Enum
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.budget import Budget
from hpmodel.backend.functions.cones import Cone, ConeKind, SlackObjective, triangle
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix
from hpmodel.backend.linear.operators import OuterProducts
from hpmodel.backend.memory import require_memory


class ConeBlock(NamedTuple):
    """A run of equal cones."""

    cone: Cone
    rows: slice
    log_weights: Array  # one for each cone


class OuterProductSum(NamedTuple):
    """The part sum(signs * x[columns] * u u') of one semidefinite cone, over the columns u of `vectors`."""

    rows: slice
    columns: Array
    vectors: Array
    signs: Array

    def apply(self, x: Array) -> Array:
        packing = triangle(len(self.vectors))
        square = (self.vectors * (self.signs * x[self.columns])) @ self.vectors.T
        return square[packing.rows, packing.columns] * packing.weights

    def adjoint(self, z: Array) -> Array:
        packing = triangle(len(self.vectors))
        return self.signs * OuterProducts(self.vectors).adjoint((z[self.rows] / packing.weights)[packing.places])

    def entries(self) -> Array:
        packing = triangle(len(self.vectors))
        require_memory(4 * len(packing.rows) * len(self.columns), "the outer products of the design points")
        return packing.weights[:, None] * self.vectors[packing.rows] * self.vectors[packing.columns] * self.signs


@dataclass(frozen=True)
class ConeProgram:
    """Minimise x'Px / 2 + |Fx|^2 / 2 + c'x + constant - sum(log_weights * log det s), with s = Gx + h in the cones.

    At a solution, Px + F'Fx + c = G'z for a z in the dual cones. Blocks come in the order of their kinds.
    """

    square: ExplicitMatrix  # P, sparse
    factor: ExplicitMatrix  # F
    linear: Array  # c
    constant: float
    matrix: ExplicitMatrix  # G without `outers`, in CSR form
    offset: Array  # h
    blocks: tuple[ConeBlock, ...]
    outer_products: tuple[OuterProductSum, ...] = ()
    slack_objectives: tuple[
        SlackObjective, ...
    ] = ()  # further parts of the objective, whose slopes an answer's z includes

    @property
    def size(self) -> int:
        return len(self.linear)

    def rows_of(self, kind: ConeKind) -> slice:
        """For the two linear kinds, which have one block at most."""
        return next((block.rows for block in self.blocks if block.cone.kind is kind), slice(0, 0))

    def apply(self, x: Array) -> Array:
        image = self.matrix @ x
        for outer in self.outer_products:
            image[outer.rows] += outer.apply(x)
        return image

    def expanded(self) -> ConeProgram:
        """The same program with all of G written out."""
        matrix = self.matrix
        for outer in self.outer_products:
            entries = sp.coo_array(outer.entries())
            places = entries.row + outer.rows.start, outer.columns[entries.col]
            matrix = matrix + sp.csr_array((entries.data, places), shape=matrix.shape)
        return replace(self, matrix=matrix, outer_products=())

    def lifted(self) -> ConeProgram:
        """The same program without F, for libraries. Fx becomes the last unknowns, tied to it by the last rows."""
        count, height = self.factor.shape[0], len(self.offset)
        if not count:
            return self
        identity = sp.eye_array(count, format="csr")
        return replace(
            self,
            square=sp.block_diag([self.square, identity], format="csr"),
            factor=sp.csr_array((0, self.size + count)),
            linear=np.concatenate([self.linear, np.zeros(count)]),
            matrix=sp.block_array([[self.matrix, None], [sp.csr_array(self.factor), -identity]], format="csr"),
            offset=np.concatenate([self.offset, np.zeros(count)]),
            blocks=(*self.blocks, ConeBlock(Cone(ConeKind.ZERO), slice(height, height + count), np.zeros(count))),
        )


class Claim(Enum):
    """What an engine believes. The judge decides."""

    SOLVED = "x and z are a solution, or the nearest that it came"
    INFEASIBLE = "z separates"
    DOUBTFUL = "there may be no solution, but it has no proof; it can go on"
    UNBOUNDED = "x is a ray of descent"


class Answer(NamedTuple):
    claim: Claim
    x: Array
    z: Array
    s: Array | None = None  # strictly inside the cones, where the engine has such a point


# Given a program and a relative tolerance, an engine yields ever better answers for as long as it is asked.
Engine: TypeAlias = Callable[[ConeProgram, float, Budget], Iterator[Answer]]
