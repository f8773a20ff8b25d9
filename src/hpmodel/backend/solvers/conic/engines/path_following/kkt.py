"""The optimality conditions that the method solves, their linearisation, and what a solver for that provides.

With H = P + F'F and the logarithms' weights w, a solution of the cone program satisfies

    r_p = Gx + h - s = 0,
    r_d = Hx + c - G'(z - phi'(s)) = 0,
    s o z = w e,  with s and z in K.

On the rows of equalities, s is zero and z is free. With the scaling W of `cones/base.py`, Newton's equations are

    G dx - ds = -r_p,                         (primal)
    H dx - G'(dz - phi''(s) ds) = -r_d,       (dual)
    W ds + W^-T dz = q.                       (complementarity)
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from hpmodel.backend.functions.cones import ConeKind
from hpmodel.backend.linear.arrays import TINY, Array, compact, inner, max_abs
from hpmodel.backend.solvers.conic.engines.path_following.cones.base import ScaledDirection
from hpmodel.backend.solvers.conic.engines.path_following.cones.product import ConeProduct
from hpmodel.backend.solvers.conic.engines.path_following.slack_objectives import SlackExpansion
from hpmodel.backend.solvers.conic.program import ConeProgram

# Errors are relative to sizes that may be zero. This fraction of one, or of the objective's constant terms, is the
# least that such a size counts as.
_LEAST_SIZE = 1e-4


class InteriorPoint(NamedTuple):
    """An iterate. Its s and z are strictly inside the cones, but it need not satisfy the linear equations."""

    x: Array
    s: Array
    z: Array


class KktErrors(NamedTuple):
    """How far an iterate is from a solution.

    Attributes
    ----------
    primal_residual
        r_p.
    dual_residual
        r_d.
    mu
        The mean of the complementary products that must vanish.
    gap
        The duality gap that the point would have if both residuals were zero.
    objective, objective_size
        The objective's value, and the size to which the gap is compared.
    infeasibility
        The larger of the two residuals, each relative to its own terms.
    error
        The largest of the infeasibility, the relative gap and the residuals' relative effect on the objective.
    dual_residual_scale
        The size of a dual residual that would count as an error of one.
    excluded_radius
        -h'z / <|G'z|, |x| + 1>. The multipliers show that no feasible point is within this multiple of |x| + 1.
    """

    primal_residual: Array
    dual_residual: Array
    mu: float
    gap: float
    objective: float
    objective_size: float
    infeasibility: float
    error: float
    dual_residual_scale: float
    excluded_radius: float


class KktRightSide(NamedTuple):
    """The right side of Newton's equations: r_p, r_d, W r_p (which saves computing it twice), and q."""

    primal: Array
    dual: Array
    scaled_primal: Array
    complementarity: Array


class SearchDirection(NamedTuple):
    """A solution of Newton's equations. `error` is the largest residual that rounding is known to have left."""

    dx: Array
    ds: Array
    dz: Array
    scaled: ScaledDirection
    error: float = 0.0


