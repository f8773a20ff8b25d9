"""The types of kernels' arguments. A kernel is compiled for those in its annotations, and for no others."""

from __future__ import annotations

from collections.abc import Callable
from itertools import product
from typing import Annotated, Any, NamedTuple, TypeAlias, get_type_hints

import numpy as np

from hpmodel.backend.linear.arrays import Array


class Layout(NamedTuple):
    dtype: str
    dimensions: int
    order: str = "C"  # or "A", for any strides
    is_writable: bool = True


Vector: TypeAlias = Annotated[Array, Layout("float64", 1)]
Table: TypeAlias = Annotated[Array, Layout("float64", 2)]
SingleTable: TypeAlias = Annotated[Array, Layout("float32", 2)]
SingleOrDoubleTable: TypeAlias = Annotated[Array, Layout("float32", 2), Layout("float64", 2)]
Tables: TypeAlias = Annotated[Array, Layout("float64", 3)]
Flags: TypeAlias = Annotated[Array, Layout("bool", 1)]
Integers: TypeAlias = Annotated[Array, Layout("int64", 1)]
Slots: TypeAlias = Annotated[Array, Layout("int32", 1)]

# An index without a sign spares a test at each access.
Indices: TypeAlias = Annotated[Array, Layout("uint32", 1)]
IndexTable: TypeAlias = Annotated[Array, Layout("uint32", 2)]
Pointers: TypeAlias = Annotated[Array, Layout("uint64", 1)]

# These may be the user's own arrays, which can be read-only and too large to copy.
DataMatrix: TypeAlias = Annotated[Array, Layout("float64", 2, order="A", is_writable=False)]
DataEntries: TypeAlias = Annotated[Array, Layout("float64", 1, is_writable=False)]
DataIndices: TypeAlias = Annotated[Array, Layout("uint32", 1, is_writable=False)]

Signature: TypeAlias = tuple[Any, ...]  # Each item is a layout, int, float, or a named tuple of those.


def _declared(owner: Callable[..., Any]) -> list[Any]:
    hints = get_type_hints(owner, include_extras=True)
    return [hint for name, hint in hints.items() if name != "return"]


def _choices(hint: Any) -> Signature:
    if hint in (int, float):
        return (hint,)
    if hasattr(hint, "__metadata__"):
        return hint.__metadata__
    return tuple(hint(*fields) for fields in signatures(hint))


def signatures(owner: Callable[..., Any]) -> list[Signature]:
    """Each combination of the types that a function declares for its arguments, or a named tuple for its fields."""
    return list(product(*map(_choices, _declared(owner))))


def conformed(argument: Any, declared: Any) -> Any:
    """The argument in its declared type. An array is copied only if it has another."""
    if isinstance(declared, Layout):
        requirements: list[Any] = ["ALIGNED"]
        if declared.order == "C":
            requirements.append("C_CONTIGUOUS")
        if declared.is_writable:
            requirements.append("WRITEABLE")
        return np.require(argument, declared.dtype, requirements)
    if isinstance(declared, tuple):
        return type(declared)(*map(conformed, argument, declared))
    return declared(argument)
