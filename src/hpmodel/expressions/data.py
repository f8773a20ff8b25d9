"""The user's data, in any container, checked and converted to double precision. The original is never changed.

Throughout, `what` names the data at the start of an error message, as in "The value of p".
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, inner, max_abs
from hpmodel.backend.memory import require_memory
from hpmodel.expressions.linear_operators import explicit_matrix
from hpmodel.expressions.sparse_data import checked_sparse

# A larger array is tested for NaN and infinity by its sum of squares, which takes one pass and no temporary array.
_LARGE_ARRAY = 100_000

# These are NumPy's codes for the types that may hold real numbers: boolean, signed, unsigned, float and object.
_NUMERIC_KINDS = "biufO"

# These are NumPy's codes for bytes, and for strings of fixed and of variable width.
_TEXT_KINDS = "SUT"

# An imaginary part below this fraction of the real part is rounding, as in the trace of a product of Hermitian arrays.
_IMAGINARY_ROUNDING = 1e-14


class _ComplexData(TypeError):
    """Data holds complex numbers, where only real ones have a meaning."""


def as_numbers(value: Any, what: str) -> ExplicitMatrix:
    """Return the data as a dense or CSR array of finite doubles, which shares memory with `value` where it can."""
    numbers, infinity_error = as_extended_reals(value, what)
    if infinity_error:
        raise ValueError(infinity_error)
    return numbers


def as_extended_reals(value: Any, what: str) -> tuple[ExplicitMatrix, str]:
    """Return the data as `as_numbers` does, but allow infinity. Also return an error message if it holds any, or "".

    Infinity is fine as a bound, so only the caller can tell whether to raise that error.
    """
    if isinstance(value, LinearOperator):
        _require_real(value.dtype, what)
        value = explicit_matrix(value)
    if sp.issparse(value):
        _require_real(value.dtype, what)
        numbers = checked_sparse(value, what)
    else:
        numbers = _checked_dense(value, what)

    entries = stored_values(numbers)
    if _is_surely_finite(entries):
        return numbers, ""

    is_missing = np.isnan(entries)
    if is_missing.any():
        location = _location(numbers, int(is_missing.argmax()))
        raise ValueError(f"{what} has NaN, a missing value{location}. Remove or fill it.")
    is_infinite = np.isinf(entries)
    if is_infinite.any():
        location = _location(numbers, int(is_infinite.argmax()))
        return numbers, f"{what} has an infinite value{location}. Only a bound may be infinite."
    return numbers, ""


def as_real_or_complex(value: Any, what: str) -> tuple[ExplicitMatrix, str]:
    """Return the data as `as_extended_reals` does, but allow finite complex numbers, which are always copied.

    The result has a real type if the imaginary part is only rounding.
    """
    try:
        return as_extended_reals(value, what)
    except _ComplexData:
        pass
    if isinstance(value, LinearOperator):
        value = value @ np.eye(value.shape[1])
    elif not sp.issparse(value):
        value = np.asarray(value, complex)
    real = as_numbers(value.real, what)
    imag = as_numbers(value.imag, what)
    if max_abs(stored_values(imag)) <= _IMAGINARY_ROUNDING * max_abs(stored_values(real)):
        return real.copy(), ""
    numbers = real + 1j * imag
    return (numbers if sp.issparse(numbers) else np.asarray(numbers)), ""


def stored_values(numbers: ExplicitMatrix) -> Array:
    """Return a dense array itself, or the entries that a sparse one stores."""
    return np.asarray(numbers.data if sp.issparse(numbers) else numbers)


def _is_surely_finite(entries: Array) -> bool:
    """Return whether all entries are finite. The answer may wrongly be False if their squares overflow."""
    if entries.size > _LARGE_ARRAY and entries.flags.forc:
        flat = entries.ravel(order="K")
        with np.errstate(all="ignore"):
            return bool(np.isfinite(inner(flat, flat)))
    return bool(np.isfinite(entries).all())


def _location(numbers: ExplicitMatrix, position: int) -> str:
    """Return " at [i, j]" for a position among the stored entries, or "" for a scalar."""
    indices: Any
    if sp.issparse(numbers):
        row = np.searchsorted(numbers.indptr, position, side="right") - 1
        indices = (row, numbers.indices[position])
    else:
        indices = np.unravel_index(position, numbers.shape)
    if len(indices) == 0:
        return ""
    return f" at [{', '.join(map(str, indices))}]"


def _require_real(dtype: np.dtype, what: str) -> None:
    if dtype.kind == "c":
        raise _ComplexData(f"{what} has complex numbers, where real ones are needed.")
    if dtype.kind not in _NUMERIC_KINDS:
        content = "text" if dtype.kind in _TEXT_KINDS else dtype
        raise TypeError(f"{what} holds {content}, where numbers are needed.")


def _checked_dense(value: Any, what: str) -> Array:
    """Return a contiguous, aligned array of doubles, which is a copy only if `value` is not such an array."""
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        location = _location(value, int(np.argmax(value.mask)))
        raise ValueError(f"{what} has a masked value{location}. Remove or fill it.")
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{what} has rows of different lengths.") from error
    _require_real(array.dtype, what)

    if array.dtype == object:
        entries = [_entry_as_float(array, position, what) for position in range(array.size)]
        return np.array(entries).reshape(array.shape)
    if array.dtype != float or not (array.flags.forc and array.flags.aligned):
        require_memory(array.size, f"{what.lower()} in double precision")
        return array.astype(float)
    return array


def _entry_as_float(array: Array, position: int, what: str) -> float:
    """Convert one entry of an object array. None and the NA of pandas become NaN."""
    entry = array.flat[position]
    if entry is None or type(entry).__name__ == "NAType":
        return np.nan
    is_expression = hasattr(entry, "curvature")
    if is_expression:
        location = _location(array, position)
        raise TypeError(f"{what} holds an expression{location}. Join expressions with hstack or bmat.")
    if isinstance(entry, complex):
        raise _ComplexData(f"{what} holds a complex number{_location(array, position)}, where a real one is needed.")
    if isinstance(entry, str | bytes) or not hasattr(entry, "__float__"):
        content = "text" if isinstance(entry, str | bytes) else f"a {type(entry).__name__}"
        raise TypeError(f"{what} holds {content}{_location(array, position)}, where a real number is needed.")
    return float(entry)
