"""A working set of columns, for models in which most variables end at a kink or a bound.

Problem:
    minimise q(x) + h(x) + sum_i psi_i(D_i x + d_i), where q is a convex quadratic and h is separable.

    A variable outside the working set is *fixed* at its default value, which is the minimiser of its part of h. Some
    rows act like a kink of a few variables: the norm of a group, or the rows -t <= x_j <= t of an l1 ball. These are
    *local* rows. They enter and leave the subproblem with their variables, as do the norms of variables whose bounds
    allow only one value, such as the known pixels of an image. All other rows are always in it.

Steps:
    1. In the first round, price all variables at their defaults, and admit the worst violators.
    2. Solve the subproblem.
    3. Price the fixed variables by one proximal step, given the subproblem's multipliers. If they have local rows, that
       step is itself a sparse program, so no kind of ball needs code of its own.
    4. Put the answer to the KKT test of the whole model.
    5. If it fails, admit the worst violators. Early rounds also drop the variables that are back at their defaults.

Source:
    This is column generation, as in the sifting of Bixby, Gregory, Lustig, Marsten and Shanno, "Very large-scale linear
    programming: a case study in combining interior point and simplex methods", 1992. Step 3 is our own.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hpmodel.backend.functions.epigraph import Epigraph
from hpmodel.backend.functions.norms import Norm
from hpmodel.backend.functions.smooth import Smooth
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.homotopy.model import QuadraticModel
from hpmodel.backend.judge.scaling import entrywise
from hpmodel.backend.linear.arrays import EPSILON, Array
from hpmodel.backend.linear.operators.base import Operator
from hpmodel.backend.linear.operators.elementary import Gather, Matrix
from hpmodel.backend.solvers.general.newton_step import CompositeTerms
from hpmodel.backend.solvers.general.working_sets.method import (
    LARGEST_WORTHWHILE_FRACTION,
    RoundResult,
    WorkingSetMethod,
)
from hpmodel.backend.solvers.general.working_sets.subproblem import Selection, restricted_quadratic
from hpmodel.backend.solvers.solver import Table

# A round may admit this many variables, since solving for them costs little more than setting up the subproblem.
ENTERING_BATCH = 100

# A small model admits only one variable in this many at once, so that something is left out.
_SMALL_MODEL_DIVISOR = 4

# A row that ties an epigraph variable to what it bounds has at most this many entries.
_LONGEST_LOCAL_ROW = 3

# After this many rounds no variable leaves the working set, so that it cannot cycle.
_PRUNING_ROUNDS = 8

# A move below this fraction of the largest is what an interior method leaves of a zero.
_NEGLIGIBLE_MOVE = 1e-9

# A violation below this fraction of the largest is noise from the solve that priced it.
_NOISE_BESIDE_LARGEST = 1e-6

# So is a violation below this fraction of that solve's tolerance, measured in the dual scale.
_NOISE_BESIDE_TOLERANCE = 1e-3


def local_rows(coupled: Sequence[Term], is_linear: Array) -> list[Array]:
    """Return a mask of the local rows of each term. `is_linear` marks the variables in which f has no curvature."""
    return [_local_rows_of(term, is_linear) for term in coupled]


def _local_rows_of(term: Term, is_linear: Array) -> Array:
    function = term.function
    operator = term.operator
    if function.is_polyhedral and isinstance(operator, Matrix):
        # A local row is short, is at its kink or bound when x is zero, and holds a possible epigraph variable.
        is_local = function.is_pinned(term.shift())
        if is_local.any():
            pattern = entrywise(operator, np.sign)
            is_local &= pattern.apply(np.ones(len(is_linear))) <= _LONGEST_LOCAL_ROW
            is_local &= pattern.apply(is_linear.astype(float)) > 0
        return is_local
    if isinstance(function, Epigraph):
        function = function.inner
    is_norm_of_groups = isinstance(function, Norm) and isinstance(operator, Gather) and not term.shift().any()
    return np.full(len(term.weights), is_norm_of_groups)


def _constant_norms(term: Term, magnitudes: Operator, can_move: Array) -> Array:
    """Return a mask of the term's rows that are norms of variables which cannot move."""
    if not isinstance(term.function, Norm):
        return np.zeros(len(term.weights), bool)
    return term.function.row_sums(magnitudes.apply(can_move.astype(float))) == 0


