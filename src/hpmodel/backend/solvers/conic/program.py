"""The cone program that every engine takes, and the answers that an engine gives."""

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
from hpmodel.backend.linear.operators.outer_products import OuterProducts
from hpmodel.backend.memory import require_memory


class ConeBlock(NamedTuple):
    """Consecutive rows of a cone program that lie in copies of one cone.

    Attributes
    ----------
    cone
        The kind and size of each copy.
    rows
        The rows of all the copies.
    log_weights
        For each copy, the weight of -log det s in the objective. Most are zero.
    """

    cone: Cone
    rows: slice
    log_weights: Array

    @property
    def cone_count(self) -> int:
        return len(self.log_weights)

    @property
    def degree(self) -> float:
        """The number of eigenvalues that a log det sums over: a matrix's order, or one for a linear row."""
        return max(self.cone.parameter, 1)


class OuterProductSum(NamedTuple):
    """A part of Gx that is kept in factored form: the matrix sum_k signs[k] * x[columns[k]] * u_k u_k'.

    Attributes
    ----------
    rows
        The rows of the one semidefinite cone that the matrix is added to.
    columns
        The variable that multiplies each outer product.
    vectors
        The vectors u_k, as columns.
    signs
        One for each outer product. They are all +1 or all -1.
    """

    rows: slice
    columns: Array
    vectors: Array
    signs: Array

    def apply(self, x: Array) -> Array:
        """Return the matrix at x, packed as the cone's rows."""
        packing = triangle(len(self.vectors))
        matrix = (self.vectors * (self.signs * x[self.columns])) @ self.vectors.T
        return matrix[packing.rows, packing.columns] * packing.weights

    def adjoint(self, z: Array) -> Array:
        """Return signs[k] * u_k' Z u_k for each k, where Z is this cone's matrix in the whole vector z."""
        packing = triangle(len(self.vectors))
        flattened = (z[self.rows] / packing.weights)[packing.places]
        return self.signs * OuterProducts(self.vectors).adjoint(flattened)

    def entries(self) -> Array:
        """Return this part of G as a dense matrix, with a column for each outer product."""
        packing = triangle(len(self.vectors))
        require_memory(4 * len(packing.rows) * len(self.columns), "the outer products of the design points")
        return packing.weights[:, None] * self.vectors[packing.rows] * self.vectors[packing.columns] * self.signs


def shifted(rows: slice, distance: int) -> slice:
    """Return the rows that lie `distance` further down."""
    return slice(rows.start + distance, rows.stop + distance)


@dataclass(frozen=True)
class ConeProgram:
    """The program

        minimise    x'Px / 2 + |Fx|^2 / 2 + c'x + constant - sum(log_weights * log det s) + phi(s)
        subject to  s = Gx + h,  s in K,

    where K is a product of cones. At a solution, Px + F'Fx + c = G'z. The multipliers z lie in the dual cone, apart
    from the term -phi'(s) that they include.

    Attributes
    ----------
    quadratic
        P, a sparse symmetric matrix.
    factor
        F, which holds the rows whose Gram matrix would fill P in.
    linear
        c.
    constant
        The objective's constant term.
    matrix
        G without its outer products, in CSR form.
    offset
        h.
    blocks
        The cones of K in the order of their kinds, so equalities come first and linear inequalities next.
    outer_products
        The parts of G that are kept in factored form.
    slack_objectives
        The terms of phi, which are entropies and powers of the slacks of linear inequalities.
    """

    quadratic: ExplicitMatrix
    factor: ExplicitMatrix
    linear: Array
    constant: float
    matrix: ExplicitMatrix
    offset: Array
    blocks: tuple[ConeBlock, ...]
    outer_products: tuple[OuterProductSum, ...] = ()
    slack_objectives: tuple[SlackObjective, ...] = ()

    @property
    def size(self) -> int:
        """The number of variables."""
        return len(self.linear)

    @property
    def height(self) -> int:
        """The number of rows of G."""
        return len(self.offset)

    @property
    def equality_count(self) -> int:
        return self.rows_of(ConeKind.ZERO).stop

    @property
    def linear_row_count(self) -> int:
        """The number of equalities and linear inequalities, which together are the first rows."""
        return max(self.rows_of(ConeKind.NONNEGATIVE).stop, self.equality_count)

    @property
    def is_symmetric(self) -> bool:
        """Whether there are no exponential or power cones."""
        return all(block.cone.kind <= ConeKind.SEMIDEFINITE for block in self.blocks)

    def rows_of(self, kind: ConeKind) -> slice:
        """Return the rows of the equalities or of the linear inequalities. Each of these has one block at most."""
        for block in self.blocks:
            if block.cone.kind is kind:
                return block.rows
        return slice(0, 0)

    def expanded(self) -> ConeProgram:
        """Return the same program with the outer products written out in G."""
        matrix = self.matrix
        for outer in self.outer_products:
            entries = sp.coo_array(outer.entries())
            rows = entries.row + outer.rows.start
            columns = outer.columns[entries.col]
            matrix = matrix + sp.csr_array((entries.data, (rows, columns)), shape=matrix.shape)
        return replace(self, matrix=matrix, outer_products=())

    def lifted(self) -> ConeProgram:
        """Return an equivalent program without F, for libraries that take P alone.

        New variables v, with the cost |v|^2 / 2, follow x. The equalities Fx - v = 0 follow all other rows, so the
        first entries of an answer are an answer to this program.
        """
        count = self.factor.shape[0]
        if not count:
            return self
        identity = sp.eye_array(count, format="csr")
        new_equalities = ConeBlock(Cone(ConeKind.ZERO), slice(self.height, self.height + count), np.zeros(count))
        return replace(
            self,
            quadratic=sp.block_diag([self.quadratic, identity], format="csr"),
            factor=sp.csr_array((0, self.size + count)),
            linear=np.concatenate([self.linear, np.zeros(count)]),
            matrix=sp.block_array([[self.matrix, None], [sp.csr_array(self.factor), -identity]], format="csr"),
            offset=np.concatenate([self.offset, np.zeros(count)]),
            blocks=(*self.blocks, new_equalities),
        )


class EngineClaim(Enum):
    """What an engine believes of its answer. Nothing reaches the user until the judge has checked it."""

    SOLVED = "x and z are a solution, or the nearest that it came"
    CUT_SHORT = "x and z are as far as it had come when it was stopped"
    INFEASIBLE = "z is a certificate of infeasibility"
    DOUBTFUL = "there may be no solution, but it has no proof; it can go on"
    UNBOUNDED = "x is a ray of descent"


class EngineAnswer(NamedTuple):
    """What an engine has found.

    Attributes
    ----------
    claim
        How to read the vectors.
    x
        The variables.
    z
        The multipliers of the rows.
    s
        Slacks strictly inside the cones, if the engine has such a point.
    """

    claim: EngineClaim
    x: Array
    z: Array
    s: Array | None = None

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.x).all() and np.isfinite(self.z).all())


# Given a program and a relative tolerance, an engine yields ever better answers for as long as it is asked.
Engine: TypeAlias = Callable[[ConeProgram, float, Budget], Iterator[EngineAnswer]]
