"""What the way that a matrix is built shows about it: that it is Hermitian, or semidefinite.

Both properties survive sums, real multiples, transposes and conjugates. A real Hermitian matrix is a symmetric one.
"""

from __future__ import annotations

from collections.abc import Iterator

from hpmodel.atoms.atom import Alias
from hpmodel.backend.linear.arrays import is_asymmetric
from hpmodel.expressions.algebra import Add, Negation
from hpmodel.expressions.complex_parts import Conjugate
from hpmodel.expressions.expression import NONNEG, Expression, Sign
from hpmodel.expressions.leaves.settable import SettableLeaf
from hpmodel.expressions.products import Multiply, Quotient
from hpmodel.expressions.rearrange import Diagonal, Select


class DeclaredHermitian(Alias):
    """A matrix that is Hermitian by construction, or by the user's promise."""


class DeclaredSemidefinite(DeclaredHermitian):
    """A matrix that is positive semidefinite by the user's promise."""

    is_declared_psd = True


def summands(matrix: Expression) -> Iterator[tuple[Expression, Sign]]:
    """Yield matrices of which this one is a sum of real multiples, up to transposes, each with its factor's sign."""
    pending = [(matrix, NONNEG)]
    while pending:
        node, sign = pending.pop()
        inner = _inner_matrices(node)
        if not inner:
            yield node, sign
        pending += [(arg, sign.times(factor_sign)) for arg, factor_sign in inner]


def _inner_matrices(node: Expression) -> list[tuple[Expression, Sign]]:
    """Return one level of `summands`, or an empty list if the node cannot be taken apart."""
    if isinstance(node, DeclaredHermitian):
        return []
    if isinstance(node, Alias | Conjugate) or (isinstance(node, Select) and node.is_transpose):
        return [(node.args[0], NONNEG)]
    if isinstance(node, Add | Negation):
        return [(arg, node.monotonicity(position)) for position, arg in enumerate(node.args)]
    if isinstance(node, Multiply):
        for position in (0,) if isinstance(node, Quotient) else (0, 1):
            factor = node.args[1 - position]
            if factor.size == 1 and factor.is_real():
                return [(node.args[position], factor.signs)]
    return []


def is_hermitian(matrix: Expression) -> bool:
    """Return whether the expression is known to equal its conjugate transpose."""
    return all(_is_hermitian_summand(summand) for summand, _ in summands(matrix))


def _is_hermitian_summand(node: Expression) -> bool:
    if node.size == 1:
        return node.is_real()
    if node.ndim != 2 or node.shape[0] != node.shape[1]:
        return False
    if isinstance(node, DeclaredHermitian) or node.is_declared_psd:
        return True
    if isinstance(node, SettableLeaf):
        return node.traits.is_hermitian or (node.is_real() and (node.traits.is_mirrored or node.traits.diag))
    if isinstance(node, Diagonal):
        return node.offset == 0 and node.is_real()
    return node.is_constant() and not node.has_parameters and not is_asymmetric(node.value)


def hermitian_if(operands: list[Expression], meaning: Expression, name: str, *shown: object) -> Alias:
    """Return the alias for an operation that makes a Hermitian matrix if its operands are Hermitian."""
    # Only a complex result is tested, since all that depends on the answer is whether a trace is real.
    kind = DeclaredHermitian if meaning.is_complex() and all(map(is_hermitian, operands)) else Alias
    return kind(meaning, name, *shown)
