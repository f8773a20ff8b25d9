"""What variables and parameters share: a name, attributes such as `nonneg`, and a value that must meet those."""

from __future__ import annotations

import itertools
import operator
from collections.abc import Iterable
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, dense, is_asymmetric, max_abs
from hpmodel.errors import bridge_advice, warn_at_users_line
from hpmodel.expressions import printing
from hpmodel.expressions.data import as_extended_reals
from hpmodel.expressions.expression import Sign
from hpmodel.expressions.leaves.leaf import Leaf, sign_of_data

# A computed matrix carries rounding, so an eigenvalue may have the wrong sign by this fraction of the largest.
_DEFINITENESS_TOLERANCE = 1e-8

# These attributes of CVXPY's are out of scope, and are accepted only if they are False.
_INTEGER_ATTRIBUTES = ("integer", "boolean")
_COMPLEX_ATTRIBUTES = ("complex", "imag", "hermitian")

# Variables and parameters that are given no name are numbered from this one sequence.
name_numbers = itertools.count(1)


class Traits(NamedTuple):
    """The declared sign and symmetry of a variable or parameter.

    `definiteness` is 1 for a positive semidefinite matrix, -1 for a negative semidefinite one, and otherwise 0.
    """

    nonneg: bool
    nonpos: bool
    symmetric: bool
    definiteness: int


def refuse_unsupported(class_name: str, attributes: dict[str, Any]) -> None:
    """Raise an error if one of these further keyword arguments is unknown, or asks for what is out of scope."""
    for attribute, setting in attributes.items():
        if attribute not in _INTEGER_ATTRIBUTES + _COMPLEX_ATTRIBUTES:
            raise TypeError(f"{class_name} has no attribute {attribute!r}; see help({class_name}) for those it has.")
        if setting is False:
            continue
        if attribute in _INTEGER_ATTRIBUTES:
            raise NotImplementedError("Integer models are out of scope for hpmodel's language.")
        raise NotImplementedError(f"Complex models are out of scope for hpmodel's language. {bridge_advice()}")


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
        The declared sign and symmetry.
    pattern
        A boolean mask of the entries that may differ from zero, or None if all may.
    gradient, delta
        The inputs and outputs of `Problem.backward` and of `Problem.derivative`.
    """

    def __init__(
        self,
        shape: int | Iterable[int],
        name: str,
        *,
        nonneg: bool,
        nonpos: bool,
        symmetric: bool,
        PSD: bool,
        NSD: bool,
        diag: bool,
        sparsity: Any,
    ) -> None:
        super().__init__(_checked_shape(shape, name))
        self._name = str(name)
        self._value: Any = None
        self.gradient: Any = None
        self.delta: Any = None

        if PSD and NSD:
            raise ValueError(f"{self._name} cannot be both PSD and NSD, since only the zero matrix is.")
        definiteness = PSD - NSD
        self.traits = Traits(nonneg, nonpos, symmetric or bool(definiteness), definiteness)
        self._is_diagonal = diag
        self.is_declared_psd = definiteness > 0 or (diag and nonneg)
        if self.traits.symmetric:
            self._require_square("symmetric")

        self.pattern: Array | None = None
        if diag:
            self._require_square("diagonal")
            self.pattern = self._pattern_of(np.diag_indices(self.shape[0]))
        elif sparsity is not None and sparsity is not False:
            self.pattern = self._pattern_of(tuple(np.asarray(indices, int) for indices in sparsity))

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
        return mask | mask.T if self.traits.symmetric else mask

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
            if self._is_diagonal:
                value = sp.csr_array(value)
        self._value = value

    def checked(self, value: Any) -> Any:
        """Return the value in double precision, or raise ValueError if it does not fit the shape and the attributes."""
        what = f"The value of {self._name}"
        numbers, infinity_error = as_extended_reals(value, what)
        # A parameter may be infinite, since it may serve as a bound. A variable may not.
        if infinity_error and not self._constant:
            raise ValueError(infinity_error)
        if numbers.shape != self.shape:
            raise ValueError(f"{what} must have shape {self.shape}, not {numbers.shape}.")
        if self.traits.nonneg and not sign_of_data(numbers).nonneg:
            raise ValueError(f"{what} must be nonnegative.")
        if self.traits.nonpos and not sign_of_data(numbers).nonpos:
            raise ValueError(f"{what} must be nonpositive.")
        if self.pattern is not None and dense(numbers)[~self.pattern].any():
            raise ValueError(f"{what} must be zero outside its {'diagonal' if self._is_diagonal else 'sparsity'}.")
        if self.traits.symmetric:
            self._require_symmetry_and_definiteness(numbers, what)
        return numbers

    def _require_symmetry_and_definiteness(self, matrix: ExplicitMatrix, what: str) -> None:
        if is_asymmetric(matrix):
            raise ValueError(f"{what} must be symmetric.")
        if self.traits.definiteness:
            eigenvalues = np.linalg.eigvalsh(self.traits.definiteness * dense(matrix))
            smallest = eigenvalues[0]
            if smallest < -_DEFINITENESS_TOLERANCE * max_abs(eigenvalues):
                raise ValueError(f"{what} must be semidefinite, but has the eigenvalue {smallest:.3g}.")

    def evaluate(self, *values: Any) -> Any:
        return self.value

    def derive_sign(self) -> Sign:
        return Sign(self.traits.nonneg, self.traits.nonpos)

    def text(self, *args: printing.Text) -> str:
        return self._name

    def name(self) -> str:
        """Return the name that was given, or the automatic one."""
        return self._name

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.shape}, name={self._name!r})"


def _checked_shape(shape: int | Iterable[int], name: str) -> tuple[int, ...]:
    given_lengths = shape if isinstance(shape, Iterable) else [shape]
    try:
        lengths = tuple(map(operator.index, given_lengths))
    except TypeError:
        raise TypeError(f"The shape of {name} must be an integer or a tuple of them, not {shape!r}.") from None
    if any(length < 1 for length in lengths):
        raise ValueError(f"The shape of {name} must be positive, not {lengths}.")
    return lengths