class KktEquations:
    """The operators of the optimality conditions, and the point at which they are linearised.

    Attributes
    ----------
    cones
        K, with the scaling W at that point.
    expansion
        The derivatives of phi at that point.
    equalities
        The rows of the equalities.
    is_linear
        Whether the objective is linear, apart from logarithms.
    """

    def __init__(self, program: ConeProgram, cones: ConeProduct) -> None:
        self.program = program
        self.cones = cones
        self.equalities = program.rows_of(ConeKind.ZERO)
        self.is_linear = not (program.quadratic.nnz or program.factor.shape[0] or program.slack_objectives)
        self.expansion = SlackExpansion(0.0, np.zeros(program.height), np.zeros(program.height))

        self._matrix = compact(program.matrix)
        if self._matrix is program.matrix and program.height > program.matrix.nnz:
            # With so many empty rows, a product by columns is the quicker.
            self._matrix = program.matrix.tocsc()
        self._matrix_transposed = self._matrix.T
        self._factor_transposed = program.factor.T

    def apply(self, x: Array) -> Array:
        """Return Gx."""
        image = self._matrix @ x
        for outer in self.program.outer_products:
            image[outer.rows] += outer.apply(x)
        return image

    def adjoint(self, z: Array) -> Array:
        """Return G'z."""
        image = self._matrix_transposed @ z
        for outer in self.program.outer_products:
            image[outer.columns] += outer.adjoint(z)
        return image

    def hessian_product(self, x: Array) -> Array:
        """Return Hx."""
        if self.is_linear:
            return np.zeros(len(x))
        return self.program.quadratic @ x + self._factor_transposed @ (self.program.factor @ x)

    def net_multiplier_step(self, dz: Array, ds: Array) -> Array:
        """Return dz - phi''(s) ds, which is the change of z - phi'(s) to first order."""
        return dz - self.expansion.curvatures * ds if self.program.slack_objectives else dz

    def expand(self, s: Array) -> SlackExpansion:
        """Return the expansion of phi at s."""
        # Without slack objectives, the expansion is zero everywhere.
        return SlackExpansion.at(self.program, s) if self.program.slack_objectives else self.expansion

    def linearise(self, s: Array, z: Array, expansion: SlackExpansion) -> None:
        """Move to s and z, given the expansion at s. Raises `LinAlgError` unless both are inside the cones."""
        self.cones.update(s, z)
        if self.program.slack_objectives:
            self.expansion = expansion
            orthant = self.cones.orthant
            orthant.add_curvatures(expansion.curvatures[orthant.rows])

    def errors(self, point: InteriorPoint) -> KktErrors:
        """Measure the point, at which the equations must have been linearised."""
        program = self.program
        x, s, z = point
        row_values = self.apply(x)
        hessian_product = self.hessian_product(x)
        constraint_gradient = self.adjoint(z - self.expansion.slopes)
        primal_residual = row_values + program.offset - s
        dual_residual = hessian_product + program.linear - constraint_gradient
        mu, gap, total_log_weight = self.cones.complementarity()

        objective = inner(x, program.linear + hessian_product / 2) + program.constant + self.expansion.value
        objective_size = max(abs(objective), _LEAST_SIZE * max(abs(program.constant), total_log_weight, 1))
        row_size = max_abs(row_values) + max_abs(program.offset) + _LEAST_SIZE
        gradient_size = max_abs(constraint_gradient) + max_abs(program.linear) + _LEAST_SIZE

        infeasibility = max(max_abs(primal_residual) / row_size, max_abs(dual_residual) / gradient_size)
        effect_of_residuals = abs(inner(dual_residual, x)) + abs(inner(primal_residual, z))
        error = max(infeasibility, gap / objective_size, effect_of_residuals / objective_size)
        dual_scale = min(gradient_size, objective_size / max(np.abs(x).sum(), TINY))
        multiplier_gradient = self.adjoint(z) if program.slack_objectives else constraint_gradient
        radius = -inner(program.offset, z) / (inner(np.abs(multiplier_gradient), np.abs(x) + 1) + TINY)
        residuals = primal_residual, dual_residual
        return KktErrors(*residuals, mu, gap, objective, objective_size, infeasibility, error, dual_scale, radius)


class KktSolver(Protocol):
    """A way to solve Newton's equations: `SchurSystem` or `SparseSystem`.

    Both eliminate ds, and dz on the cones' rows. With A the equalities' rows of G, and dy their part of dz, that leaves
    the reduced system

        (H + G'(W'W + phi'')G) dx - A'dy = right_side,
                                    A dx = equality_side.
    """

    # This is the estimated number of operations of one iteration.
    work: float

    def factorise(self, point: InteriorPoint | None) -> None:
        """Factorise the system for the present scaling, which is that of the point if there is one.

        May raise `LinAlgError`.
        """

    def solve_reduced(self, right_side: Array, equality_side: Array) -> tuple[Array, Array]:
        """Return dx and dy of the reduced system."""

    def rough_direction(self, equations: KktEquations, side: KktRightSide) -> ScaledDirection:
        """Return only the scaled parts of the search direction, without any further effort for their accuracy."""

    def search_direction(self, equations: KktEquations, side: KktRightSide, allowed_error: float) -> SearchDirection:
        """Solve Newton's equations. A solver that measures its error tries to bring it below the allowed one."""

    def improve_accuracy(self) -> bool:
        """Change to a more accurate factorisation for good, if there is one to afford. Return whether there was."""
