"""What variables and parameters share: a name, attributes such as `nonneg`, and a value that must meet those."""

from __future__ import annotations

import itertools
import operator
from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, dense, is_asymmetric, max_abs
from hpmodel.errors import warn_at_users_line
from hpmodel.expressions import printing
from hpmodel.expressions.data import as_real_or_complex, stored_values
from hpmodel.expressions.expression import NumberKind, Sign
from hpmodel.expressions.leaves.leaf import Leaf, kind_of_data, sign_of_data
from hpmodel.expressions.leaves.traits import Traits, marked_entries

# A computed matrix carries rounding, so an eigenvalue may have the wrong sign by this fraction of the largest.
_DEFINITENESS_TOLERANCE = 1e-8

# A computed number may have the wrong sign by this fraction of the largest entry, or of one if that is larger.
_SIGN_TOLERANCE = 1e-10

# A solver's whole number may be off by this much.
_INTEGER_TOLERANCE = 1e-6

# Variables and parameters that are given no name are numbered from this one sequence.
name_numbers = itertools.count(1)


def warn_if_name_is_a_length(class_name: str, shape: Any, name: Any) -> None:
    """Warn of a call such as `Variable(3, 3)`, which makes a vector whose name is 3."""
    if isinstance(shape, Integral) and isinstance(name, Integral):
        warn_at_users_line(
            f"{class_name}({shape}, {name}) makes a vector of length {shape}, since the second argument is the name. "
            f"The shape is probably meant to be ({shape}, {name}): write {class_name}(({shape}, {name})). If the "
            "number is meant as a name, pass it as a string."
        )


