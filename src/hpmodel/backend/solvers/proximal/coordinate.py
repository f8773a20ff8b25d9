"""Coordinate descent on a working set, for a separable penalty.

Problem:
    minimise <q, z - x> + |z - x|_H^2 / 2 + weight * sum_j g_j(z_j) over the working set, where each g_j has two slopes
    that meet at a kink, on an interval.

Steps:
    1. Sweep over the variables, and minimise over each in turn. This finds the support quickly.
    2. If the sweeps have not converged, take a Newton step on the support, where g is linear, and go back to 1.

    A small working set runs these steps on its Gram matrix, and a large one on the columns of the data, with the
    systems of `large_systems.py`. Under a function of a matrix, such as log det, a large one takes the steps of
    `projected_newton.py` instead, or those of `low_rank.py` if the matrix is small. A large dense quadratic form first
    takes the steps of `dense_forms.py`.

Source:
    Step 1 is as in Friedman, Hastie and Tibshirani, "Regularization paths for generalized linear models via coordinate
    descent", 2010. The way in which it alternates with step 2 is our own.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.functions.penalties.separable import Separable
from hpmodel.backend.functions.smooth import Point
from hpmodel.backend.homotopy.adaptive import LOOSEST_FORCING
from hpmodel.backend.homotopy.model import QuadraticModel
from hpmodel.backend.kernels import separable as kernels
from hpmodel.backend.kernels.matrices import compressed_arrays
from hpmodel.backend.linear.arrays import LEAST_DIAGONAL, Array, LinearMap, divide_or_zero, inner
from hpmodel.backend.linear.cholesky import Cholesky
from hpmodel.backend.linear.conjugate_gradients import conjugate_gradients
from hpmodel.backend.solvers.proximal.dense_forms import pair_model, pair_step
from hpmodel.backend.solvers.proximal.faces import active_set_search, face_around, model_change, projected_search
from hpmodel.backend.solvers.proximal.large_systems import LargeSystems, RowHessian
from hpmodel.backend.solvers.proximal.low_rank import LowRankNewton, has_easier_dual, rank_bound
from hpmodel.backend.solvers.proximal.projected_newton import Products, projected_newton
from hpmodel.backend.solvers.proximal.working_set import (
    LARGEST_GRAM,
    SQUARED_ROUNDING,
    RestrictedModel,
    WorkingSet,
)
from hpmodel.backend.step import Step
from hpmodel.lazy import cached_property

# The homotopy raises the penalty if there are more than this many violators for each that may enter.
_MOST_VIOLATORS_PER_PLACE = 4

# A smaller rise of the penalty than this is not worth a step of the loop.
_LEAST_EXTRA_WEIGHT = 0.2

# The Gram matrix of this many variables always pays.
_SMALL_GRAM = 500

# A larger Gram matrix pays if it has at most this many entries for each entry of the data.
_GRAM_ENTRIES_PER_DATA_ENTRY = 6

# Conjugate gradients do without the Gram matrix if a product with H costs at most this many products with it.
_GRAM_PRODUCTS_PER_PRODUCT = 5

# The Gram matrix of rows with no more entries than this costs only a few products, as in a transport problem.
_SHORT_ROW = 3

# A pivot below this shows that the single precision of a rough Gram matrix is too coarse.
_LEAST_ROUGH_PIVOT = 1e-4

# A solve on the Gram matrix may take this many Newton steps, and one more for each variable that may leave the support.
_SPARE_NEWTON_STEPS = 30

# A sweep's move understates the distance that is left, so sweeps alone must reach this fraction of the goal.
_SWEEP_MARGIN = 0.01

# Sweeps over the columns cost as much as steps of the loop, so their forcing term is larger by this factor.
_COLUMN_FORCING_FACTOR = 4

# That forcing term is capped here, so that each step still makes progress.
_LOOSEST_COLUMN_FORCING = 0.2

# After this many rounds of sweeps over the columns, a fresh Newton model is the better use of the work.
_MOST_ROUNDS = 250

# A round does the work of this many passes over the columns. Most of it goes to the support.
_PASSES_PER_ROUND = 2

# A round visits at least this many entries, so that its work outweighs the call.
_LEAST_ENTRIES_PER_ROUND = 1e5

# After this many rounds without convergence, a Newton step on the support is tried.
_ROUNDS_PER_NEWTON_STEP = 20

# That step is solved only to this relative residual, since the support may be the wrong one.
_SUPPORT_FORCING = 0.01


class CoordinateDescent(WorkingSet):
    """Minimises quadratic models plus a separable penalty."""

    penalty: Separable

    def __init__(self, penalty: Separable) -> None:
        super().__init__(penalty)
        self.low_rank_newton = LowRankNewton(penalty)
        self.do_pair_moves_suffice = True

    @cached_property
    def large_systems(self) -> LargeSystems:
        return LargeSystems()

    def solve(self, model: QuadraticModel) -> Step:
        if model.target.accuracy is None and has_easier_dual(model, self.penalty):
            return self.low_rank_newton.solve(model)
        if model.target.accuracy is None and self.do_pair_moves_suffice and not self.penalty.is_zero:
            pairs = pair_model(model.hessian)
            if pairs is not None:
                step, self.do_pair_moves_suffice = pair_step(model, pairs, self.penalty)
                return step
        return super().solve(model)

    def cheap_extra_weight(self, point: Point) -> float:
        """Return the least s at which the penalty (1 + s) g leaves few enough violators for the working set."""
        residual, in_support = self.penalty.residual(point.x, point.gradient)
        violators = np.flatnonzero((residual != 0) & ~in_support)
        allowed = _MOST_VIOLATORS_PER_PLACE * self.most_entering(point, in_support)
        if len(violators) <= allowed:
            return 0.0
        # The residual is the gradient plus a subgradient, so it vanishes at s = |residual / subgradient|.
        thresholds = np.abs(residual[violators] / (point.gradient[violators] - residual[violators]))
        extra_weight = float(-np.partition(-thresholds, allowed)[allowed])
        return extra_weight if _LEAST_EXTRA_WEIGHT < extra_weight < np.inf else 0.0

    def select(self, model: QuadraticModel, z: Array, gradient: Array) -> Array:
        """Return the usual working set, or all violators if products will serve, since their cost is then the same."""
        if not model.hessian.is_explicit:
            residual, in_support = self.penalty.residual(z, gradient, model.weight)
            candidates = np.flatnonzero(in_support | (residual != 0))
            if self._do_products_beat_sweeps(model, len(candidates)):
                return candidates
        return super().select(model, z, gradient)

    def _do_products_beat_sweeps(self, model: QuadraticModel, size: int) -> bool:
        """Whether a product costs less than a sweep over the Gram matrix, as for log det of a sum of sparse terms.

        With more variables than the matrix has entries, H is too singular for products to converge.
        """
        hessian = model.hessian
        is_certified = model.target.accuracy is not None
        if hessian.is_explicit or is_certified or not self.do_products_suffice:
            return False
        return hessian.work < size**2 and size <= rank_bound(hessian)

    def solve_restricted(self, restricted: RestrictedModel) -> tuple[Array, float]:
        hessian = restricted.model.hessian
        size = len(restricted.chosen)
        if self.prefers_products(restricted):
            return self.solve_by_products(restricted)
        if self._do_products_beat_sweeps(restricted.model, size):
            z, gradient, self.do_products_suffice = projected_newton(restricted, self.penalty)
            return z, restricted.decrement(z, gradient)
        data_entries = sum(operator.entries(restricted.chosen) for operator, _ in hessian.parts)
        does_gram_pay = size <= _SMALL_GRAM or size**2 <= _GRAM_ENTRIES_PER_DATA_ENTRY * data_entries
        if size <= LARGEST_GRAM and does_gram_pay:
            return self._solve_on_gram(restricted)
        if hessian.has_no_blocks:
            return self.solve_on_columns(restricted)
        if hessian.has_only_sparse_blocks and self.penalty.restricted(restricted.chosen).is_zero:
            return self._solve_linear_system(restricted)
        return self._solve_on_gram(restricted) if size <= LARGEST_GRAM else self.solve_by_products(restricted)

    def _solve_linear_system(self, restricted: RestrictedModel) -> tuple[Array, float]:
        """Without kinks or bounds, the model's minimiser is Newton's step."""
        model = restricted.model
        hessian = RowHessian.of(model.hessian, restricted.chosen)
        move = self.large_systems.solve(hessian, -restricted.gradient, restricted.forcing, model.budget)
        return restricted.z + move, float(np.sqrt(max(-inner(move, restricted.gradient), 0.0)))

    def _solve_on_gram(self, restricted: RestrictedModel) -> tuple[Array, float]:
        """Run the steps on the dense block of H. They update z and the gradient in place."""
        model = restricted.model
        weight = model.weight
        penalty = self.penalty.with_full_table(restricted.chosen)
        gram_of_chosen = cache(partial(self.grams.of, model, restricted.chosen))
        z = restricted.z.copy()
        gradient = restricted.gradient.copy()

        if penalty.is_zero and len(z) > _SMALL_GRAM and self.do_products_suffice:
            move = _try_conjugate_gradients(restricted, gram_of_chosen)
            if move is not None:
                return z + move, float(np.sqrt(max(-inner(move, gradient), 0.0)))
            self.do_products_suffice = False

        gram = gram_of_chosen()
        # This takes a goal and a number of sweeps, and returns the squared move of the last sweep.
        sweep = partial(kernels.descend_gram, gram, gradient, z, penalty.table, weight)
        goal = restricted.forcing**2 * sweep(0.0, 1)
        # In a narrow valley the sweeps can look converged. For penalised variables the duality gap would show that
        # they are not, but for those without a kink only a Newton step does.
        needs_newton = restricted.forcing < LOOSEST_FORCING and _has_variable_without_kink(penalty)
        sweep_count = 1 if penalty.is_zero else _sweeps_per_factorisation(len(z))
        for _ in range(_SPARE_NEWTON_STEPS + len(z)):
            # 1. Sweep.
            model.budget.spend(sweep_count * len(z) ** 2)
            squared_move = sweep(_SWEEP_MARGIN * goal, sweep_count)
            if squared_move <= _SWEEP_MARGIN * goal and not needs_newton:
                break

            # 2. Take a Newton step. One more sweep shows whether the support was the right one.
            is_face_finished = self._newton_step_on_support(gram, gradient, z, penalty, weight)
            if is_face_finished and sweep(0.0, 1) <= goal + SQUARED_ROUNDING * squared_move:
                break
        return z, restricted.decrement(z, gradient)

    def _newton_step_on_support(
        self, gram: Array, gradient: Array, z: Array, penalty: Separable, weight: float
    ) -> bool:
        """Move z towards the minimum of its face, in place. Return whether it got there, or can get no further."""
        residual, in_support = penalty.residual(z, gradient, weight)
        support = np.flatnonzero(in_support)
        if not len(support):
            return True
        is_whole_set = len(support) == len(z)
        block = gram if is_whole_set else gram[support][:, support]
        factor = Cholesky(block)
        if factor.least_pivot < _LEAST_ROUGH_PIVOT:
            self.grams.insist_on_exact()

        start = z[support]
        slope = residual[support]
        direction = -factor.solve(slope)
        face = face_around(start, penalty.table[support])
        apply_block = block.__matmul__
        end, is_finished = projected_search(start, slope, direction, face, apply_block)
        if not is_finished:
            other_end, is_other_finished = active_set_search(start, direction, face, factor)
            if model_change(other_end - start, slope, apply_block) < model_change(end - start, slope, apply_block):
                end = other_end
                is_finished = is_other_finished

        gradient += (end - start) @ (gram if is_whole_set else gram[support])
        z[support] = end
        return is_finished

    def solve_on_columns(self, restricted: RestrictedModel, tries_newton: bool = True) -> tuple[Array, float]:
        """Run the steps on the columns of B, in random order, where H = diag(ridge) + B' diag(row_weights) B."""
        model = restricted.model
        penalty = self.penalty.with_full_table(restricted.chosen)
        if penalty.is_zero:
            return self._solve_linear_system(restricted)
        data, row_weights = model.hessian.rows(restricted.chosen)
        ridge = model.hessian.diagonal[restricted.chosen]
        start = restricted.z
        z = start.copy()
        data = sp.csc_array(data)
        columns = compressed_arrays(data)
        diagonal = ridge.copy()
        kernels.add_weighted_squares(*columns, row_weights, diagonal)
        hessian_arrays = (*columns, row_weights, diagonal, ridge)
        # The sweeps keep this equal to diag(row_weights) B (z - start).
        image = np.zeros(len(row_weights))
        order = np.arange(len(z))
        work = max(_PASSES_PER_ROUND * data.nnz, _LEAST_ENTRIES_PER_ROUND)

        def run_round(goal: float) -> float:
            """Sweep until the goal is met or the round's work is done. Return the first sweep's squared move."""
            model.budget.spend(2 * work)
            return kernels.descend_columns(
                *hessian_arrays, restricted.gradient, start, z, image, penalty.table, model.weight, order, goal, work
            )

        forcing = min(_COLUMN_FORCING_FACTOR * restricted.forcing, _LOOSEST_COLUMN_FORCING)
        goal = forcing**2 * run_round(np.inf)
        for count in range(1, _MOST_ROUNDS):
            # 1. Sweep.
            if run_round(goal) <= goal:
                break

            # 2. Take a Newton step on the support.
            if tries_newton and count % _ROUNDS_PER_NEWTON_STEP == 0:
                gradient = restricted.gradient + ridge * (z - start) + data.T @ image
                residual, support = penalty.residual(z, gradient, model.weight)
                support_hessian = RowHessian(data[:, support], row_weights, ridge[support])
                slope = residual[support]
                direction = -self.large_systems.solve(support_hessian, slope, _SUPPORT_FORCING, model.budget)
                face = face_around(z[support], penalty.table[support])
                z[support], _ = projected_search(z[support], slope, direction, face, support_hessian.apply)
                image[:] = row_weights * (data @ (z - start))

        squared_decrement = inner(z - start, ridge * (z - start)) + inner(image, divide_or_zero(image, row_weights))
        return z, float(np.sqrt(max(squared_decrement, 0.0)))


