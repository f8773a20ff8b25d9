"""The canonical form as solvers see it: arrays and oracles, with no trace of the user's expressions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, TypeVar, cast

import numpy as np

from hpmodel.backend.functions.penalties.separable import Separable
from hpmodel.backend.functions.smooth import Smooth
from hpmodel.backend.functions.terms import PiecewiseTerm, Term
from hpmodel.backend.linear.operators.elementary import Gather
from hpmodel.lazy import cached_property

Finding = TypeVar("Finding")

# This is cached in place of the program itself, since a cycle would keep its arrays until a full garbage collection.
_ITSELF = object()


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise f(x) + g(x), where g has three parts. Constraints are indicator functions within g.

    Attributes
    ----------
    smooth
        The smooth part f.
    separable
        The bounds and piecewise linear penalties on single variables.
    linear_rows
        The linear constraints and piecewise linear penalties on the rows of a matrix, or None if there are none.
    nonpolyhedral
        The remaining terms of g, such as norms, epigraphs and semidefinite constraints.
    """

    smooth: Smooth
    separable: Separable
    linear_rows: PiecewiseTerm | None
    nonpolyhedral: tuple[Term, ...]

    @property
    def size(self) -> int:
        """The number of variables."""
        return self.smooth.size

    @property
    def coupled(self) -> list[Term]:
        """The terms of g other than the separable one, with the linear rows first."""
        if self.linear_rows is None:
            return list(self.nonpolyhedral)
        return [self.linear_rows, *self.nonpolyhedral]

    @cached_property
    def nonsmooth(self) -> list[Term]:
        """All terms of g, with the separable one first. A certificate's subgradients come in this order."""
        separable_term = Term(self.separable.pieces, np.ones(self.size), Gather.identity(self.size))
        return [separable_term, *self.coupled]

    @cached_property
    def domain_terms(self) -> list[Term]:
        """The terms of f whose domain is not the whole space."""
        return [term for term in self.smooth.terms if term.function.domain() is not None]

    @cached_property
    def _findings(self) -> dict[Callable[..., Any], Any]:
        return {}

    def cached(self, recognise: Callable[[Program], Finding]) -> Finding:
        """Return `recognise(self)`, computed only once, so that routes and solvers can share the structure it finds."""
        findings = self._findings
        if recognise not in findings:
            finding = recognise(self)
            findings[recognise] = _ITSELF if finding is self else finding
        stored = findings[recognise]
        return cast(Finding, self if stored is _ITSELF else stored)

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the fields alone, and nothing that is cached."""
        return {field.name: getattr(self, field.name) for field in fields(self)}