class SettableLeaf(Leaf):
    """A named leaf whose value can be assigned: a variable or a parameter.

    Attributes
    ----------
    traits
        What was declared of it.
    pattern
        A boolean mask of the entries that may differ from zero, or None if all may.
    is_integer, is_boolean
        Boolean masks of the entries that must be whole numbers, and of those among them that must be 0 or 1. Each is
        None if there are no such entries.
    gradient, delta
        The inputs and outputs of `Problem.backward` and of `Problem.derivative`.
    """

    def __init__(self, shape: int | Iterable[int], name: str, traits: Traits) -> None:
        super().__init__(_checked_shape(shape, name), traits.kind)
        self._name = str(name)
        self._value: Any = None
        self.gradient: Any = None
        self.delta: Any = None

        traits.require_consistent(self._name)
        self.traits = traits
        self.is_declared_psd = traits.definiteness > 0 or (traits.diag and traits.is_nonneg)
        if traits.is_mirrored:
            self._require_square("Hermitian" if traits.is_hermitian else "symmetric")

        self.pattern: Array | None = None
        if traits.diag:
            self._require_square("diagonal")
            self.pattern = self._pattern_of(np.diag_indices(self.shape[0]))
        elif traits.sparsity is not None and traits.sparsity is not False:
            self.pattern = self._pattern_of(tuple(np.asarray(indices, int) for indices in traits.sparsity))

        self.is_boolean = marked_entries(traits.boolean, self.shape, f"The boolean entries of {self._name}")
        self.is_integer = marked_entries(traits.integer, self.shape, f"The integer entries of {self._name}")
        if self.is_boolean is not None:
            self.is_integer = self.is_boolean if self.is_integer is None else self.is_integer | self.is_boolean

    def _require_square(self, attribute: str) -> None:
        if self.ndim != 2 or self.shape[0] != self.shape[1]:
            raise ValueError(f"{self._name} must be a square matrix to be {attribute}, but has shape {self.shape}.")

    def _pattern_of(self, coordinates: tuple[Array, ...]) -> Array:
        """Return the mask of the entries at the coordinates, and of their mirror images if the leaf is symmetric."""
        is_outside = (indices.max(initial=0) >= length for indices, length in zip(coordinates, self.shape))
        if len(coordinates) != self.ndim or any(is_outside):
            raise ValueError(f"The sparsity of {self._name} must list indices along each axis of {self.shape}.")
        mask = np.zeros(self.shape, bool)
        mask[coordinates] = True
        return mask | mask.T if self.traits.is_mirrored else mask

    @property
    def value(self) -> Any:
        """The value, or None if there is none yet. A value that is assigned must fit the shape and the attributes."""
        return self._value

    @value.setter
    def value(self, value: Any) -> None:
        self._value = None if value is None else self.checked(value)

    @property
    def value_sparse(self) -> Any:
        """The value as a `scipy.sparse.coo_array`, or None. Assigning to it is the same as assigning to `value`."""
        return None if self.value is None else sp.coo_array(self.value)

    @value_sparse.setter
    def value_sparse(self, value: Any) -> None:
        self.value = value

    def save_value(self, value: Any) -> None:
        """Set the value without a check, since a solver's answer meets the attributes only up to its tolerance."""
        if self.pattern is not None and value is not None:
            value = np.where(self.pattern, dense(value), 0.0)
            if self.traits.diag:
                value = sp.csr_array(value)
        self._value = value

    def checked(self, value: Any) -> Any:
        """Return the value in double precision, or raise ValueError if it does not fit the shape and the attributes."""
        what = f"The value of {self._name}"
        numbers, infinity_error = as_real_or_complex(value, what)
        # A parameter may be infinite, since it may serve as a bound. A variable may not.
        if infinity_error and not self._constant:
            raise ValueError(infinity_error)
        if numbers.shape != self.shape:
            raise ValueError(f"{what} must have shape {self.shape}, not {numbers.shape}.")
        if self.is_real() and numbers.dtype.kind == "c":
            raise TypeError(f"{what} has complex numbers. Declare {self._name} with complex=True to allow those.")
        if self.is_imag() and kind_of_data(numbers) is not NumberKind.IMAGINARY and stored_values(numbers).any():
            raise ValueError(f"{what} must be imaginary.")
        if self.traits.is_nonneg and not sign_of_data(numbers).nonneg:
            numbers = _without_wrong_signs(numbers, 1, f"{what} must be nonnegative.")
        if self.traits.is_nonpos and not sign_of_data(numbers).nonpos:
            numbers = _without_wrong_signs(numbers, -1, f"{what} must be nonpositive.")
        if self.is_integer is not None:
            self._require_whole_numbers(dense(numbers), what)
        if self.pattern is not None and dense(numbers)[~self.pattern].any():
            raise ValueError(f"{what} must be zero outside its {'diagonal' if self.traits.diag else 'sparsity'}.")
        if self.traits.is_mirrored:
            self._require_symmetry_and_definiteness(numbers, what)
        return numbers

    def _require_whole_numbers(self, numbers: Array, what: str) -> None:
        entries = numbers[self.is_integer]
        if max_abs(entries - np.round(entries)) > _INTEGER_TOLERANCE:
            raise ValueError(f"{what} must be integer.")
        if self.is_boolean is not None and not np.isin(np.round(numbers[self.is_boolean]), (0, 1)).all():
            raise ValueError(f"{what} must be boolean.")

    def _require_symmetry_and_definiteness(self, matrix: ExplicitMatrix, what: str) -> None:
        if self.traits.is_hermitian:
            if is_asymmetric(matrix):
                raise ValueError(f"{what} must be Hermitian.")
        elif is_asymmetric(matrix.real) or (self.is_complex() and is_asymmetric(matrix.imag)):
            raise ValueError(f"{what} must be symmetric.")
        if self.traits.definiteness:
            eigenvalues = np.linalg.eigvalsh(self.traits.definiteness * dense(matrix))
            smallest = eigenvalues[0]
            if smallest < -_DEFINITENESS_TOLERANCE * max_abs(eigenvalues):
                raise ValueError(f"{what} must be semidefinite, but has the eigenvalue {smallest:.3g}.")

    def evaluate(self, *values: Any) -> Any:
        return self.value

    def derive_sign(self) -> Sign:
        return Sign(self.traits.is_nonneg, self.traits.is_nonpos)

    def text(self, *args: printing.Text) -> str:
        return self._name

    def name(self) -> str:
        """Return the name that was given, or the automatic one."""
        return self._name

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.shape}, name={self._name!r})"


def _without_wrong_signs(numbers: ExplicitMatrix, sign: int, complaint: str) -> ExplicitMatrix:
    """Return a copy with zeros where rounding gave the wrong sign, or raise ValueError if it is more than rounding."""
    corrected = numbers.copy()
    entries = stored_values(corrected)
    is_wrong = sign * entries < 0
    size = max(max_abs(entries[np.isfinite(entries)]), 1.0)
    if max_abs(entries[is_wrong]) > _SIGN_TOLERANCE * size:
        raise ValueError(complaint)
    entries[is_wrong] = 0.0
    return corrected


def _checked_shape(shape: int | Iterable[int], name: str) -> tuple[int, ...]:
    given_lengths = shape if isinstance(shape, Iterable) else [shape]
    try:
        lengths = tuple(map(operator.index, given_lengths))
    except TypeError:
        raise TypeError(f"The shape of {name} must be an integer or a tuple of them, not {shape!r}.") from None
    if any(length < 0 for length in lengths):
        raise ValueError(f"The shape of {name} must not be negative, as {lengths} is.")
    return lengths