def _has_variable_without_kink(penalty: Separable) -> bool:
    left_slope, right_slope, *_ = penalty.table.T
    return bool((left_slope == right_slope).any())


def _sweeps_per_factorisation(size: int) -> int:
    """Return how many sweeps over a Gram matrix of this order cost as much as one Newton step on it."""
    for_arithmetic = 8 + size // 20
    # The step's calls into NumPy take a fixed time, which is worth many sweeps of a small matrix.
    for_calls = min(500_000 // size**2, 200)
    return for_arithmetic + for_calls


def _try_conjugate_gradients(restricted: RestrictedModel, gram_of_chosen: Callable[[], Array]) -> Array | None:
    """Return Newton's step, or None if conjugate gradients do not find it in the time of a factorisation."""
    model, chosen, gradient, forcing = restricted.model, restricted.chosen, restricted.gradient, restricted.forcing
    apply: LinearMap
    has_short_rows = all(operator.entries() <= _SHORT_ROW * operator.shape[0] for operator, _ in model.hessian.parts)
    is_gram_cheap = has_short_rows and model.hessian.has_no_blocks and len(chosen) ** 2 <= model.hessian.work
    if model.hessian.work <= _GRAM_PRODUCTS_PER_PRODUCT * len(chosen) ** 2 and not is_gram_cheap:
        apply, diagonal = Products(model.hessian, chosen), model.hessian.diagonal_estimate()[chosen]
    else:
        gram = gram_of_chosen()
        apply, diagonal = gram.__matmul__, gram.diagonal()
    diagonal = np.maximum(diagonal, LEAST_DIAGONAL)
    charge = partial(model.budget.spend, len(chosen) ** 2)
    most_steps = _sweeps_per_factorisation(len(chosen))
    move = conjugate_gradients(apply, lambda r: r / diagonal, -gradient, forcing / 2, most_steps, charge)
    residual = gradient + apply(move)
    has_converged = inner(residual, residual / diagonal) <= forcing**2 * inner(gradient, gradient / diagonal)
    return move if has_converged else None
