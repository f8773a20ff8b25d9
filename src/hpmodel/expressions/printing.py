"""Expressions as text, and that text as a formula for notebooks."""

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

SUM, PRODUCT, UNARY, CALL = range(4)
_LONGEST = 240


class Text(NamedTuple):
    words: str
    precedence: int

    def within(self, precedence: int) -> str:
        return self.words if self.precedence >= precedence else f"({self.words})"


def shortened(words: str, longest: int = _LONGEST) -> str:
    return words if len(words) <= longest else f"{words[: longest * 2 // 3]} ... {words[-longest // 4 :]}"


def render(root: Expression, nodes: list[Expression]) -> str:
    texts: dict[int, Text] = {}
    for node in nodes:
        texts[id(node)] = Text(shortened(node.text(*(texts[id(arg)] for arg in node.args))), node.precedence)
    return texts[id(root)].words


def _is_same(one: Any, other: Any) -> bool:
    are_dense = isinstance(one, np.ndarray) and isinstance(other, np.ndarray)
    return one is other or (are_dense and np.array_equal(one, other))


class Legend:
    """Letters for unnamed data, which read better than shapes inside a formula."""

    def __init__(self, taken: set[str]) -> None:
        self.free = {is_vector: [each for each in letters if each not in taken] for is_vector, letters in _LETTERS}
        self.entries: dict[str, Any] = {}

    @contextmanager
    def in_use(self) -> Iterator[None]:
        token = _legend.set(self)
        try:
            yield
        finally:
            _legend.reset(token)

    def letter(self, value: Any) -> str | None:
        for letter, known in self.entries.items():
            if _is_same(value, known):
                return letter
            if isinstance(value, np.ndarray) and _is_same(value.T, known):
                return f"{letter}.T"
        if not (free := self.free[len(value.shape) == 1]):
            return None
        self.entries[free[0]] = value
        return free.pop(0)

    def explaining(self, words: str) -> list[str]:
        used = set(re.findall(r"\w+", words))
        shapes = sorted((letter, value.shape) for letter, value in self.entries.items() if letter in used)
        return [
            f"{letter} has {shape[0]:,} entries" if len(shape) == 1 else f"{letter} is {' x '.join(map(str, shape))}"
            for letter, shape in shapes
        ]


_LETTERS = (True, "bcdeh"), (False, "ABCEGHJK")  # for vectors and for matrices; a plan has other uses for f, g, D and L
_legend: ContextVar[Legend | None] = ContextVar("legend", default=None)


def data(value: Any) -> str:
    if value.shape == ():
        return f"{float(value):.4g}"
    if isinstance(value, np.ndarray) and value.ndim == 1 and value.size <= 4:
        return "[" + ", ".join(f"{entry:.4g}" for entry in value) + "]"
    if (legend := _legend.get()) and (letter := legend.letter(value)):
        return letter
    return f"vector({value.shape[0]})" if len(value.shape) == 1 else f"matrix({'x'.join(map(str, value.shape))})"


def subscript(key: Any) -> str:
    if isinstance(key, tuple):
        return ", ".join(map(subscript, key))
    if isinstance(key, slice):
        ends = (key.start, key.stop) if key.step is None else (key.start, key.stop, key.step)
        return ":".join("" if end is None else str(end) for end in ends)
    return str(key) if key is None or np.isscalar(key) else "..."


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
_SIGNS = {" @ ": " ", " * ": " · ", " - ": " − ", "&lt;=": "≤", "&gt;=": "≥", "==": "=", "&gt;&gt;": "⪰"}


def formula(words: str) -> str:
    """Mathematical notation in HTML. The text is escaped first, so that names stay text."""
    closers: list[str] = []

    def notation(match: re.Match[str]) -> str:
        if match[0] == ")":
            return closers.pop() if closers else ")"
        opener, closer = _BRACKETS.get(match[0][:-1], (match[0], ")"))
        closers.append(closer)
        return opener

    marked = re.sub(r"\w*\(|\)", notation, html.escape(words))
    marked = re.sub(r"\b(matrix|vector)\(([\dx]+)\)", lambda m: f"[·]<sub>{m[2].replace('x', '×')}</sub>", marked)
    for sign, symbol in _SIGNS.items():
        marked = marked.replace(sign, symbol)
    return f'<span style="font-family: serif; font-size: 1.15em">{marked}</span>'


def card(body: str, note: str = "") -> str:
    return f'<div>{body} <span style="opacity: 0.6; margin-left: 1em">{html.escape(note)}</span></div>'
