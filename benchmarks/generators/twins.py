"""One model in hpmodel and in CVXPY at once."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import hpmodel as hp
from generators.endings import Skip, Unsolved, Wrong


class Twin(NamedTuple):
    """One expression or constraint in both libraries."""

    ours: Any
    theirs: Any

    @property
    def shape(self):
        return self.theirs.shape

    @property
    def value(self):
        return dense(self.theirs.value)


def dense(value):
    return value.toarray() if sp.issparse(value) else np.asarray(value, float)


def both(function, *args):
    """function(library, *args) in each library. CVXPY goes first, and what it refuses is skipped."""
    try:
        theirs = function(cp, *(arg.theirs if isinstance(arg, Twin) else arg for arg in args))
        if not theirs.is_dcp() or (isinstance(theirs, cp.Expression) and not theirs.size):
            raise Skip("not DCP")
    except Exception as error:
        raise Skip(f"building: {error!r}") from None
    ours = function(hp, *(arg.ours if isinstance(arg, Twin) else arg for arg in args))
    if isinstance(theirs, cp.Expression):
        if ours.shape != theirs.shape:
            if ours.size != theirs.size:
                raise Wrong(f"{ours} has shape {ours.shape}, not {theirs.shape}")
            ours = ours.reshape(theirs.shape)
        if not ours.is_dcp():
            raise Unsolved(f"{ours} is DCP only in CVXPY")
    return Twin(ours, theirs)


@dataclass
class Model:
    sense: int
    terms: list[Twin]
    constraints: list[Twin]
    variables: list[Twin]
    parameters: list[tuple[Twin, str]] = field(default_factory=list)  # each with its kind

    def problem(self, side):
        library = (hp, cp)[side]
        cost = sum((term[side] for term in self.terms[1:]), self.terms[0][side]) if self.terms else 0
        objective = library.Minimize(cost) if self.sense > 0 else library.Maximize(-cost)
        return library.Problem(objective, [each[side] for each in self.constraints])
