"""Covariance estimation whose psi is a sum of terms, and whose X may be block diagonal with several given blocks.

    primal:  minimise  sum_k -w_k log det X_k + <S, X> + psi(X)
    dual:    minimise  sum_k -w_k log det G_k + psi*(G - S)

The conjugate of a sum is not known, and need not be. Any subgradients of the terms add up to a G - S at which their
tangents bound psi*, and so give a feasible dual point.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple, cast

import numpy as np

from hpmodel.backend.functions.penalties.separable import Separable
from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.functions.spectral.rule import Spectral
from hpmodel.backend.functions.spectral.special_cases import NuclearNorm
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.linear.arrays import Array


class EigenvalueTerm(NamedTuple):
    """A term that is a piecewise linear function of the eigenvalues of multiple * X + shift * I, for one block X."""

    term: Term
    multiple: float
    shift: float

    def pieces(self, unit: float, weight: float) -> Piecewise:
        """Return the term divided by the weight, as a function of one eigenvalue of unit * X."""
        function = cast(Spectral, self.term.function)
        # The argument of a nuclear norm has each eigenvalue twice.
        scalar = Piecewise(-1.0, 1.0) if isinstance(function, NuclearNorm) else cast(Piecewise, function.scalar)
        rate = self.multiple / unit
        left, right = sorted(float(slope) * rate * self.term.weights[0] / weight for slope in scalar.slope_range())
        lower, upper = sorted((float(bound) - self.shift) / rate for bound in (scalar.lower, scalar.upper))
        return Piecewise(left, right, (float(scalar.kink) - self.shift) / rate, lower, upper)

    def pair(self, matrix: Array, gradient: Array) -> tuple[Array, Array]:
        """Return the term's argument and multiplier, given the block X and the term's subgradient with respect to X."""
        argument = self.multiple * matrix + self.shift * np.eye(len(matrix))
        multiplier = gradient / self.multiple
        if isinstance(self.term.function, NuclearNorm):
            zeros = np.zeros_like(matrix)
            argument = np.block([[zeros, argument], [argument, zeros]])
            multiplier = np.block([[zeros, multiplier], [multiplier, zeros]]) / 2
        return argument.ravel(), multiplier.ravel()


class Block(NamedTuple):
    """One term -weight * log det(scale * X), where X is a symmetric variable plus a constant.

    Attributes
    ----------
    layout
        The index of the variable at each place of X.
    offset
        The constant in X, or None if it is zero.
    eigenvalue_terms
        The terms of psi that can share the decomposition of X.
    """

    layout: Array
    weight: float
    scale: float
    offset: Array | None
    eigenvalue_terms: tuple[EigenvalueTerm, ...] = ()

    @property
    def shift(self) -> Array:
        """The constant in X as a matrix, even if it is zero."""
        return np.zeros(self.layout.shape) if self.offset is None else self.offset

    def matrix_of(self, gradient: Array) -> Array:
        """Return the symmetric G for which <G, X> has this gradient in the variables."""
        return gradient[self.layout] / (2 - np.eye(len(self.layout)))


@dataclass(frozen=True, eq=False)
class CompositeCovariance:
    """The structure of such a program.

    Attributes
    ----------
    terms
        The terms of psi other than the separable penalty and the ridge: first the coupled ones, then any smooth ones.
    separable
        The separable penalty, in which each variable that only stands for a limit is fixed.
    auxiliaries
        The variables outside the blocks, such as the t in X << t I or in abs(X) <= t. They are minimised out of psi.
    """

    blocks: tuple[Block, ...]
    terms: tuple[Term, ...]
    separable: Separable
    auxiliaries: Array

    @property
    def stacks(self) -> list[list[Block]]:
        """The runs of blocks that have one order."""
        return [list(run) for _, run in groupby(self.blocks, lambda block: len(block.layout))]

    @property
    def barrier_parameter(self) -> float:
        """The parameter nu of the dual's barrier, once the least weight is made one."""
        least_weight = min(block.weight for block in self.blocks)
        return sum(block.weight * len(block.layout) for block in self.blocks) / least_weight
