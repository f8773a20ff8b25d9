"""The entry to the path-following method. It chooses between primal and dual, and between the two Newton systems."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hpmodel.backend.budget import Budget
from hpmodel.backend.solvers.conic.dual import DualProgram
from hpmodel.backend.solvers.conic.engines.path_following.cones.gram import gram_work
from hpmodel.backend.solvers.conic.engines.path_following.facial_reduction import reduce_faces
from hpmodel.backend.solvers.conic.engines.path_following.method import PathFollowing
from hpmodel.backend.solvers.conic.engines.path_following.partition import ColumnPartition
from hpmodel.backend.solvers.conic.engines.path_following.schur import SchurSystem
from hpmodel.backend.solvers.conic.engines.path_following.sparse import SparseSystem, entry_count
from hpmodel.backend.solvers.conic.program import ConeProgram, EngineAnswer, EngineClaim

# A Schur complement of up to this order costs less than forming the dual.
_SMALL_BESIDE_DUAL = 100

# A Schur complement of up to this order costs less than setting up a sparse factorisation.
SMALL_BESIDE_SPARSE = 200

# However it is ordered, a sparse system costs at least this many operations in each iteration for each of its entries.
_LEAST_WORK_PER_ENTRY = 40

# The dual is taken only for a clear gain: its order must be below this fraction of the primal's.
_DUAL_ORDER_FRACTION = 0.8


def answers(program: ConeProgram, tolerance: float, budget: Budget) -> Iterator[EngineAnswer]:
    """The `Engine`. It runs the method on whichever formulation has the cheapest Newton system."""
    partition = ColumnPartition(program)
    dual = None
    if _dual_may_be_smaller(program, partition.order):
        candidate = DualProgram(program.expanded())
        dual_partition = ColumnPartition(candidate.program)
        if dual_partition.order < _DUAL_ORDER_FRACTION * partition.order:
            dual = candidate
            partition = dual_partition

    sparse_method = _sparse_method(program, partition)
    if sparse_method is not None:
        budget.require_room(sparse_method.kkt_solver.work)
        return sparse_method.answers(tolerance, budget)

    budget.require_room(partition.dense_work)
    dense_answers = _dense_method(partition).answers(tolerance, budget)
    if dual is None:
        return dense_answers
    # An infeasible dual hints at a ray of the primal, which the diagnosis finds more accurately.
    return (dual.primal_answer(answer) for answer in dense_answers if answer.claim is not EngineClaim.INFEASIBLE)


def _dual_may_be_smaller(program: ConeProgram, primal_order: int) -> bool:
    """Whether the program has a dual that we can form, and is large enough for that to pay."""
    has_diagonal_quadratic = program.quadratic.nnz == np.count_nonzero(program.quadratic.diagonal())
    if not has_diagonal_quadratic or program.slack_objectives or not program.is_symmetric:
        return False
    # The dual needs the outer products written out, and has a variable for each row that they fill.
    outer_product_rows = sum(outer.rows.stop - outer.rows.start for outer in program.outer_products)
    return primal_order > max(_SMALL_BESIDE_DUAL, 2 * outer_product_rows)


def _sparse_method(program: ConeProgram, rival: ColumnPartition) -> PathFollowing | None:
    """Return the method with a sparse Newton system, if that costs less than the rival's dense one."""
    if rival.order <= SMALL_BESIDE_SPARSE or program.outer_products:
        return None
    program, cones, faces = reduce_faces(program)
    rival_work = rival.dense_work + gram_work(rival.core_columns_of(rival.linear_rows))
    if _LEAST_WORK_PER_ENTRY * entry_count(program, cones) > rival_work:
        return None
    system = SparseSystem(program, cones)
    return PathFollowing(program, cones, system, faces) if system.work < rival_work else None


def _dense_method(partition: ColumnPartition) -> PathFollowing:
    program, cones, faces = reduce_faces(partition.program)
    if faces:
        partition = ColumnPartition(program)
    return PathFollowing(program, cones, SchurSystem(partition, cones), faces)
