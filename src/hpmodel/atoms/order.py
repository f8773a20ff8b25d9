"""Functions of the sorted entries."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpmodel.atoms.affine import diff, vec
from hpmodel.atoms.atom import RISING, Alias, Atom, Definition, Reduction, number, row_jacobian
from hpmodel.atoms.hinges import pos
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix
from hpmodel.expressions.expression import NONNEG, Expression, Sign
from hpmodel.expressions.leaves import Variable
from hpmodel.expressions.rearrange import Axis, as_expression, as_rows, positions


class SumLargest(Reduction):
    _monotonicity = RISING

    def __init__(self, x: Any, count: float, axis: Axis = None, keepdims: bool = False) -> None:
        self._count = count
        self._name, self._settings = ("max", ()) if count == 1 else ("sum_largest", (f"{count:g}",))
        super().__init__(x, axis, keepdims)

    def derive_sign(self) -> Sign:
        return self.args[0].signs

    def evaluate(self, *values: Any) -> Any:
        descending = np.sort(as_rows(np.asarray(values[0]), self._axis))[:, ::-1]
        shares = np.clip(self._count - np.arange(self._width), 0, 1)
        return (descending[:, shares > 0] @ shares[shares > 0]).reshape(self.shape)

    def jacobian(self, values: Sequence[Array], position: int) -> ExplicitMatrix:
        ranks = np.argsort(np.argsort(-as_rows(values[0], self._axis)))
        return self._jacobian_by_rows(np.clip(self._count - ranks, 0.0, 1.0))

    def branches(self) -> list[Expression]:
        return (self.args[0].branches() or self.args) if self._count == 1 and not self.shape else []

    def _define(self) -> Definition:
        rows, level = self._as_matrix(), Variable((self.size, 1))
        if self._count >= self._width:
            return self._shaped(rows.sum(axis=1)), []
        if self._count <= 1:
            return self._shaped(self._count * level), [rows <= level]
        return self._shaped(self._count * level + pos(rows - level).sum(axis=1, keepdims=True)), []


class RunningMaximum(Atom):
    _name, _monotonicity = "cummax", RISING

    def __init__(self, x: Expression, axis: int) -> None:
        self._axis = np.lib.array_utils.normalize_axis_index(axis, x.ndim)
        super().__init__(x.shape, x)

    def derive_sign(self) -> Sign:
        return self.args[0].signs

    def evaluate(self, *values: Any) -> Any:
        return np.maximum.accumulate(values[0], self._axis)

    def jacobian(self, values: Sequence[Array], position: int) -> ExplicitMatrix:
        is_record = values[0] == self.evaluate(*values)
        latest_records = np.maximum.accumulate(np.where(is_record, positions(self.shape), 0), self._axis)
        return row_jacobian(np.ones(self.size), latest_records.reshape(-1, 1), self.size)

    def _define(self) -> Definition:
        levels = Variable(self.shape)
        rises = [diff(levels, axis=self._axis) >= 0] if self.shape[self._axis] > 1 else []
        return levels, [self.args[0] <= levels, *rises]


def cummax(x: Any, axis: int | None = 0) -> Expression:
    """Running maxima along an axis. Example: `cummax(M, axis=1)`."""
    x = as_expression(x)
    return RunningMaximum(vec(x, "C") if axis is None else x, axis or 0) if x.ndim else x


def max(x: Any, axis: Axis = None, keepdims: bool = False) -> Expression:
    """The largest entry. Example: `max(M, axis=0)`."""
    return SumLargest(x, 1, axis, keepdims)


def min(x: Any, axis: Axis = None, keepdims: bool = False) -> Expression:
    """The smallest entry. Example: `min(M, axis=1, keepdims=True)`."""
    x = as_expression(x)
    return Alias(-max(-x, axis, keepdims), "min", x)


def ptp(x: Any, axis: Axis = None, keepdims: bool = False) -> Expression:
    """The largest entry minus the smallest. Example: `ptp(v)`."""
    x = as_expression(x)
    return Alias(max(x, axis, keepdims) - min(x, axis, keepdims), "ptp", x, sign=NONNEG)


def sum_largest(x: Any, k: float, axis: Axis = None, keepdims: bool = False) -> Expression:
    """The sum of the k largest entries. Example: `sum_largest(M, 3)`."""
    if (count := number(k, "The count k")) <= 0:
        raise ValueError(f"The count k must be positive, not {k}.")
    return SumLargest(x, count, axis, keepdims)


def sum_smallest(x: Any, k: float, axis: Axis = None, keepdims: bool = False) -> Expression:
    """The sum of the k smallest entries. Example: `sum_smallest(v, 2)`."""
    x = as_expression(x)
    return Alias(-sum_largest(-x, k, axis, keepdims), "sum_smallest", x, k)


def cvar(x: Any, beta: float) -> Expression:
    """The mean of the largest (1 - beta) share of the entries. Example: `cvar(v, 0.4)`."""
    x = as_expression(x)
    if not 0 <= number(beta, "The level beta") < 1:
        raise ValueError(f"The level beta must lie in [0, 1), not at {beta}.")
    count = (1 - beta) * x.size
    return Alias(sum_largest(x, count) / count, "cvar", x, beta)


def dotsort(X: Any, W: Any) -> Expression:
    """The dot product of sorted X with sorted constant W, padded with zeros. Example: `dotsort(v, [3, -1, 1])`."""
    x, given = as_expression(X), as_expression(W)
    if not given.is_constant() or given.has_parameters or given.size > x.size:
        raise ValueError("The weights of dotsort must be fixed numbers, and no more than the entries.")
    weights = np.sort(np.concatenate([np.ravel(given.value), np.zeros(x.size - given.size)]))[::-1]
    falls = -np.diff(weights, append=0.0)
    parts = [fall * sum_largest(x, count) for count, fall in enumerate(falls[:-1], 1) if fall]
    sign = (vec(x)[: given.size] @ vec(given)).signs
    return Alias(sum(parts, falls[-1] * vec(x).sum()), "dotsort", x, given, sign=sign if any(sign) else None)
