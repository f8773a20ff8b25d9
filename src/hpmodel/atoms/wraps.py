"""Atoms that change no value: promises about a matrix, and the parts of a real number."""

from __future__ import annotations

from typing import Any

from hpmodel.atoms.atom import Alias, square_matrix
from hpmodel.expressions.expression import Expression
from hpmodel.expressions.rearrange import as_expression


class _Semidefinite(Alias):
    is_declared_psd = True


def psd_wrap(arg: Any) -> Expression:
    """The matrix, taken on trust to be positive semidefinite. Example: `psd_wrap(S)`."""
    matrix = square_matrix(arg, "psd_wrap")
    return _Semidefinite(matrix, "psd_wrap", matrix)


def symmetric_wrap(arg: Any) -> Expression:
    """The square matrix itself; so are `hermitian_wrap` and `skew_symmetric_wrap`. Example: `symmetric_wrap(S)`."""
    return square_matrix(arg, "symmetric_wrap")


def real(expr: Any) -> Expression:
    """The expression itself; so is `conj`. Example: `real(v)`."""
    return as_expression(expr)


def imag(expr: Any) -> Expression:
    """Zeros, since all expressions are real. Example: `imag(v)`."""
    return 0 * as_expression(expr)
