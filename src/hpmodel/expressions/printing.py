"""Expressions as text, for `str()`, error messages and plans, and that text as an HTML formula for notebooks."""

from __future__ import annotations

import html
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from hpmodel.expressions.expression import Expression

# These are the precedences of the nodes' texts, from the loosest binding to the tightest.
SUM, PRODUCT, UNARY, CALL = range(4)

# A longer text loses its middle, so that a sum of thousands of terms still fits in a few lines.
_LONGEST_TEXT = 240

# A vector with no more entries is printed in full, and any other by its shape or by a letter.
_LONGEST_PRINTED_VECTOR = 4

# A legend gives out these letters. It leaves f, g, D and L alone, since a plan has other uses for them.
_VECTOR_LETTERS = "bcdeh"
_MATRIX_LETTERS = "ABCEGHJK"

# In a formula, a call of one of these atoms is shown as its argument between an opening and a closing symbol.
_BRACKETS = {
    "norm1": ("‖", "‖<sub>1</sub>"),
    "norm": ("‖", "‖<sub>2</sub>"),
    "norm_inf": ("‖", "‖<sub>∞</sub>"),
    "sum_squares": ("‖", "‖<sub>2</sub><sup>2</sup>"),
    "abs": ("|", "|"),
    "sum": ("∑(", ")"),
    "sqrt": ("√(", ")"),
    "square": ("(", ")<sup>2</sup>"),
    "logistic": ("log(1 + exp(", "))"),
    "log_det": ("log det(", ")"),
}

# In a formula, these symbols replace Python's operators, which are spelt as they are after escaping for HTML.
_SYMBOLS = {" @ ": " ", " * ": " · ", " - ": " − ", "&lt;=": "≤", "&gt;=": "≥", "==": "=", "&gt;&gt;": "⪰"}

# This is the legend that is in use in the present thread, if there is one.
_legend: ContextVar[Legend | None] = ContextVar("legend", default=None)


class Text(NamedTuple):
    """The text of a node, with the precedence of its outermost operation."""

    words: str
    precedence: int

    def within(self, precedence: int) -> str:
        """Return the text as an operand, in parentheses if it binds more loosely than the given precedence."""
        return self.words if self.precedence >= precedence else f"({self.words})"


def shortened(words: str, longest: int = _LONGEST_TEXT) -> str:
    """Return the text, with dots in place of its middle if it has more than `longest` characters."""
    if len(words) <= longest:
        return words
    head = words[: longest * 2 // 3]
    tail = words[-longest // 4 :]
    return f"{head} ... {tail}"


def render(root: Expression, nodes: list[Expression]) -> str:
    """Return the text of an expression, given all its nodes with each after its arguments."""
    texts: dict[int, Text] = {}
    for node in nodes:
        words = node.text(*(texts[id(arg)] for arg in node.args))
        texts[id(node)] = Text(shortened(words), node.precedence)
    return texts[id(root)].words


def data_text(value: Any) -> str:
    """Return the text of unnamed data: its entries if they are few, and otherwise a letter or its shape."""
    if value.shape == ():
        return _number_text(value.item())
    if isinstance(value, np.ndarray) and value.ndim == 1 and value.size <= _LONGEST_PRINTED_VECTOR:
        return "[" + ", ".join(map(_number_text, value)) + "]"
    legend = _legend.get()
    letter = None if legend is None else legend.letter_for(value)
    if letter is not None:
        return letter
    kind = "vector" if len(value.shape) == 1 else "matrix"
    return f"{kind}({'x'.join(map(str, value.shape))})"


def _number_text(number: complex) -> str:
    if number.imag == 0:
        return f"{number.real:.4g}"
    return f"{number.imag:.4g}j" if number.real == 0 else f"({number:.4g})"


def subscript_text(key: Any) -> str:
    """Return an index as it would be typed between brackets, with dots for a list or an array."""
    if isinstance(key, tuple):
        return ", ".join(map(subscript_text, key))
    if isinstance(key, slice):
        fields = (key.start, key.stop) if key.step is None else (key.start, key.stop, key.step)
        return ":".join("" if field is None else str(field) for field in fields)
    return str(key) if key is None or np.isscalar(key) else "..."


class Legend:
    """Letters for unnamed data, since `A @ x - b` reads better than `matrix(30x5) @ x - vector(30)`.

    `taken` holds the names that must not be given out, such as those of the variables.
    """

    def __init__(self, taken: set[str]) -> None:
        self._free_for_vectors = [letter for letter in _VECTOR_LETTERS if letter not in taken]
        self._free_for_matrices = [letter for letter in _MATRIX_LETTERS if letter not in taken]
        self._data_by_letter: dict[str, Any] = {}

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Make the expressions that this thread prints inside the `with` block use the letters."""
        token = _legend.set(self)
        try:
            yield
        finally:
            _legend.reset(token)

    def letter_for(self, value: Any) -> str | None:
        """Return the data's letter, which is a new one if the data is new, or None if the letters have run out."""
        for letter, known in self._data_by_letter.items():
            if _is_same_data(value, known):
                return letter
            if isinstance(value, np.ndarray) and _is_same_data(value.T, known):
                return f"{letter}.T"

        free_letters = self._free_for_vectors if len(value.shape) == 1 else self._free_for_matrices
        if not free_letters:
            return None
        letter = free_letters.pop(0)
        self._data_by_letter[letter] = value
        return letter

    def clauses_for(self, words: str) -> list[str]:
        """Return a clause such as "A is 30 x 5" for each of the letters that the text uses, in sorted order."""
        names_in_text = set(re.findall(r"\w+", words))
        clauses = []
        for letter in sorted(names_in_text & self._data_by_letter.keys()):
            shape = self._data_by_letter[letter].shape
            if len(shape) == 1:
                clauses.append(f"{letter} has {shape[0]:,} entries")
            else:
                clauses.append(f"{letter} is {' x '.join(map(str, shape))}")
        return clauses


def _is_same_data(first: Any, second: Any) -> bool:
    """Compare dense arrays by their entries, and sparse ones by identity."""
    are_dense = isinstance(first, np.ndarray) and isinstance(second, np.ndarray)
    return first is second or (are_dense and np.array_equal(first, second))


def formula(words: str) -> str:
    """Return the text of an expression in mathematical notation, as HTML.

    The text is escaped first, so that a variable's name cannot become markup.
    """
    pending_closers: list[str] = []

    def bracket_notation(match: re.Match[str]) -> str:
        token = match.group()
        if token == ")":
            # A shortened text may have lost the opening parenthesis.
            return pending_closers.pop() if pending_closers else ")"
        opener, closer = _BRACKETS.get(token.removesuffix("("), (token, ")"))
        pending_closers.append(closer)
        return opener

    def data_notation(match: re.Match[str]) -> str:
        return f"[·]<sub>{match['shape'].replace('x', '×')}</sub>"

    markup = re.sub(r"\w*\(|\)", bracket_notation, html.escape(words))
    markup = re.sub(r"\b(?:matrix|vector)\((?P<shape>[\dx]+)\)", data_notation, markup)
    for operator, symbol in _SYMBOLS.items():
        markup = markup.replace(operator, symbol)
    return f'<span style="font-family: serif; font-size: 1.15em">{markup}</span>'


def card(body: str, note: str = "") -> str:
    """Return a line of HTML for a notebook: the body, which is HTML already, and then a faint note in plain text."""
    return f'<div>{body} <span style="opacity: 0.6; margin-left: 1em">{html.escape(note)}</span></div>'
