"""The attributes that a variable or a parameter is declared with, and what follows from them."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from hpmodel.backend.linear.arrays import Array
from hpmodel.expressions.expression import NumberKind


class Traits(NamedTuple):
    """The attributes as the user gave them. `Variable` says what each means."""

    nonneg: bool
    nonpos: bool
    pos: bool
    neg: bool
    symmetric: bool
    PSD: bool
    NSD: bool
    diag: bool
    sparsity: Any
    complex: bool
    imag: bool
    hermitian: bool
    integer: Any
    boolean: Any

    @property
    def is_nonneg(self) -> bool:
        return self.nonneg or self.pos or self.boolean is True

    @property
    def is_nonpos(self) -> bool:
        return self.nonpos or self.neg

    @property
    def definiteness(self) -> int:
        """1 for a positive semidefinite matrix, -1 for a negative semidefinite one, and otherwise 0."""
        return bool(self.PSD) - bool(self.NSD)

    @property
    def kind(self) -> NumberKind:
        if self.imag:
            return NumberKind.IMAGINARY
        return NumberKind.COMPLEX if self.complex or self.hermitian else NumberKind.REAL

    @property
    def is_mirrored(self) -> bool:
        """Whether the entries above the diagonal determine those below it."""
        return self.symmetric or self.hermitian or self.PSD or self.NSD

    @property
    def is_hermitian(self) -> bool:
        """Whether the matrix is complex, and mirrored entries are conjugates."""
        return self.hermitian or (self.kind is not NumberKind.REAL and self.definiteness != 0)

    def require_consistent(self, name: str) -> None:
        """Raise ValueError if the attributes contradict each other."""
        if self.PSD and self.NSD:
            raise ValueError(f"{name} cannot be both PSD and NSD, since only the zero matrix is.")
        if self.kind is NumberKind.REAL:
            return
        if self.is_nonneg or self.is_nonpos or _marks_entries(self.integer) or _marks_entries(self.boolean):
            raise ValueError(f"{name} is complex, so it cannot have a sign or be integer. Constrain its parts instead.")
        if self.symmetric and self.is_hermitian:
            raise ValueError(f"{name} cannot be both symmetric and Hermitian, since only a real matrix is.")


def refuse_unknown(class_name: str, attributes: dict[str, Any]) -> None:
    """Raise the error for keyword arguments that are no attributes."""
    attribute = next(iter(attributes))
    raise TypeError(f"{class_name} has no attribute {attribute!r}; see help({class_name}) for those it has.")


def _marks_entries(setting: Any) -> bool:
    return len(setting) > 0 if hasattr(setting, "__len__") else bool(setting)


def marked_entries(setting: Any, shape: tuple[int, ...], what: str) -> Array | None:
    """Return the mask of the entries that `integer` or `boolean` marks, or None if it marks none.

    The setting is True for all entries, a tuple with the indices along each axis, or a list of coordinates.
    """
    if not _marks_entries(setting):
        return None
    if not hasattr(setting, "__len__"):
        return np.ones(shape, bool)
    mask = np.zeros(shape or 1, bool)
    # Before version 1.10, CVXPY read a list as the indices along each axis too.
    lists_coordinates = not isinstance(setting, tuple) and np.shape(setting)[1:] in ((), (mask.ndim,))
    indices = tuple(np.asarray(setting).T) if lists_coordinates else tuple(setting)
    complaint = f"{what} must be a list of coordinates within the shape {shape}, such as [(0,), (2,)] for a vector."
    if len(indices) != mask.ndim:
        raise ValueError(complaint)
    try:
        mask[indices] = True
    except IndexError:
        raise ValueError(complaint) from None
    return mask.reshape(shape)
