"""Names and lists of variables, terms and constraints, for plans and messages."""

from __future__ import annotations

from collections.abc import Sequence

from hpmodel.backend.functions.terms import Term
from hpmodel.backend.linear.arrays import Array
from hpmodel.canon.form import CanonicalForm
from hpmodel.expressions.leaves import Variable
from hpmodel.expressions.printing import shortened

# An item of more characters than this would push the rest of its line out of sight.
_LONGEST_ITEM = 80


def brief(item: object) -> str:
    """The item as text, with its middle left out if it is long."""
    return shortened(str(item), _LONGEST_ITEM)


def listed(items: Sequence[object], most: int = 3, joint: str = ", ") -> str:
    """The first few items, and a count of the others."""
    words = [brief(item) for item in items[:most]]
    if len(items) > most:
        words.append(f"{len(items) - most:,} more")
    return joint.join(words)


def variables_at(form: CanonicalForm, is_chosen: Array) -> list[Variable]:
    """The user's variables that have an entry among the chosen unknowns."""
    return [variable for variable in form.variables if is_chosen[form.columns[variable]].any()]


def name_of_part(variable: Variable, is_chosen: Array) -> str:
    """The variable's name if all its entries are chosen, and otherwise "part of" it."""
    return str(variable) if is_chosen.all() else f"part of {variable}"


def names_at(form: CanonicalForm, is_chosen: Array) -> str:
    """The chosen unknowns in the user's words, such as "b and part of w"."""
    names = [name_of_part(variable, is_chosen[form.columns[variable]]) for variable in variables_at(form, is_chosen)]
    return listed(names, joint=" and ")


def title(term: Term) -> str:
    """The atom or constraint that a term came from; the first, if it has several."""
    return brief(term.sources[0])
