"""Prepares multipliers that are only nearly subgradients, as an interior method leaves them, for the KKT test.

For y in the domain of psi* and p in that of psi, the Fenchel-Young slack psi(p) + psi*(y) - <y, p> is nonnegative, and
is zero exactly if y is a subgradient at p. So the test may treat y as one, provided that it adds the slack to the gap.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpmodel.backend.judge.certificate import InexactSubgradients
from hpmodel.backend.judge.membership import nearest_inside
from hpmodel.backend.judge.system import ModelScales, TermSystem
from hpmodel.backend.linear.arrays import Array, inner


@dataclass(frozen=True)
class AdmissibleMultipliers:
    """Multipliers for the terms of weight * g that lie in the conjugates' domains, and the conjugates' values."""

    system: TermSystem
    scales: ModelScales
    weight: float
    multipliers: list[Array]
    conjugates: list[float]

    def at(self, x: Array) -> InexactSubgradients:
        """Pair each multiplier with a point of its term's domain near Dx + d."""
        pairs = []
        slack = 0.0
        for term, row_scales, argument, y, conjugate in zip(
            self.system.terms, self.scales.rows, self.system.arguments(x), self.multipliers, self.conjugates
        ):
            function = term.function
            weights = self.weight * term.weights
            if function.is_polyhedral:
                # The KKT test finds the slack of such a term itself. The proximal point tells which rows are active.
                step = self.scales.primal / (self.scales.dual * row_scales**2)
                point = function.proximal_point(argument + step * y, step * weights)
            else:
                point = nearest_inside(function, argument)
                value = 0.0 if function.is_indicator else inner(weights, function.value(point))
                slack += abs(value + conjugate - inner(y, point))
            pairs.append((point, y))
        return InexactSubgradients(pairs, slack)


def admissible_multipliers(
    system: TermSystem, scales: ModelScales, weight: float, multipliers: list[Array]
) -> AdmissibleMultipliers:
    """Move the multipliers into the domains of the conjugates, which are (w psi)*(y) = w psi*(y / w)."""
    admissible = []
    conjugates = []
    for term, y in zip(system.terms, multipliers):
        function = term.function
        weights = weight * term.weights
        entry_weights = function.to_entries(weights)
        if function.is_polyhedral:
            slopes = function.admissible_slopes(y / entry_weights)
            # Its conjugate is never read.
            row_conjugates = np.zeros(len(weights))
        else:
            unweighted = np.divide(y, entry_weights, out=np.zeros(len(y)), where=entry_weights > 0)
            slopes, row_conjugates = function.dual_pair(unweighted)
        admissible.append(slopes * entry_weights)
        conjugates.append(inner(weights, np.where(weights > 0, row_conjugates, 0.0)))
    return AdmissibleMultipliers(system, scales, weight, admissible, conjugates)
