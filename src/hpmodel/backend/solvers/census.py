"""The sizes from which solvers estimate their costs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from hpmodel.backend.functions.cones import Kind
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.program import Program

NEWTON_STEPS = 8  # what the loop typically takes when f is not quadratic
_LOW_RANK = 6  # variables for each row of the Hessian's factor
_DENSE_SHARE = 0.25  # a matrix with more of its entries filled factorises like a full one


@dataclass(frozen=True)
class Census:
    size: int
    entries: float  # of all matrices
    dense_products: float  # multiplications that eliminating the dense matrices takes
    dense_square: float  # entries of the dense matrix which that leaves
    steps: int  # of the loop
    has_low_rank_barrier: bool  # as a design has: few of the many variables end up off their bounds


def census(program: Program) -> Census:
    entries, products, square = float(program.size), 0.0, 0.0
    for operator in {*program.smooth.operators, *(term.operator for term in program.coupled)}:
        short, long = sorted(operator.shape)
        entries += operator.entries()
        if operator.entries() > _DENSE_SHARE * short * long:
            products += short * short * long / 2
            square = max(square, short * short)
    steps = 1 if program.smooth.is_quadratic else NEWTON_STEPS
    rank = sum(term.operator.shape[0] for term in program.restricted)
    return Census(program.size, entries, products, square, steps, 0 < _LOW_RANK * rank < program.size)


def undescribed(terms: Sequence[Term], most: Kind) -> str:
    """Why cones up to the given kind cannot describe the terms, or nothing."""
    for term in terms:
        if term.function.cone is None or term.function.cone > most:
            needed = "has no description by cones" if term.function.cone is None else "needs another kind of cone"
            return f"{term.function.name} {needed}"
    return ""
