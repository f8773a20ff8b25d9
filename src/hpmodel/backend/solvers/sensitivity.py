"""The optimality conditions, linearised at an answer by the generalised Jacobians of its terms."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import numpy as np
from scipy.sparse.linalg import lsmr

from hpmodel.backend.budget import Budget
from hpmodel.backend.functions.function import Function
from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.functions.smooth import Point, Smooth
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.judge.certificates import Certificate, Subgradients
from hpmodel.backend.judge.scaling import row_scales
from hpmodel.backend.linear.arrays import TINY, Array, compressed_rows, largest, ratio, scale_rows, stack_rows
from hpmodel.backend.linear.curvature import Curvature
from hpmodel.backend.linear.hessian import Hessian
from hpmodel.backend.linear.operators import Gather, Matrix
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.lagrangian.newton_system import NewtonSystem

_STIFF = 1e7  # the penalty that stands in for an active constraint; its error and its rounding are then alike
_PULL = 1e-10  # on the diagonal, for auxiliary variables that nothing holds
_MISSED = 1e-3  # of the right side: if more of it rests on that pull, the answer is not unique
_NEAR = 0.03  # of the blur: a row nearer to its kink is taken to be on it
_UNSETTLED = 30  # times the distance of a row from its term's own point, which adds to the blur
_SLACK_FORCE = 0.01  # of the curvature times x: the size of the forces where no constraint pushes
_JUMP = 0.01  # in a Jacobian across a tiny distance, which shows a kink
_ROUNDING = 1e-14


def _natural_penalties(terms: Sequence[Term], point: Point, forces: Array) -> tuple[list[Array], float, float]:
    """Each row's penalty at which its multiplier and argument weigh alike; and the sizes of x and the forces."""
    primal = largest(point.x) or 1.0
    bend = float(np.mean(point.hessian.diagonal_estimate()))
    force = max(largest(forces), largest(point.gradient), _SLACK_FORCE * primal * bend) or 1.0
    return [force / primal * row_scales(term, np.ones(len(point.x))) ** 2 for term in terms], primal, force


def _holds_variables(term: Term) -> bool:
    return isinstance(term.operator, Gather) and isinstance(term.function, Piecewise)


def all_subgradients(program: Program, certificate: Certificate) -> Subgradients:
    """With those of the norms that a solver took as groups or as a loss. A zero group takes up what force is left."""
    x, pairs = certificate.x, list(certificate.subgradients)
    norms = program.nonsmooth[len(pairs) :]
    for term in norms:
        u = term.argument(term.operator.apply(x))
        pairs.append((u, u * term.function.spread(ratio(term.weights, term.function.value(u)))))
    if not norms:
        return pairs
    left = -program.smooth.at(x).gradient - sum(t.operator.adjoint(y) for t, (_, y) in zip(program.nonsmooth, pairs))
    shares = [
        term.function.spread(term.weights * (term.function.value(u) == 0))
        for term, (u, _) in zip(norms, pairs[-len(norms) :])
    ]
    totals = sum(t.operator.adjoint(share * t.operator.apply(np.ones(len(x)))) for t, share in zip(norms, shares))
    for term, share, (_, y) in zip(norms, shares, pairs[-len(norms) :]):
        y += share * term.operator.apply(ratio(left, np.asarray(totals)))
    return pairs


def kinks(program: Program, point: Point, pairs: Subgradients, blur: float) -> list[Array]:
    """For each term of g, the rows whose activity would change with the slightest nudge."""
    penalties, primal, force = _natural_penalties(program.nonsmooth, point, pairs[0][1])
    found, rng = [], np.random.default_rng(0)
    for term, penalty, (_, y) in zip(program.nonsmooth, penalties, pairs):
        function, u = term.function, term.argument(term.operator.apply(point.x))
        probe = (
            rng.choice([-1.0, 1.0], len(u))
            * rng.uniform(0.5, 1.5, len(u))
            * np.sqrt(force * primal / function.spread(penalty))
        )
        # An interior answer leaves both the slack and the multiplier of a weakly active row unsettled.
        unsettled = function.collect((u - function.envelope(u, y, penalty, term.weights).point) ** 2)
        nudge = probe * function.spread(blur + _UNSETTLED * np.sqrt(unsettled / function.collect(probe**2)))
        sides = (
            function.envelope(u + side, y, penalty, term.weights).curvature.apply(probe) for side in (nudge, -nudge)
        )
        jump = function.collect(np.subtract(*sides) ** 2) / (penalty**2 * function.collect(probe**2))
        found.append(jump > _JUMP**2)
    return found