def fixable_variables(terms: Sequence[Term], local: list[Array], defaults: Array) -> Array:
    """Return a mask of the variables whose default is at a kink or a bound, or that are in a local row.

    A variable in a short row that the defaults violate is not among them. `terms` begins with the separable term,
    and `local` has the masks of the others.
    """
    separable, *coupled = terms
    is_fixable = separable.function.is_pinned(defaults)
    for term, is_local in zip(coupled, local):
        if is_local.any():
            pattern = entrywise(term.operator, np.sign)
            is_fixable = is_fixable | (pattern.adjoint(term.function.to_entries(is_local).astype(float)) > 0)
    for term in coupled:
        if term.function.is_polyhedral and isinstance(term.operator, Matrix):
            is_fixable = is_fixable & ~_in_violated_short_rows(term, defaults)
    return is_fixable


def _in_violated_short_rows(term: Term, defaults: Array) -> Array:
    """Return a mask of the variables of the short rows that the defaults violate, as in a limit on turnover.

    Each such row needs one of its own few variables to move, so leaving them out would make every round infeasible.
    """
    is_violated = np.isinf(term.function.value(term.argument(term.operator.apply(defaults))))
    if not is_violated.any():
        return np.zeros(len(defaults), bool)
    pattern = entrywise(term.operator, np.sign)
    is_short = pattern.apply(np.ones(len(defaults))) <= _LONGEST_LOCAL_ROW
    return pattern.adjoint((is_violated & is_short).astype(float)) > 0


