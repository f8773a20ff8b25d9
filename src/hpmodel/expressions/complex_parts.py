"""The nodes that take complex numbers apart, and the real arrays that stand for complex ones.

A nonlinear atom never has a complex argument. It is written in the real and imaginary parts instead, as |z| is the norm
of the pair (real(z), imag(z)). So only affine nodes are complex, and `canon/rewrites/complex_rules.py` removes those.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from hpmodel.expressions import printing
from hpmodel.expressions.expression import ANY_SIGN, Expression, NumberKind, Sign
from hpmodel.expressions.leaves import Constant, TransientConstant
from hpmodel.expressions.rearrange import Axis, Stack, reduced_axes, reduced_shape


class Part(Expression):
    """The real or the imaginary part of a complex expression. `name` is "real" or "imag"."""

    takes_sparse = True

    def __init__(self, arg: Expression, name: str) -> None:
        self.part_name = name
        super().__init__(arg.shape, arg)

    def derive_kind(self) -> NumberKind:
        return NumberKind.REAL

    def derive_sign(self) -> Sign:
        return ANY_SIGN

    def evaluate(self, *values: Any) -> Any:
        return getattr(values[0], self.part_name)

    def text(self, *args: printing.Text) -> str:
        return f"{self.part_name}({args[0].words})"


class Conjugate(Expression):
    """The complex conjugate."""

    takes_sparse = True

    def evaluate(self, *values: Any) -> Any:
        return values[0].conjugate()

    def text(self, *args: printing.Text) -> str:
        return f"conj({args[0].words})"


def real_part(z: Expression) -> Expression:
    """Return the real part, which for a real expression is the expression itself."""
    return Part(z, "real") if z.is_complex() else z


def imaginary_part(z: Expression) -> Expression:
    """Return the imaginary part."""
    return Part(z, "imag") if z.is_complex() else 0 * z


def conjugate(z: Expression) -> Expression:
    """Return the complex conjugate, which for a real expression is the expression itself."""
    return Conjugate(z.shape, z) if z.is_complex() else z


def side_by_side(z: Expression) -> Expression:
    """Return the real part followed by the imaginary part, along the first axis of a vector or a matrix."""
    return Stack(np.concatenate, "concatenate", [real_part(z), imaginary_part(z)])


def reduced_over_parts(reduction: Callable[..., Expression], z: Expression, axis: Axis, keepdims: bool) -> Expression:
    """Apply a reduction such as the Euclidean norm to both parts of the entries that lie along the axis."""
    parts = Stack(np.stack, "stack", [real_part(z), imaginary_part(z)])
    axes = None if axis is None else (0, *(number + 1 for number in reduced_axes(z.ndim, axis)))
    reduced = reduction(parts, axes)
    return reduced.reshape(reduced_shape(z, axis, keepdims), "C") if keepdims else reduced


def real_embedding(matrix: Expression) -> Expression:
    """Return [[A, -B], [B, A]] for the matrix A + iB. It acts on a vector's parts as the matrix does on the vector.

    It has each singular value of the matrix twice. If the matrix is Hermitian, it has each eigenvalue twice.
    """
    if matrix.is_constant() and not matrix.has_parameters:
        return embedded_data(matrix.value)
    real, imag = real_part(matrix), imaginary_part(matrix)
    rows = [Stack(np.hstack, "hstack", blocks) for blocks in ([real, -imag], [imag, real])]
    return Stack(np.vstack, "vstack", rows)


def embedded_data(values: Any) -> Constant:
    """Return `real_embedding` of a dense or sparse matrix of numbers."""
    join = sp.block_array if sp.issparse(values) else np.block
    return TransientConstant(join([[values.real, -values.imag], [values.imag, values.real]]))