class Sensitivity:
    """`multipliers` has None for a term whose kinks are to be read off x."""

    def __init__(
        self, smooth: Smooth, terms: list[Term], x: Array, multipliers: list[Array | None], blur: float
    ) -> None:
        self.x, self.terms, self.point = x, terms, smooth.at(x)
        known = [term.operator.adjoint(y) for term, y in zip(terms, multipliers) if y is not None]
        self.penalties, primal, self.force = _natural_penalties(
            terms, self.point, sum(map(np.abs, known), np.zeros(len(x)))
        )
        self.multipliers, self.curvatures = [], []
        for term, y, penalty in zip(terms, multipliers, self.penalties):
            function, u = term.function, term.argument(term.operator.apply(x))
            if y is None:
                assert isinstance(function, Piecewise)
                is_near = np.abs(u) * np.sqrt(penalty * primal / self.force) <= _NEAR * blur * primal
                is_active = is_near & (term.weights > 0)
                y, curvature = (
                    term.weights * function.slopes_at(u)[0] * ~is_active,
                    Curvature(_STIFF * penalty * is_active),
                )
            elif isinstance(function, Piecewise):
                is_active = (function.lower == function.upper) | (u + y / penalty > 0)
                curvature = Curvature(_STIFF * penalty * is_active)
            else:
                on_face = Function.envelope(function, u, y, penalty, term.weights)
                curvature = Function.envelope(
                    function, on_face.point, y := on_face.multiplier, _STIFF * penalty, term.weights
                ).curvature
            self.multipliers.append(y)
            self.curvatures.append(curvature)
        self._complete([number for number, y in enumerate(multipliers) if y is None])
        self._prepare(self.force / primal)

    def _holds(self, number: int) -> Array:
        """The stiffness that a term of single variables gives each."""
        gather = cast(Gather, self.terms[number].operator)
        return gather.adjoint(self.curvatures[number].diagonal * gather.scale)

    def _complete(self, numbers: list[int]) -> None:
        """Give the rows on a kink the multipliers that balance the other forces."""
        actives = [np.flatnonzero(self.curvatures[number].diagonal) for number in numbers]
        if not sum(map(len, actives)):
            return
        imbalance = self.conditions(self.point.smooth, self.terms)[0]
        if all(_holds_variables(self.terms[number]) for number in numbers):
            slip = ratio(-imbalance, sum((self._holds(number) for number in numbers), np.zeros(len(self.x))))
            for number in numbers:
                self.multipliers[number] += self.curvatures[number].apply(self.terms[number].operator.apply(slip))
            return
        rows = stack_rows(
            [compressed_rows(self.terms[number].matrix())[active] for number, active in zip(numbers, actives)]
        )
        lengths = np.maximum(Matrix(rows).row_norms(), TINY)
        found = (
            lsmr(
                scale_rows(rows, 1 / lengths).T, -imbalance, atol=_ROUNDING, btol=_ROUNDING, maxiter=10 * len(lengths)
            )[0]
            / lengths
        )
        for number, active, part in zip(numbers, actives, np.split(found, np.cumsum(list(map(len, actives))))):
            self.multipliers[number][active] = part

    def _prepare(self, unit: float) -> None:
        """Variables that a row of their own holds drop out, so that a sparse answer needs only its support."""
        parts, self.holds = list(self.point.hessian.parts), np.zeros(len(self.x))
        for number, (term, curvature) in enumerate(zip(self.terms, self.curvatures)):
            if _holds_variables(term):
                self.holds += self._holds(number)
            else:
                parts.append((term.operator, curvature))
        self.free, self.rest = np.flatnonzero(self.holds == 0), Hessian(np.zeros(len(self.x)), tuple(parts))
        self.pull = _PULL * np.maximum(self.point.hessian.diagonal_estimate()[self.free], unit)
        self.inverse = (
            NewtonSystem().prepared(self.rest.restricted(self.free).plus_diagonal(self.pull), Budget(), 1 / _STIFF)
            if len(self.free)
            else np.asarray
        )

    def conditions(self, smooth: Smooth, terms: list[Term]) -> list[Array]:
        """Stationarity and then each term's argument, at the same x and multipliers, for slightly different data."""
        forces = smooth.at(self.x).gradient.copy()
        for term, own, y in zip(terms, self.terms, self.multipliers):
            forces += term.operator.adjoint(
                y if term is own else y * own.function.spread(ratio(term.weights, own.weights))
            )
        return [forces, *(term.argument(term.operator.apply(self.x)) for term in terms)]

    def solve(self, right: Array, held: Array | None = None) -> tuple[Array, bool]:
        """The move that answers these forces, given that of the held variables; and whether it is the only one."""
        move = np.zeros(len(right)) if held is None else held.copy()
        own = right[self.free] if held is None else (right - self.rest.apply(held))[self.free]
        move[self.free] = self.inverse(own)
        is_unique = largest(self.pull * move[self.free]) <= _MISSED * largest(own)
        self.leftover = right - self.rest.apply(move)  # what the rows that hold variables must take up
        return move, is_unique

    def respond(self, changes: list[Array]) -> tuple[Array, bool]:
        """The move of x for a change in the conditions."""
        right, held = -changes[0], np.zeros(len(self.x))
        for term, curvature, change in zip(self.terms, self.curvatures, changes[1:]):
            force = term.operator.adjoint(curvature.apply(np.nan_to_num(change)))
            if _holds_variables(term):
                held -= ratio(force, self.holds)
            else:
                right = right - force
        return self.solve(right, held)

    def multiplier_moves(self, move: Array) -> list[Array]:
        """Those that go with the last solve."""
        slip = ratio(self.leftover, self.holds)
        return [
            curvature.apply(term.operator.apply(slip if _holds_variables(term) else move))
            for term, curvature in zip(self.terms, self.curvatures)
        ]

    def unit_changes(self, term: Term, move: Array) -> Array:
        """Of each row's value along the move, for a term whose weight is zero and whose multiplier so tells nothing."""
        if term.weights.all():
            return np.zeros(len(term.weights))
        nudge = _ROUNDING**0.5 * ratio(np.array(largest(self.x) or 1.0), np.array(largest(move)))
        above, below = (
            term.function.value(term.argument(term.operator.apply(self.x + side * move))) for side in (nudge, -nudge)
        )
        return ratio(above - below, 2 * nudge)
