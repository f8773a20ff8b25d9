"""Descent on a large dense quadratic form by pairs of variables, as in the dual of a kernel machine.

Problem:
    minimise <q, z - x> + |z - x|_H^2 / 2 + weight * sum_j g_j(z_j), where H is a diagonal, plus a dense matrix K on
    multiples of the variables, plus rho a a' for at most one coupling row a.

Steps:
    1. Change to the variables u_j = a_j z_j, and add one more that stands for minus their total move. It has the
       curvature rho, so that the coupling becomes the constraint that the sum of all variables stays as it is.
    2. Raise one variable and lower another by as much, until no pair gains. Each move reads two rows of K. So K is
       never copied, and the rows of variables that stay put are never read.

Source:
    Step 2 is Platt's sequential minimal optimisation. The choice of the pair is from Fan, Chen and Lin, "Working set
    selection using second order information for training support vector machines", 2005.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.budget import BLAS_SPEEDUP, UNNOTICED_WORK
from hpmodel.backend.functions.couplings import MOST_COUPLINGS
from hpmodel.backend.functions.penalties.separable import Separable
from hpmodel.backend.homotopy.model import QuadraticModel
from hpmodel.backend.kernels.pairs import DenseForm, descend_by_pairs
from hpmodel.backend.linear.arrays import Array, dense, inner
from hpmodel.backend.linear.curvature import MatrixBlock
from hpmodel.backend.linear.hessian import Hessian
from hpmodel.backend.step import Step

# Up to this order, a Gram matrix of the support and its factor cost less than the moves do.
_LEAST_ORDER = 500

# One model gets this many moves for each variable. A form that needs more is too ill-conditioned for them.
_MOVES_PER_VARIABLE = 20

# Newton's method on the free variables takes about this many factorisations for one model.
_FACTORISATIONS_PER_STEP = 5

# One move takes about this many operations for each variable.
_WORK_PER_VARIABLE = 10


class PairModel(NamedTuple):
    """A Hessian in the variables u = row * z of step 1. The added variable comes last in `form`."""

    matrix: Array
    form: DenseForm
    row: Array


def pair_model(hessian: Hessian) -> PairModel | None:
    """Take step 1, or return None if the Hessian has another shape."""
    with_blocks = [part for part in hessian.parts if part[1].block is not None]
    if len(with_blocks) != 1:
        return None
    ((operator, curvature),) = with_blocks
    block = curvature.block
    if not isinstance(block, MatrixBlock) or sp.issparse(block.matrix) or block.size < _LEAST_ORDER:
        return None
    size = len(hessian.diagonal)
    others = Hessian(hessian.diagonal, tuple(part for part in hessian.parts if part[1].block is None))
    if operator.entries() > size or sum(other.shape[0] for other, _ in others.parts) > MOST_COUPLINGS:
        return None
    rows, row_weights = others.rows()
    if len(row_weights) > 1:
        return None
    columns = sp.csc_array(operator.explicit())
    if (np.diff(columns.indptr) != 1).any() or curvature.diagonal.any():
        return None

    scales = np.sqrt(curvature.block_weight) * columns.data
    # Without a coupling, any row will do. With this one, a pair's move cancels what the rows of K have in common.
    row, stiffness = scales, 0.0
    if len(row_weights) == 1:
        row, stiffness = dense(rows).ravel(), float(row_weights[0])
    if not row.all():
        return None

    places = np.append(columns.indices, 0).astype(np.uint32)
    scales = np.append(scales / row, 0.0)
    ridge = np.append(hessian.diagonal / row**2, stiffness)
    diagonal = ridge + scales**2 * block.diagonal()[places]
    if not (diagonal[:-1] > 0).all():
        return None
    # The matrix is symmetric, so whichever of it and its transpose has contiguous rows will do.
    matrix = block.matrix if block.matrix.flags.c_contiguous else block.matrix.T
    return PairModel(matrix, DenseForm(places, scales, ridge, diagonal), row)


def pair_step(model: QuadraticModel, pairs: PairModel, penalty: Separable) -> tuple[Step, bool]:
    """Return the step, and whether moves of pairs are still the cheapest way to the next one."""
    row = pairs.row
    size = len(row)
    table = np.vstack([_table_in_multiples(penalty.times(model.weight), row), Separable.zero(1).table])
    start = np.append(row * model.x, 0.0)
    first_gradient = np.append(model.gradient / row, 0.0)

    u = start.copy()
    gradient = first_gradient.copy()
    most_moves = _MOVES_PER_VARIABLE * size
    moves = descend_by_pairs(pairs.matrix, pairs.form, gradient, u, table, model.target.forcing**2, most_moves)
    work = _WORK_PER_VARIABLE * moves * size
    model.budget.spend(work)

    # Division would leave a variable a rounding error away from the kink or bound that it is on.
    z = np.where(u[:-1] == start[:-1], model.x, u[:-1] / row)
    for corner in (penalty.pieces.kink, penalty.pieces.lower, penalty.pieces.upper):
        z = np.where(u[:-1] == row * corner, corner, z)
    z = penalty.projected(z)
    decrement = float(np.sqrt(max(inner(u - start, gradient - first_gradient), 0.0)))
    _, is_free = penalty.residual(z, model.gradient)
    newton_work = _FACTORISATIONS_PER_STEP * np.count_nonzero(is_free) ** 3 / BLAS_SPEEDUP
    are_moves_cheap = moves < most_moves and work < max(newton_work, UNNOTICED_WORK)
    return Step(z, decrement, model.weight * penalty.change(model.x, z)), are_moves_cheap


def _table_in_multiples(penalty: Separable, row: Array) -> Array:
    """Return the penalty's table for u = row * z. A negative factor swaps the two slopes, and the two bounds."""
    pieces = penalty.pieces
    slopes = np.sort([pieces.left / row, pieces.right / row], axis=0)
    bounds = np.sort([pieces.lower * row, pieces.upper * row], axis=0)
    return np.column_stack([*slopes, pieces.kink * row, *bounds])
