"""Users' data in any container, checked and turned into double precision without being changed."""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from hpmodel.backend.linear.applied import Applied
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, inner, largest
from hpmodel.backend.memory import require_memory
from hpmodel.errors import through_the_bridge
from hpmodel.expressions.sparse_data import checked_sparse

_REACHES = 2, 8, 32  # the half widths of the bands that are tried
_FEW_COLUMNS = 200  # of a LinearOperator: a solve would take more products than reading them does
_ADJOINT_ROUNDING = 1e-11


def inspected(value: Any, what: str) -> tuple[ExplicitMatrix, str]:
    """A float or CSR array, which shares memory with `value` where it can, and a complaint if it holds infinity.

    Infinity is fine as a bound, so only the caller can tell whether to raise the complaint.
    """
    if isinstance(value, LinearOperator):
        value = _probed(value)
    numbers = _sparse(value, what) if sp.issparse(value) else _dense(value, what)
    entries = np.asarray(numbers.data if sp.issparse(numbers) else numbers)
    if _all_finite(entries):
        return numbers, ""
    missing, infinite = np.isnan(entries), np.isinf(entries)
    if missing.any():
        raise ValueError(f"{what} has NaN, a missing value{_place(numbers, int(missing.argmax()))}. Remove or fill it.")
    place = _place(numbers, int(infinite.argmax()))
    return numbers, f"{what} has an infinite value{place}. Only a bound may be infinite." if infinite.any() else ""


def as_numbers(value: Any, what: str) -> ExplicitMatrix:
    numbers, flaw = inspected(value, what)
    if flaw:
        raise ValueError(flaw)
    return numbers


def _all_finite(entries: Array) -> bool:
    if entries.size > 100_000 and entries.flags.forc:
        flat = entries.ravel(order="K")
        with np.errstate(all="ignore"):
            return bool(np.isfinite(inner(flat, flat)))  # one pass, with no temporary
    return bool(np.isfinite(entries).all())


def _place(numbers: ExplicitMatrix, position: int) -> str:
    if sp.issparse(numbers):
        place: Any = (np.searchsorted(numbers.indptr, position, side="right") - 1, numbers.indices[position])
    else:
        place = np.unravel_index(position, numbers.shape)
    return f" at [{', '.join(map(str, place))}]" if len(place) else ""


def _require_real(dtype: np.dtype, what: str) -> None:
    if dtype.kind == "c":
        raise TypeError(
            f"{what} has complex numbers. They are out of scope for hpmodel's language. {through_the_bridge()}"
        )
    if dtype.kind not in "biufO":
        raise TypeError(f"{what} holds {'text' if dtype.kind in 'SUT' else dtype}, where numbers are needed.")


def _sparse(value: Any, what: str) -> ExplicitMatrix:
    _require_real(value.dtype, what)
    return checked_sparse(value, what)


def _dense(value: Any, what: str) -> Array:
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(f"{what} has a masked value{_place(value, int(np.argmax(value.mask)))}. Remove or fill it.")
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{what} has rows of different lengths.") from error
    _require_real(array.dtype, what)
    if array.dtype == object:
        return np.array([_number(array, position, what) for position in range(array.size)]).reshape(array.shape)
    if array.dtype != float or not (array.flags.forc and array.flags.aligned):
        require_memory(array.size, f"{what.lower()} in double precision")
        return array.astype(float)
    return array


def _number(array: Array, position: int, what: str) -> float:
    entry = array.flat[position]
    if entry is None or type(entry).__name__ == "NAType":
        return np.nan
    if hasattr(entry, "curvature"):
        raise TypeError(f"{what} holds an expression{_place(array, position)}. Join expressions with hstack or bmat.")
    if isinstance(entry, str | bytes | complex) or not hasattr(entry, "__float__"):
        kind = "text" if isinstance(entry, str | bytes) else f"a {type(entry).__name__}"
        raise TypeError(f"{what} holds {kind}{_place(array, position)}, where a real number is needed.")
    return float(entry)


def _banded(operator: LinearOperator) -> ExplicitMatrix | None:
    """A banded operator gives up its entries in as many products as its band is wide."""
    height, width = operator.shape
    probe = np.random.default_rng(0).standard_normal(width)
    expected, rows = operator.matvec(probe.copy()), np.arange(height)
    for reach in _REACHES:
        period = 2 * reach + 1
        if period >= width:
            break
        combs = [operator.matvec((np.arange(width) % period == tooth) * 1.0) for tooth in range(period)]
        columns = np.concatenate([rows - reach + (tooth - rows + reach) % period for tooth in range(period)])
        values = np.concatenate(combs)
        kept = (values != 0) & (columns >= 0) & (columns < width)
        banded = sp.csr_array((values[kept], (np.tile(rows, period)[kept], columns[kept])), shape=operator.shape)
        if largest(banded @ probe - expected) <= 1e-13 * largest(abs(banded) @ np.abs(probe)):
            return banded
    return None


def _probed(operator: LinearOperator) -> ExplicitMatrix:
    banded = _banded(operator)
    return Applied(operator).explicit() if banded is None else banded


def applied_or_read(operator: LinearOperator) -> Applied | ExplicitMatrix:
    """Its entries if they are cheap, or if it has no adjoint that is true to rounding. Otherwise just its products."""
    if operator.shape[1] <= _FEW_COLUMNS or operator.dtype.kind == "c":
        return _probed(operator)
    if (banded := _banded(operator)) is not None:
        return banded
    applied, rng = Applied(operator), np.random.default_rng(0)
    x, y = rng.standard_normal(operator.shape[1]), rng.standard_normal(operator.shape[0])
    with contextlib.suppress(NotImplementedError):
        image = applied.apply(x)
        if abs(y @ image - applied.adjoint(y) @ x) <= _ADJOINT_ROUNDING * np.linalg.norm(image):
            return applied
    return applied.explicit()
