"""Variables, the leaves whose values a solve chooses."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.memory import require_memory
from hpmodel.expressions.expression import Expression, Sign
from hpmodel.expressions.leaves.constant import Constant
from hpmodel.expressions.leaves.settable import SettableLeaf, name_numbers, warn_if_name_is_a_length
from hpmodel.expressions.leaves.traits import Traits, refuse_unknown

if TYPE_CHECKING:
    from hpmodel.constraints import Constraint

# A solve is expected to hold this many numbers for each entry of a variable. One that cannot fit is refused early.
_NUMBERS_PER_ENTRY = 20


class Variable(SettableLeaf):
    """An unknown scalar, vector, matrix or larger array, whose value a solve chooses.

    Parameters
    ----------
    shape : int or tuple of int, default ()
        The shape, as one argument: `Variable((3, 3))` is a matrix. The default is a scalar.
    name : str, optional
        The name that plans and errors show. By default it is "var" and a number.
    nonneg, nonpos : bool, default False
        Constrain every entry to be at least zero, or at most zero. The DCP rules then know the sign.
    pos, neg : bool, default False
        The same as `nonneg` and `nonpos`, so zero is allowed. A geometric program needs `pos`.
    symmetric : bool, default False
        Make a symmetric matrix.
    PSD, NSD : bool, default False
        Make a symmetric matrix that is positive, or negative, semidefinite.
    diag : bool, default False
        Make a diagonal matrix. A solve gives its value as a sparse array.
    sparsity : tuple of array_like, optional
        The indices, along each axis, of the entries that may differ from zero, as `numpy.nonzero` returns them.
    bounds : pair, optional
        The lower and the upper bound. Each is None, or a number, array or parameter that broadcasts to the shape.
    value : float, array_like or sparse array, optional
        The first value.
    complex, imag : bool, default False
        Make complex entries, or purely imaginary ones.
    hermitian : bool, default False
        Make a complex matrix that equals its conjugate transpose. With `PSD` or `NSD`, `complex` means the same.
    integer, boolean : bool or indices, default False
        Allow only whole numbers, or only 0 and 1. The model must then be linear. Indices mark only some entries, and
        are a tuple as `numpy.nonzero` returns it or a list of coordinates.
    **unsupported
        Any other keyword is an error.

    Attributes
    ----------
    value : float, ndarray, sparse array or None
        The value that the last solve found, or that was assigned.
    value_sparse : scipy.sparse.coo_array or None
        The value as a sparse array.
    gradient : array_like or None
        The gradient of a loss with respect to this variable, which you set before `Problem.backward`.
    delta : ndarray or None
        The first-order change in the value, which `Problem.derivative` sets.

    Examples
    --------
    >>> x = hp.Variable(3, bounds=(1, 2))
    >>> optimum = hp.Problem(hp.Minimize(hp.sum_squares(x - [0, 1.5, 5]))).solve()
    >>> print(x.value.round(3))
    [1.  1.5 2. ]
    >>> hp.Variable((2, 2), name="X", PSD=True)
    Variable((2, 2), name='X')
    """

    def __init__(
        self,
        shape: int | Iterable[int] = (),
        name: str | None = None,
        *,
        nonneg: bool = False,
        nonpos: bool = False,
        pos: bool = False,
        symmetric: bool = False,
        PSD: bool = False,
        NSD: bool = False,
        neg: bool = False,
        diag: bool = False,
        sparsity: Any = None,
        bounds: Any = None,
        value: Any = None,
        complex: bool = False,
        imag: bool = False,
        hermitian: bool = False,
        integer: Any = False,
        boolean: Any = False,
        **unsupported: Any,
    ) -> None:
        if unsupported:
            refuse_unknown("Variable", unsupported)
        if name is not None and not isinstance(name, str):
            warn_if_name_is_a_length("Variable", shape, name)
        traits = Traits(
            nonneg, nonpos, pos, neg, symmetric, PSD, NSD, diag, sparsity, complex, imag, hermitian, integer, boolean
        )
        super().__init__(shape, name or f"var{next(name_numbers)}", traits)
        # A variable without entries has only one possible value, so it counts as a constant.
        self._constant = self.size == 0
        self.bound_expressions = (None, None) if bounds is None else self._checked_bounds(bounds)
        self.value = np.zeros(self.shape) if self._constant else value

    def _checked_bounds(self, bounds: Any) -> tuple[Expression | None, Expression | None]:
        if self.is_complex():
            raise ValueError(f"{self._name} is complex, so it cannot have bounds. Constrain its parts instead.")
        if len(bounds) != 2:
            raise ValueError(f"The bounds of {self._name} must be a pair (lower, upper).")
        lower, upper = map(self._checked_bound, bounds)
        if isinstance(lower, Constant) and isinstance(upper, Constant) and np.any(lower.value > upper.value):
            raise ValueError(f"A lower bound of {self._name} exceeds its upper bound.")
        return lower, upper

    def _checked_bound(self, bound: Any) -> Expression | None:
        if bound is None:
            return None
        if not isinstance(bound, Expression):
            bound = Constant(bound)
        aligned_lengths = zip(reversed(bound.shape), reversed(self.shape))
        broadcasts = bound.ndim <= self.ndim and all(length in (1, wanted) for length, wanted in aligned_lengths)
        if not (bound.is_constant() and bound.is_real() and broadcasts):
            raise ValueError(f"A bound of {self._name} must be a real constant, and broadcast to shape {self.shape}.")
        return bound

    def derive_sign(self) -> Sign:
        lower, upper = self.bound_expressions
        return Sign(
            nonneg=self.traits.is_nonneg or (lower is not None and lower.is_nonneg()),
            nonpos=self.traits.is_nonpos or (upper is not None and upper.is_nonpos()),
        )

    def attribute_constraints(self) -> list[Constraint]:
        """Return the constraints that the bounds, the sign and the definiteness stand for."""
        lower, upper = self.bound_expressions
        constraints = []
        if lower is not None:
            constraints.append(self._inside_pattern(self) >= self._inside_pattern(lower))
        if self.traits.nonneg or self.traits.pos:
            constraints.append(self >= 0.0)
        if upper is not None:
            constraints.append(self._inside_pattern(self) <= self._inside_pattern(upper))
        if self.traits.is_nonpos:
            constraints.append(self <= 0.0)
        if self.is_boolean is not None:
            booleans = self if self.is_boolean.all() else self[self.is_boolean]
            constraints += [booleans >= 0.0, booleans <= 1.0]
        if self.traits.definiteness:
            constraints.append(self >> 0 if self.traits.PSD else self << 0)
        return constraints

    def _inside_pattern(self, entries: Expression) -> Expression:
        """Leave out the entries that the pattern fixes at zero, since bounds do not apply to those."""
        if self.pattern is None or not entries.shape:
            return entries
        return (entries if entries.shape == self.shape else entries + np.zeros(self.shape))[self.pattern]

    def unknown_numbers(self) -> Array:
        """Return, for each entry in order by rows, the number of the scalar unknown that holds it, counted from zero.

        Mirror entries of a symmetric matrix share one unknown. Entries outside the pattern are given the first unknown,
        so the caller must mask them.
        """
        require_memory(_NUMBERS_PER_ENTRY * self.size, f"the {self.size:,} entries of {self._name}")
        unknowns = np.arange(self.size)
        if self.traits.is_mirrored:
            # The lower triangle is numbered by rows, and mirrored.
            indices = np.arange(self.shape[0])
            row_starts = indices * (indices + 1) // 2
            lower_triangle = np.tril(row_starts[:, None] + indices)
            unknowns = np.maximum(lower_triangle, lower_triangle.T).ravel()
        if self.pattern is not None:
            is_inside = self.pattern.ravel()
            _, renumbered = np.unique(unknowns[is_inside], return_inverse=True)
            unknowns[is_inside] = renumbered
            unknowns[~is_inside] = 0
        return unknowns
