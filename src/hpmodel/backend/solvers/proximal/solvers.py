"""The three solvers that take proximal Newton steps on a working set.

Problem:
    minimise f(x) + g(x), where f is smooth and g has a cheap proximal operator, apart from a few couplings.

Steps:
    1. Find a start in the domains of f and g.
    2. Run the loop. Each of its quadratic models is minimised on a working set (`working_set.py`), by the method for
       the kind of g: `coordinate.py`, `groups.py` or `simplex.py`. Couplings put `coupled.py` around that method,
       and a bound on a sorted norm puts `sorted_ball.py` there.

Source:
    Tran-Dinh, Liang and Toh, "A new homotopy proximal variable-metric framework for composite convex minimization",
    Algorithm 1.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from hpmodel.backend.budget import BLAS_SPEEDUP, GaveUp
from hpmodel.backend.functions.couplings import SortedBall, coupled_penalty
from hpmodel.backend.functions.penalties.norm_penalty import NormPenalty
from hpmodel.backend.functions.penalties.penalty import Penalty
from hpmodel.backend.functions.penalties.separable import Separable
from hpmodel.backend.functions.penalties.simplex import Simplex
from hpmodel.backend.functions.recognition import with_norm_losses_in_f
from hpmodel.backend.functions.smooth import Point
from hpmodel.backend.homotopy.loop import Oracles
from hpmodel.backend.homotopy.safeguard import NonsmoothPart
from hpmodel.backend.homotopy.samples import start_from_samples
from hpmodel.backend.homotopy.starts import guessed_start, is_usable
from hpmodel.backend.judge.coupled_certificate import CoupledJudge
from hpmodel.backend.judge.escape import PenaltyJudge
from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.linear.operators.elementary import Gather
from hpmodel.backend.memory import BYTES_PER_NUMBER
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.general.solver import proximal_step
from hpmodel.backend.solvers.proofs.prover import try_ray_from_feasible_point
from hpmodel.backend.solvers.proximal.coordinate import CoordinateDescent
from hpmodel.backend.solvers.proximal.coupled import CoupledSteps
from hpmodel.backend.solvers.proximal.groups import GroupNewton
from hpmodel.backend.solvers.proximal.simplex import SimplexActiveSet
from hpmodel.backend.solvers.proximal.sorted_ball import SortedBallSteps
from hpmodel.backend.solvers.proximal.working_set import LARGEST_GRAM, WorkingSet
from hpmodel.backend.solvers.selection.sizes import ModelSizes
from hpmodel.backend.solvers.solver import Cost, Fit, Solver, Task, newton_objection

# Each step of the loop makes about this many passes over the data, for gradients and for pricing the variables.
_PASSES_PER_STEP = 10

# With fewer variables, a general solver factorises a constrained model faster than the multipliers converge.
_LEAST_COUPLED_VARIABLES = 300

# A general solver writes a sorted norm with a hinge for each entry and distinct weight, and is faster with fewer.
_LEAST_HINGES = 2000

# Data with more entries than this for each variable seldom has a sparse factor, and finding out would take long.
_BANDED_ENTRIES_PER_VARIABLE = 10

# A factor is cheap if it costs less than this many passes over the data, which conjugate gradients can easily take.
_PASSES_PER_FACTORISATION = 1000


class _WorkingSetSolver(Solver):
    """A solver for one kind of penalty.

    Attributes
    ----------
    penalty_type
        The kind of g that it takes.
    penalty_description
        That kind, in words that complete "g is".
    subproblem_solver
        Makes the solver of the quadratic models, given g.
    """

    penalty_type: type[Penalty]
    penalty_description: str
    subproblem_solver: Callable[..., WorkingSet]
    is_safeguarded = True

    def fits(self, program: Program) -> Fit:
        # A loss such as norm(X @ w - y) is smooth unless the fit is exact, so these solvers count it as part of f.
        if self.penalty_type is Separable and program.cached(_closed_form) is not None:
            return Fit(True, "each variable has a closed form of its own")
        program = program.cached(with_norm_losses_in_f)
        objection = newton_objection(program.smooth, is_ridge_enough=_has_ridge_throughout(program))
        if objection:
            return Fit(False, objection)
        split = program.cached(coupled_penalty)
        ball = _sorted_ball(program)
        if split is None or not isinstance(ball.norm if ball else split.penalty, self.penalty_type):
            return Fit(False, f"g is not {self.penalty_description}")
        if ball:
            return Fit(True, "g bounds a sorted norm, which is a penalty once its multiplier is known")
        if not split.couplings:
            return Fit(True, f"g is {self.penalty_description}")
        return Fit(True, f"g is {self.penalty_description}, apart from a few constraints with one multiplier each")

    def leads(self, program: Program) -> bool:
        """With couplings, a separable f goes to its dual, and one that is cheap to factorise to a general solver."""
        if _coupling_count(program) == 0:
            return True
        if ball := _sorted_ball(program):
            weights = ball.norm.weights
            return len(weights) * len(np.unique(weights)) >= _LEAST_HINGES
        terms = program.smooth.terms
        is_separable = all(isinstance(term.operator, Gather) and term.function.width == 1 for term in terms)
        return not is_separable and program.size >= _LEAST_COUPLED_VARIABLES and not _has_sparse_factor(program)

    def has_safeguard(self, program: Program) -> bool:
        return _coupling_count(program) == 0

    def follows_theorems(self, program: Program) -> bool:
        return _coupling_count(program) == 0

    def cost(self, program: Program) -> Cost:
        sizes = program.cached(ModelSizes)
        pass_work = _PASSES_PER_STEP * sizes.entries
        gram_work = sizes.dense_products / BLAS_SPEEDUP
        gram_entries = min(sizes.size, LARGEST_GRAM) ** 2
        stored_floats = sizes.entries + gram_entries
        return Cost(sizes.steps([]) * (pass_work + gram_work), BYTES_PER_NUMBER * stored_floats)

    def start(self, task: Task) -> Oracles:
        program = task.program.cached(with_norm_losses_in_f)
        split = program.cached(coupled_penalty)
        assert split is not None
        penalty = split.penalty

        exact = program.cached(_closed_form)
        if exact is not None and task.may_refine:
            start: Point | None = program.smooth.at(exact)
        else:
            start = guessed_start(program.smooth, penalty, task.warm, program.linear_rows)
        if start is None and program.domain_terms:
            # No simple guess lies inside the domain of f, so a general solver looks for a point that does.
            inside = proximal_step(task, np.zeros(program.size), with_domains=True).z
            start = guessed_start(program.smooth, penalty, inside)
        # If a norm has been moved into f, the start may lie on its kink, where there is no gradient.
        has_norm_in_f = program is not task.program
        if start is None or (has_norm_in_f and not is_usable(start)):
            raise GaveUp("found no start inside the domain of f")

        if split.sorted_ball is not None:
            return Oracles(start, SortedBallSteps(split.sorted_ball), CoupledJudge(program, split))
        method = self.subproblem_solver(penalty)
        if split.couplings:
            # The schedule stretches points along their rays if it is given the penalty.
            stretchable = penalty if split.are_couplings_cones else None
            return Oracles(start, CoupledSteps(method, split.couplings), CoupledJudge(program, split), stretchable)
        # If the iterates run off, the judge has their direction tested as a proof that the model is unbounded.
        try_ray = partial(try_ray_from_feasible_point, program, task.budget)
        judge = PenaltyJudge(penalty, task.tolerance, try_ray)
        guess = start
        is_warm = task.warm is not None
        if task.may_refine and not has_norm_in_f and not is_warm:
            make_method = partial(self.subproblem_solver, penalty)
            start = start_from_samples(guess, penalty, make_method, task.tolerance, task.budget)
        return Oracles(start, method, judge, penalty, start is not guess, NonsmoothPart.of(penalty))


def _closed_form(program: Program) -> Array | None:
    """The finite minimiser of a program in which nothing ties variables together, and some have no curvature."""
    smooth = program.smooth
    if smooth.terms or program.coupled or smooth.ridge.all():
        return None
    pieces = program.separable.pieces
    x = program.separable.minimiser()
    x = np.where(smooth.linear + pieces.left > 0, pieces.lower, x)
    x = np.where(smooth.linear + pieces.right < 0, pieces.upper, x)
    if smooth.has_ridge:
        is_curved = smooth.ridge > 0
        steps = 1 / np.where(is_curved, smooth.ridge, 1.0)
        x = np.where(is_curved, program.separable.prox(smooth.centre - steps * smooth.linear, steps), x)
    return x if np.isfinite(x).all() else None


def _coupling_count(program: Program) -> int:
    split = program.cached(with_norm_losses_in_f).cached(coupled_penalty)
    return 0 if split is None else split.count


def _sorted_ball(program: Program) -> SortedBall | None:
    split = program.cached(with_norm_losses_in_f).cached(coupled_penalty)
    return None if split is None else split.sorted_ball


def _has_ridge_throughout(program: Program) -> bool:
    """The epigraph variable of a sorted ball is fixed, and so needs none."""
    missing = program.size - np.count_nonzero(program.smooth.ridge)
    return bool(missing == 0 or (missing == 1 and _sorted_ball(program) is not None))


class CoordinateSolver(_WorkingSetSolver):
    """The solver for a separable g, whose method is in `coordinate.py`."""

    name = "coordinate-descent"
    scope = "A smooth f and a separable g: weighted l1 terms, hinges of single variables, bounds; and a few couplings"
    method = "coordinate descent on a working set, then Newton's method on the support"
    penalty_type = Separable
    penalty_description = "separable"
    subproblem_solver = CoordinateDescent


class GroupSolver(_WorkingSetSolver):
    """The solver for norms of disjoint groups and for sorted norms, whose method is in `groups.py`."""

    name = "group-descent"
    scope = "A smooth f, with norms of disjoint groups or a sorted norm on top of a separable g; and a few couplings"
    method = "proximal steps by group on a working set, then Newton's method on the support"
    penalty_type = NormPenalty
    penalty_description = "a sum of norms of disjoint groups, or a sorted norm"
    subproblem_solver = GroupNewton


class SimplexSolver(_WorkingSetSolver):
    """The solver for a simplex, whose method is in `simplex.py`."""

    name = "simplex-active-set"
    scope = "A smooth f on a simplex: lower bounds, and one equality with positive coefficients; and a few couplings"
    method = "an active-set method, on a working set of the variables"
    penalty_type = Simplex
    penalty_description = "the indicator of a simplex"
    subproblem_solver = SimplexActiveSet


def _has_sparse_factor(program: Program) -> bool:
    """Whether a factorisation costs less than conjugate gradients would, as it does for a banded Hessian."""
    smooth = program.smooth
    entries = sum(operator.entries() for operator in smooth.operators)
    if entries > _BANDED_ENTRIES_PER_VARIABLE * program.size or any(term.function.width > 1 for term in smooth.terms):
        return False
    return program.cached(ModelSizes).factor.products < _PASSES_PER_FACTORISATION * entries
