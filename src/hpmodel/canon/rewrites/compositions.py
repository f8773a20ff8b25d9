"""Fuse a chain of atoms into one application, so that the inner ones need no epigraph variables.

Smooth scalar atoms such as log(1 - exp(X @ w)) become one smooth function in the objective, and a sorted sum of
absolute values becomes a norm anywhere. The chain is read off the affine forms, so it does not matter how the factor
and the constant between two atoms were written.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import replace
from operator import attrgetter

import numpy as np

from hpmodel.backend.functions.function import Function
from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.functions.scalar_composition import composed
from hpmodel.backend.functions.sorted_sum import SortedSum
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
        if application.source.has_parameters:
            continue
        # The cones of a smooth chain are those of its atoms, so a bound on it gains nothing.
        if is_nested[application.first_column] and not isinstance(application.function, SortedSum):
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
    function: Function | None = None
    factors: Array | float = 1.0
    if isinstance(outer.function, SortedSum):
        if _is_absolute_value(inner.function) and (scale >= 0).all() and not shift.any():
            function = SortedSum(outer.function.weights, is_absolute=True) if outer.function.weights[-1] >= 0 else None
            factors = scale
    elif (scale == scale[0]).all() and (shift == shift[0]).all():
        function = composed(outer.function, float(scale[0]), float(shift[0]), inner.function)
    if function is None:
        return None
    argument = inner.argument.selected(selection.index - inner.first_column).scaled(factors)
    return replace(outer, function=function, argument=argument.simplified())


def _is_absolute_value(function: Function) -> bool:
    if not isinstance(function, Piecewise) or function.domain() is not None:
        return False
    return bool((function.left == -1).all() and (function.right == 1).all() and not function.kink.any())


def _uses_every_row(outer: Application, inner: Application) -> bool:
    (selection,) = outer.argument.pieces
    return bool(np.bincount(selection.index - inner.first_column, minlength=inner.argument.size).all())
