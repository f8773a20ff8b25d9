"""The pass that turns a complex or a geometric model into an ordinary one, before it is lowered.

It gives each node of the tree an *image*, from the leaves up, by one of two sets of rules: `complex_rules.py` and
`log_log_rules.py`. The images make a model like any other, so its structure is found, routed and judged as usual.
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

from hpmodel.canon.rewrites.links import Link
from hpmodel.constraints import AtomGradients, CompoundConstraint, Constraint
from hpmodel.expressions.expression import Expression, postorder
from hpmodel.expressions.leaves import Variable, variables_in
from hpmodel.objectives import Objective

Image = TypeVar("Image")


class ConstraintImage(NamedTuple):
    """The constraints that stand for a plain one, and the function that makes its dual value from theirs."""

    constraints: list[Constraint]
    dual_value: Callable[..., Any]


class RuleSet(ABC, Generic[Image]):
    """The rules of one rewrite, with the images that they have made so far.

    Attributes
    ----------
    links
        One link for each leaf that has been replaced.
    implied_constraints
        The constraints that the attributes of those leaves stand for.
    """

    is_logarithmic = False

    def __init__(self) -> None:
        self.links: list[Link] = []
        self.implied_constraints: list[Constraint] = []
        self._stand_ins: dict[Variable, list[Variable]] = {}
        # Each image is kept with its node, so that the node's id cannot be reused.
        self._images: dict[int, tuple[Expression, Image]] = {}

    def image(self, root: Expression) -> Image:
        """Return the image of a tree. Each node is rewritten once, and without recursion."""
        if id(root) not in self._images:
            if self._is_whole(root):
                self._images[id(root)] = root, self._image_of_whole(root)
            for node in postorder([root], skip=lambda node: id(node) in self._images or self._is_whole(node)):
                self._images[id(node)] = node, self._image_of_node(node)
        _, image = self._images[id(root)]
        return image

    @abstractmethod
    def _is_whole(self, node: Expression) -> bool:
        """Whether the tree below the node is taken as a whole, and only if a rule asks for its image."""

    @abstractmethod
    def _image_of_whole(self, node: Expression) -> Image:
        """Return the image of a tree that is taken as a whole."""

    @abstractmethod
    def _image_of_node(self, node: Expression) -> Image:
        """Return the image of any other node. Those of its arguments are known by now, or are cheap."""

    @abstractmethod
    def objective(self, objective: Objective) -> Objective:
        """Return the new objective."""

    @abstractmethod
    def constraint(self, constraint: Constraint) -> ConstraintImage | None:
        """Return the image of a plain constraint, or None if it stays as it is."""

    @abstractmethod
    def counterpart(self, node: Expression) -> Expression:
        """Return the one expression that stands for a real node."""

    def stand_ins(self, variable: Variable) -> list[Variable]:
        """Return the variables that stand for one of the user's, which may be only itself."""
        return self._stand_ins.get(variable, [variable])

    def replace(self, variable: Variable, stand_ins: list[Variable], link: Link) -> None:
        """Record that new variables stand for one of the user's."""
        self._stand_ins[variable] = stand_ins
        self.links.append(link)


@dataclass(frozen=True)
class Model:
    """An objective and constraints that can be lowered, with the way back to those that the user wrote.

    Attributes
    ----------
    variables
        The variables of this model, without those that compound constraints add.
    links
        The links of the leaves that were replaced.
    replaced
        Each of the user's constraints that was replaced, with its image.
    is_logarithmic
        Whether the objective is the logarithm of the user's.
    """

    objective: Objective
    constraints: list[Constraint]
    variables: list[Variable]
    links: list[Link] = field(default_factory=list)
    replaced: list[tuple[Constraint, ConstraintImage]] = field(default_factory=list)
    is_logarithmic: bool = False

    def hand_back_values(self) -> None:
        """Set the user's variables from those of this model."""
        for link in self.links:
            link.after_solve()

    def hand_back_duals(self) -> None:
        """Let the user's constraints read their dual values from those of this model."""
        for constraint, image in self.replaced:
            for part in constraint.parts:
                part.dual_value = None
            constraint.dual_value = partial(_dual_value, image)


def _dual_value(image: ConstraintImage) -> Any:
    dual_values = [constraint.dual_value for constraint in image.constraints]
    return None if any(value is None for value in dual_values) else image.dual_value(*dual_values)


def sides_of(objective: Objective, constraints: Sequence[Constraint]) -> list[Expression]:
    """Return the expressions that the user wrote, without the variables that a compound constraint adds."""
    return [objective.expr, *(side for constraint in constraints for side in constraint.sides)]


def rewritten(objective: Objective, constraints: Sequence[Constraint], rules: RuleSet[Any]) -> Model:
    """Return the model that the rules make of the user's."""
    new_objective = rules.objective(objective)
    new_constraints = []
    replaced = []
    for constraint in {id(constraint): constraint for constraint in constraints}.values():
        image = _constraint_image(constraint, rules)
        if image is None:
            new_constraints.append(constraint)
        else:
            new_constraints += image.constraints
            replaced.append((constraint, image))
    new_constraints += rules.implied_constraints

    # A variable can drop out, as x does from imag(x + 1j). It must stay in the model, to get a value within its bounds.
    old_variables = variables_in(sides_of(objective, constraints))
    variables = [new for old in old_variables for new in rules.stand_ins(old)]
    present = set(variables_in(sides_of(new_objective, new_constraints)))
    for variable in variables:
        if variable not in present:
            new_objective = type(objective)(new_objective.expr + 0 * variable.sum())
    return Model(new_objective, new_constraints, variables, rules.links, replaced, rules.is_logarithmic)


def _constraint_image(constraint: Constraint, rules: RuleSet[Any]) -> ConstraintImage | None:
    if isinstance(constraint, CompoundConstraint) and not rules.is_logarithmic:
        return _compound_image(constraint, rules)
    image = rules.constraint(constraint)
    for new in image.constraints if image else ():
        new.origin = constraint.without_multiplier
    return image


def _compound_image(constraint: CompoundConstraint, rules: RuleSet[Any]) -> ConstraintImage | None:
    images = [_constraint_image(part, rules) for part in constraint.parts]
    if not any(images):
        return None
    images_of_parts = [
        image or ConstraintImage([copy.copy(part)], unchanged) for part, image in zip(constraint.parts, images)
    ]
    return ConstraintImage([_RewrittenCompound(constraint, images_of_parts, rules)], unchanged)


def unchanged(dual_value: Any) -> Any:
    return dual_value


class _RewrittenCompound(CompoundConstraint):
    """The images of a compound constraint's parts. The original still puts the dual value together."""

    def __init__(self, original: CompoundConstraint, images: list[ConstraintImage], rules: RuleSet[Any]) -> None:
        self._original = original
        self._images = images
        nodes = postorder([side for part in original.parts for side in part.sides], skip=Expression.is_affine)
        self._counterparts = [(node, rules.counterpart(node)) for node in nodes]
        whole = [constraint for image in images for constraint in image.constraints]
        parts = [part for constraint in whole for part in constraint.parts]
        super().__init__([side for constraint in whole for side in constraint.sides], parts, original.shape)

    def assemble_dual_value(self, slopes: AtomGradients) -> Any:
        for part, image in zip(self._original.parts, self._images):
            part.dual_value = _dual_value(image)
        own_slopes = {id(node): slopes[id(new)] for node, new in self._counterparts if id(new) in slopes}
        return self._original.assemble_dual_value(own_slopes)
