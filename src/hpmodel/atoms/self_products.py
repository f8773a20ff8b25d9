"""The recognition of a product such as `x.T @ P @ x`, in which one vector is both factors, as a quadratic form."""

from __future__ import annotations

from functools import reduce
from operator import matmul
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from hpmodel.atoms.atom import Alias
from hpmodel.atoms.checks import is_fixed
from hpmodel.atoms.quadratic import quad_form, sum_squares
from hpmodel.errors import DCPError
from hpmodel.expressions import printing
from hpmodel.expressions.algebra import Add, Negation
from hpmodel.expressions.complex_parts import Conjugate
from hpmodel.expressions.expression import Expression
from hpmodel.expressions.leaves import Constant
from hpmodel.expressions.products import MatMul, Multiply, Quotient
from hpmodel.expressions.rearrange import Select


class _Factor(NamedTuple):
    """One side of the product, as scalars times matrices times a vector. The matrices are listed from the outside."""

    scalars: list[Expression]
    matrices: list[Expression]
    vector: Expression
    is_conjugated: bool


class _SelfProduct(Alias):
    """A quadratic form that prints as the product which the user wrote."""

    precedence = printing.PRODUCT

    def text(self, *args: printing.Text) -> str:
        _, left, right = args
        return f"{left.within(printing.PRODUCT)} @ {right.within(printing.UNARY)}"


def as_quadratic_form(product: Expression) -> Expression:
    """Return a matrix product as a convex or concave quadratic form if it is one, and otherwise as it is."""
    if not isinstance(product, MatMul) or product.size != 1 or any(arg.is_constant() for arg in product.args):
        return product
    left = _peeled(product.args[0], matrix_position=1)
    right = _peeled(product.args[1], matrix_position=0)
    is_real_form = right.vector.is_real() or (left.is_conjugated and not right.is_conjugated)
    if not (is_real_form and _are_the_same(left.vector, right.vector)):
        return product

    matrices = [*reversed(left.matrices), *right.matrices]
    try:
        form = _form_of(right.vector, matrices)
    except (DCPError, ValueError):
        # The product still has a value, and a solve says which rule it breaks.
        return product
    for scalar in (*left.scalars, *right.scalars):
        form = scalar * form
    return _SelfProduct(form.reshape(product.shape) if product.shape else form, "", *product.args)


def _peeled(side: Expression, matrix_position: int) -> _Factor:
    """Take the constants off one side. A matrix that faces the other side has this position in its own product."""
    scalars: list[Expression] = []
    matrices = []
    while True:
        constants = [arg for arg in side.args if arg.is_constant()]
        if isinstance(side, Negation):
            scalars.append(Constant(-1.0))
        elif isinstance(side, MatMul) and _is_constant_matrix(side.args[matrix_position]):
            matrices.append(side.args[matrix_position])
        elif isinstance(side, Multiply) and side.is_affine() and constants and constants[0].shape == ():
            scalars.append(1 / constants[0] if isinstance(side, Quotient) else constants[0])
        else:
            break
        side = next(arg for arg in side.args if not arg.is_constant())

    is_conjugated = False
    while isinstance(side, Conjugate) or (isinstance(side, Select) and side.is_transpose):
        is_conjugated ^= isinstance(side, Conjugate)
        side = side.args[0]
    return _Factor(scalars, matrices, side, is_conjugated)


def _is_constant_matrix(factor: Expression) -> bool:
    return factor.is_constant() and factor.ndim == 2


def _form_of(vector: Expression, matrices: list[Expression]) -> Expression:
    if not matrices:
        return sum_squares(vector)
    matrix = reduce(matmul, matrices)
    if is_fixed(matrix) and matrix.is_real() and vector.is_real():
        # Only the symmetric part counts, and the user did not promise a symmetric matrix.
        values = matrix.value
        matrix = matrix if matrix.is_declared_psd else Constant((values + values.T) / 2)
    return quad_form(vector, matrix)


def _are_the_same(first: Expression, second: Expression) -> bool:
    """Return whether two expressions are built alike, as when `x - centre` is typed twice."""
    pending = [(first, second)]
    while pending:
        one, other = pending.pop()
        if one is other:
            continue
        if type(one) is not type(other) or one.shape != other.shape or not _have_same_operation(one, other):
            return False
        pending += zip(one.args, other.args)
    return True


def _have_same_operation(one: Expression, other: Expression) -> bool:
    if isinstance(one, Constant):
        difference = one.value - other.value
        return not (difference.count_nonzero() if sp.issparse(difference) else np.any(difference))
    if isinstance(one, Select) and isinstance(other, Select):
        return np.array_equal(one.picked_positions(), other.picked_positions())
    return isinstance(one, Add | Negation | Multiply | MatMul) and len(one.args) == len(other.args)
