"""The canonical form as solvers see it: arrays and oracles, with no trace of the user's expressions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, TypeVar, cast

import numpy as np

from hpmodel.backend.functions.penalties import Separable
from hpmodel.backend.functions.smooth import Smooth
from hpmodel.backend.functions.terms import PiecewiseTerm, Term
from hpmodel.backend.linear.operators import Gather
from hpmodel.lazy import cached_property

Finding = TypeVar("Finding")
_ITSELF = object()  # no finding holds its program: a cycle would keep the arrays until a full garbage collection


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise f(x) + a separable penalty + piecewise linear rows + other terms."""

    smooth: Smooth
    separable: Separable
    linear_rows: PiecewiseTerm | None
    nonpolyhedral: tuple[Term, ...]  # nonsmooth, and not piecewise linear

    @property
    def size(self) -> int:
        return self.smooth.size

    @property
    def coupled(self) -> list[Term]:
        """The terms of g other than the separable one."""
        return ([self.linear_rows] if self.linear_rows else []) + list(self.nonpolyhedral)

    @cached_property
    def nonsmooth(self) -> list[Term]:
        """All terms of g. A certificate's subgradients come in this order."""
        return [Term(self.separable.pieces, np.ones(self.size), Gather.identity(self.size)), *self.coupled]

    @cached_property
    def domain_terms(self) -> list[Term]:
        """The terms of f whose domain is not the whole space."""
        return [term for term in self.smooth.terms if term.function.domain() is not None]

    @cached_property
    def _findings(self) -> dict[Callable[..., Any], Any]:
        return {}

    def cached(self, recognise: Callable[[Program], Finding]) -> Finding:
        """`recognise(self)`, computed once, so that routes and solvers can share what algebra shows."""
        if recognise not in self._findings:
            finding = recognise(self)
            self._findings[recognise] = _ITSELF if finding is self else finding
        return cast(Finding, self if self._findings[recognise] is _ITSELF else self._findings[recognise])

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}