class ColumnWorkingSet(WorkingSetMethod):
    """The method.

    Attributes
    ----------
    defaults
        The value of each variable while it is fixed.
    local
        For each coupled term, a mask of its local rows.
    constant
        For each coupled term, a mask of the norms that no variable can change.
    is_fixable
        Whether each variable may be left out of the working set.
    is_active
        Whether each variable is in the working set.
    violations
        The scaled reduced cost of each fixed variable that should move, and zero for all others.
    batch
        How many violators a round may always admit.
    """

    def __init__(self, composite: CompositeTerms, table: Table) -> None:
        super().__init__(composite, table)
        size = self.system.size
        pieces = self.system.separable
        self.coupled = self.system.terms[1:]
        self.defaults = np.broadcast_to(np.clip(pieces.kink, pieces.lower, pieces.upper), size)
        self.local = local_rows(self.coupled, composite.hessian_diagonal == 0)
        can_move = np.broadcast_to(pieces.lower < pieces.upper, size)
        self.constant = [
            _constant_norms(term, magnitudes, can_move)
            for term, magnitudes in zip(self.coupled, self.system.magnitudes[1:])
        ]
        self.is_fixable = fixable_variables(self.system.terms, self.local, self.defaults)
        self.is_active = ~self.is_fixable
        self.violations = np.zeros(size)
        self.batch = min(ENTERING_BATCH, 1 + size // _SMALL_MODEL_DIVISOR)
        self.round_count = 0

    @property
    def is_worthwhile(self) -> bool:
        return bool(self.is_fixable.any() and self.is_active[self.is_fixable].mean() <= LARGEST_WORTHWHILE_FRACTION)

    def widen(self) -> None:
        """Double the working set, and drop no variable from here on."""
        self.round_count = _PRUNING_ROUNDS
        self._admit(max(self.batch, int(self.is_active.sum())))

    def run_round(self, model: QuadraticModel, tolerance: float) -> RoundResult:
        subproblems = self.subproblems

        # 1. Choose the first working set. Only the order of the violators matters, so half the digits will do.
        if self.round_count == 0:
            self._price(model, self.defaults, subproblems.zero_multipliers(), tolerance**0.5)
            self._admit(self.batch)
        self.round_count += 1

        # 2. Solve the subproblem.
        fixed_values = np.where(self.is_active, 0.0, self.defaults)
        selection = Selection(np.flatnonzero(self.is_active), self._rows_needed_by(self.is_active), fixed_values)
        multipliers = subproblems.zero_multipliers()
        x = subproblems.solve(model, restricted_quadratic(model, selection), selection, tolerance, multipliers)

        # 3. Price the fixed variables.
        self._price(model, x, multipliers, tolerance)
        violator_count = int(np.count_nonzero(self.violations))

        # 4. Test the answer with its negligible moves undone, and as it is if only that can have spoilt it.
        moves = np.abs(x - self.defaults) / self.composite.units.columns
        in_support = ~self.is_fixable | (moves > _NEGLIGIBLE_MOVE * moves.max())
        candidate = subproblems.assess(model, np.where(in_support, x, self.defaults), multipliers)
        if candidate.error > tolerance and violator_count == 0:
            candidate = subproblems.assess(model, x, multipliers)

        # 5. Update the working set.
        if candidate.error > tolerance and violator_count > 0:
            if violator_count > self.batch and self.round_count < _PRUNING_ROUNDS:
                self.is_active = self._with_linked_variables(in_support)
            self._admit(min(violator_count, max(self.batch, int(in_support.sum()))))
        return RoundResult(candidate, has_changed=violator_count > 0)

    def _admit(self, count: int) -> None:
        """Add the fixed variables with the largest violations to the working set."""
        worst_first = np.argsort(np.where(self.is_active, np.inf, -self.violations), kind="stable")
        is_entering = np.zeros(self.system.size, bool)
        is_entering[worst_first[:count]] = True
        self.is_active = self.is_active | self._with_linked_variables(is_entering)

    def _rows_needed_by(self, is_chosen: Array) -> list[Array]:
        """Return, for each coupled term, a mask of the rows that cannot be left out or that hold a chosen variable."""
        masks = []
        by_term = zip(self.coupled, self.system.magnitudes[1:], self.local, self.constant)
        for term, magnitudes, is_local, is_constant in by_term:
            is_needed = ~(is_local | is_constant)
            if not is_needed.all():
                is_needed |= term.function.row_sums(magnitudes.apply(is_chosen.astype(float))) > 0
            masks.append(is_needed)
        return masks

    def _with_linked_variables(self, is_chosen: Array) -> Array:
        """Add the variables that share a local row with a chosen one, which could not move without them."""
        by_term = zip(self.coupled, self.system.magnitudes[1:], self.local, self._rows_needed_by(is_chosen))
        for term, magnitudes, is_local, is_needed in by_term:
            if is_local.any():
                is_linking = term.function.to_entries(is_local & is_needed)
                is_chosen = is_chosen | (magnitudes.adjoint(is_linking.astype(float)) > 0)
        return is_chosen

    def _price(self, model: QuadraticModel, x: Array, multipliers: list[Array], tolerance: float) -> None:
        """Set `violations`, and fill in the multipliers of the fixed variables and of their local rows."""
        fixed = np.flatnonzero(~self.is_active)
        separable_multipliers = multipliers[0]
        separable_multipliers[fixed] = 0
        needed = self._rows_needed_by(self.is_active)
        for term, is_constant, is_needed, multiplier in zip(self.coupled, self.constant, needed, multipliers[1:]):
            if is_constant.any():
                function = term.function
                slopes = function.subgradient(term.argument(term.operator.apply(x)))
                weighted = model.weight * function.to_entries(term.weights) * slopes
                np.copyto(multiplier, weighted, where=function.to_entries(is_constant & ~is_needed))
        gradient = (model.gradient_at(x) + self.system.adjoint(multipliers))[fixed]
        rows_left_out = [~(is_needed | is_constant) for is_needed, is_constant in zip(needed, self.constant)]
        scales = self.composite.units
        self.violations = np.zeros(len(x))

        if not any(rows.any() for rows in rows_left_out):
            # Each variable stands alone, and its reduced cost is what no subgradient of h can cancel.
            pieces = self.system.separable.rows(fixed)
            subgradients = model.weight * pieces.nearest_subgradient(x[fixed], -gradient / model.weight)
            separable_multipliers[fixed] = subgradients
            reduced_costs = np.abs(gradient + subgradients)
            is_rounding = reduced_costs <= EPSILON * np.abs(gradient)
            self.violations[fixed] = np.where(is_rounding, 0.0, reduced_costs * scales.columns[fixed])
            return

        # The proximal step is a subproblem in the fixed variables and their local rows. It moves just the violators.
        metric = scales.dual / (scales.primal * scales.columns[fixed] ** 2)
        linearisation = Smooth((), gradient, metric, x[fixed])
        selection = Selection(fixed, rows_left_out, np.where(self.is_active, x, 0.0))
        proximal_point = self.subproblems.solve(model, linearisation, selection, tolerance, multipliers)
        self.violations[fixed] = np.abs(metric * (proximal_point - x)[fixed]) * scales.columns[fixed]
        noise = max(_NOISE_BESIDE_LARGEST * self.violations.max(), tolerance * _NOISE_BESIDE_TOLERANCE * scales.dual)
        self.violations[self.violations < noise] = 0
