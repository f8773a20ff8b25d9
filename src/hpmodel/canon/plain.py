"""The lowered model with no algebra done: one term for each atom and constraint, on the canonical form's unknowns."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from hpmodel.backend.functions.epigraph import Epigraph
from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.functions.smooth import Smooth
from hpmodel.backend.functions.spectral import Semidefinite
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.linear.arrays import Array
from hpmodel.canon.assembly import costs_of, unknowns_of
from hpmodel.canon.lowering import Application, Lowering, Requirement
from hpmodel.canon.placement import Placement
from hpmodel.constraints import Constraint, Equality, MatrixInequality
from hpmodel.expressions import forms
from hpmodel.expressions.forms import Affine


class Plain:
    """`like` is the same model at other values of its parameters, whose unknowns are kept."""

    def __init__(self, lowering: Lowering, objective: Affine, like: Plain | None = None) -> None:
        self.lowering, self.costs = lowering, costs_of(objective, lowering.width)
        self.live: Array = unknowns_of(lowering, self.costs)[0] if like is None else like.live
        placement, zeros = Placement(self.live), np.zeros(int(self.live.sum()))
        self.losses: list[Application] = []
        self.origins: list[Application | Requirement] = []  # of each nonsmooth term
        self.terms: list[Term] = []
        smooth: list[Term] = []
        for application in lowering.applications:
            function, own, argument = application.function, application.columns, application.argument
            weights = self.costs[own]
            if self.live[own].any():
                levels, weights = Affine.of_columns(np.arange(own.start, own.stop)), np.ones(len(weights))
                if isinstance(function, Piecewise):
                    sides = [argument.scaled(float(slope)) - levels for slope in function.fields[:2]]
                    function, argument, weights = (
                        Piecewise.interval(-np.inf, 0.0),
                        forms.stacked(sides),
                        np.tile(weights, 2),
                    )
                else:
                    function, argument = Epigraph(function), forms.stacked([argument, levels])
            term = placement.term(function, weights, placement.moved(argument), (application.source,))
            (smooth if function.is_smooth else self.terms).append(term)
            (self.losses if function.is_smooth else self.origins).append(application)
        for requirement in lowering.requirements:
            constraint, difference = requirement.constraint, placement.moved(requirement.difference)
            function = Piecewise.interval(0.0 if isinstance(constraint, Equality) else -np.inf, 0.0)
            if isinstance(constraint, MatrixInequality):
                function = Semidefinite(constraint.shape[0])
            self.terms.append(
                placement.term(function, np.ones(difference.size // function.width), difference, (constraint,))
            )
            self.origins.append(requirement)
        self.smooth = Smooth(tuple(smooth), self.costs[self.live[: len(self.costs)]], zeros, zeros)

    def multipliers(self, known: Mapping[int, Array]) -> list[Array | None]:
        """Each term's, from those of the canonical form by their source; None for a kink, which algebra has merged."""
        found: list[Array | None] = []
        for term in self.terms:
            own = known.get(id(term.sources[0]))
            is_kink = isinstance(term.function, Piecewise) and not isinstance(term.sources[0], Constraint)
            found.append(None if is_kink else np.zeros(term.operator.shape[0]) if own is None else own)
        return found
