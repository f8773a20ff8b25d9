"""The check of the rules of disciplined geometric programming, which hold exactly if the log-log rewrite succeeds."""

from __future__ import annotations

from typing import Any

from hpmodel.canon.rewrites.log_log_rules import LogLogRules
from hpmodel.constraints import Constraint
from hpmodel.errors import DGPError
from hpmodel.expressions.expression import Expression
from hpmodel.objectives import Objective


def is_dgp(item: Any) -> bool:
    """Whether an expression, a constraint, an objective or a problem follows the rules."""
    return log_log_images(item, LogLogRules()) is not None


def log_log_images(item: Any, rules: LogLogRules) -> list[Any] | None:
    """Return the images of the item's pieces, or None if it breaks the rules."""
    try:
        return [_image(piece, rules) for piece in item.pieces()]
    except DGPError:
        return None


def _image(piece: Expression | Constraint | Objective, rules: LogLogRules) -> Expression | Constraint | Objective:
    if isinstance(piece, Expression):
        return rules.counterpart(piece)
    if isinstance(piece, Objective):
        return rules.objective(piece)
    (image,) = rules.constraint(piece).constraints
    return image
