"""The certificate of a covariance model whose psi is a sum of terms.

Each term is replaced by its tangent at the point of its pair. What is left is <G, X> - w log det X for each block, and
the least value of that is known, so the sum is a lower bound on the optimum.
"""

from __future__ import annotations

import numpy as np

from hpmodel.backend.functions.composite_covariance import CompositeCovariance
from hpmodel.backend.functions.spectral.special_cases import NegativeLogDet
from hpmodel.backend.judge.certificate import Subgradients, value_ignoring_bounds
from hpmodel.backend.judge.composite_certificate import DualCertificate
from hpmodel.backend.judge.system import TermSystem
from hpmodel.backend.linear.arrays import Array, inner
from hpmodel.backend.program import Program

# The slope that is left in a variable outside the blocks is rounding if it is below this fraction of its summands.
_SLOPE_ROUNDING = 1e-13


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

        Their own bounds take what they can. The rest goes to the constraints, whose multipliers stay normals if each
        is multiplied by a factor near one.
        """
        scalars = self.model.scalars
        if not len(scalars):
            return pairs
        (points, multipliers), *of_terms = pairs
        points, multipliers = points.copy(), multipliers.copy()
        own = self.program.separable.pieces.rows(scalars)
        wanted = multipliers[scalars] - self.slope(x, pairs)[scalars]
        multipliers[scalars] = own.nearest_subgradient(points[scalars], wanted)

        terms = self.model.terms
        is_scalable = [term.function.is_indicator for term in terms]
        effects = np.array([term.operator.adjoint(y)[scalars] for term, (_, y) in zip(terms, of_terms)])
        effects = effects.reshape(len(terms), len(scalars)) * np.array(is_scalable)[:, None]
        is_open = wanted != multipliers[scalars]
        changes = np.zeros(len(terms))
        if is_open.any() and effects.any() and np.isfinite(effects).all():
            changes, *_ = np.linalg.lstsq(effects[:, is_open].T, (wanted - multipliers[scalars])[is_open], rcond=None)
            changes = np.maximum(changes, -1)
            multipliers[scalars] = own.nearest_subgradient(points[scalars], wanted - changes @ effects)
        return [(points, multipliers), *((p, (1 + change) * y) for (p, y), change in zip(of_terms, changes))]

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
            (barrier,) = NegativeLogDet(order).value(block.matrix_of(slope) / (block.weight * block.scale))
            summands.append(block.weight * (order - barrier))

        scalars = self.model.scalars
        if len(scalars):
            sizes = sum(np.abs(term.operator.adjoint(y)[scalars]) for term, (_, y) in zip(terms, pairs))
            if (np.abs(slope[scalars]) > _SLOPE_ROUNDING * sizes).any():
                summands.append(-np.inf)
        return summands
