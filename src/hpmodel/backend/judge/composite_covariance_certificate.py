"""The certificate of a covariance model whose psi is a sum of terms.

Each term is replaced by its tangent at the point of its pair. What is left is <G, X> - w log det X for each block, and
the least value of that is known, so the sum is a lower bound on the optimum.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from hpmodel.backend.functions.composite_covariance import CompositeCovariance
from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.functions.spectral.special_cases import NegativeLogDet
from hpmodel.backend.judge.certificate import Subgradients, value_ignoring_bounds
from hpmodel.backend.judge.composite_certificate import DualCertificate
from hpmodel.backend.judge.system import TermSystem
from hpmodel.backend.linear.arrays import EPSILON, Array, divide_or_zero, inner
from hpmodel.backend.program import Program
from hpmodel.lazy import cached_property

# The slope that is left in a variable outside the blocks is rounding if it is below this fraction of its summands.
_SLOPE_ROUNDING = 1e-13

# Such variables mostly have rows of their own, so a few steps of LSQR balance them if any number does.
_MOST_BALANCING_STEPS = 20


class CompositeCovarianceJudge:
    """Makes certificates from a point and a pair for the separable penalty and each of the model's terms.

    `start` is any point at which f is finite, from which the scales of the KKT test are estimated.
    """

    def __init__(self, program: Program, model: CompositeCovariance, start: Array) -> None:
        self.program = program
        self.model = model
        self.system = TermSystem(program.nonsmooth)
        point = program.smooth.at(start)
        self.scales = self.system.estimate_scales(start, point.gradient, point.hessian.diagonal_estimate())

    def __call__(self, x: Array, pairs: Subgradients) -> DualCertificate:
        pairs = self.balanced(x, pairs)
        nonsmooth_pairs = pairs[: len(self.system.terms)]
        snapped, _ = self.system.snapped(x, [point for point, _ in nonsmooth_pairs])
        dual_summands = [-summand for summand in self._summands_of_bound(x, pairs)]
        return DualCertificate(
            self.system, self.scales, self.program.smooth.at(snapped), nonsmooth_pairs, dual_summands
        )

    def slope(self, x: Array, pairs: Subgradients) -> Array:
        """Return the gradient of the sum of all tangents. On the blocks it is the dual point G."""
        smooth = self.program.smooth
        (_, of_separable), *of_terms = pairs
        of_others = sum(term.operator.adjoint(y) for term, (_, y) in zip(self.model.terms, of_terms))
        return smooth.linear + smooth.ridge * (x - smooth.centre) + of_separable + of_others

    def balanced(self, x: Array, pairs: Subgradients) -> Subgradients:
        """Return the pairs, changed so that no slope is left in the variables outside the blocks.

        Their own bounds take what they can. The rest goes to the rows of the constraints, whose multipliers stay
        normals if each is multiplied by a factor near one. If that fails, the pairs are returned as they were.
        """
        auxiliaries = self.model.auxiliaries
        if not len(auxiliaries):
            return pairs
        (points, multipliers), *of_terms = pairs
        multipliers = multipliers.copy()
        own = self.program.separable.pieces.rows(auxiliaries)
        wanted = multipliers[auxiliaries] - self.slope(x, pairs)[auxiliaries]
        multipliers[auxiliaries] = own.nearest_subgradient(points[auxiliaries], wanted)

        is_open = (wanted != multipliers[auxiliaries]) | ~own.is_pinned(points[auxiliaries])
        if is_open.any() and of_terms and np.isfinite(wanted).all():
            effects = self._effects_of_rows(of_terms)
            changes = _least_changes(effects[:, is_open], (wanted - multipliers[auxiliaries])[is_open])
            multipliers[auxiliaries] = own.nearest_subgradient(points[auxiliaries], wanted - changes @ effects)
            cuts = np.cumsum([len(term.weights) for term in self.model.terms])[:-1]
            of_terms = [
                (point, term.function.to_entries(1 + change) * y)
                for term, (point, y), change in zip(self.model.terms, of_terms, np.split(changes, cuts))
            ]
        changed = [(points, multipliers), *of_terms]
        return changed if self._is_balanced(self.slope(x, changed), changed) else pairs

    def _effects_of_rows(self, of_terms: Subgradients) -> sp.csc_array:
        """Return the slope that the multiplier of each constraint's row gives each variable outside the blocks."""
        effects = []
        for term, columns, (_, y) in zip(self.model.terms, self._auxiliary_columns, of_terms):
            function = term.function
            is_constraint = function.is_indicator
            if isinstance(function, Piecewise):
                is_constraint = (function.left == 0) & (function.right == 0)
            rows = function.to_entries(np.arange(len(term.weights)))
            by_rows = sp.csr_array((y * is_constraint, (rows, np.arange(len(y)))), (len(term.weights), len(y)))
            effects.append(by_rows @ columns)
        return sp.vstack(effects, format="csc")

    @cached_property
    def _auxiliary_columns(self) -> list[sp.csr_array]:
        return [sp.csr_array(term.operator.columns(self.model.auxiliaries)) for term in self.model.terms]

    def _is_balanced(self, slope: Array, pairs: Subgradients) -> bool:
        auxiliaries = self.model.auxiliaries
        (_, of_separable), *of_terms = pairs
        sizes = sum(np.abs(y) @ abs(columns) for columns, (_, y) in zip(self._auxiliary_columns, of_terms))
        allowed = _SLOPE_ROUNDING * (sizes + np.abs(of_separable[auxiliaries]))
        return bool((np.abs(slope[auxiliaries]) <= allowed).all())

    def _summands_of_bound(self, x: Array, pairs: Subgradients) -> list[float]:
        """Return numbers that add up to the lower bound without the constant of f, or to -infinity."""
        smooth = self.program.smooth
        terms = [self.program.nonsmooth[0], *self.model.terms]
        slope = self.slope(x, pairs)
        ridge_slope = smooth.ridge * (x - smooth.centre)
        summands = [-inner(ridge_slope, x + smooth.centre) / 2]
        for term, (point, multiplier) in zip(terms, pairs):
            summands += [value_ignoring_bounds(term, point), inner(multiplier, term.shift() - point)]

        for block in self.model.blocks:
            order = len(block.layout)
            covariance = block.matrix_of(slope)
            (barrier,) = NegativeLogDet(order).value(covariance / (block.weight * block.scale))
            summands += [block.weight * (order - barrier), -float(np.vdot(covariance, block.shift))]
        if len(self.model.auxiliaries) and not self._is_balanced(slope, pairs):
            summands.append(-np.inf)
        return summands


def _least_changes(effects: sp.csc_array, wanted: Array) -> Array:
    """Return the relative changes of the rows that come nearest to this effect, without turning any multiplier."""
    units = divide_or_zero(np.ones(len(wanted)), sp.linalg.norm(effects, axis=0))
    equations = sp.diags_array(units) @ effects.T
    changes, *_ = lsqr(equations, units * wanted, atol=EPSILON, btol=EPSILON, iter_lim=_MOST_BALANCING_STEPS)
    return np.maximum(changes, -1)
