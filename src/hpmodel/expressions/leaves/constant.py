"""Constants, the leaves that hold fixed data. `hpmodel.expressions.ownership` says when that data is copied."""

from __future__ import annotations

from typing import Any

from hpmodel.expressions import printing
from hpmodel.expressions.data import as_real_or_complex
from hpmodel.expressions.expression import Sign
from hpmodel.expressions.leaves.leaf import Leaf, kind_of_data, sign_of_data
from hpmodel.expressions.ownership import LARGEST_COPY, checksum, is_small_enough_to_copy, private_copy


class Constant(Leaf):
    """Fixed data in a model.

    Numbers and arrays become constants by themselves when they meet an expression, so this class is needed mostly to
    give data a name. For data that changes between solves, use a `Parameter`.

    Parameters
    ----------
    value : float, array_like, sparse array or pandas object
        Real or complex numbers without NaN. Infinity is allowed only if the constant is used as a bound. hpmodel never
        changes the data. It copies up to 250,000 stored entries; a solve raises ValueError if larger data has changed
        since.
    name : str, optional
        The name that plans and errors show. By default they show the entries or the shape.

    Attributes
    ----------
    value : float, ndarray or scipy.sparse.csr_array
        The data, in double precision.

    Examples
    --------
    >>> A = hp.Constant(np.ones((2, 3)), name="A")
    >>> print(A @ hp.Variable(3, name="x"))
    A @ x
    >>> A.curvature, A.sign
    ('CONSTANT', 'NONNEGATIVE')
    """

    def __init__(self, value: Any, name: str | None = None) -> None:
        self._name = name
        shape = getattr(value, "shape", ())
        if name:
            what = f"The constant {name}"
        elif shape:
            what = f"The constant of shape {shape}"
        else:
            what = "A constant"
        self._value, self.infinity_error = as_real_or_complex(value, what)
        super().__init__(tuple(self._value.shape), kind_of_data(self._value))

        # Python's numbers cannot be changed in place, and complex data has been copied already.
        if not (isinstance(value, int | float) or self.has_complex):
            self._guard_against_changes()

    def _guard_against_changes(self) -> None:
        if is_small_enough_to_copy(self._value):
            self._value = private_copy(self._value)
        else:
            self.borrows_data = True
            self._checksum = checksum(self._value)

    def require_unchanged(self) -> None:
        """Raise ValueError if the data is borrowed, and its owner has changed it."""
        if self.borrows_data and checksum(self._value) != self._checksum:
            raise ValueError(
                f"The data of {self} has changed since the model was written. An array of more than "
                f"{LARGEST_COPY:,} entries is not copied, so pass a copy, or use a Parameter for data that changes."
            )

    def __getstate__(self) -> dict[str, Any]:
        # Unpickling takes a new checksum, which would hide an earlier change.
        self.require_unchanged()
        return vars(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        # Another machine may round the checksum differently.
        if self.borrows_data:
            self._checksum = checksum(self._value)

    def evaluate(self, *values: Any) -> Any:
        return self._value

    def derive_sign(self) -> Sign:
        return sign_of_data(self._value)

    def text(self, *args: printing.Text) -> str:
        return self._name or printing.data_text(self._value)


class TransientConstant(Constant):
    """Data that nobody else can change, or that is read at once, so that it needs neither a copy nor a checksum."""

    def _guard_against_changes(self) -> None:
        pass
