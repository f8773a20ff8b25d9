"""Fuse a chain of smooth scalar atoms in the objective, such as log(1 - exp(X @ w)), into one application.

The chain is read off the affine forms, so it does not matter how the factor and the constant between two atoms were
written. They must be the same in every row.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import replace
from operator import attrgetter

import numpy as np

from hpmodel.backend.functions.scalar_composition import composed
from hpmodel.backend.linear.arrays import Array
from hpmodel.canon.lowering import Application


def with_chains_fused(applications: Sequence[Application], is_nested: Array) -> list[Application]:
    """Return the applications, each with as many of the atoms inside it fused into it as can be.

    `is_nested` marks the columns that another atom or a constraint uses. An inner atom stays in the list, but has no
    effect unless something else uses it too.
    """
    fused = list(applications)
    for number, application in enumerate(applications):
        # A derivative needs the argument of each atom that depends on parameters.
        if not application.function.is_smooth or application.source.has_parameters:
            continue
        if is_nested[application.first_column]:
            continue
        while (inner_number := _only_atom_inside(fused[number], applications)) is not None:
            inner = applications[inner_number]
            longer = _fused_with(fused[number], inner)
            if longer is None:
                break
            if _uses_every_row(fused[number], inner):
                fused[inner_number] = replace(inner, imposes_domain=False)
            fused[number] = longer
    return fused


def _only_atom_inside(outer: Application, applications: Sequence[Application]) -> int | None:
    """Return the number of the application whose values make up the whole argument, one for each entry."""
    selection = outer.argument.as_selection()
    if selection is None:
        return None
    number = bisect_right(applications, selection.index.min(), key=attrgetter("first_column")) - 1
    if number < 0 or selection.index.max() >= applications[number].columns.stop:
        return None
    return number


def _fused_with(outer: Application, inner: Application) -> Application | None:
    (selection,) = outer.argument.pieces
    scale, shift = selection.scale, outer.argument.offset_or_zeros()
    if (scale != scale[0]).any() or (shift != shift[0]).any():
        return None
    function = composed(outer.function, float(scale[0]), float(shift[0]), inner.function)
    if function is None:
        return None
    argument = inner.argument.selected(selection.index - inner.first_column)
    return replace(outer, function=function, argument=argument.simplified())


def _uses_every_row(outer: Application, inner: Application) -> bool:
    (selection,) = outer.argument.pieces
    return bool(np.bincount(selection.index - inner.first_column, minlength=inner.argument.size).all())
